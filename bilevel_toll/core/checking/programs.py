"""A linear or quadratic follower as arrays, which can be filled in for any decision without walking an expression."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn
from scipy import sparse

from bilevel_toll.core.algebra.expressions import bounds, evaluate, holding, is_number, ordinary_size, variables_in
from bilevel_toll.core.algebra.forms import Form
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.scaling.factors import Floats

_ROUNDING = 1e-13


@dataclass(frozen=True)
class Program:
    """Minimise `cost`·y + ½·y·`hessian`·y, with y in `box` and `matrix`·y in `limits`. No number has a unit."""

    cost: Floats
    matrix: sparse.csr_array
    limits: Floats
    box: Floats
    integer: NDArray[np.bool_]
    hessian: sparse.csr_array | None = None

    def gradient(self, point: Floats) -> Floats:
        return self.cost if self.hessian is None else self.cost + self.hessian @ point

    def equals(self, other: "Program") -> bool:
        """Whether a program of the same shape has the same numbers, but for rounding in the limits."""
        hessians = (getattr(program.hessian, "data", ()) for program in (self, other))
        pairs = (self.cost, other.cost), (self.box, other.box), (self.matrix.data, other.matrix.data), hessians
        return all(np.array_equal(*pair) for pair in pairs) and np.allclose(self.limits, other.limits, 0.0, _ROUNDING)

    def excess(self, point: Floats) -> Floats:
        """By how much a point breaks each row."""
        activity = self.matrix @ point
        return abs(activity - np.clip(activity, *self.limits.T))

    def reduced_costs(self, point: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """Each column's reduced cost, and the total size of the terms that make it up."""
        matrix, rows = self.matrix, np.repeat(duals, np.diff(self.matrix.indptr))
        priced, gross = (
            np.bincount(matrix.indices, t, point.size) for t in (matrix.data * rows, abs(matrix.data * rows))
        )
        curved = 0.0 if self.hessian is None else abs(self.hessian) @ abs(point)
        return self.gradient(point) - priced, abs(self.cost) + curved + gross


class Slopes(NamedTuple):
    """The number at position `item[k]` changes by `slope[k]` for each unit of the parameter at `parameter[k]`."""

    item: NDArray[np.intp]
    parameter: NDArray[np.intp]
    slope: Floats


class Dependence(NamedTuple):
    """How a scaled program's rows and cost depend on its parameters, as terms slope · parameter · column.

    The cost counts as one more row, after the others. A term in a row's constant has one more column, which is 1. The
    parameters at the positions `curved` also act in other ways.
    """

    row: NDArray[np.intp]
    column: NDArray[np.intp]
    parameter: NDArray[np.intp]
    slope: Floats
    curved: list[int]


class Coefficients:
    """Numbers and expressions in some `parameters`. Those that are affine are evaluated all at once."""

    def __init__(self, items: list[Any], parameters: list[Any]) -> None:
        position = {id(variable): index for index, variable in enumerate(parameters)}
        foldable = any(variable.fixed for variable in parameters)  # a fixed one would be read as a number for good
        self._base, self._others, entries = np.zeros(len(items)), {}, []
        for index, item in enumerate(items):
            if is_number(item):
                self._base[index] = item
            elif foldable or not (form := generate_standard_repn(item, quadratic=False)).is_linear():
                self._others[index] = item
            else:
                self._base[index] = form.constant
                entries += [
                    (index, position[id(v)], a) for v, a in zip(form.linear_vars, form.linear_coefs, strict=True)
                ]
        table = np.array(entries, dtype=float).reshape(-1, 3)
        self._item, self._parameter, self._slope = table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2]
        self._sizes = np.array([ordinary_size(variable) for variable in parameters])
        self._parameters = parameters
        self.vary = bool(entries or self._others)

    @property
    def slopes(self) -> "Slopes":
        """Those of the affine items."""
        return Slopes(self._item, self._parameter, self._slope)

    @property
    def curved(self) -> list[int]:
        """The positions of the parameters that the other items hold."""
        held = set(map(id, variables_in(self._others.values())))
        return [k for k, variable in enumerate(self._parameters) if id(variable) in held]

    def at(self, decision: Floats) -> Floats:
        """Their values, given those of the parameters. What is left of terms that cancel counts as 0."""
        if not self.vary:
            return self._base
        count, reach = self._base.size, np.maximum(abs(decision), self._sizes)
        values = self._base + np.bincount(self._item, self._slope * decision[self._parameter], count)
        gross = np.bincount(self._item, abs(self._slope) * reach[self._parameter], count)
        values[abs(values) <= _ROUNDING * gross] = 0.0
        if self._others:
            with holding(ComponentMap(zip(self._parameters, decision.tolist(), strict=True))):
                values[list(self._others)] = [evaluate(item) for item in self._others.values()]
        return values


