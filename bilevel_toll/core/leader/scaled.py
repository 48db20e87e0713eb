"""The form of a leader over one block, in the units that the column methods work in."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import sparse

from bilevel_toll.core.algebra.expressions import sense_of
from bilevel_toll.core.algebra.lattice import lattice_step
from bilevel_toll.core.algebra.linear import activities
from bilevel_toll.core.problem import Problem
from bilevel_toll.network.graph import Floats

SLACK = 1e-7  # by which a scaled row may be broken
_TYPICAL_COST = 64.0  # of a scaled objective, which keeps its smaller terms clear of the solver's tolerances


@dataclass(frozen=True, eq=False)
class ScaledLeader:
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
    def of(cls, problem: Problem, sizes: Floats | float = 1.0) -> Self:
        """The leader of a problem with one block. The outputs are divided by `sizes`."""
        form, view = problem.leader, problem.leader.by_column
        outputs, (linear_rows, arrays, curved_rows) = len(form.outputs), view.linear
        order = np.roll(np.arange(view.lower.size), outputs)  # the form has the outputs last
        size = np.append(np.broadcast_to(sizes, outputs), form.sizes)

        parts = [*(form.parts(row.body) for row in curved_rows), form.cost_parts]
        matrix = sparse.vstack([arrays.matrix, *(sparse.csr_array(part.linear[None]) for part in parts)], format="csr")
        matrix = (matrix[:, order] @ sparse.diags_array(size)).tocsr()
        scales = np.array([_typical(entries) for entries in np.split(matrix.data, matrix.indptr[1:-1])])
        scales[-1] /= _TYPICAL_COST
        matrix = (sparse.diags_array(1 / scales) @ matrix).tocsr()
        constants = np.array([part.constant for part in parts[:-1]])
        floor = np.append(arrays.floor, [row.lower for row in curved_rows] - constants)
        ceiling = np.append(arrays.ceiling, [row.upper for row in curved_rows] - constants)
        places = [*range(len(linear_rows), floor.size), -1]
        return cls(
            problem=problem,
            variables=[*form.outputs, *form.variables],
            outputs=outputs,
            size=size,
            lower=view.lower[order] / size,
            upper=view.upper[order] / size,
            integer=view.integer[order],
            sources=[row.source for row in (*linear_rows, *curved_rows)],
            matrix=matrix[:-1],
            row_lower=floor / scales[:-1],
            row_upper=ceiling / scales[:-1],
            cost=matrix[[-1]].toarray().ravel(),
            scale=float(scales[-1]),
            offset=form.cost_parts.constant,
            curved={i: sum(part.rest) / float(scales[i]) for i, part in zip(places, parts, strict=True) if part.rest},
        )

    def for_columns(self, most: Floats | float) -> Self:
        """The linear leader without the rows that cannot bind, and with a row for each bound on an output that can.

        A master sets no output itself, so it can hold a bound on one only as a row.
        """
        least, greatest = activities(self.matrix, self.lower, self.upper)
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
        least, greatest = activities(self.by_own.tocsr(), self.lower[self.outputs :], self.upper[self.outputs :])
        return self.row_lower - greatest, self.row_upper - least

    @cached_property
    def step(self) -> float:
        """A number of which every cost is a whole multiple, or 0 if none is known."""
        used = self.cost != 0
        return lattice_step(self.cost[used].tolist(), accuracy=1e-12) if self.integer[used].all() else 0.0

    def named(self, outputs: Floats, own: Floats) -> ComponentMap:
        """Values for the variables that are not fixed, from the outputs in the model's units and the rest of x."""
        values = zip(self.variables, np.append(outputs, own * self.size[self.outputs :]).tolist(), strict=True)
        return ComponentMap((variable, value) for variable, value in values if not variable.fixed)

    def _implied(self, lower: Floats) -> Floats:
        """The most that each output can be by the rows alone, if no variable is below `lower`."""
        lower = np.append(np.maximum(lower[: self.outputs], 0.0), self.lower[self.outputs :])
        upper = np.append(np.full(self.outputs, math.inf), self.upper[self.outputs :])
        (least, greatest), entries = activities(self.matrix, lower, upper), self.by_output.tocoo()
        spare = np.where(
            entries.data > 0, (self.row_upper - least)[entries.row], (self.row_lower - greatest)[entries.row]
        )
        most = np.full(self.outputs, math.inf)
        np.minimum.at(most, entries.col, lower[entries.col] + spare / entries.data)
        return most


def _typical(coefficients: Floats) -> float:
    """A power of two among the coefficients' sizes, so that dividing by it rounds nothing."""
    sizes = np.log2(abs(coefficients[coefficients != 0]))
    return 2.0 ** round(max(sizes.mean(), sizes.max() - 20)) if sizes.size else 1.0
