"""The strategies for a `Priceable` block under a linear leader."""

from collections import Counter
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from bilevel_toll.core.abilities.evaluable import Evaluable
from bilevel_toll.core.abilities.priceable import Column, Formulated, Priceable, Pricing
from bilevel_toll.core.leader.activity import RowActivity
from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.columns.expansion import Expansion, solve_expanded
from bilevel_toll.solvers.strategies.columns.generation import Generation
from bilevel_toll.solvers.strategies.columns.integer import solve_formulation
from bilevel_toll.solvers.strategies.columns.master import Master
from bilevel_toll.solvers.strategies.columns.refusals import linear_refusal
from bilevel_toll.solvers.strategies.columns.relaxation import Relaxation
from bilevel_toll.solvers.strategies.columns.search import AttemptSearch, ReplySearch
from bilevel_toll.solvers.strategies.columns.settings import SETTINGS
from bilevel_toll.solvers.strategies.direct.evaluation import evaluation_refusal, submit_reply
from bilevel_toll.solvers.strategy import Abilities, Attempt, Strategy

Method = Callable[[ReplySearch], None]


class LinearStrategy(Strategy):
    """A strategy whose `method` can be used again and again, for the same rows under other objectives."""

    needs: ClassVar[Abilities] = Priceable

    def decline(self, problem: Problem) -> Refusal | None:
        return linear_refusal(problem)

    def method(self, leader: ScaledLeader, pricing: Pricing, *, again: bool) -> Method:
        """`again` says that the model has just been solved, for its own objective."""
        raise NotImplementedError

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        search = AttemptSearch(attempt)
        try:
            search.propose(search.reply or {})
            self.method(search.leader, search.pricing, again=False)(search)
        finally:
            search.finish()


class ColumnGeneration(LinearStrategy):
    """Where the leader chooses among the replies, the master is linear. Else it is the block's own equilibrium."""

    name = "column-generation"
    summary = "generates the block's paths or schedules as they are needed, until none is left that would gain"
    needs = (Priceable, Evaluable)

    def decline(self, problem: Problem) -> Refusal | None:
        if not _has_master(problem):
            return evaluation_refusal(problem)
        if refusal := linear_refusal(problem):
            return refusal
        preferring = [b.name for b in problem.blocks if isinstance(b, Formulated) and b.prefers_formulation()]
        return passed_over(f"'{preferring[0]}' is small, or has been given a formulation") if preferring else None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        if _has_master(problem):
            super().solve(problem, attempt)
        else:
            submit_reply(problem, attempt, lambda block: block.reply_by_labels(attempt))

    def method(self, leader: ScaledLeader, pricing: Pricing, *, again: bool) -> Method:
        """Only a solve for another objective starts from the kept columns, so that solves of the model repeat."""
        generation, block = Generation(leader, pricing), leader.problem.blocks[0]
        if not again:
            pricing.keep(generation.master.columns)
            return generation.run
        generation.master.add(pricing.kept())

        def run(search: ReplySearch) -> None:
            generation.run(search)
            if search.thorough and not search.over and isinstance(block, Formulated) and _is_small(leader.problem):
                solve_formulation(search)

        return run


class Direct(LinearStrategy):
    needs = Formulated

    def __init__(self, name: str, summary: str) -> None:
        self.name, self.summary = name, summary

    def decline(self, problem: Problem) -> Refusal | None:
        blocks = [block for block in problem.blocks if isinstance(block, Formulated)]
        for block in blocks:
            if cause := block.formulation_refusal():
                return Refusal(cause, block)
        if any(block.prefers_formulation() for block in blocks) or _is_small(problem) or linear_refusal(problem):
            return None
        return passed_over(f"the formulation has over {SETTINGS.small_formulation:,} entries")

    def reformulate(self, problem: Problem) -> Any:
        return Expansion(problem, Run()).model

    def method(self, leader: ScaledLeader, pricing: Pricing, *, again: bool) -> Method:
        relaxation = Relaxation(leader)

        def run(search: ReplySearch) -> None:
            relaxation.bound_quickly(search)
            if not search.over:
                solve_formulation(search)

        return run

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        if linear_refusal(problem):
            solve_expanded(attempt)
        else:
            super().solve(problem, attempt)


class Sequential(LinearStrategy):
    name = "sequential"
    summary = "takes the best column for one member after another, and bounds by the block's valid rows"

    def method(self, leader: ScaledLeader, pricing: Pricing, *, again: bool) -> Method:
        relaxation = Relaxation(leader)

        def run(search: ReplySearch) -> None:
            relaxation.bound_quickly(search)
            _take_turns(search)
            if not search.over:
                relaxation.tighten(search, search.run)

        return run


def _has_master(problem: Problem) -> bool:
    return any(isinstance(block, Priceable) for block in problem.blocks)


def _is_small(problem: Problem) -> bool:
    return sum(block.expanded_size() for block in problem.blocks) <= SETTINGS.small_formulation


def _take_turns(search: ReplySearch) -> None:
    """Algorithm 2 of Takalloo (2020). The first turn's cost for every member is a bound too (Proposition 2.3)."""
    leader, pricing = search.leader, search.pricing
    master, rows, reply = Master(leader, pricing), RowActivity(leader), Counter[Column]()
    free = master.prices(np.zeros(master.program.shape[0]))
    least, most = np.array([group[1:] for group in pricing.groups]).reshape(-1, 2).T
    while most.any() and not search.over:
        cost = rows.deterring(free.cost) if reply else free.cost
        priced = pricing.cheapest(cost, np.where(least > 0, np.inf, 0.0), search.run.part(0.5))
        if not reply:
            search.limit(master.bound(free, priced.least))
        if not (columns := [column for column in priced.columns if most[column.group]]):
            break
        entries = pricing.entries(columns)
        best = int(np.argmin(cost @ entries))
        rows.activity += leader.by_output @ (entries @ np.eye(1, len(columns), best).ravel())
        reply[columns[best]] += 1
        least[columns[best].group] -= 1
        most[columns[best].group] -= 1
    search.propose(dict(reply))
    search.end_round("members in turn")
