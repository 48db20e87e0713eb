"""`discretisation`: followers that are not convex, after Mitsos, Lemonidis and Barton (2008).

The master holds every row, and each smooth follower's Fritz John conditions, which all optimal replies satisfy. At its
decision x, each follower is solved globally. If it has a better reply ŷ than the master's, the master gains the cut

    ŷ does not strictly satisfy the follower's rows at x   ∨   f(x, y) <= f(x, ŷ).

Every master is a relaxation, so its bound is valid. Answers come from the followers' true replies to its decisions.
"""

import math

from bilevel_toll.core.convexity import nodes, root_of
from bilevel_toll.core.expressions import bounds, interval, variables_in
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.strategies.nonconvex.master import Master, needs_cuts
from bilevel_toll.solvers.strategies.nonconvex.rivals import Equalities
from bilevel_toll.solvers.strategy import Attempt, Strategy

_REPLY_TOLERANCE = 1e-7  # of a typical term of the follower's cost; it covers the gap at which the global solve ends


class Discretisation(Strategy):
    name = "discretisation"
    summary = "cuts from the globally optimal replies of followers that are not convex"

    def lack(self, problem: Problem) -> str | None:
        curved = (f for f in problem.followers if f in problem.nonconvex or (f.has_integers and not f.is_linear))
        if any(variable.is_continuous() for follower in curved for variable in follower.variables):
            return None
        return "it is for followers with continuous variables that are neither linear nor convex"

    def refusal(self, problem: Problem) -> str | None:
        if problem.blocks:
            return f"'{problem.blocks[0].name}' cannot stand beside a follower that is not convex"
        for follower in problem.followers:
            if follower.pessimistic:
                return f"the follower '{follower.name}' is pessimistic, in a problem that is not convex"
            if needs_cuts(problem, follower) and (reason := _obstacle(problem, follower)):
                return (
                    f"{problem.nonconvex.get(follower, f'{follower.name!r} has no exact KKT conditions')}, and {reason}"
                )
        return None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        master = Master(problem, attempt)
        master.begin()
        drive(master.propose, master.examine, attempt, step=self.name)
        if attempt.incumbent is not None:
            tolerance = _REPLY_TOLERANCE * max(f.cost_form.scale for f in problem.followers if needs_cuts(problem, f))
            attempt.summary["reply_tolerance"] = tolerance
            attempt.notes.append(
                f"Each reply is globally optimal to within {tolerance:.1e} of its follower's objective. "
                "Replies that are closer than that may count as ties."
            )


def _obstacle(problem: Problem, follower: FollowerProblem) -> str | None:
    if follower.duals:
        return f"so the duals of '{follower.name}' have no meaning"
    for variable in (*follower.variables, *follower.parameters):
        if not all(map(math.isfinite, problem.box.get(variable) or bounds(variable))):
            return f"a global solve needs bounds on '{variable.name}'"
    for part, body in ((follower.objective, follower.cost), *((row, row.body) for row in follower.rows)):
        if not all(map(math.isfinite, interval(body, problem.box))):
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
