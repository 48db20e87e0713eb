"""A second opinion on what a global nonlinear solve has proved, from a short local search over true replies."""

from contextlib import suppress

from bilevel_toll.core.algebra.expressions import is_number
from bilevel_toll.core.problem import Problem
from bilevel_toll.errors import ModelError, OutOfTime, SolverError
from bilevel_toll.solvers.catalogue import catalogue
from bilevel_toll.solvers.strategy import Attempt

_CHALLENGERS = ("sensitivity", "neighbourhood")
_STARTS = 4
_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.3, 0.1, 2.0  # the share is of the time that the proof took


def challenge(attempt: Attempt) -> None:
    """Submit whatever the search finds. If that beats the attempt's bound, the attempt `is_refuted`."""
    presolve, problem = attempt.presolve, attempt.presolve.reduced
    if not _needs_spatial_branching(problem):
        return
    seconds = min(max(_SHARE * attempt.run.elapsed, _LEAST_SECONDS), _MOST_SECONDS)
    rival = Attempt(problem, attempt.run.part(seconds=seconds, starts=_STARTS), presolve)
    rival.idle_seconds = 0.0
    if attempt.incumbent is not None and attempt.objective is not None:
        rival.offer(attempt.objective - attempt.sign * attempt.tolerance(attempt.objective), attempt.incumbent)
    entries = (catalogue()[name] for name in _CHALLENGERS)
    if (entry := next((entry for entry in entries if entry.decline(presolve) is None), None)) is not None:
        with suppress(OutOfTime, ModelError, SolverError):
            entry.strategy.solve(problem, rival)
    if rival.incumbent is not None and rival.incumbent is not attempt.incumbent:
        attempt.try_out(rival.incumbent.values)


def _needs_spatial_branching(problem: Problem) -> bool:
    """Whether the followers are declared, and some function at either level is more than quadratic."""
    if problem.blocks:
        return False
    own = [problem.leader.cost, *(row.body for row in problem.leader.rows)]
    is_curved = any(not is_number(part) and part.polynomial_degree() not in (0, 1, 2) for part in own)
    return is_curved or any(not follower.is_quadratic for follower in problem.followers)
