"""Checking what a template's report adds to a result: tolls, payments, or a better answer that it came across."""

from dataclasses import replace
from typing import Any

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.problem import Problem
from bilevel_toll.core.result import Certificate, Result
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.selection import solve_within
from bilevel_toll.solvers.strategy import Attempt, Strategy


def rechecked(result: Result, extra: Certificate) -> Result:
    """The result under both certificates. If the new one fails, there is no answer."""
    both = result.certificate.joined(extra)
    if both.passed:
        return replace(result, certificate=both)
    verdict = Search[None](Run(), result.sense).result(result.model, result.strategy, certificate=both)
    return replace(result, certificate=both, status=verdict.status, objective=verdict.objective, gap=verdict.gap)


def improved(model: Any, result: Result, values: ComponentMap, run: Run) -> Result:
    """The model's result with a better answer, which the model then holds, if that passes the certificate."""
    found = solve_within(model, run.overtime(1.0).part(strategy=_Known.name), _Known(values, result.bound))
    if not found.verified:
        return result
    kept = {name: getattr(result, name) for name in ("model", "strategy", "history", "notes", "provenance")}
    return replace(found, stop_reason=found.stop_reason if found.status == "optimal" else result.stop_reason, **kept)


class _Known(Strategy):
    name, summary = "known", "checks an answer that is known already"

    def __init__(self, values: ComponentMap, bound: float | None) -> None:
        self._values, self._bound = values, bound

    def decline(self, problem: Problem) -> None:
        return None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        attempt.tighten(self._bound)
        attempt.submit(self._values)
