"""The linear algebra of walks: factors of I − M for arc weights M, and products with many columns at once.

Elimination without pivoting subtracts only on the diagonal, so even the smallest sums keep all their digits.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Indices, Integers

_LEAST_PIVOT = 1e-9  # a walk is expected to visit a node at least 1 / pivot times


class DivergenceError(ArithmeticError):
    """The walks through the node at position `args[0]` have no finite weight."""


class Triangle(NamedTuple):
    """A sparse matrix by columns."""

    start: Indices
    row: Indices
    entry: Floats


class Factors(NamedTuple):
    lower: Triangle
    upper: Triangle
    pivot: Floats


def factorise(node: Integers, tail: Integers, head: Integers, weight: Floats) -> tuple[Integers, Factors]:
    """Each state's place in the factors, and those factors. The walks converge exactly if all pivots are positive."""
    size, states = node.size, np.arange(node.size)
    entries = np.append(np.ones(size), -weight), (np.append(states, tail), np.append(states, head))
    settings = {"SymmetricMode": True, "Equil": False}
    try:
        found = splu(sparse.csc_array(entries, shape=(size, size)), "MMD_AT_PLUS_A", 0.0, 1, 1, options=settings)
    except RuntimeError:  # a pivot of exactly 0, which slightly heavier walks make negative
        return factorise(node, tail, head, weight * 1.001)
    lower, upper, place = found.L, found.U, found.perm_c.astype(np.int64)
    pivot = upper.diagonal()
    if (faulty := np.flatnonzero(~(pivot[place] > _LEAST_PIVOT) | (found.perm_r != place))).size:
        raise DivergenceError(int(node[faulty[place[faulty].argmin()]]))
    lower, upper = (Triangle(part.indptr, part.indices, part.data) for part in (lower, upper))
    return place, Factors(lower, upper, pivot)


@kernel(allocates=False)
def solve(factors: Factors, x: Floats) -> None:
    """Replace x by (I − M)⁻¹ x."""
    lower, upper, pivot = factors
    for j in range(pivot.size):
        for k in range(lower.start[j], lower.start[j + 1]):
            if lower.row[k] != j:
                _add(x[lower.row[k]], -lower.entry[k], x[j])
    for j in range(pivot.size - 1, -1, -1):
        _scale(x[j], 1 / pivot[j])
        for k in range(upper.start[j], upper.start[j + 1]):
            if upper.row[k] != j:
                _add(x[upper.row[k]], -upper.entry[k], x[j])


@kernel(allocates=False)
def solve_transposed(factors: Factors, x: Floats) -> None:
    """Replace x by (I − Mᵀ)⁻¹ x."""
    lower, upper, pivot = factors
    for j in range(pivot.size):
        for k in range(upper.start[j], upper.start[j + 1]):
            if upper.row[k] != j:
                _add(x[j], -upper.entry[k], x[upper.row[k]])
        _scale(x[j], 1 / pivot[j])
    for j in range(pivot.size - 1, -1, -1):
        for k in range(lower.start[j], lower.start[j + 1]):
            if lower.row[k] != j:
                _add(x[j], -lower.entry[k], x[lower.row[k]])


@kernel(allocates=False)
def spread(tail: Integers, head: Integers, weight: Floats, values: Floats, total: Floats) -> None:
    """Add M · values to the total."""
    for arc in range(tail.size):
        _add(total[tail[arc]], weight[arc], values[head[arc]])


@kernel(allocates=False)
def along(tail: Integers, head: Integers, backward: Floats, onward: Floats, total: Floats) -> None:
    """Add to each arc's total the product of its tail's row in `backward` and its head's in `onward`."""
    for arc in range(tail.size):
        before, after, value = backward[tail[arc]], onward[head[arc]], 0.0
        for column in range(before.size):
            value += before[column] * after[column]
        total[arc] += value


@kernel(allocates=False)
def _add(total: Floats, factor: float, values: Floats) -> None:
    for column in range(total.size):
        total[column] += factor * values[column]


@kernel(allocates=False)
def _scale(values: Floats, factor: float) -> None:
    for column in range(values.size):
        values[column] *= factor
