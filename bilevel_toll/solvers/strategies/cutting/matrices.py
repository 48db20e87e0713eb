"""Linear rows as arrays, and the bounds that they imply."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.core.linear import Columns
from bilevel_toll.network.graph import Floats

_PASSES = 4


def linear_terms(expressions: Sequence[Any], columns: Columns) -> tuple[sparse.csr_array, Floats]:
    """The coefficients and constants of some expressions, which must be linear."""
    forms: list[Any] = [columns.linear(expression) for expression in expressions]
    return columns.matrix([form.terms for form in forms]), np.array([form.constant for form in forms], dtype=float)


def activities(matrix: sparse.csr_array, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the most that each row can be within some bounds."""
    adding, taking = sparse.csr_array(matrix * (matrix > 0)), sparse.csr_array(matrix * (matrix < 0))
    return adding @ lower + taking @ upper, adding @ upper + taking @ lower


def implied_bounds(
    matrix: sparse.csr_array, limits: Floats, lower: Floats, upper: Floats, integer: Any
) -> tuple[Floats, Floats]:
    """Bounds narrowed by the rows, which have lower and upper `limits`. Bounds that would cross are left alone."""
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
        end, low, high = (limits[i] - rest + rounding) / a, lower.copy(), upper.copy()
        np.minimum.at(high, j, np.where(known & (a > 0), end, math.inf))
        np.maximum.at(low, j, np.where(known & (a < 0), end, -math.inf))
        low, high = np.where(integer, np.ceil(low - 1e-6), low), np.where(integer, np.floor(high + 1e-6), high)
        lower, upper = np.where(low <= high, low, lower), np.where(low <= high, high, upper)
    return lower, upper
