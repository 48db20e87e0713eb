"""One rewrite of a problem, and the maps between the values of the old variables and the new."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import expr as ex

from bilevel_toll.core.algebra.expressions import (
    evaluate,
    folded,
    has_listed_values,
    holding,
    is_number,
    nearest_allowed,
    variables_in,
)
from bilevel_toll.core.algebra.rows import Complement, Row
from bilevel_toll.core.algebra.terms import split_constant
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.core.follower import enclosing
from bilevel_toll.core.problem import FollowerProblem, Level, Problem
from bilevel_toll.core.scaling.sizes import set_sizes


@dataclass(frozen=True)
class Goal:
    """An objective that has been rewritten. `source` is the component that it came from."""

    source: Any
    expr: Any

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def sense(self) -> Any:
        return self.source.sense


@dataclass(frozen=True)
class Reduction:
    """A change of variables and rows that keeps every answer and its objective.

    Attributes:
        removed: Each variable that goes, and its formula in those that stay or come. Those that blocks see are first.
        added: Each variable that comes, and its formula in the old ones and those added before it.
        owners: The block of the follower that chooses an added variable. The leader chooses the others.
        rows: Each row that goes, and those that take its place.
        leader_rows: Further rows of the leader, such as the bounds of a variable that goes.
        follower_rows: Further rows of each follower, by its block.
        objectives: The new expression of a follower's objective, by its block.
        resizes: Whether every size is inferred again afterwards.
    """

    removed: ComponentMap = field(default_factory=ComponentMap)
    added: ComponentMap = field(default_factory=ComponentMap)
    owners: ComponentMap = field(default_factory=ComponentMap)
    rows: dict[Row, list[Row]] = field(default_factory=dict)
    leader_rows: list[Row] = field(default_factory=list)
    follower_rows: dict[Any, list[Row]] = field(default_factory=lambda: defaultdict(list))
    objectives: dict[Any, Any] = field(default_factory=dict)
    resizes: bool = False

    def apply(self, problem: Problem, check_time: Callable[[], None] = lambda: None) -> Problem:
        """The rewritten problem. It shares with the old one whatever is unchanged."""
        rows = self._rewrite_rows([*problem.rows, *self.leader_rows])
        leader = Level(problem.model, self._rewrite_objective(problem.objective), rows, [])
        levels = {follower: self._rewrite_level(follower) for follower in problem.followers if self._changes(follower)}
        pairs = [Complement(self._rewrite_row(pair.row), self.rewrite(pair.force)) for pair in problem.complements]
        variables = [*(variable for variable in problem.variables if variable not in self.removed), *self.added]
        hidden = self._hidden(problem)
        if self.resizes:
            set_sizes([leader, *levels.values()], pairs, problem.blocks, variables, hidden)
        followers = [
            FollowerProblem(*levels[f], check_time=check_time) if f in levels else f for f in problem.followers
        ]
        return replace(
            problem,
            objective=leader.objective,
            rows=rows,
            complements=pairs,
            followers=followers,
            variables=variables,
            hidden=hidden,
            is_rewritten=True,
        )

    def forward(self, values: ComponentMap) -> None:
        """Add the new variables to values for the old ones."""
        _define(self.added, values)

    def invert(self, values: ComponentMap) -> None:
        """Add the old variables to values for the new ones."""
        _define(self.removed, values)

    def rewrite(self, expression: Any) -> Any:
        """An expression in the new variables, but for what a block's named expressions hold."""
        replaced = replace_outside_blocks(expression, self.removed) if self.removed else expression
        return expression if replaced is expression else folded(replaced)

    def _hidden(self, problem: Problem) -> ComponentMap:
        hidden = ComponentMap((variable, self.rewrite(formula)) for variable, formula in problem.hidden.items())
        hidden.update((v, formula) for v, formula in self.removed.items() if v in problem.block_parameters)
        return hidden

    def _changes(self, follower: FollowerProblem) -> bool:
        is_removed = (variable in self.removed for variable in (*follower.variables, *follower.parameters))
        is_extended = follower.block in self.objectives or follower.block in self.follower_rows
        return self.resizes or is_extended or any(is_removed) or any(row in self.rows for row in follower.rows)

    def _rewrite_level(self, follower: FollowerProblem) -> Level:
        variables = [variable for variable in follower.variables if variable not in self.removed]
        variables += [variable for variable, block in self.owners.items() if block is follower.block]
        objective = self._rewrite_objective(follower.objective, self.objectives.get(follower.block))
        rows = self._rewrite_rows([*follower.rows, *self.follower_rows.get(follower.block, ())])
        return Level(follower.block, objective, rows, variables)

    def _rewrite_objective(self, objective: Any | None, new: Any | None = None) -> Any | None:
        if objective is None or (expression := self.rewrite(objective.expr if new is None else new)) is objective.expr:
            return objective
        return Goal(objective.source if isinstance(objective, Goal) else objective, expression)

    def _rewrite_rows(self, rows: list[Row]) -> list[Row]:
        return [self._rewrite_row(new) for row in rows for new in self.rows.get(row, [row])]

    def _rewrite_row(self, row: Row) -> Row:
        if (body := self.rewrite(row.body)) is row.body:
            return replace(row)
        body, constant = split_constant(body)
        return Row(row.source, row.lower - constant, body, row.upper - constant)


def replace_outside_blocks(node: Any, formulas: ComponentMap) -> Any:
    """The expression with formulas in place of variables. A block knows its named expressions, so those stay whole."""
    if is_number(node):
        return node
    if not node.is_expression_type():
        return formulas.get(node, node) if node.is_variable_type() else node
    if node.is_named_expression_type():
        block = enclosing(node.parent_block(), FollowerBlock)
        if block is not None and not block._reformulated:
            return node
        inner = replace_outside_blocks(node.expr, formulas)
        return node if inner is node.expr else inner
    args = tuple(replace_outside_blocks(arg, formulas) for arg in node.args)
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if isinstance(node, ex.SumExpression):
        return sum(args)
    return args[0] * args[1] if isinstance(node, ex.ProductExpression) else node.create_node_with_local_data(args)


def _define(formulas: ComponentMap, values: ComponentMap) -> None:
    if not formulas:
        return
    known = ComponentMap((v, values.get(v)) for v in (*variables_in(formulas.values()), *formulas))
    with holding(known):
        for variable, formula in formulas.items():
            value = evaluate(formula)
            values[variable] = nearest_allowed(variable, value) if has_listed_values(variable) else value
            variable.set_value(values[variable], skip_validation=True)
