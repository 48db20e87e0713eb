"""`sos1`: each complementarity 0 <= a ⟂ b >= 0 becomes the special ordered set {a, b}, and SCIP branches on it.

No bound on a or b is needed. Followers with nonlinear rows get the Fritz John conditions first, since only those are
sure to hold at every optimal reply and so give a valid bound. If that leaves a gap, the KKT model supplies points.
"""

from typing import Any

from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.core.refusal import Refusal, passed_over
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.kkt.complementarity import define_sos1, kkt_refusal, solve_single_level
from bilevel_toll.solvers.strategies.kkt.duality import define_duality
from bilevel_toll.solvers.strategies.kkt.identities import apply_identities
from bilevel_toll.solvers.strategies.kkt.products import define_binary_products
from bilevel_toll.solvers.strategies.kkt.settings import GLOBAL
from bilevel_toll.solvers.strategy import Attempt, Strategy

_UNAGGREGATED = {"presolving/donotaggr": True}  # a variable that presolve writes as far bound − slack loses its digits


class Sos1(Strategy):
    name = "sos1"
    summary = "optimality conditions as SOS1 pairs, solved globally by SCIP; needs no bounds"

    def decline(self, problem: Problem) -> Refusal | None:
        if refusal := kkt_refusal(problem, integral=True):
            return refusal
        size = sum(block.expanded_size() for block in problem.blocks)
        if size > GLOBAL.most_expanded_pairs:
            return passed_over(
                f"the equilibrium expands to {size} pairs; above {GLOBAL.most_expanded_pairs}, a global solve is slow"
            )
        return None

    def reformulate(self, problem: Problem) -> Any:
        return _build(problem)[0].model

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        if problem.has_steep_edge:
            attempt.notes.append("A follower has a root that can reach 0, where KKT can fail, so no bound is claimed.")
        copy, pairs = _build(problem, attempt.run, fritz_john=True)
        rejected, valid = attempt.rejected, not problem.has_steep_edge
        solve_single_level(copy, pairs, attempt, self.name, valid=valid)
        if attempt.rejected is not rejected and not (attempt.closed or attempt.run.stopped):
            copy, pairs = _build(problem, attempt.run, fritz_john=True)
            solve_single_level(copy, pairs, attempt, self.name, valid=valid, scip=_UNAGGREGATED)
        if not (attempt.closed or attempt.run.stopped or all(f.has_linear_rows for f in problem.followers)):
            solve_single_level(*_build(problem, attempt.run), attempt, self.name, valid=False)


def _build(problem: Problem, run: Run | None = None, *, fritz_john: bool = False) -> tuple[WorkingCopy, list[Pair]]:
    copy = WorkingCopy(problem, run)
    copy.add_kkt(fritz_john=fritz_john, integral=True)
    is_linear = problem.leader_is_linear or apply_identities(copy)
    for conditions in copy.conditions:
        if not is_linear and _is_priced(conditions.follower):
            define_duality(copy, conditions)
    pairs = copy.take_pairs()
    pairs += define_binary_products(copy) if copy.conditions else []
    define_sos1(copy, pairs)
    return copy, pairs


def _is_priced(follower: FollowerProblem) -> bool:
    """Whether the leader sets only prices in an LP. Strong duality then bounds its revenue by a linear expression."""
    fixed_rows = all(form.is_numeric for form in follower.forms.values())
    return follower.is_linear and fixed_rows and not follower.cost_form.has_fixed_coefficients
