"""Assertions for your own tests of models and reformulations."""

import math
from collections.abc import Iterable
from typing import Any

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import holding
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.core.result import Certificate, Result
from bilevel_toll.errors import ModelError
from bilevel_toll.solvers.planning import known_entries, plan
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.selection import solve
from bilevel_toll.solvers.strategy import Strategy, check_stated
from bilevel_toll.solvers.subgames.reading import read

__all__ = ["assert_bilevel_feasible", "assert_strategies_agree"]


def assert_bilevel_feasible(model: Any, point: Any = None) -> Certificate:
    """Assert that the variables' values satisfy every row, and are an optimal reply for every follower.

    `point` overrides some of them. It maps variables or their names to values, or lists such pairs.
    """
    problem = read(model)
    values = ComponentMap((variable, variable.value) for variable in problem.variables)
    for key, value in point.items() if hasattr(point, "items") else point or ():
        variable = model.find_component(key) if isinstance(key, str) else key
        if variable is None or variable not in values:
            raise ModelError(f"'{key}' is not a free variable of this model")
        values[variable] = value
    certificate = check_stated(problem, values, Run()).certificate
    if not certificate.passed:
        raise AssertionError(f"the point is not bilevel feasible: {certificate}")
    return certificate


def assert_strategies_agree(
    model: Any, strategies: Iterable[str | Strategy] | None = None, *, tolerance: float = 1e-3, **options: Any
) -> dict[str, Result]:
    """Assert that strategies reach the same verified objective, or all prove the model infeasible or unbounded.

    The default is every exact strategy that accepts the model. `options` go to `solve`. The model keeps its values.
    """
    problem = read(model)
    if strategies is None:
        presolve = Presolve(problem)
        planned = plan(presolve, "auto", known_entries(), thorough=True)
        able = (
            name
            for name in planned.known
            if name not in planned.refusals or planned.refusals[name].kind == "passed over"
        )
        strategies = [name for name in able if planned.known[name].strategy.exact]
    results = {}
    for strategy in strategies:
        with holding(ComponentMap((variable, variable.value) for variable in problem.variables)):
            results[strategy if isinstance(strategy, str) else strategy.name] = solve(model, strategy, **options)
    if len(results) < 2:
        raise AssertionError(f"a comparison needs two strategies, but there are only: {list(results)}")
    first, *others = results.values()
    if not all(_agree(first, other, tolerance, problem.unit) for other in others):
        outcomes = "; ".join(f"{name}: {result.status} {result.objective}" for name, result in results.items())
        raise AssertionError(f"the strategies disagree: {outcomes}")
    return results


def _agree(one: Result, other: Result, tolerance: float, unit: float) -> bool:
    if one.objective is None or other.objective is None:
        return one.status == other.status != "no_solution"
    return math.isclose(one.objective, other.objective, rel_tol=tolerance, abs_tol=tolerance * unit / 100)
