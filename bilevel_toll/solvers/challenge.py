"""A second opinion on what a solver has proved, from decisions that the followers reply to afresh."""

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.expressions import bounds, evaluate, holding, minimised, ordinary_size
from bilevel_toll.core.problem import Problem
from bilevel_toll.solvers.responses import with_replies
from bilevel_toll.solvers.strategy import Attempt

_DECISIONS = 6
_SECONDS = 1.0


def rests_on_global_solve(problem: Problem) -> bool:
    """Whether a proof for this problem needs spatial branching on functions that are more than quadratic."""
    own = [minimised(problem.objective), *(row.body for row in problem.rows)]
    is_curved = any(not isinstance(part, int | float) and part.polynomial_degree() not in (0, 1, 2) for part in own)
    return not problem.blocks and (is_curved or any(not follower.is_quadratic for follower in problem.followers))


def challenge(attempt: Attempt) -> None:
    """Submit any random decision that beats the attempt's bound, or its claim that there is no answer."""
    problem, rejected = attempt.problem, attempt.rejected
    run, rng = attempt.run.part(seconds=_SECONDS), np.random.default_rng(attempt.run.options.seed)
    for _ in range(_DECISIONS if problem.leader_variables else 1):
        if run.stopped:
            break
        values = with_replies(problem, [_draw(problem, v, rng) for v in problem.leader_variables], run)
        if values is not None and _would_improve(attempt, values):
            attempt.submit(values)
    attempt.rejected = rejected


def _draw(problem: Problem, variable: object, rng: np.random.Generator) -> float:
    lower, upper = problem.box.get(variable) or bounds(variable)
    centre, reach = min(max(0.0, lower), upper), 100 * ordinary_size(variable)
    return problem.nearest_in_box(variable, rng.uniform(max(lower, centre - reach), min(upper, centre + reach)))


def _would_improve(attempt: Attempt, values: ComponentMap) -> bool:
    with holding(values):
        return attempt.improves(attempt.sign * evaluate(minimised(attempt.problem.objective)))
