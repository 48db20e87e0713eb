"""The price at the smaller values of kappa, on the same model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import load
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.result import Result
from bilevel_toll.followers.satisficing import bounds
from bilevel_toll.followers.satisficing.game import travelling_pairs
from bilevel_toll.models.rechecking import improved, rechecked
from bilevel_toll.models.satisficing.problem import Problem
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.solvers.catalogue import catalogue
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.selection import solve_within


def sweep(problem: Problem, model: Any, last: Result, run: Run) -> tuple[Result, pd.DataFrame]:
    """The result at the largest kappa, with the history and the certificate of them all, and the curve.

    Each solve starts from the flow of the one before, which is still satisficing, so the curve never turns back.
    """
    assert isinstance(problem.demand, FixedDemand)
    block, kappas, variables = model.satisficing, problem.params.sweep, analyse(model).variables
    pairs, own = travelling_pairs(problem.roads, problem.demand), block.game.kappa
    strategy = run.options.strategy if run.options.strategy in catalogue() else "auto"

    def snapshot() -> tuple[Any, ComponentMap]:
        return block.held(), ComponentMap((variable, variable.value) for variable in variables)

    def restore(reply: Any, values: ComponentMap) -> None:
        block.hold(reply)
        load(values)

    answer, rows, results = snapshot(), [], []
    before: tuple[float, tuple[Any, ComponentMap]] | None = None
    block.hold(block.plain_reply())
    try:
        for done, kappa in enumerate(kappas, 1):
            values = own if done == len(kappas) else problem.thresholds(kappa)[0][pairs]
            block.kappa.store_values(dict(zip(block.pairs, values.tolist(), strict=True)))
            if done == len(kappas):
                result = last
                restore(*answer)
            else:
                result = solve_within(model, run.part(1 / (len(kappas) - done), quiet=False, strategy=strategy))
            sign = 1 if result.sense == "max" else -1
            if before is not None and (result.objective is None or sign * before[0] > sign * result.objective):
                block.remember(before[1][0])
                result = improved(model, result, before[1][1], run)
            before = before if result.objective is None else (result.objective, snapshot())
            conditional = bounds.conditional_ceiling(block.game) if problem.params.sense == "worst" else None
            rows.append((kappa, result.objective, result.bound, conditional, result.status))
            results.append(result)
    finally:
        block.kappa.store_values(dict(zip(block.pairs, own.tolist(), strict=True)))
    curve = pd.DataFrame(rows, columns=["kappa", "price", "bound", "conditional_bound", "status"]).fillna(np.nan)
    return _join(kappas, results), curve.astype(dict.fromkeys(("price", "bound", "conditional_bound"), float))


def _join(kappas: tuple[float, ...], results: list[Result]) -> Result:
    """The history is in the order of solving, in which the largest kappa comes first."""
    *smaller, last = results
    solved = zip((kappas[-1], *kappas), (last, *smaller), strict=False)
    history = [record | {"kappa": kappa} for kappa, result in solved for record in result.history]
    reason = next((r.stop_reason for r in reversed(results) if r.stop_reason != "converged"), "converged")
    for result in smaller:
        last = rechecked(last, result.certificate) if result.verified else last
    return replace(last, stop_reason=reason, history=[row | {"round": n} for n, row in enumerate(history, 1)])
