"""`path-generation`: a model whose answer is one assignment of traffic.

Either the leader has nothing to decide, or it sets every toll for the least total cost. Where the objective is the
very function that the flows minimise, its bound rates them, so that `gap` may be coarse and a solve may end early.
"""

import math
from typing import Any, cast

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.abilities.assignable import DEFAULT_GAP, Assignable, Assigned, Assigner, Principle
from bilevel_toll.core.algebra.expressions import bounds, holding, is_number, minimised, nearest_allowed
from bilevel_toll.core.checking.certificate import Accuracy
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unrelated
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.solvers.strategy import Attempt, Strategy

_REPLY_GAP = 1e-12
_FINEST_GAP = 1e-14
_CLEAR = 100 * TOLERANCE  # a violation that the flows' rounding cannot explain


class PathGeneration(Strategy):
    name = "path-generation"
    summary = "shortest paths are added, and the flows on the known paths balanced"
    needs = Assignable

    def decline(self, problem: Problem) -> Refusal | None:
        if not (_decides_nothing(problem) or _plans(problem)):
            return unrelated("the leader decides")
        return Refusal("it takes one follower alone") if len(problem.blocks) + len(problem.followers) > 1 else None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        start = ComponentMap((v, nearest_allowed(v, v.value or 0.0)) for v in problem.leader_variables)
        with holding(problem.with_hidden(start)):
            _Assignment(problem, attempt, start).carry_out()


class _Assignment:
    """One solve. The objective is `rated` if the flows minimise it, so that their bound is a bound on it."""

    def __init__(self, problem: Problem, attempt: Attempt, start: ComponentMap) -> None:
        self.problem, self.attempt, self.start, self.block = problem, attempt, start, problem.blocks[0]
        self.assigner: Assigner = cast(Assignable, self.block).assigner()
        principle = self.assigner.principle(minimised(problem.objective))
        self.principle: Principle = "system" if _plans(problem) else "user"
        self.rated = principle == self.principle
        options = attempt.run.options
        self.gap = options.gap if "gap" in options.model_fields_set else DEFAULT_GAP

    def carry_out(self) -> None:
        """The objective's gap can be some times the flows' gap, so a solve goes on until both are within the limit."""
        attempt, plain = self.attempt, self.rated and not _is_extended(self.problem)
        target = min(self.gap, 1.0) / 2 if plain else _REPLY_GAP
        while True:
            found = self.assigner.assign(self.principle, target, self._stop, self._watch, attempt.run)
            if found is None:
                return attempt.prove_infeasible()
            if found.gap > max(target, _FINEST_GAP):
                attempt.cut_short = attempt.cut_short or "stalled"
            values = self._values(found)
            if self.rated and found.bound is not None and math.isfinite(found.bound):
                attempt.unit = 1e-7 * found.size or attempt.unit
                attempt.tighten(attempt.sign * found.bound)
            if not plain or any(value != nearest_allowed(v, value) for v, value in values.items()):
                self._submit(values)
                break
            accuracy = Accuracy(max(self.gap, TOLERANCE), found.rated)
            attempt.submit(values, tie=math.inf, accuracy=accuracy)  # a later iterate is closer, even if dearer
            if attempt.closed or found.bound is None or attempt.cut_short or target <= _FINEST_GAP:
                break
            target = found.gap / 10
        gap = found.checked_gap
        if plain and not gap <= max(self.gap, 10 * _FINEST_GAP):
            attempt.notes.append(f"The relative gap is {gap:.1e}, short of the {self.gap:g} asked for.")
        attempt.notes += [found.note] if found.note else []
        return attempt.end_round("checked", relative_gap=gap)

    def _watch(self, gap: float) -> None:
        self.attempt.end_round(f"relative gap {gap:.1e}", relative_gap=gap)

    def _stop(self) -> bool:
        """Leave time for one more round and the check. The quickest round is one that compiled nothing."""
        attempt, run = self.attempt, self.attempt.run
        rounds = np.diff([record["seconds"] for record in attempt.history[-4:]])
        if run.remaining <= (6 * rounds.min() if rounds.size > 1 else 0.0):
            attempt.cut_short = run.stop_reason or "time_limit"
        return attempt.cut_short is not None

    def _values(self, found: Assigned) -> ComponentMap:
        values = ComponentMap([*self.start.items(), *zip(self.block.outputs(), found.outputs.tolist(), strict=True)])
        if self.principle == "system":
            values.update(zip(self.problem.inputs[0], found.inputs.tolist(), strict=True))
        return values

    def _submit(self, values: ComponentMap) -> None:
        attempt = self.attempt
        checked = attempt.submit(
            ComponentMap((v, nearest_allowed(v, x) if v in self.start else x) for v, x in values.items())
        )
        if self.principle == "user" and self.assigner.is_unique():
            faults = {kind for kind, residual in checked.certificate.residuals.items() if residual > TOLERANCE}
            if checked.certificate.passed:
                attempt.tighten(checked.objective)
            elif faults == {"leader_feasibility"} and checked.certificate.residuals["leader_feasibility"] > _CLEAR:
                attempt.prove_infeasible()


def _decides_nothing(problem: Problem) -> bool:
    return all(lower == upper for lower, upper in map(bounds, problem.leader_variables))


def _plans(problem: Problem) -> bool:
    """Whether the objective is a block's total cost, and each of its inputs is a variable of its own."""
    block: Any = problem.blocks[0]
    if not isinstance(block, Assignable) or block.assigner().principle(minimised(problem.objective)) != "system":
        return False
    inputs = problem.inputs[0]
    free = {id(item) for item in inputs if not is_number(item) and item.is_variable_type() and not item.fixed}
    return len(free) == len(inputs)


def _is_extended(problem: Problem) -> bool:
    return bool(problem.rows or problem.complements or problem.ordered_sets)
