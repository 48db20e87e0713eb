"""A linear Pyomo model kept in HiGHS between solves."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn
from scipy import sparse

from bilevel_toll.core.algebra.expressions import bounds, ordinary_size, sense_of, sole_objective
from bilevel_toll.errors import ModelError
from bilevel_toll.solvers.backends.highs_matrix import LinearProgram
from bilevel_toll.solvers.backends.solution import Solution
from bilevel_toll.solvers.run import Run


class LinearModel:
    """A master problem. Each solve picks up new and deactivated rows, and the present objective and variable bounds.

    A row is read once: a parameter or variable that was fixed at that time stays a number in it. To vary one between
    solves, leave it a variable until after the first solve, or change its bounds.
    """

    def __init__(self, model: pyo.Block, tuning: dict[str, Any] | None = None) -> None:
        self.model = model
        self._program = LinearProgram(tuning=tuning)
        self._variables: list[Any] = []
        self._column: dict[int, int] = {}
        self._row: dict[Any, int] = {}

    def solve(
        self,
        run: Run,
        *,
        gap: float | None = None,
        start: ComponentMap | None = None,
        relax: bool = False,
        until: Callable[[float, float], bool] | None = None,
    ) -> Solution:
        """Solve from `start`, which may be partial, or solve the linear relaxation. No value is loaded."""
        if not self._read_rows(run):
            return Solution("unknown")
        self._read_objective()
        columns = np.arange(len(self._variables))
        box = np.array([bounds(variable) for variable in self._variables]).reshape(-1, 2)
        integer = np.array([not relax and variable.is_integer() for variable in self._variables], dtype=bool)
        box[integer] = np.column_stack([np.ceil(box[integer, 0] - 1e-9), np.floor(box[integer, 1] + 1e-9)])
        self._program.set_bounds(columns, box[:, 0], box[:, 1])
        self._program.set_integer(columns[integer])
        self._program.set_integer(columns[~integer], False)
        point = None if start is None else [start.get(variable, math.nan) for variable in self._variables]
        found = self._program.solve(run, gap=gap, start=point, until=until)
        if not found.found:
            return Solution(found.status, bound=found.bound)
        duals = {row: float(found.duals[index]) for row, index in self._row.items()} if found.duals.size else {}
        pool = [self._named(values) for values in found.pool]
        return Solution(found.status, found.objective, found.bound, self._named(found.values), duals, pool)

    def _named(self, values: NDArray[np.float64]) -> ComponentMap:
        return ComponentMap(zip(self._variables, values.tolist(), strict=True))

    def _terms(self, component: Any, expression: Any) -> tuple[list[int], list[float], float]:
        form = generate_standard_repn(expression, quadratic=False)
        if not form.is_linear():
            raise ModelError(f"'{component.name}' is not linear")
        for variable in form.linear_vars:
            if id(variable) not in self._column:
                self._column[id(variable)] = len(self._variables)
                self._variables.append(variable)
        return [self._column[id(variable)] for variable in form.linear_vars], form.linear_coefs, form.constant

    def _add_new_columns(self) -> None:
        sizes = [ordinary_size(variable, math.nan) for variable in self._variables[self._program.shape[1] :]]
        self._program.add_columns(np.zeros(len(sizes)), size=sizes)

    def _read_rows(self, run: Run) -> bool:
        """Pass the rows on, unless the run stops first."""
        active = dict.fromkeys(self.model.component_data_objects(pyo.Constraint, active=True))
        dropped = [self._row.pop(row) for row in list(self._row) if row not in active]
        self._program.set_row_bounds(dropped, -math.inf, math.inf)
        new = [row for row in active if row not in self._row]
        starts, columns, entries, lowers, uppers = [0], [], [], [], []
        for row in new:
            if run.stopped:
                return False
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            indices, coefficients, constant = self._terms(row, body)
            columns.extend(indices)
            entries.extend(coefficients)
            starts.append(len(columns))
            lowers.append(-math.inf if lower is None else lower - constant)
            uppers.append(math.inf if upper is None else upper - constant)
        self._add_new_columns()
        if new:
            matrix = sparse.csr_array((entries, columns, starts), shape=(len(new), len(self._variables)), dtype=float)
            self._row.update(zip(new, self._program.add_rows(matrix, lowers, uppers).tolist(), strict=True))
        return not run.stopped

    def _read_objective(self) -> None:
        objective = sole_objective(self.model)
        indices, coefficients, constant = (
            self._terms(objective, objective.expr) if objective is not None else ([], [], 0.0)
        )
        self._add_new_columns()
        cost = np.zeros(len(self._variables))
        cost[indices] = coefficients
        self._program.set_costs(np.arange(cost.size), cost)
        self._program.set_sense(sense_of(objective), float(constant))
