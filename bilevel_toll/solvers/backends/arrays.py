"""A linear program as its caller gave it, and the scaled view of it that a solver is given."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bilevel_toll.core.scaling.factors import INFINITE, Floats, divisors, scale_program
from bilevel_toll.errors import ModelError

_GROWTH = 1.5  # the scaling is found afresh once the data have grown by this factor
_DRIFT = 32  # and is adopted only if some factor has changed by more than this, since the solver must then start anew


@dataclass(frozen=True)
class Scaled:
    """Minimise or maximise `cost` @ x + `offset`. `box` and `limits` hold (lower, upper) pairs.

    `start` is a point to begin from, with NaN where a value is unknown.
    """

    cost: Floats
    offset: float
    box: Floats
    limits: Floats
    integer: NDArray[np.bool_]
    start: Floats | None = None


class Arrays:
    """A solver sees each column over its entry in `sizes`, each row over that in `divisors`, and costs over `unit`."""

    def __init__(self) -> None:
        self.cost, self.offset, self.known = np.zeros(0), 0.0, np.zeros(0)
        self.box, self.limits = np.zeros((0, 2)), np.zeros((0, 2))
        self.integer = np.zeros(0, dtype=bool)
        self.sizes, self.divisors, self.unit = np.zeros(0), np.zeros(0), 1.0
        self._entries = [(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))]
        self._scaled_entries = self._count = self._examined = 0
        self._bare = [np.zeros(0, dtype=np.intp)] * 2  # the rows and columns that were scaled with no entry to go by

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.limits), len(self.box)

    def add_entries(self, matrix: Any, first_row: int, first_column: int) -> None:
        entries = sparse.coo_array(matrix, dtype=float)
        if not np.isfinite(entries.data).all():
            raise ModelError("a coefficient of a linear program is not a finite number")
        self._entries.append((entries.row + first_row, entries.col + first_column, entries.data.copy()))
        self._count += entries.nnz
        rows, columns, _ = self._entries[-1]
        for bare, touched in zip(self._bare, (rows, columns), strict=True):
            if bare.size and np.isin(bare, touched).any():
                self._examined = 0

    def rescale(self) -> tuple[sparse.csr_array | None, bool]:
        """Bring the scaling up to date. Return the scaled entries that are new, and whether that is all of them."""
        if not np.isfinite(self.cost).all() or np.isnan(self.box).any() or np.isnan(self.limits).any():
            raise ModelError("a cost or bound of a linear program is not a number")
        height, width = self.divisors.size, self.sizes.size
        data = self._count + sum(np.count_nonzero(np.isfinite(ends) & (ends != 0)) for ends in (self.box, self.limits))
        known, afresh = np.where(self.integer, 1.0, self.known), False
        stale = bool((self.integer[:width] & (self.sizes != 1)).any())  # a scaled column has been made integer
        if stale or data > _GROWTH * self._examined:
            matrix = self._matrix(0)
            self._bare = [np.setdiff1d(np.arange(n), at) for n, at in zip(self.shape, matrix.coords, strict=True)]
            sizes, factors = scale_program(matrix, self.cost, self.box, self.limits, known)
            change = np.append(sizes[:width] / self.sizes, factors[:height] / self.divisors)
            afresh = stale or bool((abs(np.log2(change)) > math.log2(_DRIFT)).any())
            self._examined = int(data)
            if afresh or not height + width:
                self.sizes, self.divisors, self._scaled_entries = sizes, factors, 0
            else:
                self.sizes = np.append(self.sizes, sizes[width:])
                self.divisors = np.append(self.divisors, factors[height:])
        new = None
        if self._scaled_entries < len(self._entries) or self.shape != (height, width):
            new = self._extend(self._matrix(self._scaled_entries), known)
        self.unit = float(divisors(np.zeros(self.cost.size), self.cost * self.sizes, 1)[0])
        return new, afresh

    def scaled(self) -> Scaled:
        box, limits = (np.where(abs(e) < INFINITE, e, np.copysign(np.inf, e)) for e in (self.box, self.limits))
        cost, offset = self.cost * self.sizes / self.unit, self.offset / self.unit
        return Scaled(cost, offset, box / self.sizes[:, None], limits / self.divisors[:, None], self.integer.copy())

    def scaled_matrix(self) -> sparse.csr_array:
        return self._scale(self._matrix(0))

    def _matrix(self, first: int) -> sparse.coo_array:
        rows, columns, data = map(np.concatenate, zip(self._entries[0], *self._entries[first:], strict=True))
        return sparse.coo_array((data, (rows, columns)), shape=self.shape)

    def _scale(self, entries: sparse.coo_array) -> sparse.csr_array:
        data = entries.data * self.sizes[entries.col] / self.divisors[entries.row]
        return sparse.csr_array((data, entries.coords), shape=self.shape)

    def _extend(self, new: sparse.coo_array, known: Floats) -> sparse.csr_array:
        """Scale new columns and rows to suit the old ones. A new column is of about one unit of an old row."""
        height, width = self.divisors.size, self.sizes.size
        if self.shape != (height, width):
            known[:width] = self.sizes
            limits = np.vstack([np.outer(self.divisors, [-1, 1]), self.limits[height:]])
            self.sizes, factors = scale_program(new, np.zeros(known.size), self.box, limits, known)
            self.divisors = np.append(self.divisors, factors[height:])
            spans = zip(self._bare, (height, width), self.shape, new.coords, strict=True)
            self._bare = [np.append(bare, np.setdiff1d(np.arange(old, n), at)) for bare, old, n, at in spans]
        self._scaled_entries = len(self._entries)
        return self._scale(new)
