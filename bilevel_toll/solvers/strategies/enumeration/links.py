"""The variables that the tree branches on, or why it cannot."""

import math
from typing import Any

from pyomo.common.collections import ComponentSet

from bilevel_toll.core.algebra.expressions import variables_in
from bilevel_toll.core.algebra.polynomials import polynomial
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unfit, unrelated
from bilevel_toll.solvers.oracles.oracle import oracle_refusal
from bilevel_toll.solvers.oracles.subgames import has_ties_that_matter
from bilevel_toll.solvers.strategies.enumeration.choice import leaders_forms
from bilevel_toll.solvers.strategies.enumeration.settings import SETTINGS
from bilevel_toll.solvers.strategies.enumeration.unique import has_unique_replies
from bilevel_toll.solvers.subgames.hierarchy import Hierarchy


def links_of(problem: Problem) -> list[Any] | Refusal:
    if problem.special_parts:
        return unrelated(f"'{problem.special_parts[0].name}' is not a plain row")
    links = _over_hierarchies(problem) if problem.blocks else _over_followers(problem)
    if isinstance(links, Refusal):
        return links
    if unbounded := [variable for variable in links if math.isinf(sum(map(abs, problem.leader.box[variable])))]:
        return unfit(unbounded[0], "has no bounds, so its values cannot be listed")
    if len(links) * len(problem.leader.rows) > SETTINGS.most_cells:
        return Refusal("the leader's rows are too many for its dense arrays")
    return links


def _over_hierarchies(problem: Problem) -> list[Any] | Refusal:
    hierarchies = [block for block in problem.blocks if isinstance(block, Hierarchy)]
    if problem.followers or len(hierarchies) < len(problem.blocks):
        return unrelated("it needs followers that all have followers of their own, or of which none has")
    for hierarchy in hierarchies:
        if not hierarchy.is_exact:
            return unfit(hierarchy, "is solved only to within a gap, so a proof cannot rest on its replies")
        if len(hierarchies) > 1 and not _stands_alone(problem, hierarchy):
            return unfit(hierarchy, "cannot be solved apart from the other followers")
    if continuous := [v for v in problem.leader.variables if not _is_listable(problem, v)]:
        return unfit(continuous[0], "is continuous, so its values cannot be listed")
    return problem.leader.variables


def _over_followers(problem: Problem) -> list[Any] | Refusal:
    """Those that the followers see if the rest is linear, and else all the integers."""
    leader, followers = problem.leader, problem.followers
    if not followers:
        return unrelated("there is no follower")
    given = ComponentSet(problem.given)
    seen = [variable for variable in leader.variables if variable in problem.parameters or variable in given]
    if continuous := [variable for variable in seen if not _is_listable(problem, variable)]:
        return unrelated(f"a follower sees '{continuous[0].name}', which is continuous")
    integers = [variable for variable in leader.variables if _is_listable(problem, variable)]
    if len(integers) == len(leader.variables) and has_unique_replies(problem):
        return integers
    if problem.followers_interact or not all(follower.is_linear and follower.variables for follower in followers):
        return unrelated("the followers are neither linear nor proved to have just one reply")
    if any(dual.fixed for follower in followers for dual in follower.duals.values()):
        return unrelated("a follower's dual is fixed")
    if exposed := [row for row in leader.rows if any(v in problem.pessimistic_variables for v in row.variables)]:
        return unrelated(f"'{exposed[0].name}' must hold for every reply of a pessimist")
    for links in (seen, integers):
        cost, forms = leaders_forms(problem, links, leader.own_linear.others)
        if all(form.is_linear for form in (cost, *forms.values())):
            return oracle_refusal(problem) or links
    return unrelated("the leader is not linear once its integers are known")


def _is_listable(problem: Problem, variable: Any) -> bool:
    lower, upper = problem.leader.box[variable]
    return variable.is_integer() or lower == upper


def _stands_alone(problem: Problem, hierarchy: Hierarchy) -> bool:
    """Whether it sees no other follower, and shares no row or term of the cost with one where its ties matter."""
    own = ComponentSet(hierarchy.outputs())
    if any(variable in problem.reply_variables for variable in variables_in(map(problem.restated, hierarchy.inputs()))):
        return False
    if not has_ties_that_matter(problem, hierarchy):
        return True
    parts: list[Any] = [*polynomial(problem.leader.cost), *problem.leader.rows]
    kinds = ({variable in own for variable in part.variables if variable in problem.reply_variables} for part in parts)
    return all(len(kind) < 2 for kind in kinds)
