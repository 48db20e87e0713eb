"""`discretisation`: followers that are not convex, after Mitsos, Lemonidis and Barton (2008).

The master holds every row, and each smooth follower's Fritz John conditions, which all optimal replies satisfy. At its
decision x, each follower is solved globally. If it has a better reply ŷ than the master's, the master gains the cut

    ŷ does not strictly satisfy the follower's rows at x   ∨   f(x, y) <= f(x, ŷ).

Every master is a relaxation, so its bound is valid. Answers come from the followers' true replies to its decisions.
"""

import math

from bilevel_toll.core.algebra.confinement import open_variables
from bilevel_toll.core.algebra.convexity import nodes, poles, root_of
from bilevel_toll.core.algebra.expressions import interval, variables_in
from bilevel_toll.core.algebra.tightening import tightened
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.refusal import Refusal, passed_over, unfit, unrelated
from bilevel_toll.solvers.challenge import challenge
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.oracles.oracle import global_obstacle, with_its_reason
from bilevel_toll.solvers.strategies.nonconvex.master import Master, needs_cuts
from bilevel_toll.solvers.strategies.nonconvex.rivals import Equalities
from bilevel_toll.solvers.strategies.nonconvex.settings import SETTINGS
from bilevel_toll.solvers.strategy import Attempt, Strategy


class Discretisation(Strategy):
    name = "discretisation"
    summary = "cuts from the globally optimal replies of followers that are not convex"

    def decline(self, problem: Problem) -> Refusal | None:
        curved = [f for f in problem.followers if f in problem.nonconvex or (f.has_integers and not f.is_linear)]
        pointed = [follower for follower in problem.followers if follower.apexes]
        if not any(variable.is_continuous() for follower in (*curved, *pointed) for variable in follower.variables):
            return unrelated("it is for followers with continuous variables that are neither linear nor convex")
        if problem.blocks:
            return unfit(problem.blocks[0], "cannot stand beside a follower that is not convex")
        for follower in problem.followers:
            if follower.pessimistic:
                return unfit(follower, "is pessimistic, in a problem that is not convex")
            if needs_cuts(problem, follower) and (
                obstacle := global_obstacle(problem, follower) or _obstacle(problem, follower)
            ):
                return with_its_reason(problem, follower, obstacle)
        variables = [variable for follower in pointed for variable in follower.variables]
        is_large = len(variables) > SETTINGS.most_variables_in_norms
        if not curved and (is_large or open_variables(variables, problem.tight_box)):
            return passed_over("cuts suit a follower with norms only if it has a few bounded variables")
        return None

    def open(self, problem: Problem, attempt: Attempt) -> None:
        """Where no master can be solved, the range of the objective is the only bound, as 0 is for a sum of squares."""
        if problem.nonconvex and math.isfinite(least := interval(problem.leader.cost, problem.box)[0]):
            attempt.tighten(attempt.sign * least, "the range of the objective")

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        master = Master(problem, attempt)
        master.begin()
        drive(master.propose, master.examine, attempt, step=self.name)
        if not (attempt.closed or attempt.run.stopped):  # a master that stalls may have given no good answer
            challenge(attempt)
        if attempt.incumbent is not None:
            tolerance = SETTINGS.reply_tolerance * max(
                f.cost_form.scale for f in problem.followers if needs_cuts(problem, f)
            )
            attempt.summary["reply_tolerance"] = tolerance
            attempt.notes.append(
                f"Each reply is globally optimal to within {tolerance:.1e} of its follower's objective. "
                "Replies that are closer than that may count as ties."
            )


def _obstacle(problem: Problem, follower: FollowerProblem) -> str | None:
    if unbounded := open_variables(follower.parameters, problem.tight_box):  # coupling rows do limit the leader
        unbounded = open_variables(unbounded, tightened([*problem.rows, *follower.rows], problem.tight_box))
    if unbounded:
        return f"a global solve needs bounds on '{unbounded[0].name}'"
    for part, body in ((follower.objective, follower.cost), *((row, row.body) for row in follower.rows)):
        if poles(body, problem.tight_box):
            return f"'{part.name}' is not proved finite within its variables' bounds"
    for name, part in follower.curved_parts.items():
        for base, (least, most) in map(root_of, nodes(part)):
            if least < most and interval(base, problem.box)[0] <= 0:
                return f"a power in '{name}' has an exponent that varies, so its base needs a positive lower bound"
    for row in follower.domain:
        if any(id(variable) not in follower.view.position for variable in variables_in([row.body])):
            return f"{row.name} moves with the leader's decision"
    equalities = Equalities(follower)
    if not equalities.solvable:
        return f"the equality '{equalities.rows[0].name}' cannot be solved for a variable that it holds linearly"
    return None
