"""A pool of an integer follower's replies, which are repaired to suit other decisions without a solve.

The repair fixes one variable at a time, and propagates the rows, much as Berthold and Hendel (2015) do. The variables
that cost nothing keep their old values where they can. Each other one goes to the cheapest value that is still allowed.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.network.compiled import kernel
from bilevel_toll.solvers.strategies.enumeration.settings import SETTINGS

_SLACK = 1e-9  # by which a scaled row may be missed
_LEAST_NARROWING = 1e-3  # of a continuous range. Smaller steps could go on for ever
_FARTHEST = 1e4  # that a scaled variable is moved


class ReplyPool:
    """The rows are S·y <= h − L·x, for the follower's scaled variables y and its parameters x."""

    @staticmethod
    def suits(follower: FollowerProblem) -> bool:
        """A linear program is solved as quickly as a reply is repaired."""
        parametric = follower.parametric
        return follower.has_integers and parametric.has_fixed_prices and not parametric.dependence().curved

    def __init__(self, follower: FollowerProblem) -> None:
        program, terms = follower.parametric.at(np.zeros(len(follower.parameters))), follower.parametric.dependence()
        assert program is not None
        shifts = sparse.csr_array(
            (terms.slope, (terms.row, terms.parameter)), (len(program.limits), len(follower.parameters))
        )
        kept = np.flatnonzero(np.isfinite(limits := np.append(program.limits[:, 1], -program.limits[:, 0])))
        sides, self._shifts = (sparse.vstack([part, -part], format="csr")[kept] for part in (program.matrix, shifts))
        self._limits, self._cost = limits[kept], program.cost
        self._box = np.ascontiguousarray(np.clip([-_FARTHEST, _FARTHEST], *program.box.T[:, :, None]).T)
        widest = (
            abs(sides).multiply(self._box[1] - self._box[0]).max(axis=1).toarray().ravel()
            if kept.size
            else limits[kept]
        )
        self._structure = *_compressed(sides), *_compressed(sides.tocsc()), widest, program.integer
        self._least_activity = sides.maximum(0) @ self._box[0] + sides.minimum(0) @ self._box[1]
        self._replies = np.zeros((0, self._cost.size))
        self._sequences = np.zeros((0, self._cost.size), dtype=np.int64)
        self._recent = np.zeros(0, dtype=np.int64)  # positions in the pool, with the last to have served first
        self._work = 0

    @property
    def is_open(self) -> bool:
        """Whether enough has been solved for repairs to be worth starting."""
        return self._work >= SETTINGS.work_before_pool

    def add(self, reply: Floats) -> None:
        """Keep a reply, in place of the one that has not served for longest if the pool is full."""
        self._work += self._cost.size + self._limits.size + SETTINGS.overhead
        is_cheapest = reply == np.where(self._cost > 0, *self._box)
        stage = np.where(
            self._cost == 0, reply == self._box[0], 3 - is_cheapest
        )  # free ones in use, other free ones, ...
        sequence = np.lexsort((-abs(self._cost), stage))
        if self._recent.size < SETTINGS.pooled_replies:
            self._recent = np.append(self._recent.size, self._recent)
            self._replies, self._sequences = np.vstack([self._replies, reply]), np.vstack([self._sequences, sequence])
        else:
            self._recent = np.roll(self._recent, 1)
            self._replies[self._recent[0]], self._sequences[self._recent[0]] = reply, sequence

    def reply(self, inputs: Floats, target: float) -> Floats | None:
        """An open reply that costs no more than the target, if one is found."""
        costs, points = self._repaired(inputs[None], np.array([target]), self._recent)
        return points[0] if costs[0] < math.inf else None

    def costs(self, inputs: Floats, targets: Floats) -> Floats:
        """The costs of such replies for a stack of inputs, with inf where a short search finds none."""
        return self._repaired(inputs, targets, self._recent[: SETTINGS.first_replies])[0]

    def _repaired(self, inputs: Floats, targets: Floats, recent: Any) -> tuple[Floats, Floats]:
        slacks = np.ascontiguousarray(self._limits - self._least_activity - (self._shifts @ inputs.T).T)
        pool = self._replies, self._sequences, recent
        return _repair_all(self._structure, self._cost, self._box, pool, slacks, targets)


