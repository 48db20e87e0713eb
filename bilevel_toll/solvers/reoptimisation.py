"""Solving a model again under other objectives, as VCG payments and the examination of ties need."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.abilities.priceable import Column
from bilevel_toll.core.algebra.expressions import holding, sense_of
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.solvers.catalogue import catalogue
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.selection import solve_within
from bilevel_toll.solvers.strategies.columns.integer import over_columns, program_of, solve_over
from bilevel_toll.solvers.strategies.columns.methods import ColumnGeneration, LinearStrategy
from bilevel_toll.solvers.strategies.columns.refusals import linear_refusal
from bilevel_toll.solvers.strategies.columns.search import ReplySearch, read
from bilevel_toll.solvers.strategies.columns.settings import SETTINGS


class Reoptimisation:
    """A solved model with a `Priceable` block. Under a linear leader, each solve builds on those before it."""

    def __init__(self, model: Any, strategy: str, run: Run) -> None:
        self._presolve, self._linear = Presolve(analyse(model)), None
        self._problem = self._presolve.stated
        if not linear_refusal(self._presolve.reduced):
            leader, pricing = read(self._presolve.reduced, run)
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
            values = self._presolve.completed(search.values(), self._presolve.reduced)
            outcome.offer(search.objective, ComponentMap((variable, values[variable]) for variable in present))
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


def exceed(
    stated: Problem, weights: Mapping[Any, float], columns: Sequence[Column], run: Run, *, unit: float
) -> tuple[float | None, bool]:
    """Seek a reply, of these columns and the held reply's, whose weighted sum of outputs is above the held reply's.

    Return such a sum or None, and whether the question is settled. The leader's rows apply, and must be linear.
    """
    problem = Presolve(stated).reduced
    if linear_refusal(problem) or run.stopped:
        return None, False
    leader, pricing = read(problem, run)
    sign, held = -leader.sign, pricing.held() or {}  # the model's own sense then maximises the sum
    leader = leader.aimed(sign * np.array([weights.get(output, 0.0) for output in problem.leader.outputs]))
    search = ReplySearch(leader, pricing, run, unit=unit)
    search.consider(held)
    target = search.cost - 1e-7 * abs(search.cost)
    columns = list(dict.fromkeys([*held, *columns]))
    everything = over_columns(pricing, columns, held)
    relaxed = program_of(leader, everything, None, relaxed=True).solve(run.part(0.7))
    if relaxed.status != "optimal" or search.incumbent is None:
        return None, False
    formulations, bound = [everything], relaxed.bound
    if len(columns) > SETTINGS.few_tie_columns:
        formulations.insert(0, over_columns(pricing, compress(columns, relaxed.values[-len(columns) :] > 1e-9), held))
    for formulation in formulations:
        if bound is not None and bound >= target:
            break
        part = run.part(gap=0.0 if formulation is everything else 0.01)
        found = solve_over(search, formulation, part, SETTINGS.side_nodes)
        if search.objective is not None and search.cost < target:
            return sign * search.objective, True
        bound = found.bound if formulation is everything else bound
    return None, bound is not None and bound >= target
