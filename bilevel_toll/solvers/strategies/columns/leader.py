"""The leader of a model with one block, as arrays."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn
from scipy import sparse

from bilevel_toll.core.algebra.expressions import bounds, is_linear, minimised, ordinary_size, sense_of, variables_in
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.problem import Problem
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram

SLACK = 1e-7  # by which a scaled row may be broken
_TYPICAL_COST = 64.0  # of a scaled objective, which keeps its smaller terms clear of the solver's tolerances


def structure_refusal(problem: Problem) -> str | None:
    """Why the model is not one block, that no variable acts on, under a leader of plain rows."""
    block, *others = problem.blocks
    if second := [other.name for other in others] + [follower.name for follower in problem.followers]:
        return f"it takes one follower, and the model has '{block.name}' and '{second[0]}'"
    if special := [*(pair.row for pair in problem.complements), *problem.ordered_sets]:
        return f"'{special[0].name}' is a complementarity or an ordered set"
    if inputs := variables_in(block.inputs()):
        return f"the replies of '{block.name}' depend on '{inputs[0].name}'"
    return None


def linear_refusal(problem: Problem) -> str | None:
    """Why the leader does not fit in a linear master."""
    if reason := structure_refusal(problem):
        return reason
    if problem.leader_is_linear:
        return None
    if not is_linear(minimised(problem.objective)):
        return f"the objective '{getattr(problem.objective, 'name', '')}' is not linear"
    return f"the row '{next(row.name for row in problem.rows if not is_linear(row.body))}' is not linear"


@dataclass(frozen=True, eq=False)
class Leader:
    """Minimise `cost @ x` within `lower <= x <= upper` and `row_lower <= matrix @ x <= row_upper`.

    x is the block's `outputs` and then the leader's own variables, which are divided by `size`. Rows and costs are
    scaled too, so that no tolerance depends on a unit. `curved` has the nonlinear part of each row that has one, and
    under −1 the objective's, in the same scale.
    """

    problem: Problem
    variables: list[Any]
    outputs: int
    size: Floats
    lower: Floats
    upper: Floats
    integer: np.ndarray
    sources: list[Any]  # each row's component
    matrix: Any
    row_lower: Floats
    row_upper: Floats
    cost: Floats
    scale: float  # the objective, as if minimised, is scale · cost @ x + offset
    offset: float
    curved: dict[int, Any]

    @classmethod
    def read(cls, problem: Problem, sizes: Floats | float = 1.0) -> Self:
        """The leader of a problem without a `structure_refusal`. The outputs are divided by `sizes`."""
        outputs, own = problem.blocks[0].outputs(), problem.leader_variables
        variables = [*outputs, *own]
        size = np.append(np.broadcast_to(sizes, len(outputs)), [v.is_integer() or ordinary_size(v) for v in own])
        integer = np.array([variable.is_integer() for variable in variables], dtype=bool)
        lower, upper = np.array([bounds(variable) for variable in variables]).reshape(-1, 2).T / size
        lower[integer], upper[integer] = np.ceil(lower[integer] - 1e-9), np.floor(upper[integer] + 1e-9)
        matrix, constants, curved = _terms(
            [*(row.body for row in problem.rows), minimised(problem.objective)], variables
        )
        matrix = (matrix @ sparse.diags_array(size)).tocsr()
        scales = np.array([_typical(part) for part in np.split(matrix.data, matrix.indptr[1:-1])])
        scales[-1] /= _TYPICAL_COST
        matrix = (sparse.diags_array(1 / scales) @ matrix).tocsr()
        limits = np.array([(row.lower, row.upper) for row in problem.rows]).reshape(-1, 2).T
        row_lower, row_upper = (limits - constants[:-1]) / scales[:-1]
        curved = {-1 if row == len(problem.rows) else row: part / float(scales[row]) for row, part in curved.items()}
        rows = [row.source for row in problem.rows], matrix[:-1], row_lower, row_upper
        objective = matrix[[-1]].toarray().ravel(), float(scales[-1]), float(constants[-1])
        return cls(problem, variables, len(outputs), size, lower, upper, integer, *rows, *objective, curved)

    def for_columns(self, most: Floats | float) -> Self:
        """The linear leader without the rows that cannot bind, and with a row for each bound on an output that can.

        A master sets no output itself, so it can hold a bound on one only as a row.
        """
        least, greatest = _activity(self.matrix, self.lower, self.upper)
        kept = np.flatnonzero((least < self.row_lower) | (greatest > self.row_upper))
        rows = replace(
            self,
            sources=[self.sources[row] for row in kept],
            matrix=self.matrix[kept],
            row_lower=self.row_lower[kept],
            row_upper=self.row_upper[kept],
        )
        lower, upper = self.lower[: self.outputs], self.upper[: self.outputs]
        bounded = np.flatnonzero((lower > 0) | (upper < np.minimum(most, rows._implied(np.minimum(self.lower, 0.0)))))
        identity = sparse.eye_array(self.cost.size, format="csr")
        return replace(
            rows,
            sources=[*rows.sources, *(self.variables[output] for output in bounded)],
            matrix=sparse.vstack([rows.matrix, identity[bounded]], format="csr"),
            row_lower=np.append(rows.row_lower, np.where(lower[bounded] > 0, lower[bounded], -math.inf)),
            row_upper=np.append(rows.row_upper, upper[bounded]),
        )

    def aimed(self, coefficients: Floats) -> Self:
        """The same rows, under an objective that has these coefficients on the outputs and no other term."""
        cost = np.append(self.sign * coefficients, np.zeros(self.cost.size - self.outputs))
        scale = _typical(cost) / _TYPICAL_COST
        return replace(self, cost=cost / scale, scale=scale, offset=0.0)

    @property
    def sign(self) -> int:
        return 1 if sense_of(self.problem.objective) == "min" else -1

    def objective(self, cost: float) -> float:
        """The model's objective at a scaled cost."""
        return self.sign * (self.scale * cost + self.offset)

    def cost_of(self, objective: float) -> float:
        return (self.sign * objective - self.offset) / self.scale

    @cached_property
    def by_output(self) -> Any:
        """The matrix's columns for the outputs."""
        return self.matrix[:, : self.outputs].tocsc()

    @cached_property
    def by_own(self) -> Any:
        return self.matrix[:, self.outputs :].tocsc()

    @cached_property
    def ceiling(self) -> Floats:
        """The most that each output can be, by its bound or by any one row."""
        most = np.minimum(self.upper[: self.outputs], self._implied(self.lower))
        return np.where(self.integer[: self.outputs], np.floor(most + SLACK), most)

    @cached_property
    def room(self) -> tuple[Floats, Floats]:
        """The limits on the outputs' part of each row, when the leader's own variables do all they can to help."""
        least, greatest = _activity(self.by_own, self.lower[self.outputs :], self.upper[self.outputs :])
        return self.row_lower - greatest, self.row_upper - least

    @cached_property
    def step(self) -> float:
        """A number of which every cost is a whole multiple, or 0 if none is known."""
        used = self.cost != 0
        return common_divisor(self.cost[used]) if self.integer[used].all() else 0.0

    def program(self, tuning: dict[str, Any] | None = None, *, relaxed: bool = False) -> LinearProgram:
        """A program with the rows, and a column for each of the leader's own variables."""
        own, program = slice(self.outputs, None), LinearProgram(tuning=tuning)
        program.add_rows(sparse.csr_array((self.row_lower.size, 0)), self.row_lower, self.row_upper)
        integer = self.integer[own] & (not relaxed)
        program.add_columns(self.cost[own], self.lower[own], self.upper[own], self.by_own, integer=integer)
        return program

    def complete(self, outputs: Floats, run: Run) -> Floats | None:
        """The best x with these outputs, or None if there is none."""
        activity, (least, most) = self.by_output @ outputs, self.room
        slack = SLACK + 1e-12 * abs(activity)
        if (activity < least - slack).any() or (activity > most + slack).any():
            return None
        if self.outputs == self.cost.size:
            return outputs
        activity, program = np.clip(activity, least, most), self.program()
        program.set_row_bounds(np.arange(activity.size), self.row_lower - activity, self.row_upper - activity)
        found = program.solve(run, gap=0.0)
        if found.status == "unbounded":
            program.set_costs(np.arange(program.shape[1]), 0.0)
            found = program.solve(run)
        return np.append(outputs, found.values) if found.found else None

    def named(self, outputs: Floats, own: Floats) -> ComponentMap:
        """Values for the variables that are not fixed, from the outputs in the model's units and the rest of x."""
        values = zip(self.variables, np.append(outputs, own * self.size[self.outputs :]).tolist(), strict=True)
        return ComponentMap((variable, value) for variable, value in values if not variable.fixed)

    def _implied(self, lower: Floats) -> Floats:
        """The most that each output can be by the rows alone, if no variable is below `lower`."""
        lower = np.append(np.maximum(lower[: self.outputs], 0.0), self.lower[self.outputs :])
        upper = np.append(np.full(self.outputs, math.inf), self.upper[self.outputs :])
        (least, greatest), entries = _activity(self.matrix, lower, upper), self.by_output.tocoo()
        spare = np.where(
            entries.data > 0, (self.row_upper - least)[entries.row], (self.row_lower - greatest)[entries.row]
        )
        most = np.full(self.outputs, math.inf)
        np.minimum.at(most, entries.col, lower[entries.col] + spare / entries.data)
        return most


