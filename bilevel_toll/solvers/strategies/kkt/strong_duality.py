"""`strong-duality`: primal and dual feasibility, and one row per follower that closes the duality gap.

For a follower min ½yᵀQy + c(x)ᵀy with rows A(x)y <= b(x), the complementarities are replaced by

    yᵀQy + c(x)ᵀy + λᵀb(x) <= 0.

There is nothing to branch on but products. Those with a binary are linear rows or ordered sets, and SCIP handles any
others globally.
"""

from typing import Any

from bilevel_toll.core.algebra.expressions import variables_in
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.kkt.complementarity import define_sos1, kkt_refusal, solve_single_level
from bilevel_toll.solvers.strategies.kkt.duality import define_duality
from bilevel_toll.solvers.strategies.kkt.identities import apply_identities
from bilevel_toll.solvers.strategies.kkt.products import define_binary_products, is_binary
from bilevel_toll.solvers.strategy import Attempt, Strategy


class StrongDuality(Strategy):
    name = "strong-duality"
    summary = "primal and dual feasibility with a zero duality gap, solved globally"

    def decline(self, problem: Problem) -> Refusal | None:
        if not problem.followers or problem.blocks:
            return unrelated("it needs LP or QP followers, and no other kind")
        for follower in problem.followers:
            if follower.kind == "NLP":
                return unrelated(f"the follower '{follower.name}' is neither an LP nor a QP")
        if refusal := kkt_refusal(problem, integral=True):
            return refusal
        if not all(map(_has_only_binary_products, problem.followers)):
            return passed_over("its products of multipliers and decisions are slower than sos1")
        return None

    def reformulate(self, problem: Problem) -> Any:
        return _build(problem)[0].model

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        solve_single_level(*_build(problem, attempt.run), attempt, self.name, valid=True)


def _build(problem: Problem, run: Run | None = None) -> tuple[WorkingCopy, list[Pair]]:
    copy = WorkingCopy(problem, run)
    copy.add_kkt(integral=True)
    apply_identities(copy)
    for conditions in copy.conditions:
        define_duality(copy, conditions)
    pairs = copy.take_pairs() + define_binary_products(copy)
    implied = {multiplier.condition for conditions in copy.conditions for multiplier in conditions.multipliers}
    define_sos1(copy, [pair for pair in pairs if pair.source not in implied])
    return copy, pairs


def _has_only_binary_products(follower: FollowerProblem) -> bool:
    """Whether it is an LP that sees only binaries, but in the prices of its own binaries."""
    if not (follower.is_linear and follower.parameters):
        return False
    prices = [price for j, price in follower.cost_form.linear.items() if not is_binary(follower.variables[j])]
    in_rows = [part for form in follower.forms.values() if form.linear for part in (form.constant, *form.coefficients)]
    return all(map(is_binary, variables_in([*prices, *in_rows])))
