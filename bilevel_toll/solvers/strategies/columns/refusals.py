"""Why the column methods cannot solve a problem."""

from typing import Any

from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unfit


def structure_refusal(problem: Problem) -> Refusal | None:
    """Why the model is not one block, that no variable acts on, under a leader of plain rows."""
    block, *others = problem.blocks
    followers: list[Any] = [*others, *problem.followers]
    for second in followers:
        return Refusal(f"it takes one follower, and the model has '{block.name}' and '{second.name}'", second)
    if special := problem.special_parts:
        return unfit(special[0], "is a complementarity or an ordered set")
    for variable in problem.block_parameters:
        return Refusal(f"the replies of '{block.name}' depend on '{variable.name}'", variable)
    return None


def linear_refusal(problem: Problem) -> Refusal | None:
    """Why the leader does not fit in a linear master."""
    if refusal := structure_refusal(problem):
        return refusal
    for part in problem.leader.nonlinear_parts:
        return Refusal(f"the {'objective' if part is problem.objective else 'row'} '{part.name}' is not linear", part)
    return None
