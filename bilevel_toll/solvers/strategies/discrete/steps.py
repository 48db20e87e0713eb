"""The steps that a discrete search may take, and the pairs of them that keep to the leader's linear rows.

Nothing is assumed about what a value means. A step that breaks a count or a one-of-many row is completed by a second
one that mends it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.core.leader.form import FEASIBLE, LeaderForm
from bilevel_toll.core.scaling.factors import Floats

_STRIDE = 4  # an integer steps by 1, and by the powers of this


class Step(NamedTuple):
    variable: int
    value: float


class Steps:
    """Steps in the variables flagged as `stepped`. `reach` is how far one of them goes where it has no bound."""

    def __init__(self, leader: LeaderForm, stepped: NDArray[np.bool_], reach: Floats) -> None:
        self._leader, self._stepped, self._reach = leader, np.flatnonzero(stepped), reach
        matrix, floor, ceiling = leader.own_linear.arrays
        decided = np.flatnonzero(abs(matrix) @ ~stepped == 0)  # the rows that no other variable can mend
        self._rows = matrix[decided]
        self._columns = self._rows.tocsc()
        rounding = FEASIBLE * (abs(self._rows) @ np.ones(stepped.size))
        self._floor, self._ceiling = floor[decided] - rounding, ceiling[decided] + rounding
        self._is_equality = floor[decided] == ceiling[decided]

    def around(self, point: Floats) -> list[Step]:
        return [Step(j, value) for j in self._stepped.tolist() for value in self._values(j, point[j])]

    def broken(self, point: Floats) -> NDArray[np.intp]:
        """The rows that the point breaks."""
        activity = self._rows @ point
        return np.flatnonzero((activity < self._floor) | (activity > self._ceiling))

    def is_forced(self, rows: NDArray[np.intp]) -> bool:
        """Whether some of these rows are equalities, so that a step which breaks them cannot come alone."""
        return bool(self._is_equality[rows].any())

    def completions(self, point: Floats, step: Step, others: list[Step]) -> list[Step]:
        """Those of the `others` that make the rows hold again, after a step from the point has broken some."""
        moved = taken(point, step)
        broken = self.broken(moved)
        in_first = set(self._rows.indices[slice(*self._rows.indptr[broken[0] : broken[0] + 2])].tolist())
        candidates = [other for other in others if other.variable in in_first and other.variable != step.variable]
        if not candidates:
            return []
        variables = [other.variable for other in candidates]
        changes = self._columns[:, variables].multiply([other.value for other in candidates] - point[variables]).tocsr()
        touched = np.union1d(broken, np.flatnonzero(np.diff(changes.indptr)))
        activities = (self._rows @ moved)[touched, None] + changes[touched].toarray()
        holds = (activities >= self._floor[touched, None]) & (activities <= self._ceiling[touched, None])
        return [other for other, is_allowed in zip(candidates, holds.all(axis=0), strict=True) if is_allowed]

    def _values(self, j: int, value: float) -> list[float]:
        """An integer's near and far neighbours. A continuous variable's ends, and the points half-way to them."""
        lower, upper = self._leader.lower[j], self._leader.upper[j]
        if upper - lower == 1 and self._leader.integer[j]:
            return [lower + upper - value]
        ends = [end if math.isfinite(end) else value + side * self._reach[j] for end, side in ((lower, -1), (upper, 1))]
        if self._leader.integer[j]:
            ends = [math.floor(ends[0]), math.ceil(ends[1])]
            strides = _STRIDE ** np.arange(1 + int(math.log(max(ends[1] - ends[0], 1), _STRIDE)))
            values = np.clip(value + np.outer(strides, [1, -1]).ravel(), *ends).tolist()
        else:
            values = [ends[1], ends[0], (value + ends[1]) / 2, (value + ends[0]) / 2]
        return [other for other in dict.fromkeys(values) if other != value]


def taken(point: Floats, *steps: Step) -> Floats:
    moved = point.copy()
    for variable, value in steps:
        moved[variable] = value
    return moved
