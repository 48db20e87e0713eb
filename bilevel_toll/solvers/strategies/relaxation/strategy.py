"""The leader's best decision against the followers' linear relaxations is often nearly its best against the followers.

That problem has continuous followers, so duality and optimality conditions apply to it (DeNegre, 2011; Fischetti,
Monaci and Sinnl, 2018). Its decision is kept, and the true followers reply. It is no relaxation of the leader's own
problem, and so gives no bound.
"""

import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import bounds, nearest_allowed
from bilevel_toll.core.leader.values import through_costs
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.cloning import write_model
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.solvers.oracles.oracle import oracle_refusal
from bilevel_toll.solvers.oracles.replies import with_replies
from bilevel_toll.solvers.selection import solve_within
from bilevel_toll.solvers.strategies.cutting.high_point.opening import is_interdiction
from bilevel_toll.solvers.strategy import Attempt, Strategy

_SHARE, _MOST_SECONDS = 0.3, 60.0  # of the time left, where other strategies wait for it


class Relaxation(Strategy):
    name = "relaxation"
    summary = "the best decision against the integer followers' linear relaxations, with their true replies; local"
    exact = False

    def decline(self, problem: Problem) -> Refusal | None:
        integer = [follower for follower in problem.followers if follower.has_integers]
        if not integer or problem.blocks or not all(follower.is_linear for follower in problem.followers):
            return unrelated("it needs linear followers, of which some have integers")
        if refusal := oracle_refusal(problem):
            return refusal
        if all(follower.is_integral for follower in integer):
            return passed_over("the followers' relaxations lose nothing, and other strategies make a proof of that")
        is_whole = all(variable.is_integer() for variable in problem.parameters)
        if is_whole and not (is_interdiction(problem) and _is_opposed(problem)):
            return passed_over("the relaxed problem would be no easier")
        return None

    def is_brief(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        run = attempt.run
        model, twins = write_model(problem, run.check_time)
        twin_of = dict(zip(map(id, problem.variables), twins, strict=True))
        for variable in (variable for follower in problem.followers for variable in follower.variables):
            twin = twin_of[id(variable)]
            twin.domain, twin.bounds = pyo.Reals, bounds(variable)
        is_alone = run.options.strategy == self.name
        part = run.part(strategy="auto") if is_alone else run.part(_SHARE, seconds=_MOST_SECONDS, strategy="auto")
        if solve_within(model, part, is_part=True).verified:
            decision = [nearest_allowed(v, twin_of[id(v)].value or 0.0) for v in problem.leader_variables]
            attempt.try_out(with_replies(problem, decision, run.overtime()))
            attempt.end_round(self.name)


def _is_opposed(problem: Problem) -> bool:
    costs = through_costs(problem.leader.cost, problem.followers)
    return costs is not None and not problem.coupling_rows and any(weight < 0 for weight in costs.weights.values())