class ParametricProgram:
    """A follower's `Program` as a function of the variables that it does not choose. Bounds are read once."""

    def __init__(self, variables: list[Any], parameters: list[Any], cost: Form, forms: dict[Row, Form]) -> None:
        self._variables, self._parameters = variables, parameters
        self.sizes, self.rows = np.array(cost.sizes or [1.0] * len(variables)), list(forms)
        self._scales = np.array([row.scale for row in forms])
        self._ends = np.array([(row.lower, row.upper) for row in forms]).reshape(-1, 2)
        self._constants = Coefficients([form.constant for form in forms.values()], parameters)
        self._cost = Coefficients([cost.linear.get(j, 0.0) for j in range(len(variables))], parameters)
        self._curvature = Coefficients(list(cost.quadratic.values()), parameters)
        self._products, self._scale = np.array(list(cost.quadratic), dtype=np.intp).reshape(-1, 2).T, cost.scale
        entries = [(i, j, form.linear[j]) for i, form in enumerate(forms.values()) for j in sorted(form.linear)]
        self._entries = Coefficients([entry for _, _, entry in entries], parameters)
        self._places = np.array([(i, j) for i, j, _ in entries], dtype=np.intp).reshape(-1, 2).T
        self._row_starts = np.cumsum([0, *(len(form.linear) for form in forms.values())])
        self._matrix: Any = None
        self._integer = np.array([variable.is_integer() for variable in variables], dtype=bool)
        self.box = np.array([bounds(variable) for variable in variables]).reshape(-1, 2) / self.sizes[:, None]
        self.box[self._integer] = np.floor(self.box[self._integer] * [-1, 1] + 1e-9) * [-1, 1]
        self._latest: tuple[bytes | None, Program | None] = None, None
        self.moving_rows = np.array([not form.is_numeric for form in forms.values()], dtype=bool)
        self.has_fixed_prices = not (self._cost.vary or self._curvature.vary or self._entries.vary)

    def point(self) -> Floats:
        """The follower's present values, scaled."""
        return np.array([variable.value for variable in self._variables], dtype=float) / self.sizes

    def now(self) -> Program | None:
        """The program at the parameters' present values, or None if some coefficient has no value there."""
        return self.at(np.array([variable.value for variable in self._parameters], dtype=float))

    def at(self, decision: Floats) -> Program | None:
        """The same for these values of the parameters."""
        if self._latest[0] != decision.tobytes():
            self._latest = decision.tobytes(), self._at(decision)
        return self._latest[1]

    def unscaled_duals(self, duals: Floats) -> Floats:
        return duals * self._scale / self._scales

    def dependence(self) -> Dependence:
        parts = self._constants, self._entries, self._cost
        constants, entries, costs = (part.slopes for part in parts)
        rows = np.concatenate([constants.item, self._places[0, entries.item], np.full(costs.item.size, len(self.rows))])
        columns = np.concatenate(
            [np.full(constants.item.size, self.sizes.size), self._places[1, entries.item], costs.item]
        )
        parameters = np.concatenate([constants.parameter, entries.parameter, costs.parameter])
        slopes = np.concatenate([constants.slope, entries.slope, costs.slope])
        slopes *= np.append(self.sizes, 1.0)[columns] / np.append(self._scales, self._scale)[rows]
        curved = [*(k for part in (*parts, self._curvature) for k in part.curved), *self._curvature.slopes.parameter]
        return Dependence(rows, columns, parameters, slopes, curved)

    def _at(self, decision: Floats) -> Program | None:
        sizes = self.sizes
        parts = (self._constants, self._cost, self._curvature, self._entries)
        constants, cost, curvature, entries = values = [part.at(decision) for part in parts]
        if not all(np.isfinite(part).all() for part in values):
            return None
        i, j = self._places
        if self._matrix is None or self._entries.vary:
            scaled = entries * sizes[j] / self._scales[i]
            if self._matrix is None or not np.array_equal(scaled, self._matrix.data):
                self._matrix = sparse.csr_array((scaled, j, self._row_starts), shape=(len(self.rows), sizes.size))
        hessian = None
        if curvature.any():
            i, j = self._products
            half = sparse.csr_array((curvature * sizes[i] * sizes[j] / self._scale, (i, j)), shape=(sizes.size,) * 2)
            hessian = half + half.T
        limits = (self._ends - constants[:, None]) / self._scales[:, None]
        return Program(cost * sizes / self._scale, self._matrix, limits, self.box, self._integer, hessian)
