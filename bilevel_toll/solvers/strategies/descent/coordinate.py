"""`coordinate`: Lawphongpanich and Yin's (2012) search along one variable at a time. It stalls on ridges."""

from collections.abc import Callable

import numpy as np

from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unfit
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from bilevel_toll.solvers.strategies.descent.sensitivity import Sensitivity
from bilevel_toll.solvers.strategy import Attempt

_LINE_POINTS = 21  # 20 equal steps


class Coordinate(Sensitivity):
    name = "coordinate"
    summary = "each variable in turn moves to the best of 21 equally spaced values; local"

    def decline(self, problem: Problem) -> Refusal | None:
        leader = problem.leader
        if refusal := super().decline(problem):
            return refusal
        endless = np.flatnonzero(np.isinf(leader.upper - leader.lower))
        return unfit(leader.variables[endless[0]], "needs two bounds") if endless.size else None

    def search(self, reduced: ReducedProblem, attempt: Attempt, end_round: Callable[..., None]) -> None:
        """A point that breaks the rows by less counts as better."""
        point, moved = reduced.start, reduced.values(reduced.start) is not None
        while moved and not (attempt.closed or reduced.run.stopped):
            moved = False
            for place, ends in enumerate(zip(reduced.lower, reduced.upper, strict=True)):
                here, noise = reduced.best, 5 * reduced.gap * reduced.exposure()
                for value in np.linspace(*ends, _LINE_POINTS):
                    if not reduced.run.stopped:
                        reduced.values(np.where(np.arange(point.size) == place, value, point))
                if here and reduced.best and reduced.best.beats(here, by=noise):
                    point, moved = reduced.best.point, True
                else:
                    reduced.best = here
            end_round()
