"""The problems that have a linear high-point relaxation, and the first steps of a solve over it."""

import numpy as np

from bilevel_toll.core.algebra.expressions import is_linear
from bilevel_toll.core.problem import Problem
from bilevel_toll.errors import ModelError
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.high_point.answers import Answers
from bilevel_toll.solvers.strategies.cutting.high_point.relaxation import HighPointRelaxation
from bilevel_toll.solvers.strategy import Attempt


def beyond_linear(problem: Problem) -> str | None:
    """Why it is no mixed-integer linear problem in which optimists see only the leader's integers, or None."""
    if not any(follower.has_integers for follower in problem.followers):
        return "no follower has an integer variable"
    if parts := [*problem.blocks, *problem.special_parts]:
        return f"'{parts[0].name}' is not a linear row"
    for follower in problem.followers:
        if follower.pessimistic or follower.duals:
            return f"the follower '{follower.name}' is pessimistic, or has a dual in use"
        if not follower.cost_form.has_fixed_coefficients:
            return f"'{follower.objective.name}' is not linear"
        if curved := [row for row in follower.rows if not is_linear(row.body)]:
            return f"'{curved[0].name}' is not linear"
        for variable in (v for row in follower.rows for v in row.variables if id(v) not in follower.view.position):
            if variable in problem.reply_variables or not variable.is_integer():
                return f"the rows of '{follower.name}' hold '{variable.name}', which is not an integer of the leader"
    return "the leader is not linear" if problem.leader.nonlinear_parts else None


def is_interdiction(problem: Problem) -> bool:
    """Whether the leader acts on each of the followers' rows through one variable at most, as when it forbids items."""
    return all(
        sum(id(variable) not in follower.view.position for variable in row.variables) <= 1
        for follower in problem.followers
        for row in follower.rows
    )


def first_answers(problem: Problem, attempt: Attempt, run: Run, strategy: str) -> Answers | None:
    """The answers that the linear relaxation leads to, or None if the problem is infeasible or time has run out."""
    arrays = HighPointRelaxation(problem, run)
    master, root = arrays.master, arrays.relaxed(arrays.master.cost, run)
    if root.status == "infeasible" or any(follower.is_unbounded() for follower in arrays.followers):
        attempt.prove_infeasible()
        return None
    if root.status == "unbounded" or not np.isfinite([master.lower, master.upper])[:, arrays.links].all():
        raise ModelError(f"{strategy} needs bounds on the leader's integers, and on its objective over all rows")
    if not root.found:
        return None
    answers = Answers(arrays, attempt, run)
    answers.start(root.values)
    return answers
