"""Proved limits on a follower's multipliers.

Let the rows be linear with constant coefficients. At an optimal reply, −∇f lies in the cone of the active rows, and by
Carathéodory's theorem in the cone of some linearly independent ones. Those multipliers solve a square system
Bᵀλ = −∇f, so a limit over all such systems keeps at least one valid set of multipliers for every reply. It may cut
off others, so it is not used when the leader uses a dual.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray
from pyomo.common.collections import ComponentMap
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel_toll.core.algebra.expressions import interval
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.reformulation.kkt import bound_rows

Array = NDArray[np.float64]

_MOST_SYSTEMS = 20_000
_ROUNDING = 1 + 1e-9


def prove_multiplier_bounds(follower: FollowerProblem, box: ComponentMap) -> ComponentMap:
    """For each row and bounded variable, a limit on its scaled multipliers and the name of the argument for it.

    The limit is infinite where none could be proved.
    """
    forms = {row: form for row, form in (follower.forms | bound_rows(follower)).items() if row.sides()}
    if follower.duals or not all(form.has_fixed_coefficients for form in forms.values()):
        return ComponentMap((row.source, (math.inf, "")) for row in forms)
    slopes, sizes = np.zeros(len(follower.variables)), follower.view.sizes
    for index, slope in follower.view.gradient(follower.cost_form).items():
        slopes[index] = max(map(abs, interval(slope, box))) * sizes[index] / follower.cost_form.scale
    rows = [row for row, form in forms.items() if len(form.linear) > 1]
    entries = [(i, j, a * sizes[j] / row.scale) for i, row in enumerate(rows) for j, a in forms[row].linear.items()]
    i, j, values = np.array(entries).reshape(-1, 3).T
    matrix = sparse.csr_array((values, (i.astype(int), j.astype(int))), shape=(len(rows), slopes.size))

    found, limits = ComponentMap(), np.zeros(len(rows))
    for members, columns in _parts(matrix):
        limits[members], reason = _limit_part(matrix[members][:, columns], slopes[columns])
        found.update((rows[member].source, (float(limits[member]) * _ROUNDING, reason)) for member in members)
    remainder = slopes + abs(matrix).T @ limits  # what a row with one variable may have to balance
    for row, form in forms.items():
        if len(form.linear) == 1:
            found[row.source] = float(remainder[next(iter(form.linear))]) * _ROUNDING, "stationarity"
    return found


def _parts(matrix: sparse.csr_array) -> list[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """The rows and columns of each part of the matrix that shares no variable with the rest."""
    count = matrix.shape[0]
    if not count:
        return []
    _, labels = connected_components(sparse.block_array([[None, matrix], [matrix.T, None]]), directed=False)
    return [(np.flatnonzero(labels[:count] == k), np.flatnonzero(labels[count:] == k)) for k in set(labels[:count])]


def _limit_part(matrix: sparse.csr_array, slopes: Array) -> tuple[Array | float, str]:
    if not np.isfinite(slopes).all():
        return math.inf, ""
    if math.comb(sum(matrix.shape), matrix.shape[0]) <= _MOST_SYSTEMS:
        return _enumerate_bases(matrix.toarray(), slopes), "enumeration of bases"
    if _is_network(matrix) or _is_network(matrix.T.tocsr()):
        return float(slopes.sum()), "total unimodularity"
    return math.inf, ""


def _enumerate_bases(matrix: Array, slopes: Array) -> Array:
    count, width = matrix.shape
    limits = np.zeros(count)
    for size in range(1, min(count, width) + 1):
        choices = itertools.product(*(itertools.combinations(range(n), size) for n in (count, width)))
        rows, columns = np.array(list(choices)).transpose(1, 0, 2)
        systems = matrix[rows[:, None, :], columns[:, :, None]]
        regular = np.linalg.matrix_rank(systems) == size
        reach = abs(np.linalg.inv(systems[regular])) @ slopes[columns[regular]][:, :, None]
        np.maximum.at(limits, rows[regular], reach[:, :, 0])
    return limits


def _is_network(matrix: sparse.csr_array) -> bool:
    """Whether every square part has an inverse with entries 0 and ±1, by the test of Heller and Tompkins.

    Entries must be ±1, with at most two in a column, and the rows must split in two so that like signs in a column
    lie across the split and unlike signs on one side.
    """
    columns = matrix.tocsc()
    if not np.allclose(abs(columns.data), 1, rtol=1e-12, atol=0) or np.diff(columns.indptr).max() > 2:
        return False
    first, count = columns.indptr[:-1][np.diff(columns.indptr) == 2], matrix.shape[0]
    a, b = columns.indices[first], columns.indices[first + 1]
    across = count * (columns.data[first] * columns.data[first + 1] > 0)
    ends = np.concatenate([a, a + count]), np.concatenate([b + across, b + count - across])
    _, sides = connected_components(sparse.coo_array((np.ones(2 * a.size), ends), (2 * count,) * 2), directed=False)
    return bool((sides[:count] != sides[count:]).all())
