"""Why cutting planes cannot solve a problem."""

from typing import Any

from bilevel_toll.core.algebra.expressions import is_linear, is_number, minimised, variables_in
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.refusal import Refusal, unfit, unrelated
from bilevel_toll.solvers.strategies.cutting.separation import harm_of


def block_refusal(problem: Problem, block: FollowerBlock) -> Refusal | None:
    """The master over a block is a mixed-integer linear program, which holds that block alone."""
    for part in (*problem.followers, *problem.blocks, *problem.special_parts):
        if part is not block:
            return unfit(part, f"cannot be added to the master of '{block.name}', which takes only linear rows")
    if not all(map(is_linear, problem.inputs[0])):
        return Refusal(f"an input of '{block.name}' is not linear", block)
    if nonlinear := problem.leader.nonlinear_parts:
        return unfit(nonlinear[0], f"is not linear, as all in the master of '{block.name}' must be")
    return None


def pessimist_refusal(problem: Problem) -> Refusal | None:
    pessimists, uncertain = [f for f in problem.followers if f.pessimistic], problem.pessimistic_variables
    if not pessimists:
        return unrelated("no follower is pessimistic")
    users: list[tuple[Any, Any]] = [(follower, follower.parameters) for follower in problem.followers]
    users += [(pair.row, variables_in([pair.row.body, pair.force])) for pair in problem.complements]
    users += [(members, members.get_variables()) for members in problem.ordered_sets]
    for user, variables in users:
        if any(variable in uncertain for variable in variables):
            return unfit(user, "depends on a pessimistic follower's variables")
    exposed = [(problem.objective, minimised(problem.objective))]
    for component, expression in exposed + [(row, row.body) for row in problem.coupling_rows]:
        for harm in (harm_of(follower, expression) for follower in pessimists):
            if not harm.is_linear or any(v in uncertain for v in variables_in(harm.coefficients)):
                return unfit(component, "is not linear in the pessimistic followers' variables")
    return None


def cut_refusal(problem: Problem) -> Refusal | None:
    """Why cuts from replies might not end, or might not be valid, or None."""
    if problem.blocks:
        return unfit(problem.blocks[0], "is an equilibrium, which cuts do not cover")
    for follower in problem.followers:
        if follower.has_integers or follower.pessimistic:
            if refusal := _reply_refusal(follower):
                return refusal
        elif follower in problem.nonconvex:
            return problem.nonconvex[follower]
        elif not follower.has_linear_rows or problem.has_steep_edge:
            return Refusal(f"the KKT conditions of '{follower.name}' are not known to be exact", follower)
    return None


def _reply_refusal(follower: FollowerProblem) -> Refusal | None:
    parts = [(follower.objective, follower.cost_form), *follower.forms.items()]
    has_continuous = any(not variable.is_integer() for variable in follower.variables)
    for part, form in parts:
        if has_continuous and not form.is_linear:
            return unfit(part, "is nonlinear, which cuts cover only if its follower is wholly integer")
    if follower.duals:
        return Refusal(f"the leader uses a dual of '{follower.name}', which is integer or pessimistic", follower)
    sees_only_integers = all(variable.is_integer() for variable in follower.parameters)
    if sees_only_integers or (follower.epsilon and not follower.has_integers):
        return None
    for part, form in parts if follower.epsilon else parts[1:]:
        for j, coefficient in form.linear.items():
            if not is_number(coefficient) and not follower.variables[j].is_integer():
                name = follower.variables[j].name
                return unfit(part, f"multiplies the continuous '{name}' by a leader's variable, so cuts may never end")
    return None
