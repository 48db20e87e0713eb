"""Solving a model again under other objectives, as VCG payments need."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import holding, sense_of
from bilevel_toll.core.analysis import analyse
from bilevel_toll.solvers.catalogue import catalogue
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.selection import solve_within
from bilevel_toll.solvers.strategies.columns.leader import linear_refusal
from bilevel_toll.solvers.strategies.columns.methods import ColumnGeneration, LinearStrategy
from bilevel_toll.solvers.strategies.columns.search import ReplySearch, read


class Variations:
    """A solved model with a `Priceable` block. Under a linear leader, each solve builds on those before it."""

    def __init__(self, model: Any, strategy: str, run: Run) -> None:
        self._problem, self._linear = analyse(model), None
        if not linear_refusal(self._problem):
            leader, pricing = read(self._problem, run)
            chosen = catalogue()[strategy].strategy if strategy in catalogue() else None
            chosen = chosen if isinstance(chosen, LinearStrategy) else ColumnGeneration()
            self._linear = leader, pricing, chosen.method(leader, pricing, again=True)

    def solve(self, objective: Mapping[Any, float], run: Run, *, thorough: bool) -> Search[ComponentMap]:
        """Optimise, in the model's sense, the sum of some outputs times their coefficients in `objective`.

        The search starts from the answer that the model holds, and leaves it there. Its incumbent is values for the
        model's variables, which only the leader's rows have checked. Unless it is `thorough`, it skips slow proofs.
        """
        problem = self._problem
        outcome: Search[ComponentMap] = Search(run, sense_of(problem.objective), unit=problem.unit)
        present = ComponentMap((variable, variable.value) for variable in problem.variables)
        outcome.offer(math.fsum(weight * output.value for output, weight in objective.items()), present)
        if run.stopped:
            return outcome
        if self._linear is None:
            self._solve_anew(objective, outcome)
            return outcome
        leader, pricing, method = self._linear
        coefficients = np.array([objective.get(output, 0.0) for output in leader.variables[: leader.outputs]])
        search = ReplySearch(leader.aimed(coefficients), pricing, run, unit=problem.unit, thorough=thorough)
        search.propose(pricing.held() or {})
        method(search)
        if search.objective is not None and outcome.improves(search.objective):
            outcome.offer(search.objective, search.values())
        outcome.tighten(search.bound)
        return outcome

    def _solve_anew(self, objective: Mapping[Any, float], outcome: Search[ComponentMap]) -> None:
        goal, present = self._problem.objective, outcome.incumbent
        assert goal is not None and present is not None
        own, goal.expr = goal.expr, sum(weight * output for output, weight in objective.items())
        try:
            with holding(present):
                found = solve_within(self._problem.model, outcome.run)
                if found.objective is not None:
                    outcome.offer(found.objective, ComponentMap((variable, variable.value) for variable in present))
                outcome.tighten(found.bound)
        finally:
            goal.expr = own
