"""Linear expressions and rows as arrays."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse

from bilevel_toll.core.algebra.expressions import is_number
from bilevel_toll.network.graph import Floats

_PASSES = 4


class Linear(NamedTuple):
    """constant + Σ terms[j] · variable j."""

    terms: dict[int, float]
    constant: float


class LinearRows(NamedTuple):
    """floor <= matrix · x <= ceiling."""

    matrix: sparse.csr_array
    floor: Floats
    ceiling: Floats


class Columns:
    """Reads expressions in some variables, which it numbers in order."""

    def __init__(self, variables: Sequence[Any]) -> None:
        self.variables = variables
        self._position = {id(variable): j for j, variable in enumerate(variables)}

    def __contains__(self, variable: Any) -> bool:
        return id(variable) in self._position

    def __getitem__(self, variable: Any) -> int:
        return self._position[id(variable)]

    def linear(self, expression: Any) -> Linear | None:
        """None unless it is linear in these variables alone."""
        if is_number(expression):
            return Linear({}, expression)
        if expression.is_variable_type() and not expression.fixed and expression in self:
            return Linear({self[expression]: 1.0}, 0.0)
        form = generate_standard_repn(expression, quadratic=False)
        if not form.is_linear() or any(variable not in self for variable in form.linear_vars):
            return None
        return Linear({self[v]: c for v, c in zip(form.linear_vars, form.linear_coefs, strict=True)}, form.constant)

    def terms(self, expressions: Sequence[Any]) -> tuple[sparse.csr_array, Floats]:
        """The coefficients and constants of some expressions, which must be linear."""
        forms: list[Any] = [self.linear(expression) for expression in expressions]
        return self.matrix([form.terms for form in forms]), np.array([form.constant for form in forms], dtype=float)

    def matrix(self, rows: Sequence[dict[int, float]]) -> sparse.csr_array:
        entries = [(i, j, value) for i, terms in enumerate(rows) for j, value in terms.items() if value]
        row, column, value = np.array(entries, dtype=float).reshape(-1, 3).T
        return sparse.csr_array((value, (row.astype(int), column.astype(int))), shape=(len(rows), len(self.variables)))

    def rows(self, rows: Iterable[tuple[float, Linear, float]]) -> LinearRows:
        """Each is given as its lower limit, its body and its upper limit."""
        given = list(rows)
        limits = np.array([(lower - body.constant, upper - body.constant) for lower, body, upper in given], dtype=float)
        return LinearRows(self.matrix([body.terms for _, body, _ in given]), *limits.reshape(-1, 2).T)


def activities(matrix: sparse.csr_array, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the most that each row can be within some bounds."""
    adding, taking = sparse.csr_array(matrix * (matrix > 0)), sparse.csr_array(matrix * (matrix < 0))
    return adding @ lower + taking @ upper, adding @ upper + taking @ lower


def implied_bounds(
    matrix: sparse.csr_array, limits: Floats, lower: Floats, upper: Floats, integer: Any, *, is_padded: bool = True
) -> tuple[Floats, Floats]:
    """Bounds narrowed by the rows, which have lower and upper `limits`. Bounds that would cross are left alone.

    An integer's bound allows for rounding. So does any other if it `is_padded`, and it may then lie just outside a row.
    """
    sides, limits = sparse.vstack([matrix, -matrix]).tocoo(), np.r_[limits[1], -limits[0]]
    kept = np.isfinite(limits[sides.row])
    i, j, a = sides.row[kept], sides.col[kept], sides.data[kept]
    for _ in range(_PASSES):
        least = a * np.where(a > 0, lower[j], upper[j])
        open_ended = np.isinf(least)
        least[open_ended] = 0.0
        known = np.bincount(i, open_ended, limits.size)[i] == open_ended
        rest, size = np.bincount(i, least, limits.size)[i] - least, np.bincount(i, abs(least), limits.size)[i]
        rounding = np.where(np.bincount(i, least != 0, limits.size)[i] > (least != 0), 1e-14 * size, 0.0)
        rounding *= is_padded or np.broadcast_to(integer, lower.shape)[j]
        end, low, high = (limits[i] - rest + rounding) / a, lower.copy(), upper.copy()
        np.minimum.at(high, j, np.where(known & (a > 0), end, math.inf))
        np.maximum.at(low, j, np.where(known & (a < 0), end, -math.inf))
        low, high = np.where(integer, np.ceil(low - 1e-6), low), np.where(integer, np.floor(high + 1e-6), high)
        lower, upper = np.where(low <= high, low, lower), np.where(low <= high, high, upper)
    return lower, upper
