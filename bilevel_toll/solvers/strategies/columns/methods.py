"""The strategies for a `Priceable` block under a linear leader."""

from collections import Counter
from collections.abc import Callable
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from bilevel_toll.core.problem import Problem
from bilevel_toll.solvers.strategies.columns.ability import Column, Formulated, Priceable, Pricing
from bilevel_toll.solvers.strategies.columns.expansion import Expansion, solve_expanded
from bilevel_toll.solvers.strategies.columns.generation import Generation
from bilevel_toll.solvers.strategies.columns.headroom import Headroom
from bilevel_toll.solvers.strategies.columns.integer import solve_formulation
from bilevel_toll.solvers.strategies.columns.leader import Leader, linear_refusal
from bilevel_toll.solvers.strategies.columns.master import Master
from bilevel_toll.solvers.strategies.columns.relaxation import Relaxation
from bilevel_toll.solvers.strategies.columns.search import AttemptSearch, ReplySearch
from bilevel_toll.solvers.strategy import Attempt, Strategy

Method = Callable[[ReplySearch], None]

_SMALL = 200_000  # entries, up to which a formulation follows column generation

# The columns of each block's last solve. Only a solve for another objective starts from them, so that solves repeat.
_generated: WeakKeyDictionary[Any, list[Column]] = WeakKeyDictionary()


class LinearStrategy(Strategy):
    """A strategy whose `method` can be used again and again, for the same rows under other objectives."""

    needs: ClassVar[type] = Priceable

    def refusal(self, problem: Problem) -> str | None:
        return linear_refusal(problem)

    def method(self, leader: Leader, pricing: Pricing, *, again: bool) -> Method:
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
    name = "column-generation"
    summary = "generates the block's columns for a linear master, and closes the gap on those near the cheapest"

    def reservation(self, problem: Problem) -> str | None:
        preferring = [b.name for b in problem.blocks if isinstance(b, Formulated) and b.prefers_formulation()]
        return f"'{preferring[0]}' is small, or has been given a formulation" if preferring else None

    def method(self, leader: Leader, pricing: Pricing, *, again: bool) -> Method:
        generation, block = Generation(leader, pricing), leader.problem.blocks[0]
        if not again:
            _generated[block] = generation.master.columns
            return generation.run
        generation.master.add(_generated.pop(block, ()))

        def run(search: ReplySearch) -> None:
            generation.run(search)
            if search.thorough and not search.over and isinstance(block, Formulated) and _is_small(leader.problem):
                solve_formulation(search)

        return run


class Direct(LinearStrategy):
    name = "direct"
    summary = "solves the block's whole formulation, with any kind of row; for small problems"
    needs = Formulated

    def refusal(self, problem: Problem) -> str | None:
        reasons = (block.formulation_refusal() for block in problem.blocks if isinstance(block, Formulated))
        return next(filter(None, reasons), None)

    def reservation(self, problem: Problem) -> str | None:
        asked_for = any(block.prefers_formulation() for block in problem.blocks if isinstance(block, Formulated))
        if asked_for or _is_small(problem) or linear_refusal(problem):
            return None
        return f"the formulation has over {_SMALL:,} entries"

    def reformulate(self, problem: Problem) -> Any:
        return Expansion(problem, Formulated).model

    def method(self, leader: Leader, pricing: Pricing, *, again: bool) -> Method:
        relaxation = Relaxation(leader)

        def run(search: ReplySearch) -> None:
            relaxation.glance(search)
            if not search.over:
                solve_formulation(search)

        return run

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        if linear_refusal(problem):
            solve_expanded(problem, attempt)
        else:
            super().solve(problem, attempt)


class ArcFlow(Direct):
    name = "arc-flow"
    summary = "solves the block's whole formulation, which for paths has a variable for each commodity and arc"

    def reservation(self, problem: Problem) -> str | None:
        return "it is another name for direct"


class Sequential(LinearStrategy):
    name = "sequential"
    summary = "takes the best column for one member after another, and bounds by the block's valid rows"

    def reservation(self, problem: Problem) -> str | None:
        return "column-generation finds better answers and bounds"

    def method(self, leader: Leader, pricing: Pricing, *, again: bool) -> Method:
        relaxation = Relaxation(leader)

        def run(search: ReplySearch) -> None:
            relaxation.glance(search)
            _take_turns(search)
            if not search.over:
                relaxation.tighten(search, search.run)

        return run


def _is_small(problem: Problem) -> bool:
    return sum(block.expanded_size() for block in problem.blocks) <= _SMALL


def _take_turns(search: ReplySearch) -> None:
    """Algorithm 2 of Takalloo (2020). The first turn's cost for every member is a bound too (Proposition 2.3)."""
    leader, pricing = search.leader, search.pricing
    master, headroom, reply = Master(leader, pricing), Headroom(leader), Counter[Column]()
    free = master.prices(np.zeros(master.program.shape[0]))
    least, most = np.array([group[1:] for group in pricing.groups]).reshape(-1, 2).T
    while most.any() and not search.over:
        cost = headroom.deterring(free.cost) if reply else free.cost
        priced = pricing.cheapest(cost, np.where(least > 0, np.inf, 0.0), search.run.part(0.5))
        if not reply:
            search.limit(master.bound(free, priced.least))
        if not (columns := [column for column in priced.columns if most[column.group]]):
            break
        entries = pricing.entries(columns)
        best = int(np.argmin(cost @ entries))
        headroom.activity += leader.by_output @ (entries @ np.eye(1, len(columns), best).ravel())
        reply[columns[best]] += 1
        least[columns[best].group] -= 1
        most[columns[best].group] -= 1
    search.propose(dict(reply))
    search.end_round("members in turn")
