"""Reads a user's model into a `Problem`, and refuses whatever it does not understand. It changes nothing."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NoReturn

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import expr as ex
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity

from bilevel_toll.core.algebra.expressions import evaluate, has_listed_values, is_number
from bilevel_toll.core.algebra.rows import Complement, Row, has_unclear_sides
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.core.components import BLOCKS, is_passive, refuse_logic, require_supported
from bilevel_toll.core.disjunctions import LOGICAL, Logic, conditional, enclosing_disjunct
from bilevel_toll.core.follower import FollowerData, enclosing
from bilevel_toll.core.leaders import LeaderData
from bilevel_toll.core.problem import FollowerProblem, Level, Problem
from bilevel_toll.core.scaling.sizes import set_sizes
from bilevel_toll.core.subgames import Subgame, is_player, subgames_of
from bilevel_toll.errors import ModelError, listing

_OPERATORS = (ex.SumExpression, ex.ProductExpression, ex.DivisionExpression, ex.PowExpression, ex.NegationExpression)
_FUNCTIONS = ("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tan")


def analyse(
    model: Any,
    *,
    sized: bool = False,
    check_time: Callable[[], None] = lambda: None,
    as_subgame: Callable[[Any, list[Any]], Subgame] | None = None,
) -> Problem:
    """`sized` says that the variables have their sizes already. `check_time` may end the work by raising.

    `as_subgame(model, roots)` makes a block of players who are a game of their own. Without it they are refused.
    """
    if not isinstance(model, BlockData):
        raise ModelError(f"expected a Pyomo ConcreteModel, not {type(model).__name__}")
    if not model.is_constructed():
        raise ModelError(f"'{model.name}' is abstract; call create_instance() first")
    if is_player(model):
        raise ModelError(f"'{model.name}' is {model._role}; solve the model that holds it")
    parts: dict[Any, dict[type, list[Any]]] = {None: defaultdict(list)}
    games = subgames_of(model)
    for root in (root for roots in games for root in roots):
        refuse_logic(root)
    subgames = [(as_subgame or _refuse)(model, roots) for roots in games]
    _collect(model, None, parts, [root for subgame in subgames for root in subgame.roots])
    parts |= {subgame: defaultdict(list) for subgame in subgames}
    objectives = {owner: _objective(owner, found[pyo.Objective]) for owner, found in parts.items()}
    rows = {owner: _rows(found[pyo.Constraint]) for owner, found in parts.items()}
    logic, has_logic = Logic(parts[None]), any(parts[None][kind] for kind in (Disjunct, *LOGICAL))
    if has_logic:
        rows[None] = [new for row in rows[None] for new in conditional(row, enclosing_disjunct(row.source))]
        rows[None] += logic.rows
    complements = [Complement.of(pair) for pair in parts[None][Complementarity]]
    ordered_sets = parts[None][pyo.SOSConstraint]
    blocks = [owner for owner in parts if isinstance(owner, FollowerBlock)]
    declared = [owner for owner in parts if isinstance(owner, FollowerData)]

    uses = [(objective, objective.expr) for objective in objectives.values() if objective is not None]
    uses += [(row.source, row.body) for owned in rows.values() for row in owned]
    uses += [(pair.row.source, side) for pair in complements for side in (pair.row.body, pair.force)]
    uses += [(members, variable) for members in ordered_sets for variable in members.get_variables()]
    uses += [(block, item) for block in blocks for item in (*block.inputs(), *block.outputs())]
    uses += [(row, dual) for block in declared for row, dual in block._duals if not dual.fixed]
    found: dict[int, Any] = {}
    for user, expression in uses:
        if declared:  # a block alone is read quickly, and doing nothing is then worth waiting for
            check_time()
        found.update((id(variable), variable) for variable in _variables(user, expression))
    variables = list(found.values())

    inside = ComponentSet(output for subgame in subgames for output in subgame.outputs())
    inside.update(logic.stand_ins)
    owned = _by_owner(model, [variable for variable in variables if variable not in inside], parts)
    leader = Level(model, objectives[None], rows[None] + [row for block in blocks for row in rows[block]], owned[None])
    levels = [_level(block, objectives[block], rows[block], owned[block]) for block in declared]
    if not sized:
        set_sizes([leader, *levels], complements, blocks, variables, ComponentMap())
    followers = [_follower(level, check_time) for level in levels]
    problem = Problem(model, leader.objective, leader.rows, complements, ordered_sets, followers, blocks, variables)
    return replace(problem, is_rewritten=True, has_logic=True, stand_ins=logic.stand_ins) if has_logic else problem


def _refuse(model: Any, roots: list[Any]) -> NoReturn:
    fault = "is one of several leaders" if isinstance(roots[0], LeaderData) else "has followers of its own"
    raise ModelError(f"'{roots[0].name}' {fault}, and this works only for one leader and one level of followers")


def _collect(block: Any, owner: Any, parts: dict[Any, dict[type, list[Any]]], skipped: list[Any]) -> None:
    for component in block.component_objects(active=True, descend_into=False):
        kind = component.ctype
        if is_passive(component):
            continue
        require_supported(component, owner)
        for member in (member for member in component.values() if member.active):
            if kind not in BLOCKS or kind is Disjunct:
                parts[owner][kind].append(member)
            if kind not in BLOCKS:
                continue
            if not is_player(member):
                _collect(member, owner, parts, skipped)
            elif enclosing_disjunct(member) is not None:
                raise ModelError(
                    f"'{member.name}' is inside a Disjunct; declare it outside, and let its rows use "
                    "the Disjunct's binary_indicator_var"
                )
            elif member not in skipped:
                parts[member] = defaultdict(list)
                _collect(member, member, parts, skipped)


def _objective(owner: Any, objectives: list[Any]) -> Any | None:
    who = "the leader" if owner is None else f"the follower '{owner.name}'"
    if len(objectives) > (0 if isinstance(owner, FollowerBlock) else 1):
        raise ModelError(f"{who} has too many active objectives: {listing(o.name for o in objectives)}")
    if not objectives and isinstance(owner, FollowerData):
        raise ModelError(f"{who} has no active objective")
    return objectives[0] if objectives else None


def _rows(constraints: list[Any]) -> list[Row]:
    return [row for row in (Row.of(constraint, constraint.expr) for constraint in constraints) if row.sides()]


def _variables(user: Any, expression: Any) -> Iterator[Any]:
    """The unfixed variables of an expression, checking every node on the way."""
    stack = [expression]
    while stack:
        node = stack.pop()
        if node is None:
            raise ModelError(f"'{user.name}' uses an expression that has not been set")
        if is_number(node) or not node.is_potentially_variable() or (node.is_variable_type() and node.fixed):
            if not math.isfinite(node if is_number(node) else evaluate(node)):
                raise ModelError(f"'{user.name}' uses '{node}', which has no finite value")
        elif node.is_variable_type():
            yield node
        elif isinstance(node, _OPERATORS) or node.is_named_expression_type() or node.getname() in _FUNCTIONS:
            stack.extend(reversed(node.args))
        else:
            raise ModelError(
                f"'{user.name}' uses the function {node.getname()}, which is not supported; "
                f"write it with arithmetic and {', '.join(_FUNCTIONS)}, or with integer variables"
            )


def _by_owner(model: Any, variables: list[Any], parts: dict[Any, Any]) -> dict[Any, list[Any]]:
    owned = defaultdict(list)
    for variable in variables:
        if variable.model() is not model.model():
            raise ModelError(f"the variable '{variable.name}' belongs to another model")
        if has_listed_values(variable) and not (variable.domain.isfinite() and all(map(is_number, variable.domain))):
            raise ModelError(
                f"the variable '{variable.name}' has the domain {variable.domain}, which is not supported; "
                "use an interval, integers or a finite set of numbers, and a Disjunction for a union of intervals"
            )
        owner = enclosing(variable.parent_block(), FollowerData, FollowerBlock, LeaderData)
        if owner is not None and is_player(owner) and owner not in parts:
            role = "leader" if isinstance(owner, LeaderData) else "follower"
            raise ModelError(f"the variable '{variable.name}' is used, but its {role} '{owner.name}' is not active")
        owned[owner].append(variable)
    return owned


def _level(block: FollowerData, objective: Any, rows: list[Row], variables: list[Any]) -> Level:
    sources = {row.source for row in rows}
    for constraint, _ in block._duals:
        if constraint not in sources:
            raise ModelError(f"the dual of '{constraint.name}' was asked for, but that row is not active")
        if has_unclear_sides(constraint.expr):
            raise ModelError(
                f"the dual of '{constraint.name}' has no known sign, since Pyomo may have swapped the sides of that "
                "equality; write a == b as a - b == 0"
            )
    duals = {id(dual) for _, dual in block._duals}
    return Level(block, objective, rows, [variable for variable in variables if id(variable) not in duals])


def _follower(level: Level, check_time: Callable[[], None]) -> FollowerProblem:
    follower = FollowerProblem(*level, check_time=check_time)
    duals = {id(dual) for dual in follower.duals.values()}
    if any(id(variable) in duals for variable in follower.parameters):
        raise ModelError(f"the follower '{follower.name}' uses one of its own duals")
    return follower
