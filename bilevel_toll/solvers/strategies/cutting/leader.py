"""A linear leader over one block, as scaled arrays."""

import math
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import sparse

from bilevel_toll.core.algebra.expressions import bounds, is_constant, minimised, nearest_allowed, ordinary_size
from bilevel_toll.core.algebra.linear import Columns, activities, implied_bounds
from bilevel_toll.core.problem import Problem
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.cutting.program import Program


class LinearLeader:
    """Minimise `cost @ z + offset` within `lower`, `upper` and the rows. That is the objective divided by `scale`.

    z holds the block's `inputs`, its `outputs`, and then the other variables, each divided by its unit. The bounds are
    those that the rows imply, and a row that they make slack is dropped, so a limit may be spelt in any way.
    `may_rise` and `may_fall` mark the columns that can move that way, within their bounds, at no loss to the leader.
    """

    def __init__(self, problem: Problem, input_units: Floats, output_units: Floats) -> None:
        self.problem, (block,) = problem, problem.blocks
        inputs, outputs = block.inputs(), block.outputs()
        self.inputs, self.outputs = np.arange(len(inputs)), len(inputs) + np.arange(len(outputs))
        named: list[Any] = [None if is_constant(i) or not i.is_variable_type() or i.is_integer() else i for i in inputs]
        known = Columns([*named, *outputs])
        others = [variable for variable in problem.variables if variable not in known]
        self._column = Columns([*named, *outputs, *others])
        self.units = np.r_[input_units, output_units, [1.0 if v.is_integer() else ordinary_size(v) for v in others]]
        self.integer = np.r_[np.zeros(self.units.size - len(others)), [v.is_integer() for v in others]] > 0
        box = np.tile([-math.inf, math.inf], (self.units.size, 1))
        for variable in (*problem.variables, *outputs):
            box[self._column[variable]] = bounds(variable)
        self._read_rows(inputs, box[:, 0] / self.units, box[:, 1] / self.units)
        matrix, constant = self._column.terms([minimised(problem.objective)])
        cost = matrix.toarray()[0] * self.units
        leading = cost[self.outputs] if cost[self.outputs].any() else cost
        self.scale = float(abs(leading[leading != 0]).mean()) if cost.any() else 1.0
        self.cost, self.offset = cost / self.scale, float(constant[0]) / self.scale
        capped, floored = np.isfinite(self.row_upper), np.isfinite(self.row_lower)
        adds, takes = (self.matrix > 0).T.astype(int), (self.matrix < 0).T.astype(int)
        self.may_rise = (adds @ capped + takes @ floored == 0) & (self.cost <= 0)
        self.may_fall = (adds @ floored + takes @ capped == 0) & (self.cost >= 0)

    def _read_rows(self, inputs: list[Any], lower: Floats, upper: Floats) -> None:
        """An input that is not a variable of its own gets a row that defines it."""
        rows = self.problem.rows
        defined = [j for j, item in enumerate(inputs) if item not in self._column or self._column[item] != j]
        matrix, constants = self._column.terms([*(row.body for row in rows), *(inputs[j] for j in defined)])
        matrix -= sparse.csr_array(
            (np.ones(len(defined)), (len(rows) + np.arange(len(defined)), defined)), matrix.shape
        )
        matrix = matrix @ sparse.diags_array(self.units)
        limits = np.array([*((row.lower, row.upper) for row in rows), *[(0, 0)] * len(defined)]).reshape(-1, 2).T
        sizes = abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.ones(0)
        sizes[sizes == 0] = 1.0
        matrix, limits = sparse.csr_array(sparse.diags_array(1 / sizes) @ matrix), (limits - constants) / sizes
        self.lower, self.upper = implied_bounds(matrix, limits, lower, upper, self.integer)
        least, most = activities(matrix, self.lower, self.upper)
        limits = np.where([least >= limits[0] - 1e-11, most <= limits[1] + 1e-11], [[-math.inf], [math.inf]], limits)
        binding = np.flatnonzero(np.isfinite(limits).any(axis=0))
        self.matrix, (self.row_lower, self.row_upper) = matrix[binding], limits[:, binding]

    @property
    def least_cost(self) -> float:
        """The least that the bounds alone allow."""
        return float(activities(sparse.csr_array(self.cost[None]), self.lower, self.upper)[0][0]) + self.offset

    def program(self, tuning: dict[str, Any] | None = None) -> Program:
        """A fresh program of the leader alone."""
        program = Program(tuning)
        program.add_columns(self.cost, self.lower, self.upper, size=1.0)
        program.set_sense("min", self.offset)
        program.whole.update(np.flatnonzero(self.integer).tolist())
        for i, (lower, upper) in enumerate(zip(self.row_lower, self.row_upper, strict=True)):
            span = slice(*self.matrix.indptr[i : i + 2])
            program.add_row(zip(self.matrix.indices[span], self.matrix.data[span], strict=True), lower, upper)
        return program

    def values(self, point: Floats) -> ComponentMap:
        """A point in the model's variables, without the last digits, which scaling has disturbed."""
        values = [float(f"{value:.13g}") for value in (point * self.units).tolist()]
        return ComponentMap((v, nearest_allowed(v, values[self._column[v]])) for v in self.problem.variables)
