"""One local search: linear steps within a trust region, under a rising penalty on the excess.

While the penalty is low, the search passes through points that are not replies, and so can give up one set of columns
for a better one. Every step is taken. The trust region only keeps the linearisation accurate.
"""

import numpy as np

from bilevel_toll.network.compiled import clock
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.sequential_lp.linearisation import Point, SmoothLeader
from bilevel_toll.solvers.strategies.sequential_lp.settings import SETTINGS, PenaltySchedule


def local_search(
    leader: SmoothLeader, point: Point, schedule: PenaltySchedule, run: Run, cutoff: float = -np.inf
) -> Point | None:
    """The best feasible point met on the way from `point`, which need not be feasible.

    The search gives up once it is clear that its score will stay below `cutoff`, and hurries when time runs short.
    """
    region = _TrustRegion(point.iterate.amounts, schedule.radius)
    own_region = _TrustRegion(point.own, schedule.radius, least_size=1.0)
    best: Point | None = None
    penalty, last_score = schedule.penalty, -np.inf
    started, hurried = clock(), False
    for steps in range(SETTINGS.most_steps):
        score, excess = point.score, max(point.iterate.excess, point.broken)
        if not excess and (best is None or score > best.score):
            best = point

        strict = penalty >= SETTINGS.strict_penalty
        settled = abs(score - last_score) < SETTINGS.settled_score
        idle = region.idle and own_region.idle
        converged = settled and not excess and (strict or idle)
        beaten = strict and max(score, last_score) < cutoff
        stuck = excess == np.inf or (settled and idle and penalty == SETTINGS.last_penalty)
        if converged or beaten or stuck:
            break

        program = leader.program(point, region.radius, own_region.radius, penalty)
        step = point.iterate.step(program, region.radius, penalty, run, cautious=hurried)
        if step is None:
            break
        seconds_per_step = (clock() - started) / (steps + 1)
        hurried |= run.remaining < SETTINGS.steps_to_land * seconds_per_step
        has_steps_left = steps < SETTINGS.most_steps - 3 * SETTINGS.steps_to_land
        gaining = has_steps_left and score > last_score + SETTINGS.least_gain * abs(score)
        point, last_score = leader.moved(point, *step), score

        narrowing, growth = _factors(schedule, hurried=hurried, strict=strict, gaining=gaining)
        region.follow(point.iterate.amounts, narrowing, excess)
        own_region.follow(point.own, narrowing, excess)
        if region.idle:
            growth = max(growth, SETTINGS.strict_growth)
        penalty = min(penalty * growth, SETTINGS.last_penalty)
    return best


def _factors(schedule: PenaltySchedule, *, hurried: bool, strict: bool, gaining: bool) -> tuple[float, float]:
    """The factors by which the trust region narrows and the penalty grows."""
    if hurried:
        return SETTINGS.hurried_factor, SETTINGS.hurried_growth
    if strict:
        return SETTINGS.gaining_factor if gaining else SETTINGS.stalling_factor, SETTINGS.strict_growth
    return schedule.growth**-SETTINGS.narrowing_power, schedule.growth


class _TrustRegion:
    """The box |shift[i]| <= share[i] · size[i], where an amount's size is about its first value."""

    def __init__(self, amounts: Floats, share: float, least_size: float | None = None) -> None:
        self._amounts, self._shift = amounts, np.zeros(amounts.size)
        self._size = np.maximum(abs(amounts), least_size or amounts[amounts > 0].mean() / 2)
        self._share, self._widest = np.full(amounts.size, share), share

    @property
    def radius(self) -> Floats:
        return self._share * self._size

    @property
    def idle(self) -> bool:
        """Whether the last step moved no amount."""
        return bool((abs(self._shift) < 1e-7 * self._size).all())

    def follow(self, amounts: Floats, narrowing: float, excess: float) -> None:
        """Adapt to a step that ended at `amounts`, and leave room to remove an `excess`."""
        shift = amounts - self._amounts
        turned_back = shift * self._shift < 0
        binding = abs(shift) > 0.99 * self.radius
        self._share *= np.select([turned_back, binding], [SETTINGS.turning_factor, SETTINGS.binding_factor], 1.0)
        self._widest = narrowing * min(self._widest, 2 * self._share.max(initial=0.0))
        narrowest = min(excess, SETTINGS.repair_radius)
        self._share = np.maximum(np.minimum(self._share, self._widest), narrowest)
        self._amounts, self._shift = amounts, shift
