"""Local minimisation, within a region, of a function that is smooth but for kinks.

This is projected limited-memory BFGS with a weak Wolfe line search. That search accepts a step across a kink, so the
method learns the ridge and follows it, where the stronger test of L-BFGS-B fails and stops. It runs in legs, each with
fresh scales and no memory. A leg that gains nothing is tried again with a shorter first step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.numerics.region import Region

Function = Callable[[Floats], tuple[float, Floats]]

_MOST_LEGS = 40
_LEG_STEPS = 30
_IDLE_LEGS = 2
_FAILURES = 3  # line searches in one leg
_TRIALS = 8
_RETREATS = 5
_ARMIJO, _WOLFE = 1e-4, 0.7


class _Spot(NamedTuple):
    point: Floats
    value: float
    slope: Floats


class _Descent:
    def __init__(self, function: Function, region: Region, stop: Callable[[], bool]) -> None:
        self.function, self.region, self.stop = function, region, stop

    def visit(self, point: Floats, steps: Floats) -> _Spot:
        allowed = self.region.nearest(point, steps)
        return _Spot(point, math.inf, 0 * point) if allowed is None else _Spot(allowed, *self.function(allowed))

    def can_move(self, point: Floats, direction: Floats) -> Any:
        return np.where(direction < 0, point > self.region.lower, point < self.region.upper)

    def leg(self, here: _Spot, steps: Floats, radius: float, negligible: Callable[[float, float], bool]) -> _Spot:
        """Its first step moves some variable by `radius` of its `steps`."""
        memory: list[tuple[Floats, Floats]] = []
        values, slope, failures = [here.value], here.slope, 0
        for _ in range(_LEG_STEPS):
            project = self.region.face(here.point, slope, steps)
            if abs(pull := project(slope * steps)).max(initial=0.0) <= 1e-13 * abs(slope * steps).max(initial=0.0):
                break
            secants = [(project(move / steps), project(change * steps)) for move, change in memory]
            direction = -steps * _inverse_hessian_times(pull, secants, radius / abs(pull).max())
            direction *= self.can_move(here.point, direction)
            if negligible(here.value - float(slope @ direction), here.value):
                break
            there = self._line_search(here._replace(slope=slope), direction, steps)
            if there.value < here.value:
                memory.append((there.point - here.point, there.slope - here.slope))
                here, slope = there, there.slope
                values.append(here.value)
            else:
                share = _ridge_share(project(slope * steps), project(there.slope * steps))
                memory, slope, failures = [], slope + share * (there.slope - slope), failures + 1
            if failures >= _FAILURES or (len(values) > 3 and negligible(values[-4], here.value)):
                break
        return here

    def _line_search(self, here: _Spot, direction: Floats, steps: Floats) -> _Spot:
        """A point on the projected ray that is lower by enough, if possible where the descent has eased.

        Failing that, the nearest point tried.
        """
        short, long, length, found, there = 0.0, math.inf, 1.0, here, here
        for trial in range(_TRIALS):
            if self.stop() or (trial >= _RETREATS and not short):
                break
            there = self.visit(here.point + length * direction, steps)
            promised = float(here.slope @ (there.point - here.point))
            better = there.value < min(here.value + _ARMIJO * promised, found.value)
            found = there if better else found
            if better and there.slope.any():  # without any slope it is on a plateau, and may have passed the valley
                short, rate = length, there.slope @ (direction * self.can_move(there.point, direction))
                if rate >= _WOLFE * here.slope @ direction or self._deflected(here.point + length * direction):
                    break
            else:
                long = length
            if short:
                length = min(4 * short, (short + long) / 2)
            else:  # the lowest point of the parabola through both ends
                rise = there.value - here.value - promised
                length *= min(max(-promised / (2 * rise), 0.1), 0.5) if rise > 0 else 0.1
        return there if found is here else found

    def _deflected(self, point: Floats) -> bool:
        """Whether a row has turned the ray aside, so that a longer step would go another way."""
        region = self.region
        return bool(region.floor.size and region.excess(np.clip(point, region.lower, region.upper)).any())


def _ridge_share(near: Floats, far: Floats) -> float:
    """The share of `far` in the shortest blend of the gradients on two sides of a kink, against which both fall."""
    jump = near - far
    return float(np.clip(near @ jump / (jump @ jump), 0.0, 1.0)) if jump.any() else 0.0


def _inverse_hessian_times(vector: Floats, secants: list[tuple[Floats, Floats]], default: float) -> Floats:
    """The two-loop recursion over pairs of a move and its change of gradient."""
    curved = [(move, change, bend) for move, change in secants if (bend := move @ change) > 0]
    weights = []
    for move, change, bend in reversed(curved):
        weights.append(move @ vector / bend)
        vector = vector - weights[-1] * change
    ratios = [float(bend / (change @ change)) for _, change, bend in curved] or [default]
    vector = vector * sorted(ratios)[len(ratios) // 2]
    for (move, change, bend), weight in zip(curved, reversed(weights), strict=True):
        vector = vector + (weight - change @ vector / bend) * move
    return vector


def descend(
    function: Function,
    start: Floats,
    region: Region,
    scale: Callable[[], Floats],
    *,
    stop: Callable[[], bool] = lambda: False,
    tolerance: float = 1e-7,
    noise: float = 0.0,
) -> tuple[Floats, float]:
    """The best point found from a `start` in the region, and its value. The function's unit and origin do not matter.

    `function(point)` gives the value and the gradient; an infinite value turns the search back. `scale()` gives a
    positive, ordinary step for each variable near the last point. The search ends when steps gain less than
    `tolerance` times what has been gained so far, plus the `noise`, or `stop()` is true.
    """
    descent = _Descent(function, region, stop)
    here = _Spot(start, *function(start))
    first, radius, idle = here.value, 1.0, 0

    def negligible(before: float, after: float) -> bool:
        return before - after <= tolerance * (first - after) + noise + 1e-14 * abs(after)

    for _ in range(_MOST_LEGS if math.isfinite(first) else 0):
        if idle >= _IDLE_LEGS or stop():
            break
        steps = scale()
        before, here = here, descent.leg(here, steps, radius, negligible)
        if negligible(before.value, here.value):
            radius, idle = radius / 100, idle + 1
        else:
            radius, idle = max(abs((here.point - before.point) / steps).max() / 2, radius / 10), 0
    return here.point, here.value


def toll_steps(curvature: Floats) -> Floats:
    """Relative steps for tolls, from the flow that each loses per unit: shorter where drivers divert easily."""
    typical = np.median(curvature[curvature > 0]) if curvature.any() else 1.0
    return (1 + curvature / typical) ** -0.5
