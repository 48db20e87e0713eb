"""The local search: sequential linear programming, with a rising fine on whatever keeps a point from being an answer.

While the fine is low, the search passes through points that are not replies, and so can give up one set of columns
for a better one. Each amount has its own limit on a step, which halves whenever the amount turns back.
"""

from dataclasses import dataclass

import numpy as np

from bilevel_toll.network.compiled import clock
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.sequential_lp.linearisation import Point, SmoothLeader

_STRICT_FINE = 100.0  # from here on, little excess is left and the objective hardly moves
_LAST_FINE = 1e5
_MOST_STEPS = 200
_STEPS_TO_LAND = 8  # what a search in a hurry needs to reach a true reply
_SETTLED = 3e-8


@dataclass(frozen=True)
class Pace:
    """The first `fine`, its `growth` by step, and the first limit on a step as a share of an amount."""

    fine: float = 2.0
    growth: float = 1.4
    reach: float = 0.2


def local_search(leader: SmoothLeader, point: Point, pace: Pace, run: Run, hope: float = -np.inf) -> Point | None:
    """The best answer met on the way from `point`, which need not be one.

    The search gives up once it is clear that its score will stay below `hope`, and hurries when time runs short.
    """
    limits, own_limits = _Limits(point.position.amounts, pace.reach), _Limits(point.own, pace.reach, least=1.0)
    best: Point | None = None
    fine, last_score, started, hurried = pace.fine, -np.inf, clock(), False
    for steps in range(_MOST_STEPS):
        strict, score, excess = fine >= _STRICT_FINE, point.score, max(point.position.excess, point.broken)
        if not excess and (best is None or score > best.score):
            best = point
        still, idle = abs(score - last_score) < _SETTLED, limits.idle and own_limits.idle
        if (still and not excess and (strict or idle)) or (strict and max(score, last_score) < hope):
            break
        if excess == np.inf or (still and idle and fine == _LAST_FINE):
            break
        program = leader.program(point, limits.reach, own_limits.reach, fine)
        if (step := point.position.step(program, limits.reach, fine, run, cautious=hurried)) is None:
            break
        hurried |= run.remaining < _STEPS_TO_LAND * (clock() - started) / (steps + 1)
        gaining = score > last_score + 1e-5 * abs(score) and steps < _MOST_STEPS - 3 * _STEPS_TO_LAND
        narrowing, growth = (0.4, 10.0) if hurried else _factors(pace, strict, gaining)
        point, last_score = leader.moved(point, *step), score
        limits.follow(point.position.amounts, narrowing, excess)
        own_limits.follow(point.own, narrowing, excess)
        fine = min(fine * (max(growth, 3.0) if limits.idle else growth), _LAST_FINE)
    return best


def _factors(pace: Pace, strict: bool, gaining: bool) -> tuple[float, float]:
    """The factors by which the limits narrow and the fine grows. Once strict, limits stay wide only while it pays."""
    if strict:
        return 0.9 if gaining else 0.3, 3.0
    return pace.growth**-0.15, pace.growth


class _Limits:
    """How far each amount may move in the next step."""

    def __init__(self, amounts: Floats, share: float, least: float | None = None) -> None:
        self._amounts, self._shift = amounts, np.zeros(amounts.size)
        self._size = np.maximum(abs(amounts), least or amounts[amounts > 0].mean() / 2)
        self._share, self._widest = np.full(amounts.size, share), share

    @property
    def reach(self) -> Floats:
        return self._share * self._size

    @property
    def idle(self) -> bool:
        return bool((abs(self._shift) < 1e-7 * self._size).all())

    def follow(self, amounts: Floats, narrowing: float, excess: float) -> None:
        """Adapt to a step that ended at `amounts`, and leave room to remove an `excess`."""
        shift = amounts - self._amounts
        self._share *= np.where(shift * self._shift < 0, 0.5, np.where(abs(shift) > 0.99 * self.reach, 1.3, 1.0))
        self._widest = narrowing * min(self._widest, 2 * self._share.max(initial=0.0))
        self._share = np.maximum(np.minimum(self._share, self._widest), min(excess, 0.02))
        self._amounts, self._shift = amounts, shift
