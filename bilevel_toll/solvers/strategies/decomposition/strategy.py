"""`decomposition`: each independent part is solved as a model of its own, and the answers and bounds add up."""

import math

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import nearest_allowed
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.solvers.selection import solve_within
from bilevel_toll.solvers.strategies.decomposition.parts import Part, split
from bilevel_toll.solvers.strategy import Attempt, Strategy

_SMALLEST = 12  # variables. Parts are joined up to this size, since each solve has a fixed cost
_WORTHWHILE = 24  # variables in the whole problem
_KEPT = 0.05  # of the time, for checking the whole answer
_HEADROOM = 3  # times its even share of the time left, which one part may take
_CAVEATS = ("epsilon_optimal", "reply_tolerance")  # what holds for one part holds for the whole


class Decomposition(Strategy):
    name = "decomposition"
    summary = "independent parts, each solved on its own by the strategies that suit it"

    def decline(self, problem: Problem) -> Refusal | None:
        whole = [*problem.blocks, *problem.special_parts]
        whole += [f for f in problem.followers if f.pessimistic or any(dual.fixed for dual in f.duals.values())]
        if whole:
            return unrelated(f"'{whole[0].name}' cannot be split")
        if len(problem.variables) <= _SMALLEST or len(_bundles(split(problem)[0])) == 1:
            return unrelated("the problem does not fall into parts")
        if any(follower.block._big_m for follower in problem.followers):
            return passed_over("the parts would lose the user's bounds")
        return (
            passed_over("the problem is small enough to solve whole") if len(problem.variables) < _WORTHWHILE else None
        )

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        parts, bound = split(problem)
        bundles, run = _bundles(parts), attempt.run.part(1 - _KEPT, strategy="auto", gap=attempt.run.options.gap / 4)
        values = ComponentMap((variable, nearest_allowed(variable, 0.0)) for variable in problem.variables)
        for done, bundle in enumerate(bundles):
            model, twins = bundle.model(problem, run.check_time)
            left = len(bundles) - done
            found = solve_within(model, run.part(min(_HEADROOM / (left + _HEADROOM - 1), 1.0)), is_part=True)
            attempt.notes += [note for note in found.notes if note not in attempt.notes]
            for key in (key for key in _CAVEATS if key in found.summary):
                attempt.summary[key] = max(found.summary[key], attempt.summary.get(key, False))
            if found.status == "infeasible":
                return attempt.prove_infeasible()
            if not found.verified:
                return None
            bound += -math.inf if found.bound is None else found.bound
            values.update((variable, twin.value) for variable, twin in twins.items() if twin.value is not None)
        attempt.submit(values)
        attempt.tighten(attempt.sign * bound)
        attempt.summary["parts"] = len(parts)
        return attempt.end_round(self.name)


def _bundles(parts: list[Part]) -> list[Part]:
    """The smallest come first, so that the time they save goes to the others."""
    bundles = [Part()]
    for part in sorted(parts, key=lambda part: len(part.variables)):
        if len(bundles[-1].variables) >= _SMALLEST:
            bundles.append(Part())
        bundles[-1].absorb(part)
    return bundles
