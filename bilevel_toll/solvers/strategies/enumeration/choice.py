"""The leader's best choice once the links are known: of its other variables, and among optimal replies and duals.

A continuous follower's optimal replies are the points that leave no slack where an optimal dual has a price. Its
optimal duals are those with no price where an optimal reply has slack. So the choice is one linear program.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import new_variable, set_size
from bilevel_toll.core.algebra.forms import Form, Viewpoint
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.checking.programs import ParametricProgram, Program
from bilevel_toll.core.checking.true_replies import optimal_face
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.oracles.arrays import TIE, ArraySolver
from bilevel_toll.solvers.oracles.programs import WarmPrograms
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import MatrixSolution

_ACTIVE = 1e-7  # a scaled distance from a limit at which it is met


class Optimum(NamedTuple):
    """A follower's scaled program at some decision, and an optimal point with its duals."""

    program: Program
    point: Floats
    duals: Floats


class _Places(NamedTuple):
    """Where one follower is in the joint program. Its rows end with one for its cost, if it has integers."""

    variables: slice
    rows: slice
    multipliers: slice
    stationarity: slice


def leaders_forms(problem: Problem, links: list[Any], rows: list[Row]) -> tuple[Form, dict[Row, Form]]:
    """The leader's cost and these rows as functions of all but the links."""
    is_link = set(map(id, links))
    view = Viewpoint([variable for variable in problem.leader.columns.variables if id(variable) not in is_link], links)
    return view.form(problem.leader.cost), {replace(row): view.form(row.body) for row in rows}


class LeadersChoice:
    """Its columns are the problem's variables but the links, and then multipliers for the rows that have no dual."""

    def __init__(self, problem: Problem, links: list[Any], rows: list[Row]) -> None:
        self._followers, is_link = problem.followers, set(map(id, links))
        self.variables = [variable for variable in problem.leader.columns.variables if id(variable) not in is_link]
        self._columns = list(self.variables)
        self._position = {id(variable): j for j, variable in enumerate(self.variables)}
        self.cost, self._forms = leaders_forms(problem, links, rows)
        for row, form in self._forms.items():
            row.scale = form.scale if form.linear else row.scale
        self._places = [self._add(follower) for follower in problem.followers]
        self.cost = replace(self.cost, sizes=Viewpoint(self._columns, []).sizes)
        self.parametric = ParametricProgram(self._columns, links, self.cost, self._forms)
        self._solver, self._has_rows = WarmPrograms({}), bool(rows)
        self._pessimists = {follower: ArraySolver(follower) for follower in problem.followers if follower.pessimistic}

    def solve(self, decision: Floats, optima: list[Optimum], inputs: list[Floats], run: Run) -> MatrixSolution:
        """`optima` are the followers' at their `inputs`. The objective leaves out the constant of `cost`."""
        if (program := self.parametric.at(decision)) is None:
            return MatrixSolution("infeasible")
        box, limits = program.box.copy(), program.limits.copy()
        for follower, places, optimum, given in zip(self._followers, self._places, optima, inputs, strict=True):
            if follower.pessimistic:
                slope = program.cost[places.variables]
                if (worst := self._pessimists[follower].reply(given, slope, None, run)) is None:
                    return MatrixSolution("unknown")
                box[places.variables] = worst.point[:, None]
            elif follower.has_integers:
                cost, point = optimum.program.cost, optimum.point
                limits[places.rows.stop - 1, 1] = cost @ point + TIE * (abs(cost) @ abs(point))
            else:
                face = optimal_face(*optimum, TIE)
                box[places.variables] = _holding(face.box, optimum.point)
                limits[places.rows] = _holding(face.limits, face.matrix @ optimum.point)
            if follower.duals:
                self._keep_duals_optimal(places, optimum, box, limits)
        found = self._solver.solve(replace(program, box=box, limits=limits), run)
        if found.status != "optimal":
            return MatrixSolution("unknown") if found.status == "infeasible" and not self._has_rows else found
        return replace(found, objective=float(program.cost @ found.values) * self.cost.scale)

    def reply_of(self, position: int, point: Floats) -> Floats:
        return point[self._places[position].variables]

    def values(self, point: Floats) -> ComponentMap:
        return ComponentMap(zip(self.variables, (point * self.parametric.sizes).tolist(), strict=False))

    def _add(self, follower: FollowerProblem) -> _Places:
        first_column, first_row = self._position[id(follower.variables[0])], len(self._forms)

        def shifted(form: Form) -> Form:
            return replace(form, linear={first_column + j: entry for j, entry in form.linear.items()})

        for row, form in follower.forms.items():
            self._add_row(row.lower, shifted(form), row.upper, row.scale)
        if follower.has_integers:
            self._add_row(
                -math.inf, shifted(replace(follower.cost_form, constant=0)), math.inf, follower.cost_form.scale
            )
        rows = slice(first_row, len(self._forms))
        multipliers = self._add_stationarity(follower) if follower.duals else slice(0)
        variables = slice(first_column, first_column + len(follower.variables))
        return _Places(variables, rows, multipliers, slice(rows.stop, len(self._forms) - len(follower.duals)))

    def _add_stationarity(self, follower: FollowerProblem) -> slice:
        """Σ aᵢⱼ·πᵢ − cⱼ = 0 for each variable, where πᵢ is the rate at which the cost rises with row i's limit.

        Each dual in use then gets a row that ties it to its π.
        """
        first, scale = len(self._columns), follower.cost_form.scale
        entries: list[dict[int, Any]] = [{} for _ in follower.variables]
        for row, form in follower.forms.items():
            for j, entry in form.linear.items():
                entries[j][len(self._columns)] = entry
            self._columns.append(new_variable(row.source.local_name, -math.inf, math.inf))
            set_size(self._columns[-1], scale / row.scale)
        for j, size in enumerate(follower.view.sizes):
            self._add_row(0.0, Form(-follower.cost_form.linear.get(j, 0), entries[j], {}, None), 0.0, scale / size)
        for column, row in enumerate(follower.rows, first):
            if (dual := follower.duals.get(row.source)) is not None:
                sign = -1.0 if row.lower == -math.inf else 1.0
                tie = Form(0, {self._position[id(dual)]: 1.0, column: -sign}, {}, None)
                self._add_row(0.0, tie, 0.0, scale / row.scale)
        return slice(first, len(self._columns))

    def _add_row(self, lower: float, form: Form, upper: float, scale: float) -> None:
        row = Row(None, lower, None, upper)
        row.scale, self._forms[row] = scale, form

    @staticmethod
    def _keep_duals_optimal(places: _Places, optimum: Optimum, box: Floats, limits: Floats) -> None:
        """A row has a price only at a limit, and a variable has a reduced cost only at a bound."""
        program, point, outwards = optimum.program, optimum.point, np.array([-math.inf, math.inf])
        rows_met, bounds_met = _are_met(program.matrix @ point, program.limits), _are_met(point, program.box)
        box[places.multipliers] = np.where(rows_met[:, ::-1], outwards, 0.0)
        limits[places.stationarity] = np.where(bounds_met, outwards, limits[places.stationarity])


def _holding(ends: Floats, values: Floats) -> Floats:
    """Ranges that take in a solver's rounding errors, so that its optimum lies on its own face."""
    return np.column_stack([np.minimum(ends[:, 0], values), np.maximum(ends[:, 1], values)])


def _are_met(values: Floats, ends: Floats) -> Any:
    return abs(values[:, None] - ends) <= _ACTIVE * np.maximum(abs(values), 1.0)[:, None]
