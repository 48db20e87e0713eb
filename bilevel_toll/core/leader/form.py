"""The one form in which strategies read the leader."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.expressions import bounds, interval, is_linear, minimised, ordinary_size
from bilevel_toll.core.algebra.linear import Columns, Linear, LinearRows, implied_bounds
from bilevel_toll.core.algebra.rows import Complement, Row
from bilevel_toll.core.algebra.terms import weighted_terms
from bilevel_toll.core.leader.switches import Switch, SwitchReader
from bilevel_toll.core.scaling.factors import Floats

if TYPE_CHECKING:
    from bilevel_toll.core.problem import Problem

FEASIBLE = 1e-9  # of a row's size: well inside the certificate's tolerance


class LinearPart(NamedTuple):
    """The `rows` that are linear, as `arrays` over the form's columns, and the `others`."""

    rows: list[Row]
    arrays: LinearRows
    others: list[Row]


class CostParts(NamedTuple):
    """constant + linear · z + Σ rest, over the form's columns z."""

    constant: float
    linear: Floats
    rest: list[Any]


class ColumnView(NamedTuple):
    """`lower`, `upper` and `integer` for each of the form's columns, and the rows other than bounds on outputs."""

    lower: Floats
    upper: Floats
    integer: NDArray[np.bool_]
    linear: LinearPart


@dataclass(frozen=True, eq=False)
class LeaderForm:
    """Minimise `cost` over `variables`, between `lower` and `upper`, under `rows`, `pairs` and `ordered_sets`.

    The bounds are those that the leader's own linear rows imply, and a row that they settle is gone. `rows` also has
    the blocks' limits on their inputs, and any bounds that the user has put on their outputs. The cost and the rows
    may hold the followers' `outputs`, and `problem.inputs` says what each block sees.
    """

    problem: Problem
    variables: list[Any]
    lower: Floats
    upper: Floats
    cost: Any
    rows: list[Row]
    pairs: list[Complement]
    ordered_sets: list[Any]
    switches: list[Switch] = field(default_factory=list)

    @classmethod
    def of(cls, problem: Problem) -> Self:
        restated = problem.restated
        limits = [row.with_body(restated(row.body)) for block in problem.blocks for row in block.input_limits()]
        rows = [row for row in (*problem.open_rows, *limits) if row.sides()]
        pairs = [Complement(p.row.with_body(restated(p.row.body)), restated(p.force)) for p in problem.complements]
        variables = problem.leader_variables
        lower, upper = _implied_box(variables, rows)
        box = ComponentMap(zip(variables, zip(lower.tolist(), upper.tolist(), strict=True), strict=True))
        rows = [row for row in rows if not _is_settled(row, box)] + _bounds_on_outputs(problem)
        cost = problem.restated(minimised(problem.objective))
        return cls(problem, variables, lower, upper, cost, rows, pairs, problem.ordered_sets)

    @cached_property
    def integer(self) -> NDArray[np.bool_]:
        return np.array([variable.is_integer() for variable in self.variables], dtype=bool)

    @cached_property
    def sizes(self) -> Floats:
        return np.array([1.0 if variable.is_integer() else ordinary_size(variable) for variable in self.variables])

    @cached_property
    def box(self) -> ComponentMap:
        """`lower` and `upper` by variable."""
        ranges = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return ComponentMap(zip(self.variables, ranges, strict=True))

    @property
    def is_discrete(self) -> bool:
        return bool((self.integer & (self.lower < self.upper)).any() or self.pairs or self.ordered_sets)

    @cached_property
    def outputs(self) -> list[Any]:
        """The variables that followers set: each block's in order, and then the declared followers', with duals."""
        problem = self.problem
        declared = [v for follower in problem.followers for v in (*follower.variables, *follower.duals.values())]
        return [*(output for block in problem.blocks for output in block.outputs()), *declared]

    @cached_property
    def columns(self) -> Columns:
        """Numbers `variables`, and then `outputs`."""
        return Columns([*self.variables, *self.outputs])

    @cached_property
    def linear(self) -> LinearPart:
        """The rows that are linear in all the `columns`."""
        return _linear_part(self.rows, self.columns)

    @cached_property
    def own_linear(self) -> LinearPart:
        """The rows that are linear in `variables`, and hold no other. Keeping to them takes no reply."""
        return _linear_part(self.rows, Columns(self.variables))

    @cached_property
    def cost_parts(self) -> CostParts:
        return self.parts(self.cost)

    def parts(self, expression: Any) -> CostParts:
        """The cost, or the body of a row, with its linear terms apart from the rest."""
        constant, linear, rest = 0.0, np.zeros(len(self.columns.variables)), []
        for weight, term in [(1.0, expression)] if is_linear(expression) else weighted_terms(expression):
            if (found := self.columns.linear(weight * term)) is None:
                rest.append(weight * term)
            else:
                linear[list(found.terms)] += list(found.terms.values())
                constant += found.constant
        return CostParts(constant, linear, rest)

    @cached_property
    def switched(self) -> LeaderForm:
        """The same leader with binaries in place of its pairs and ordered sets, and with its `switches` read.

        A row that only describes a switch is gone. The range of a switched variable holds while it is on.
        """
        reader = SwitchReader(self)
        switches = reader.read()
        lower, upper = np.array([reader.box[variable] for variable in reader.variables]).reshape(-1, 2).T.copy()
        return replace(
            self,
            variables=reader.variables,
            lower=lower,
            upper=upper,
            rows=reader.rows,
            pairs=[],
            ordered_sets=[],
            switches=switches,
        )

    @cached_property
    def by_column(self) -> ColumnView:
        """The leader for a master in which each output is a column, with its own bounds."""
        lower, upper = np.array([bounds(output) for output in self.outputs], dtype=float).reshape(-1, 2).T
        integer = np.array([output.is_integer() for output in self.outputs], dtype=bool)
        lower[integer], upper[integer] = np.ceil(lower[integer] - FEASIBLE), np.floor(upper[integer] + FEASIBLE)
        rows = [row for row in self.rows if row.source not in self.problem.reply_variables]
        return ColumnView(
            np.append(self.lower, lower),
            np.append(self.upper, upper),
            np.append(self.integer, integer),
            _linear_part(rows, self.columns),
        )

    @property
    def nonlinear_parts(self) -> list[Any]:
        """The objective if it is not linear, and then each row that is not."""
        objective = [self.problem.objective] if self.cost_parts.rest else []
        return [*objective, *self.by_column.linear.others]


