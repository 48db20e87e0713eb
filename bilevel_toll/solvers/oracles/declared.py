"""A declared follower as a response: compiled once, and kept warm from one decision to the next."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.apexes import RADII, rounded
from bilevel_toll.core.algebra.expressions import bounds, holding, nearest_allowed, ordinary_size, set_size, substitute
from bilevel_toll.core.checking.replies import best_reply
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.oracles.adjoint import Adjoint
from bilevel_toll.solvers.oracles.arrays import ArrayReply, ArraySolver
from bilevel_toll.solvers.oracles.plain import Unadvised
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import SHARP_IPOPT, SmoothModel, exact_solver


class DeclaredResponse(Unadvised):
    """Its inputs are the follower's `parameters`. Its outputs are its variables, and then the duals that are in use.

    `preference` is the slope of the leader's cost in those variables. The follower's stance breaks ties along it.
    """

    def __init__(self, problem: Problem, follower: FollowerProblem) -> None:
        super().__init__(problem, follower.parameters)
        self._follower, self.preference = follower, np.zeros(len(follower.variables))
        if "oracle" not in follower.memory:
            follower.memory["oracle"] = _Compiled(problem, follower)
        self._compiled: _Compiled = follower.memory["oracle"]
        self._last: ArrayReply | None = None
        self._inputs = self._point = self._multipliers = np.zeros(0)

    def respond(self, inputs: Floats, gap: float, run: Run) -> Floats | None:
        point, multipliers = self._from_arrays(inputs, run) if self._compiled.has_arrays else (None, None)
        if point is None and not self._follower.is_linear:
            point = self._from_model(inputs, run)
        if point is None:
            return None
        self._inputs, self._point = inputs, point
        self._multipliers = np.zeros(0) if multipliers is None else multipliers
        if not self._follower.duals:
            return point
        rows, signs = self._compiled.dual_rows
        return np.append(point, signs * self._present_multipliers()[rows])

    def pull_back(self, slope: Floats) -> Floats:
        if self._compiled.is_stepwise:
            return np.zeros(self._inputs.size)
        (rows, signs), count = self._compiled.dual_rows, self._point.size
        by_multiplier = np.bincount(rows, signs * slope[count:], len(self._follower.rows)).astype(float)
        multipliers = self._present_multipliers()
        return self._compiled.adjoint.pull_back(self._inputs, self._point, multipliers, slope[:count], by_multiplier)

    def _present_multipliers(self) -> Floats:
        """For each row, the rate at which the least cost rises with its limit."""
        if self._multipliers.size != len(self._follower.rows):
            self._multipliers = self._compiled.adjoint.multipliers(self._inputs, self._point)
        return self._multipliers

    def _from_arrays(self, inputs: Floats, run: Run) -> tuple[Floats | None, Floats | None]:
        parametric = self._follower.parametric
        found = self._compiled.arrays.reply(inputs, self.preference * parametric.sizes, self._last, run)
        if found is None:
            return None, None
        self._last = found
        return found.point * parametric.sizes, parametric.unscaled_duals(found.duals) if found.duals.size else None

    def _from_model(self, inputs: Floats, run: Run) -> Floats | None:
        follower, compiled = self._follower, self._compiled
        if (
            compiled.is_convex
            and (follower.apexes or not follower.roaming)
            and (point := compiled.descend(inputs, self._point, run)) is not None
        ):
            return point
        starts = ((variable, nearest_allowed(variable, 0.0)) for variable in follower.variables)
        with holding(ComponentMap([*starts, *self.given(inputs).items()])):
            reply = best_reply(follower, exact_solver(run), convex=compiled.is_convex)
        return np.array([reply.values[v] for v in follower.variables]) if reply.status == "optimal" else None


class _Compiled:
    """What all responses of one follower share. Each part is made when it is first needed."""

    def __init__(self, problem: Problem, follower: FollowerProblem) -> None:
        self._follower = follower
        is_continuous = not follower.has_integers
        self.is_convex = follower not in problem.nonconvex and is_continuous
        self.has_arrays = follower.is_linear or (follower.is_quadratic and self.is_convex)

    @cached_property
    def is_stepwise(self) -> bool:
        """Whether its outputs are constant between jumps."""
        follower = self._follower
        has_only_prices = follower.is_linear and all(form.is_numeric for form in follower.forms.values())
        return all(variable.is_integer() for variable in follower.variables) or (has_only_prices and not follower.duals)

    @cached_property
    def dual_rows(self) -> tuple[Any, Floats]:
        """For each dual in use, the position of its row, and the sign that turns the row's multiplier into it."""
        rows, position = self._follower.rows, {row.source: i for i, row in enumerate(self._follower.rows)}
        positions = np.array([position[source] for source in self._follower.duals], dtype=np.intp)
        return positions, np.array([-1.0 if rows[i].lower == -math.inf else 1.0 for i in positions])

    @cached_property
    def arrays(self) -> ArraySolver:
        return ArraySolver(self._follower)

    @cached_property
    def adjoint(self) -> Adjoint:
        return Adjoint(self._follower)

    def descend(self, inputs: Floats, start: Floats, run: Run) -> Floats | None:
        """A convex follower's reply from Ipopt, or None if that does not converge."""
        model, solver = self._smooth
        model.given.store_values(dict(enumerate(inputs.tolist())))
        own = list(model.own.values())
        values, run = ComponentMap(zip(own, start.tolist(), strict=False)), run.part(ipopt={}, nlp_solver=None)
        for radius in RADII if self._follower.apexes else (0.0,):
            model.radius = radius
            values = (found := solver.solve(run, values)).values
        if not (found.found and solver.converged):
            return None
        return np.array([found.values.get(variable, nearest_allowed(variable, 0.0)) for variable in own])

    @cached_property
    def _smooth(self) -> tuple[Any, SmoothModel]:
        follower, model = self._follower, pyo.ConcreteModel()
        model.own = pyo.Var(range(len(follower.variables)), bounds=lambda _, j: bounds(follower.variables[j]))
        sizes = {j: ordinary_size(variable) for j, variable in enumerate(follower.parameters)}
        model.given = pyo.Param(list(sizes), initialize=sizes, mutable=True, domain=pyo.Reals)
        originals, copies = (*follower.variables, *follower.parameters), (*model.own.values(), *model.given.values())
        local = dict(zip(map(id, originals), copies, strict=True))
        for variable, size in follower.sized_variables:
            set_size(local[id(variable)], size)
        rows = [*follower.rows, *follower.domain]
        model.radius = pyo.Param(initialize=0.0, mutable=True)

        def copied(expression: Any) -> Any:
            return substitute(rounded(expression, follower.apexes, model.radius), local)

        model.rows = pyo.Constraint(range(len(rows)), rule=lambda _, i: rows[i].relation(copied(rows[i].body)))
        model.cost = pyo.Objective(expr=copied(follower.varying_cost) / follower.cost_form.scale)
        return model, SmoothModel(model, SHARP_IPOPT)
