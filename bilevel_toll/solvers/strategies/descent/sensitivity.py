"""`sensitivity`: each follower stays implicit, and the leader descends along the gradient that it pulls back.

The objective has kinks and local optima, so the search runs from several starts. It proves no bound.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bilevel_toll.core.abilities.differentiable import Differentiable, HandsOver
from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unrelated
from bilevel_toll.core.subgames import Subgame
from bilevel_toll.solvers.oracles.oracle import oracle_refusal
from bilevel_toll.solvers.strategies.alternating.strategy import better_by_active_sets
from bilevel_toll.solvers.strategies.descent.augmented import minimise
from bilevel_toll.solvers.strategies.descent.profile import profile
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from bilevel_toll.solvers.strategies.descent.rounds import Rounds
from bilevel_toll.solvers.strategies.descent.settings import PROFILE, SEARCH, STARTS
from bilevel_toll.solvers.strategies.descent.starts import first_points, short_descents, starting_point
from bilevel_toll.solvers.strategy import Attempt, Strategy

_USUAL_GAP = 1e-4


class Sensitivity(Strategy):
    """Other local searches over the followers' oracles subclass it, and replace `search`."""

    name = "sensitivity"
    summary = "followers kept implicit; quasi-Newton steps on the adjoint gradient, from several starts; local"
    exact = False

    def decline(self, problem: Problem) -> Refusal | None:
        if problem.leader.is_discrete:
            integers = [variable for variable in problem.leader_variables if variable.is_integer()]
            discrete = integers + problem.special_parts
            return unrelated(f"'{discrete[0].name}' is discrete, and has no gradient")
        return gradient_refusal(problem) or better_by_active_sets(problem)

    def leader(self, problem: Problem) -> LeaderForm:
        """The leader that `search` gets."""
        return problem.leader

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        run, leader = attempt.run, self.leader(problem)
        rounds = Rounds(leader, attempt, large=is_large(attempt))
        if attempt.closed or run.stopped:
            return
        searched = attempt.incumbent.values if attempt.history and attempt.incumbent else None
        reduced = rounds.warm = ReducedProblem(leader, run, searched)
        warm = is_large(attempt) and all(isinstance(reply.response, HandsOver) for reply in reduced.replies)
        one_check = min(run.elapsed, 2 * (attempt.idle_seconds or 0.0))
        for_checking = min(run.remaining / (4 if problem.blocks else 10), 0.1 + one_check * (0.15 if warm else 1.5))
        reduced.run = run.part(seconds=run.remaining - for_checking)

        def end_round(step: str = self.name, **figures: Any) -> None:
            rounds.end(reduced.best, step, evaluations=reduced.evaluations, **figures)

        try:
            self.search(reduced, attempt, end_round)
        except KeyboardInterrupt:
            run.halt("interrupted")
        attempt.cut_short = reduced.run.stop_reason or attempt.cut_short
        best = rounds.finish(self.name)
        if best and (far := np.flatnonzero(abs(best.point - reduced.start) > SEARCH.runaway * reduced.span)).size:
            name = reduced.variables[far[0]].name
            attempt.notes.append(f"'{name}' is far beyond any ordinary size. The objective may have no limit.")

    def open(self, problem: Problem, attempt: Attempt) -> None:
        """A difference that is negligible beside the unit counts as no gap, so a finer `gap` lowers the unit too."""
        if problem.blocks:
            attempt.unit = min(attempt.unit, problem.unit * max(attempt.run.options.gap / _USUAL_GAP, 1e-3))

    def close(self, problem: Problem, attempt: Attempt) -> None:
        is_profiled = type(self) is Sensitivity and 0 < len(problem.leader_variables) <= PROFILE.most_variables
        if not (is_profiled and problem.blocks and attempt.incumbent) or problem.subgames or self.decline(problem):
            return
        if (table := profile(problem.leader, attempt)) is not None:
            attempt.tables["profile"] = table

    def search(self, reduced: ReducedProblem, attempt: Attempt, end_round: Callable[..., None]) -> None:
        """Evaluate points, and call `end_round` to submit `reduced.best`.

        Unless `starts` is set, the starts go on until many in a row have gained nothing.
        """
        options, count = attempt.run.options, reduced.start.size
        rng, budget = np.random.default_rng(options.seed), evaluation_budget(attempt)
        best, idle, patience = None, 0, SEARCH.patience if count <= STARTS.few_variables else 2 * SEARCH.patience
        large = is_large(attempt)
        checkpoint, first = 4 if large else math.inf, first_points(reduced, rng, screen=not large)

        def stop() -> bool:
            """On a large block one start is long, so rounds also end within it, ever more rarely."""
            nonlocal checkpoint
            if reduced.evaluations >= checkpoint:
                checkpoint = 3 * reduced.evaluations
                end_round()
            return attempt.closed or reduced.run.stopped or reduced.evaluations >= budget

        if count > STARTS.few_variables:
            first[0] = short_descents(reduced, first[0], rng, stop, end_round)
        starts = 0 if attempt.closed else (options.starts or SEARCH.most_starts) if count else 1
        for start in range(starts):
            point = first[start] if start < len(first) else starting_point(reduced, start, best, rng)
            reduced.best, idle = None, idle + 1
            minimise(reduced, point, stop, rival=best, rough_gaps=SEARCH.rough_gaps if large else ())
            if (visit := reduced.best) and visit.beats(best):
                idle = 0 if visit.beats(best, by=SEARCH.progress * abs(reduced.first_cost - visit.cost)) else idle
                best = visit
            has_cheap_replies = attempt.problem.blocks and not attempt.problem.subgames
            least = SEARCH.least_evaluations * (4 if reduced.rows_bind else 1) if has_cheap_replies else 0
            enough = not options.starts and idle >= patience and reduced.evaluations >= least
            if not idle or large or enough or start + 1 == starts or start % SEARCH.patience == 0 or stop():
                reduced.best = best
                end_round()
            if enough or stop():
                attempt.cut_short = "iteration_limit" if reduced.evaluations >= budget else None
                return


def gradient_refusal(problem: Problem) -> Refusal | None:
    """Why the problem is not a function of the leader's variables with an adjoint gradient, or None."""
    if not (problem.blocks or problem.followers):
        return unrelated("there is no follower")
    if problem.has_competition and not problem.leader_variables:
        return unrelated("no regulator decides before the leaders")
    if plain := [block for block in problem.blocks if not isinstance(block, Differentiable | Subgame)]:
        return unrelated(f"the follower '{plain[0].name}' gives no gradients")
    return oracle_refusal(problem)


def evaluation_budget(attempt: Attempt) -> float:
    options = attempt.run.options
    if options.time_limit or options.starts:
        return math.inf
    return max(SEARCH.work / (_size(attempt) + SEARCH.large_size), 100)


def is_large(attempt: Attempt) -> bool:
    return _size(attempt) > SEARCH.large_size


def _size(attempt: Attempt) -> int:
    return sum(block.expanded_size() for block in attempt.problem.blocks)