def _linear_part(rows: list[Row], columns: Columns) -> LinearPart:
    bodies: dict[Row, Linear] = {}
    for row in rows:
        if all(variable in columns for variable in row.variables) and (body := columns.linear(row.body)) is not None:
            bodies[row] = body
    arrays = columns.rows((row.lower, body, row.upper) for row, body in bodies.items())
    return LinearPart(list(bodies), arrays, [row for row in rows if row not in bodies])


def narrowed_ranges(rows: list[Row]) -> ComponentMap:
    """The range of each variable whose bounds the linear ones among these rows narrow."""
    if not (variables := list(ComponentSet(variable for row in rows for variable in row.variables))):
        return ComponentMap()
    ranges = zip(variables, map(tuple, np.transpose(_implied_box(variables, rows)).tolist()), strict=True)
    return ComponentMap((variable, ends) for variable, ends in ranges if ends != bounds(variable))


def _implied_box(variables: list[Any], rows: list[Row]) -> tuple[Floats, Floats]:
    """The variables' bounds, narrowed by those of the rows that are linear in them."""
    lower, upper = np.array([bounds(variable) for variable in variables], dtype=float).reshape(-1, 2).T.copy()
    integer = np.array([variable.is_integer() for variable in variables], dtype=bool)
    lower[integer], upper[integer] = np.ceil(lower[integer] - FEASIBLE), np.floor(upper[integer] + FEASIBLE)
    if not rows:
        return lower, upper
    matrix, floor, ceiling = _linear_part(rows, Columns(variables)).arrays
    return implied_bounds(matrix, np.array([floor, ceiling]), lower, upper, integer)


def _is_settled(row: Row, box: ComponentMap) -> bool:
    """Whether a row in the leader's own variables holds throughout the box."""
    if not all(variable in box for variable in row.variables):
        return False
    lowest, highest = interval(row.body, box)
    slack = 1e-3 * FEASIBLE * min(abs(limit) for _, limit in row.sides())
    return row.lower - slack <= lowest and highest <= row.upper + slack


def _bounds_on_outputs(problem: Problem) -> list[Row]:
    """A block keeps its outputs from being negative, and a subgame keeps its own bounds. The leader meets any other."""
    blocks = [block for block in problem.blocks if block not in problem.subgames]
    limited = [v for block in blocks for v in block.outputs() if v.lower is not None or v.upper is not None]
    rows = [Row(output, bounds(output)[0] or -math.inf, output, bounds(output)[1]) for output in limited]
    duals = [dual for follower in problem.followers for dual in follower.duals.values()]
    rows += [Row(dual, bounds(dual)[0], dual, bounds(dual)[1]) for dual in duals]
    return [row for row in rows if row.sides()]