def _compressed(matrix: Any) -> tuple[Any, Any, Floats]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


@kernel
def _repair_all(structure: Any, cost: Any, box: Any, pool: Any, slacks: Any, targets: Any) -> Any:
    """For each row of `slacks`, the cost and the point of the first repair that meets its target."""
    replies, sequences, recent = pool
    cases, rows = slacks.shape
    costs, points = np.full(cases, np.inf), np.zeros((cases, cost.size))
    waiting, is_waiting = np.zeros(rows, np.int64), np.zeros(rows, np.bool_)
    for case in range(cases):
        for row in range(rows):
            waiting[row], is_waiting[row] = row, True
        start = box.copy()
        if not _propagate(structure, start, slacks[case], waiting, is_waiting, rows):
            continue
        for rank in range(recent.size):
            member, ends, slack = recent[rank], start.copy(), slacks[case].copy()
            found = _repair(
                structure, cost, ends, slack, replies[member], sequences[member], targets[case], waiting, is_waiting
            )
            if found <= targets[case]:
                costs[case] = found
                for j in range(cost.size):
                    points[case, j] = ends[0, j]
                for later in range(rank, 0, -1):
                    recent[later] = recent[later - 1]
                recent[0] = member
                break
    return costs, points


@kernel(allocates=False)
def _repair(
    structure: Any,
    cost: Any,
    ends: Any,
    slack: Any,
    guide: Any,
    sequence: Any,
    target: float,
    waiting: Any,
    is_waiting: Any,
) -> float:
    """Fix each variable in turn, and return the cost, or inf at a conflict or once the target is out of reach."""
    total, has_looked_ahead = 0.0, False
    for j in sequence:
        if cost[j] != 0 and not has_looked_ahead:
            has_looked_ahead, least = True, 0.0
            for k in range(cost.size):
                least += cost[k] * ends[0 if cost[k] > 0 else 1, k]
            if least > target:
                return np.inf
        lower, upper = ends[0, j], ends[1, j]
        value = lower if cost[j] > 0 else upper if cost[j] < 0 else min(max(guide[j], lower), upper)
        if lower < upper:
            count = _narrow(structure, ends, slack, j, value, value, waiting, is_waiting, 0)
            if not _propagate(structure, ends, slack, waiting, is_waiting, count):
                return np.inf
        total += cost[j] * value
    return total


@kernel(allocates=False)
def _propagate(structure: Any, ends: Any, slack: Any, waiting: Any, is_waiting: Any, count: int) -> bool:
    """Narrow the ranges by the `count` waiting rows, and by those that this strains. Say whether all can still hold."""
    starts, columns, entries, _, _, _, widest, integer = structure
    holds = True
    while count:
        count -= 1
        row = waiting[count]
        is_waiting[row] = False
        holds = holds and slack[row] >= -_SLACK
        if not holds or slack[row] >= widest[row]:
            continue
        for k in range(starts[row], starts[row + 1]):
            j = columns[k]
            lower, upper = ends[0, j], ends[1, j]
            room = max(slack[row], 0.0) / abs(entries[k])
            room = np.floor(room + _SLACK) if integer[j] else room
            if room < (upper - lower) * (1 - _LEAST_NARROWING):
                lower, upper = (lower, lower + room) if entries[k] > 0 else (upper - room, upper)
                count = _narrow(structure, ends, slack, j, lower, upper, waiting, is_waiting, count)
    return holds


@kernel(allocates=False, inline=True)
def _narrow(
    structure: Any, ends: Any, slack: Any, j: int, lower: float, upper: float, waiting: Any, is_waiting: Any, count: int
) -> int:
    """Give a variable a narrower range. The rows that lose slack join those waiting, whose number is returned."""
    _, _, _, starts, rows, entries, _, _ = structure
    for k in range(starts[j], starts[j + 1]):
        lost = entries[k] * (lower - ends[0, j] if entries[k] > 0 else upper - ends[1, j])
        if lost > 0:
            slack[rows[k]] -= lost
            if not is_waiting[rows[k]]:
                waiting[count], is_waiting[rows[k]] = rows[k], True
                count += 1
    ends[0, j], ends[1, j] = lower, upper
    return count
