"""The points that the leader's ranges and linear rows allow. Keeping to them takes no reply from a block."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram

_ROUNDING = 1e-11  # of the sum of a row's terms
_NUDGE = 1e-5  # of an ordinary step: far enough to show which limits a direction presses on


@dataclass(frozen=True)
class Region:
    """`lower <= x <= upper` and `floor <= matrix @ x <= ceiling`. Distances count in a step for each variable."""

    lower: Floats
    upper: Floats
    matrix: Any
    floor: Floats
    ceiling: Floats

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> Self:
        return cls(lower, upper, sparse.csr_array((0, lower.size)), np.zeros(0), np.zeros(0))

    def excess(self, point: Floats) -> Floats:
        """How far each row is above its ceiling, or, negated, below its floor. Rounding counts as 0."""
        values = self.matrix @ point
        excess = values - np.clip(values, self.floor, self.ceiling)
        return np.where(abs(excess) > self._rounding(point), excess, 0.0) if excess.any() else excess

    def nearest(self, point: Floats, steps: Floats) -> Floats | None:
        """The nearest point of the region, or None if it is empty. Limits are taken in as they are found broken."""
        found = np.clip(point, self.lower, self.upper)
        if not self.floor.size or not (rows := self.excess(found) != 0).any():
            return found
        movable, bounded = self.lower < self.upper, found != point
        origin = np.where(movable, point, found)
        while True:
            matrix = self.matrix[rows]
            moved = np.flatnonzero(movable & (abs(matrix).sum(axis=0) > 0))
            held, values = moved[bounded[moved]], matrix @ origin
            move = least_move(
                np.vstack([matrix[:, moved].toarray(), held[:, None] == moved]) * steps[moved],
                np.append(self.floor[rows] - values, (self.lower - origin)[held]),
                np.append(self.ceiling[rows] - values, (self.upper - origin)[held]),
            )
            if move is None:
                return None
            trial = origin.copy()
            trial[moved] += steps[moved] * move
            found = np.clip(trial, self.lower, self.upper)
            for end in (self.lower, self.upper):
                found = np.where(bounded & (abs(found - end) <= _ROUNDING * steps), end, found)
            beyond, broken = (found != trial) & ~bounded, (self.excess(found) != 0) & ~rows
            if not (beyond.any() or broken.any()):
                return found
            bounded, rows = bounded | beyond, rows | broken

    def face(self, point: Floats, slope: Floats, steps: Floats) -> Callable[[Floats], Floats]:
        """The projection, of vectors counted in `steps`, onto the limits that a descent from `point` presses on."""
        free = np.where(slope > 0, point > self.lower, point < self.upper)
        if self.floor.size and (pull := slope * steps).any() and self._tight(point).any():
            ahead = self.nearest(point - _NUDGE * steps * pull / abs(pull).max(), steps)
            if ahead is not None and (tight := self._tight(ahead)).any():
                free = (self.lower < ahead) & (ahead < self.upper)
                normals = self.matrix[tight].toarray() * steps * free
                normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-300)
                inverse = np.linalg.pinv(normals, rcond=1e-10)
                return lambda vector: free * (vector - inverse @ (normals @ vector))
        return lambda vector: free * vector

    def cheapest(self, cost: Floats, integer: Any, run: Run) -> Floats | None:
        """A point of least linear cost among those that are whole where `integer` says so, or None."""
        program = LinearProgram()
        program.add_columns(cost / (abs(cost).max(initial=0.0) or 1.0), self.lower, self.upper, integer=integer)
        if self.floor.size:
            scale = 1 / abs(self.matrix).max(axis=1).toarray().ravel().clip(min=1e-300)
            program.add_rows(self.matrix.multiply(scale[:, None]), scale * self.floor, scale * self.ceiling)
        solution = program.solve(run.part(highs={}), gap=1e-3)
        return solution.values if solution.found else None

    def _rounding(self, point: Floats) -> Floats:
        return _ROUNDING * (abs(self.matrix) @ abs(point))

    def _tight(self, point: Floats) -> Any:
        values = self.matrix @ point
        return np.minimum(values - self.floor, self.ceiling - values) <= self._rounding(point)


def least_move(matrix: Floats, floor: Floats, ceiling: Floats) -> Floats | None:
    """The shortest d with `floor <= matrix @ d <= ceiling`, or None, by Lawson and Hanson's least-distance program."""
    from scipy.optimize import nnls

    sides, limits = np.vstack([matrix, -matrix]), np.append(floor, -ceiling)
    lengths = np.linalg.norm(sides, axis=1)
    if (limits[lengths == 0] > 0).any():
        return None
    kept = (lengths > 0) & (limits > -math.inf)
    sides, limits = sides[kept] / lengths[kept, None], limits[kept] / lengths[kept]
    if (reach := limits.max(initial=0.0)) <= 0:
        return np.zeros(matrix.shape[1])
    system, target = np.vstack([sides.T, limits / reach]), np.append(np.zeros(matrix.shape[1]), 1.0)
    try:
        weights, miss = nnls(system, target, maxiter=30 * limits.size)
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    if miss <= 1e-7:
        return None
    return np.linalg.lstsq(sides[weights > 0], limits[weights > 0], rcond=1e-12)[0]
