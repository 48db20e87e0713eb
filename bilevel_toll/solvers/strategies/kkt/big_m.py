"""`big-m` and `balas`: each complementarity 0 <= a ⟂ b >= 0 becomes the disjunction [a = 0] ∨ [b = 0], for HiGHS.

With limits a <= A and b <= B, it is written as a <= A·z, b <= B·(1 − z), or by `pyomo.gdp` as Balas's convex hull
with a copy of each variable per disjunct.
No limit is guessed: each is proved, or comes from `Follower.big_m`.
"""

from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from bilevel_toll.core.algebra.polynomials import polynomial
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.core.refusal import Declined, Refusal, passed_over, unrelated
from bilevel_toll.errors import listing
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearModel, is_linear_model
from bilevel_toll.solvers.strategies.kkt.big_m_bounds import USER, Limit, limit_pairs
from bilevel_toll.solvers.strategies.kkt.complementarity import kkt_refusal, solve_single_level
from bilevel_toll.solvers.strategies.kkt.duality import define_least_dual_value
from bilevel_toll.solvers.strategies.kkt.identities import apply_identities
from bilevel_toll.solvers.strategies.kkt.products import define_binary_products
from bilevel_toll.solvers.strategies.kkt.settings import GLOBAL
from bilevel_toll.solvers.strategy import Attempt, Strategy

_BATCH = 100  # disjunctions that are transformed between looks at the clock


class BigM(Strategy):
    name = "big-m"
    summary = "optimality conditions with binary switches and proved bounds, on HiGHS"

    def decline(self, problem: Problem) -> Refusal | None:
        if refusal := kkt_refusal(problem, integral=True):
            return refusal
        if problem.blocks or problem.ordered_sets:
            return unrelated(f"HiGHS cannot hold '{(problem.blocks or problem.ordered_sets)[0].name}'")
        if any(follower.block._big_m for follower in problem.followers):
            return passed_over("a result that rests on the user's bounds would prove nothing")
        if (
            sum(len(follower.rows) + 2 * len(follower.variables) for follower in problem.followers)
            < GLOBAL.least_pairs_for_big_m
        ):
            return passed_over("with so few pairs, sos1 is done before the bounds would be proved")
        if any(term.function is not None for term in polynomial(problem.leader.cost)):
            return unrelated("the leader's objective is more than quadratic, and HiGHS solves linear models")
        return None

    def prepare(self, problem: Problem, run: Run) -> object:
        return _bounded(problem, run)

    def reformulate(self, problem: Problem) -> Any:
        copy, pairs, _ = _bounded(problem, Run())
        self._define_switches(copy, pairs)
        return copy.model

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        copy, pairs, limits = _bounded(problem, attempt.run)
        if attempt.run.stopped:
            return
        self._define_switches(copy, pairs)
        rows = [(limit.component, limit.quantity, limit.value * limit.units, limit.source) for limit in limits]
        attempt.tables["big_m"] = pd.DataFrame(rows, columns=["component", "quantity", "bound", "source"])
        assumed = [f"the {limit.quantity} of {limit.component}" for limit in limits if limit.source == USER]
        if not assumed:  # the time may run out before the solver has a bound of its own
            attempt.tighten(LinearModel(copy.model).solve(attempt.run, relax=True).bound)
        solution = solve_single_level(copy, pairs, attempt, self.name, valid=not assumed)
        attempt.summary["rests_on_user_bounds"] = bool(assumed)
        if assumed:
            attempt.summary["conditional_bound"] = solution.bound
            attempt.notes.append(
                f"This result rests on the user's bounds on {listing(assumed)}. If one is too small, a better answer "
                "may exist, so nothing is claimed about optimality or infeasibility."
            )

    def _define_switches(self, copy: WorkingCopy, pairs: list[Pair]) -> None:
        block = add_block(copy.apart, "switches")
        block.is_first, block.limits = pyo.Var(range(len(pairs)), domain=pyo.Binary), pyo.ConstraintList()
        for pair, is_first in zip(pairs, block.is_first.values(), strict=True):
            copy.check_time()
            block.limits.add(pair.first <= pair.first.ub * is_first)
            block.limits.add(pair.second <= pair.second.ub * (1 - is_first))


class Balas(BigM):
    name = "balas"
    summary = "optimality conditions as convex-hull disjunctions with proved bounds, on HiGHS"

    def _define_switches(self, copy: WorkingCopy, pairs: list[Pair]) -> None:
        for first in range(0, len(pairs), _BATCH):
            copy.check_time()
            block = add_block(copy.apart, f"switches_{first}")
            batch = range(first, min(first + _BATCH, len(pairs)))
            block.either = Disjunction(
                batch, rule=lambda _, i: [[pairs[i].first <= 0], [pairs[i].second <= 0]], xor=True
            )
            pyo.TransformationFactory("gdp.hull").apply_to(copy.model, targets=[block])


def _bounded(problem: Problem, run: Run) -> tuple[WorkingCopy, list[Pair], list[Limit]]:
    copy = WorkingCopy(problem, run)
    copy.add_kkt(integral=True)
    apply_identities(copy)
    for conditions in copy.conditions:
        define_least_dual_value(copy, conditions)
    pairs = copy.take_pairs()
    unbounded_products = define_binary_products(copy)
    if unbounded_products or not is_linear_model(copy.model):
        raise Declined(Refusal("the single-level model is nonlinear, and HiGHS solves linear models"))
    limits = limit_pairs(copy, pairs, run)
    if not run.stopped and (
        missing := next((limit for limit in limits if not limit.usable and limit.supplied is None), None)
    ):
        cause = (
            f"no bound up to {GLOBAL.largest_limit:g} could be proved for the {missing.quantity} of "
            f"{missing.component}; supply one with Follower.big_m, or use sos1"
        )
        raise Declined(Refusal(cause))
    return copy, pairs, limits
