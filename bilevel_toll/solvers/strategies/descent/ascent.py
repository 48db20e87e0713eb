"""Ekström's (2008, section 4.3) two ascent methods, as baselines. One adjoint solve gives his whole gradient.

Both step along the normalised gradient, by Armijo's rule but at least 1/n in iteration n, and keep the best point.
A1 projects the gradient and stops each step at the first bound that it meets. A2 projects the trial points instead.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from bilevel_toll.solvers.strategies.descent.sensitivity import Sensitivity
from bilevel_toll.solvers.strategies.descent.settings import ASCENT
from bilevel_toll.solvers.strategy import Attempt


class AscentA2(Sensitivity):
    name = "ascent-a2"
    summary = "Ekström's gradient ascent with projected trial points, from one start; local"
    stops_at_bounds: ClassVar[bool] = False

    def decline(self, problem: Problem) -> Refusal | None:
        if (refusal := super().decline(problem)) or not (rows := problem.leader.rows):
            return refusal
        return Refusal(f"it keeps to bounds only, and '{rows[0].name}' is more than that", rows[0])

    def search(self, reduced: ReducedProblem, attempt: Attempt, end_round: Callable[..., None]) -> None:
        point, step, first_length = reduced.start, 1.0, 0.0
        for iteration in range(1, ASCENT.iterations + 1):
            if attempt.closed or not math.isfinite(cost := _cost(reduced, point)):
                break
            slope = reduced.gradient(np.ones(1))
            room = np.where(slope > 0, point - reduced.lower, reduced.upper - point)
            projected = np.where(room > 0, slope, 0.0)
            first_length = first_length or float(np.linalg.norm(projected))
            if np.linalg.norm(projected) <= ASCENT.flat * first_length:
                break
            steepest = projected if self.stops_at_bounds else slope
            direction, longest = -steepest / np.linalg.norm(steepest), math.inf
            if self.stops_at_bounds:
                longest = (room[direction != 0] / abs(direction[direction != 0])).min() * (1 + 1e-12)
            step = _armijo_step(reduced, point, cost, slope, direction, min(step, longest), 1 / iteration, longest)
            point = np.clip(point + step * direction, reduced.lower, reduced.upper)
            if iteration % ASCENT.report_every == 0:
                end_round()
        else:
            attempt.cut_short = "iteration_limit"
        end_round()


class AscentA1(AscentA2):
    name = "ascent-a1"
    summary = "Ekström's projected gradient ascent, whose steps end at a bound, from one start; local"
    stops_at_bounds = True


def _cost(reduced: ReducedProblem, point: Floats) -> float:
    values = None if reduced.run.stopped else reduced.values(point)
    return math.inf if values is None else values[0]


def _armijo_step(
    reduced: ReducedProblem,
    point: Floats,
    cost: float,
    slope: Floats,
    direction: Floats,
    step: float,
    shortest: float,
    longest: float,
) -> float:
    """Shorten `step` until it gains enough. If it does so at once, lengthen it while that gains more."""

    def tried(length: float) -> float:
        """The cost there, or inf if it falls short of Armijo's rule."""
        trial = np.clip(point + length * direction, reduced.lower, reduced.upper)
        reached = _cost(reduced, trial)
        return reached if reached <= cost + ASCENT.armijo * slope @ (trial - point) else math.inf

    if math.isinf(reached := tried(step)):
        while (step := step / ASCENT.factor) > shortest and math.isinf(tried(step)):
            pass
        return max(step, shortest)
    for _ in range(ASCENT.most_growths):
        longer = min(step * ASCENT.factor, longest)
        if longer <= step or (further := tried(longer)) >= reached:
            break
        step, reached = longer, further
    return max(step, shortest)