def common_divisor(numbers: Floats) -> float:
    """The largest number of which all are whole multiples, or 0 if it is under a millionth of the largest of them."""
    sizes = np.unique(abs(numbers[numbers != 0]))
    step = float(sizes[0]) if sizes.size else 0.0
    while step and step >= 1e-6 * sizes[-1]:
        rest = abs(sizes - step * np.round(sizes / step))
        if (rest <= 1e-12 * sizes).all():
            return step
        smaller = rest[rest > 1e-12 * sizes].min()
        multiple = Fraction(smaller / step).limit_denominator(1_000_000).denominator
        step = step / multiple if multiple > 1 else 0.0
    return 0.0


def _terms(expressions: list[Any], variables: list[Any]) -> tuple[Any, Floats, dict[int, Any]]:
    """The expressions' linear coefficients, their constants, and the nonlinear part of each that has one."""
    columns = Columns(variables)
    forms = [generate_standard_repn(expression, quadratic=False) for expression in expressions]
    terms = [dict(zip(map(columns.__getitem__, form.linear_vars), form.linear_coefs, strict=True)) for form in forms]
    curved = {row: form.nonlinear_expr for row, form in enumerate(forms) if form.nonlinear_expr is not None}
    return columns.matrix(terms), np.array([form.constant for form in forms], dtype=float), curved


def _typical(coefficients: Floats) -> float:
    """A power of two among the coefficients' sizes, so that dividing by it rounds nothing."""
    sizes = np.log2(abs(coefficients[coefficients != 0]))
    return 2.0 ** round(max(sizes.mean(), sizes.max() - 20)) if sizes.size else 1.0


def _activity(matrix: Any, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each row over a box."""
    entries = matrix.tocoo()
    ends = entries.data * lower[entries.col], entries.data * upper[entries.col]
    least, greatest = (np.bincount(entries.row, pick(*ends), matrix.shape[0]) for pick in (np.minimum, np.maximum))
    return least.astype(float), greatest.astype(float)
