"""Proved limits on a follower's multipliers.

Let the rows aᵢ be linear with constant coefficients, and write stationarity as ∇f + Σ νᵢ·aᵢ = 0, where νᵢ is positive
only at a row's upper limit and negative only at its lower one. By Carathéodory's theorem, some valid multipliers use
linearly independent rows, and so solve a square system Bᵀν = −∇f. A range that holds the solutions of all such systems
keeps at least one valid set of multipliers for every reply. It may cut off others, which the leader may prefer if it
uses a dual.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyomo.common.collections import ComponentMap
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel_toll.core.algebra.expressions import interval
from bilevel_toll.core.algebra.linear import Columns, activities
from bilevel_toll.core.algebra.networks import network_factors
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.reformulation.kkt import Multiplier, bound_rows
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.strategies.kkt.settings import GLOBAL

_ROUNDING = 1e-9


class Range(NamedTuple):
    """Limits on a scaled multiplier, and the name of the argument for them."""

    lower: float = -math.inf
    upper: float = math.inf
    reason: str = ""

    def of(self, multiplier: Multiplier) -> "Range":
        """The range of one side's own variable, given that of its row's ν."""
        lower, upper = (self.lower, self.upper) if multiplier.weight > 0 else (-self.upper, -self.lower)
        return Range(lower, upper, self.reason) if multiplier.row.is_equality else Range(0.0, upper, self.reason)


def prove_multiplier_bounds(follower: FollowerProblem, box: ComponentMap) -> ComponentMap:
    """The `Range` of ν for each row and bounded variable. It holds 0, and is infinite where nothing could be proved."""
    forms = {row: form for row, form in (follower.forms | bound_rows(follower)).items() if row.sides()}
    if follower.domain or not all(form.has_fixed_coefficients for form in forms.values()):
        return ComponentMap((row.source, Range()) for row in forms)
    sizes, pull = np.array(follower.view.sizes), np.zeros((2, len(follower.variables)))  # the range of −∇f
    for j, slope in follower.view.gradient(follower.cost_form).items():
        pull[::-1, j] = -np.array(interval(slope, box)) * sizes[j] / follower.cost_form.scale
    rows = [row for row, form in forms.items() if len(form.linear) > 1]
    scaled = [{j: a * sizes[j] / row.scale for j, a in forms[row].linear.items()} for row in rows]
    matrix = Columns(follower.variables).matrix(scaled)
    signs = np.array([(row.lower > -math.inf, row.upper < math.inf) for row in rows], dtype=bool).reshape(-1, 2).T

    ranges, priced = np.zeros((2, len(rows))), np.zeros_like(pull)  # of ν, and of Aᵀν
    found = ComponentMap((row.source, Range()) for row in forms)
    for members, columns in _parts(matrix):
        part = matrix[members][:, columns]
        own, most_priced, reason = _limit_part(part, pull[:, columns])
        ranges[:, members] = own = np.where(signs[:, members], own, 0.0)
        priced[:, columns] = np.clip(activities(part.T.tocsr(), *own), -most_priced, most_priced)
        found.update((rows[i].source, _padded(ranges[:, i], reason)) for i in members)
    remainder = pull - priced[::-1]  # what a row with one variable may have to balance
    for row, form in forms.items():
        if len(form.linear) == 1:
            ((j, entry),) = form.linear.items()
            found[row.source] = _padded(remainder[:, j] * row.scale / (entry * sizes[j]), "stationarity")
    return found


def _padded(ends: Floats, reason: str) -> Range:
    ends = ends * (1 + _ROUNDING)
    return Range(float(ends.min(initial=0.0)), float(ends.max(initial=0.0)), reason)


def _parts(matrix: sparse.csr_array) -> list[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """The rows and columns of each part of the matrix that shares no variable with the rest."""
    count = matrix.shape[0]
    if not count:
        return []
    _, labels = connected_components(sparse.block_array([[None, matrix], [matrix.T, None]]), directed=False)
    return [(np.flatnonzero(labels[:count] == k), np.flatnonzero(labels[count:] == k)) for k in set(labels[:count])]


def _limit_part(matrix: sparse.csr_array, pull: Floats) -> tuple[Floats, Floats | float, str]:
    """The range of each ν, a limit on the size of each entry of Aᵀν, and the name of the argument."""
    either_way = np.array([[-1.0], [1.0]])
    if np.isfinite(pull).all():
        if math.comb(sum(matrix.shape), matrix.shape[0]) <= GLOBAL.most_bases:
            return _enumerate_bases(matrix.toarray(), pull), math.inf, "enumeration of bases"
        if (factors := network_factors(matrix)) is not None:
            return *_potentials(matrix, factors, pull), "total unimodularity"
        if (
            factors := network_factors(matrix.T.tocsr())
        ) is not None:  # each ν is a flow, and no more than all supplies
            units = abs(matrix.multiply(factors)).max(axis=1).toarray().ravel()
            return either_way * abs(pull * factors).max(axis=0).sum() / units, math.inf, "total unimodularity"
    return either_way * np.full(matrix.shape[0], math.inf), math.inf, ""


def _enumerate_bases(matrix: Floats, pull: Floats) -> Floats:
    count, width = matrix.shape
    middle, radius = pull.mean(axis=0), (pull[1] - pull[0]) / 2
    lower, upper = ranges = np.zeros((2, count))
    for size in range(1, min(count, width) + 1):
        choices = itertools.product(*(itertools.combinations(range(n), size) for n in (count, width)))
        rows, columns = np.array(list(choices)).transpose(1, 0, 2)
        systems = matrix[rows[:, None, :], columns[:, :, None]]
        regular = np.linalg.matrix_rank(systems) == size
        inverses, rows, columns = np.linalg.inv(systems[regular]), rows[regular], columns[regular, :, None]
        centre, reach = (inverses @ middle[columns])[:, :, 0], (abs(inverses) @ radius[columns])[:, :, 0]
        np.minimum.at(lower, rows, centre - reach)
        np.maximum.at(upper, rows, centre + reach)
    return ranges


def _potentials(matrix: sparse.csr_array, factors: Floats, pull: Floats) -> tuple[Floats, Floats]:
    """For a network, a basis is a forest, and ν is the factors times the nodes' potentials.

    Each tree hangs from 0, or from one arc that has a single end. A path in it has fewer arcs than there are nodes.
    """
    arcs = sparse.csc_array(matrix.multiply(factors[:, None]))
    units, is_inner = arcs.data[arcs.indptr[:-1]], np.diff(arcs.indptr) == 2
    lengths = pull / units
    longest_path = np.sort(abs(lengths[:, is_inner]).max(axis=0))[::-1][: matrix.shape[0] - 1].sum()
    lowest, highest = lengths[:, ~is_inner].min(initial=0.0), lengths[:, ~is_inner].max(initial=0.0)
    ranges = np.sort(np.outer([lowest - longest_path, highest + longest_path], factors), axis=0)
    return ranges, abs(units) * (highest - lowest + longest_path)
