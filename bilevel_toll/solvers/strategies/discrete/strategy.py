"""`neighbourhood`: a leader with discrete choices of any kind, over any mixture of followers.

It builds greedily from the model's present values, by the single step that gains most. Where none gains, it swaps one
choice for another, and then starts again from a disturbed copy of the best. For each choice, the other continuous
variables are set as `sensitivity` sets them. The method is local, and proves no bound.
"""

import math
from collections.abc import Callable
from itertools import chain

import numpy as np

from bilevel_toll.core.abilities.differentiable import Differentiable
from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.solvers.numerics.moves import improvements
from bilevel_toll.solvers.oracles.oracle import oracle_refusal, unsloped_variables
from bilevel_toll.solvers.strategies.alternating.strategy import better_by_active_sets
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem, Visit
from bilevel_toll.solvers.strategies.descent.sensitivity import Sensitivity, evaluation_budget
from bilevel_toll.solvers.strategies.discrete.choices import Choices
from bilevel_toll.solvers.strategies.discrete.moves import Neighbours
from bilevel_toll.solvers.strategies.discrete.settings import SETTINGS
from bilevel_toll.solvers.strategies.discrete.starts import start
from bilevel_toll.solvers.strategies.switching.search import SwitchingSearch
from bilevel_toll.solvers.strategy import Attempt


class Neighbourhood(Sensitivity):
    name = "neighbourhood"
    summary = "greedy steps and swaps in the leader's discrete choices, with the rest set by descent; local"

    def decline(self, problem: Problem) -> Refusal | None:
        if not any(variable in problem.parameters for variable in problem.leader_variables):
            return unrelated("no follower sees a decision of the leader")
        has_plain_block = not all(isinstance(block, Differentiable) for block in problem.blocks)
        if not problem.leader.is_discrete and (has_plain_block or not unsloped_variables(problem)):
            return unrelated("the leader has no integer variable")
        if refusal := oracle_refusal(problem):
            return refusal
        if problem.blocks and not SwitchingSearch().decline(problem):
            return passed_over("search suits switches better")
        return better_by_active_sets(problem)

    def leader(self, problem: Problem) -> LeaderForm:
        return problem.leader.switched

    def search(self, reduced: ReducedProblem, attempt: Attempt, end_round: Callable[..., None]) -> None:
        """Unless `starts` is set, the starts go on until several in a row have gained nothing."""
        options, budget, best, idle = attempt.run.options, evaluation_budget(attempt), None, 0

        def stop() -> bool:
            return attempt.closed or reduced.run.stopped or reduced.evaluations >= budget

        choices, rng = Choices(reduced, stop), np.random.default_rng(options.seed)
        moves = Neighbours(choices, rng).kinds
        for count in range(options.starts or SETTINGS.most_starts):
            idle += 1
            first = start(choices, count, best, rng)
            for visit in chain([first], improvements(first, moves, _beats, stop)):
                if math.isfinite(visit.cost) and (best is None or _beats(visit, best)):
                    reduced.best, best, idle = visit, visit, 0
                    end_round()
            least = SETTINGS.least_evaluations_with_levels if choices.has_levels else SETTINGS.least_evaluations
            is_spent = reduced.evaluations >= least or idle >= 5 * SETTINGS.patience
            if stop() or (idle >= SETTINGS.patience and is_spent and not options.starts):
                break
        attempt.cut_short = "iteration_limit" if reduced.evaluations >= budget else None


def _beats(visit: Visit, other: Visit) -> bool:
    if visit.violation or other.violation:
        return visit.beats(other)
    return visit.cost < other.cost - SETTINGS.least_gain * abs(other.cost)
