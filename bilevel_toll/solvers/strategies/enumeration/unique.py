"""Assessing decisions to which the followers have just one reply, under a leader of any form."""

import math
from dataclasses import replace

import numpy as np

from bilevel_toll.core.algebra.expressions import evaluate, holding, variables_in
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.errors import SolverError
from bilevel_toll.solvers.oracles.games import QuadraticGame
from bilevel_toll.solvers.oracles.groups import reply_order
from bilevel_toll.solvers.oracles.oracle import oracles_of
from bilevel_toll.solvers.oracles.replies import Replies
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import solve_program
from bilevel_toll.solvers.strategies.enumeration.tree import Assessment, Assessor


def has_unique_replies(problem: Problem) -> bool:
    """Whether each follower is strictly convex, or in a strictly monotone game, and no dual is in use."""
    if problem.blocks or any(follower.duals or follower.is_linear for follower in problem.followers):
        return False
    for group in reply_order(oracles_of(problem)):
        game = QuadraticGame.of(problem, [problem.followers[k] for k in group.members])
        if game is None or not game.is_strictly_monotone:
            return False
    return True


class UniqueAssessor(Assessor):
    """All the leader's variables are links."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._replies = problem, Replies(problem)

    def assess(self, decision: Floats, reach: Floats, cutoff: float, run: Run) -> Assessment:
        leader, values = self._problem.leader, self._replies.to(decision, run)
        if values is None and any(self._is_shut_out(follower, decision, run) for follower in self._problem.followers):
            return Assessment(math.inf, reach != 0)
        if values is None or not self._replies.are_settled:
            run.check_time()
            raise SolverError("the followers' reply to one decision could not be found")
        with holding(values):
            cost, is_allowed = evaluate(leader.cost), all(row.violation() <= TOLERANCE for row in leader.rows)
        return Assessment(cost if is_allowed and not math.isnan(cost) else math.inf, reach != 0, lambda: values)

    def _is_shut_out(self, follower: FollowerProblem, decision: Floats, run: Run) -> bool:
        """Whether the decision alone leaves its rows no point."""
        problem = self._problem
        in_rows = variables_in(row.body for row in follower.rows)
        if any(v in problem.reply_variables and id(v) not in follower.view.position for v in in_rows):
            return False
        state = np.append(decision, np.zeros(len(problem.leader.outputs)))
        program = follower.parametric.at(state[[problem.leader.columns[v] for v in follower.parameters]])
        if program is None:
            return False
        return solve_program(replace(program, cost=0 * program.cost, hessian=None), run).status == "infeasible"
