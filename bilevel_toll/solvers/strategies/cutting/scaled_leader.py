"""A linear leader over one block, in the columns and units of the block's master."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyomo.common.collections import ComponentMap
from scipy import sparse

from bilevel_toll.core.algebra.expressions import nearest_allowed
from bilevel_toll.core.algebra.linear import activities, implied_bounds
from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.core.problem import Problem
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.cutting.program import Program

_SLACK_SIDE = 1e-11  # of a scaled row: a side that the bounds meet this nearly is dropped


class LinearLeader:
    """Minimise `cost @ z + offset` within `lower`, `upper` and the rows. That is the objective divided by `scale`.

    z holds the block's `inputs`, its `outputs`, and then the leader's other variables, each divided by its unit. An
    input that is not a continuous variable of its own has a row that defines it. The bounds are those that all the rows
    imply, and a row that they make slack is dropped. `may_rise` and `may_fall` mark the columns that can move that way,
    within their bounds, at no loss to the leader.
    """

    def __init__(self, problem: Problem, input_units: Floats, output_units: Floats) -> None:
        form, (inputs,) = problem.leader, problem.inputs
        self.problem, view = problem, form.by_column
        self.inputs, self.outputs = np.arange(len(inputs)), len(inputs) + np.arange(len(form.outputs))

        self._place = _places(form, inputs)
        others = self._place[: len(form.variables)] >= self.inputs.size + self.outputs.size
        self.units = np.concatenate([input_units, output_units, form.sizes[others]])
        self.integer = self._spread(view.integer & np.pad(others, (0, self.outputs.size)), 0) > 0
        self.lower = self._spread(view.lower, -math.inf) / self.units
        self.upper = self._spread(view.upper, math.inf) / self.units

        cost = self._spread(form.cost_parts.linear, 0.0) * self.units
        leading = cost[self.outputs] if cost[self.outputs].any() else cost
        self.scale = float(abs(leading[leading != 0]).mean()) if cost.any() else 1.0
        self.cost, self.offset = cost / self.scale, form.cost_parts.constant / self.scale

        self.matrix = sparse.csr_array((0, cost.size))
        self.row_lower = self.row_upper = np.zeros(0)
        self.may_rise, self.may_fall = self.cost <= 0, self.cost >= 0
        defined = np.setdiff1d(self.inputs, self._place)
        if view.linear.rows or defined.size:
            self._keep_binding(*self._scaled_rows(defined))

    def _spread(self, by_column: ArrayLike, missing: float) -> Floats:
        """A figure for each of the form's columns, in the order of z. The defined inputs get `missing`."""
        spread = np.full(self.units.size, missing, dtype=float)
        spread[self._place] = by_column
        return spread

    def _scaled_rows(self, defined: NDArray[np.intp]) -> tuple[sparse.csr_array, Floats]:
        """The form's rows and then the definitions, each with a largest coefficient of 1, and their two limits."""
        form, (inputs,) = self.problem.leader, self.problem.inputs
        rows = form.by_column.linear.arrays
        formulas, constants = form.columns.terms([inputs[j] for j in defined])
        entries = sparse.vstack([rows.matrix, formulas], format="coo")
        row = np.append(entries.row, rows.floor.size + np.arange(defined.size))
        column = np.append(self._place[entries.col], defined)
        coefficient = np.append(entries.data, -np.ones(defined.size)) * self.units[column]
        largest = np.zeros(entries.shape[0])
        np.maximum.at(largest, row, abs(coefficient))
        largest[largest == 0] = 1.0
        matrix = sparse.csr_array((coefficient / largest[row], (row, column)), shape=(largest.size, self.units.size))
        return matrix, np.array([np.append(rows.floor, -constants), np.append(rows.ceiling, -constants)]) / largest

    def _keep_binding(self, matrix: sparse.csr_array, limits: Floats) -> None:
        """Narrow the bounds by these rows, and keep the sides that can still bind."""
        self.lower, self.upper = implied_bounds(matrix, limits, self.lower, self.upper, self.integer)
        least, most = activities(matrix, self.lower, self.upper)
        floor = np.where(least >= limits[0] - _SLACK_SIDE, -math.inf, limits[0])
        ceiling = np.where(most <= limits[1] + _SLACK_SIDE, math.inf, limits[1])
        binding = np.flatnonzero(np.isfinite(floor) | np.isfinite(ceiling))
        self.matrix, self.row_lower, self.row_upper = matrix[binding], floor[binding], ceiling[binding]
        capped, floored = np.isfinite(self.row_upper), np.isfinite(self.row_lower)
        adds, takes = (self.matrix > 0).T.astype(int), (self.matrix < 0).T.astype(int)
        self.may_rise &= adds @ capped + takes @ floored == 0
        self.may_fall &= adds @ floored + takes @ capped == 0

    @property
    def least_cost(self) -> float:
        """The least that the bounds alone allow."""
        priced = self.cost != 0
        return float(self.cost[priced] @ np.where(self.cost > 0, self.lower, self.upper)[priced]) + self.offset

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
        values = [float(f"{value:.13g}") for value in (point * self.units)[self._place].tolist()]
        columns = self.problem.leader.columns
        return ComponentMap((v, nearest_allowed(v, values[columns[v]])) for v in self.problem.variables)


def _places(form: LeaderForm, inputs: list[Any]) -> NDArray[np.intp]:
    """Where each of the form's columns stands in z. A continuous variable that is an input takes that input's place."""
    count, place = len(form.variables), np.full(len(form.columns.variables), -1, dtype=np.intp)
    for j, item in enumerate(inputs):
        if item in form.columns and form.columns[item] < count and not item.is_integer():
            place[form.columns[item]] = j
    place[count:] = len(inputs) + np.arange(len(form.outputs))
    others = np.flatnonzero(place < 0)
    place[others] = len(inputs) + len(form.outputs) + np.arange(others.size)
    return place
