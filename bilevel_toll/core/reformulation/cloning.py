"""A problem as a Pyomo model of its own."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.mpec import complements

from bilevel_toll.core.algebra.expressions import bounds, folded, has_listed_values, ordinary_size, set_size, substitute
from bilevel_toll.core.algebra.rows import Row, between
from bilevel_toll.core.disjunctions import drop_logic
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.reduction import Goal


def write_model(problem: Problem, check_time: Callable[[], None]) -> tuple[Any, list[Any]]:
    """A clone of the user's model that states the problem, and the twin of each of `problem.variables` in it."""
    twins: dict[Any, Any] = {}  # by the id of each component
    model = problem.model.clone(twins)
    check_time()
    for suffix in list(model.component_objects(pyo.Suffix)):  # a named solver would obey it, or try to fill it
        suffix.parent_block().del_component(suffix)
    if problem.has_logic:
        drop_logic(model)
    if problem.is_rewritten:
        _Restatement(problem, twins, check_time).write()
    for variable in (*problem.variables, *problem.hidden):
        set_size(twins[id(variable)], ordinary_size(variable))
    return model, [twins[id(variable)] for variable in problem.variables]


class _Restatement:
    """Writes a rewritten problem over a clone. Each row keeps the name of the component that it came from."""

    def __init__(self, problem: Problem, twins: dict[Any, Any], check_time: Callable[[], None]) -> None:
        self._problem, self._twins, self._check_time = problem, twins, check_time
        self._leaves: dict[int, Any] = {}

    def write(self) -> None:
        problem, twins = self._problem, self._twins
        model = twins[id(problem.model)]
        for follower in problem.followers:
            self._add_variables(twins[id(follower.block)], follower.variables)
        self._add_variables(model, problem.leader_variables)
        for variable in filter(has_listed_values, problem.hidden):  # its definition keeps it in its domain
            twins[id(variable)].domain, twins[id(variable)].bounds = pyo.Reals, bounds(variable)
        self._leaves = {id(variable): twins[id(variable)] for variable in (*problem.variables, *problem.hidden)}
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            constraint.deactivate()
        for follower in problem.followers:
            self._write_level(twins[id(follower.block)], follower.objective, follower.rows)
        definitions = [Row(variable, 0.0, variable - formula, 0.0) for variable, formula in problem.hidden.items()]
        self._write_level(model, problem.objective, [*problem.rows, *definitions])
        for pair in problem.complements:
            side = between(pair.row.lower, self._translated(pair.row.body), pair.row.upper)
            force = self._translated(pair.force)
            if len(pair.row.sides()) == 1:
                force = force >= 0
            twins[id(pair.row.source)].set_value(complements(side, force))

    def _add_variables(self, block: Any, variables: list[Any]) -> None:
        new = [variable for variable in variables if variable.parent_block() is None]
        holder = attach(block, "restated", pyo.VarList())
        for variable in new:
            twin = self._twins[id(variable)] = holder.add()
            twin.domain, twin.bounds = variable.domain, bounds(variable)
            twin.set_value(variable.value, skip_validation=True)

    def _write_level(self, block: Any, objective: Any | None, rows: list[Row]) -> None:
        if isinstance(objective, Goal):
            self._twins[id(objective.source)].set_value(self._translated(objective.expr))
        further = attach(block, "restated_rows", pyo.ConstraintList())
        for row in rows:
            self._check_time()
            relation = between(row.lower, self._translated(row.body), row.upper)
            constraint = self._twins[id(row.source)] if row.source.ctype is pyo.Constraint else None
            if constraint is not None and not constraint.active:
                constraint.set_value(relation)
                constraint.activate()
            else:
                further.add(relation)

    def _translated(self, expression: Any) -> Any:
        """The expression in the twins. Fixed variables and parameters become numbers."""
        return folded(substitute(expression, self._leaves))


def attach(block: Any, name: str, component: Any) -> Any:
    """Add a component under a name that the user has not taken."""
    block.add_component(unique_component_name(block, name), component)
    return component


def add_block(parent: Any, name: str) -> Any:
    return attach(parent, name, pyo.Block(concrete=True))
