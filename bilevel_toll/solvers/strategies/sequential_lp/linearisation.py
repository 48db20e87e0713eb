"""The leader's part of a step: its objective and rows, linearised at an iterate."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from scipy import sparse

from bilevel_toll.core.abilities.steppable import Iterate, SearchSpace
from bilevel_toll.core.algebra.expressions import evaluate, holding, variables_in
from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.core.problem import Problem
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram
from bilevel_toll.solvers.strategies.sequential_lp.settings import SETTINGS

_TUNING = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-7, "presolve": "off"}
_SLACK = 2e-7  # by which a row may be broken, relative to its largest term
_FREE_RADIUS = 1e3  # the radius of a variable that only linear terms use


class Point(NamedTuple):
    """An iterate with values for the leader's `own` variables. The objective's `slopes` follow those of the rows."""

    iterate: Iterate
    own: Floats
    score: float  # the objective, to be maximised
    activity: Floats
    slopes: Any  # by the smooth outputs and the leader's own variables
    broken: float  # the most by which a row fails, beyond its slack


class SmoothLeader:
    """The leader over the smooth outputs and its own variables. A bound on an output is one more row."""

    def __init__(self, problem: Problem, space: SearchSpace) -> None:
        smooth, outputs = space.sizes.size, len(problem.blocks[0].outputs())
        self.leader = leader = ScaledLeader.of(problem, np.append(space.sizes, np.ones(outputs - smooth)))
        self._used = np.r_[:smooth, outputs : leader.cost.size]
        self._variables, self._size = [leader.variables[j] for j in self._used], leader.size[self._used]
        self._lower, self._upper = leader.lower[outputs:], leader.upper[outputs:]
        bounded = np.flatnonzero((leader.lower[:smooth] > 0) | np.isfinite(leader.upper[:smooth]))
        parts = leader.matrix, sparse.eye_array(leader.cost.size, format="csr")[bounded], leader.cost[None]
        self._matrix = sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")[:, self._used]
        self._floor = np.append(leader.row_lower, leader.lower[bounded])
        self._ceiling = np.append(leader.row_upper, leader.upper[bounded])
        curved = {id(variable) for variable in variables_in(leader.curved.values())}
        self._is_curved = np.array([id(variable) in curved for variable in leader.variables[outputs:]], dtype=bool)

        # The objective is scaled to be as steep as the one that the block's penalties were made for.
        rest, self._score_unit, self._objective_scale = space.rest(), 1.0, 1.0
        self.start = np.clip(np.where(self._is_curved, 1.0, 0.0), self._lower, self._upper)
        ordinary = np.maximum(rest.amounts, rest.amounts.mean() / 2)
        steepness = abs(self._gradients(self.at(rest, self.start), ordinary)[[-1]].toarray().ravel())
        self._score_unit = float(abs(space.reference_slope) @ ordinary)
        self._objective_scale = self._score_unit / (
            steepness @ np.append(ordinary, np.ones(self.start.size)) or self._score_unit
        )

    def at(self, iterate: Iterate, own: Floats) -> Point:
        x = np.append(iterate.outputs, own)
        activity, slopes = self._matrix @ x, self._matrix
        if self.leader.curved:
            extra = np.zeros((len(self.leader.curved), x.size))
            rows = np.array(list(self.leader.curved)) % activity.size
            with holding(ComponentMap(zip(self._variables, (x * self._size).tolist(), strict=True))):
                for row, gradient, part in zip(rows, extra, self.leader.curved.values(), strict=True):
                    activity[row] += evaluate(part)
                    gradient[:] = self._gradient_of(part)
            slopes = slopes + sparse.eye_array(activity.size, format="csc")[:, rows] @ sparse.csr_array(extra)
        terms = (abs(slopes) @ sparse.diags_array(np.maximum(abs(x), 1.0))).max(axis=1).toarray().ravel()[:-1]
        over = np.maximum(self._floor - activity[:-1], activity[:-1] - self._ceiling) / np.maximum(terms, 1e-300)
        broken = math.inf if np.isnan(activity).any() else max(float(over.max(initial=0.0)) - _SLACK, 0.0)
        score = -self._objective_scale * activity[-1] / self._score_unit
        return Point(iterate, own, score, activity[:-1], slopes.tocsr(), broken)

    def slope(self, iterate: Iterate) -> Floats:
        """What the leader gains from each amount."""
        gradients = self._gradients(self.at(iterate, self.start), np.ones(iterate.amounts.size))
        return -gradients[[-1]].toarray().ravel()[: iterate.amounts.size]

    def program(self, point: Point, radius: Floats, own_radius: Floats, penalty: float) -> LinearProgram:
        """Its columns are the shifts of the amounts and of the leader's own variables, and then what the rows lack."""
        gradients, program = self._gradients(point, radius), LinearProgram("max", _TUNING)
        own_radius = np.where(self._is_curved, own_radius, _FREE_RADIUS * np.maximum(abs(point.own), 1.0))
        down = np.append(-radius, np.maximum(-own_radius, self._lower - point.own))
        up = np.append(radius, np.minimum(own_radius, self._upper - point.own))
        gain, rows = -self._objective_scale * gradients[[-1]].toarray().ravel(), gradients[:-1]
        program.add_columns(gain, down, up)
        most_change = abs(rows) @ np.maximum(-down, up)
        near = np.flatnonzero(
            (point.activity - most_change < self._floor) | (point.activity + most_change > self._ceiling)
        )
        if near.size:
            steepest, terms = (abs(part[near]).max(axis=1).toarray().ravel() for part in (rows, point.slopes))
            norm, lack = np.maximum(steepest, 1e-4 * terms), sparse.eye_array(near.size)
            norm[terms == 0] = 1.0
            program.add_columns(np.full(2 * near.size, -SETTINGS.row_penalty * penalty * max(abs(gain).max(), 1.0)))
            limits = ((limit - point.activity)[near] / norm for limit in (self._floor, self._ceiling))
            program.add_rows(sparse.hstack([sparse.diags_array(1 / norm) @ rows[near], lack, -lack]), *limits)
        return program

    def moved(self, point: Point, iterate: Iterate, solution: Floats) -> Point:
        """The point that a solution of `program` leads to."""
        shift = solution[iterate.amounts.size :][: point.own.size]
        return self.at(iterate, np.clip(point.own + shift, self._lower, self._upper))

    def settled(self, iterate: Iterate, run: Run) -> Point:
        """The iterate, with good values for the leader's own variables."""
        point, still = self.at(iterate, self.start), np.zeros(iterate.amounts.size)
        for step in range(SETTINGS.settling_steps if self._is_curved.any() else min(point.own.size, 1)):
            radius = 0.6**step * np.maximum(abs(point.own), 1.0) / 2
            if (found := self.program(point, still, radius, 1e3).solve(run.overtime(0.5))).found:
                point = self.moved(point, iterate, found.values)
        return point

    def bound(self, space: SearchSpace, run: Run) -> float | None:
        """The objective's bound by the outputs' limits and the linear rows. It is infinite if those cannot hold."""
        rows = np.array([row for row in range(self._floor.size) if row not in self.leader.curved], dtype=int)
        (lower, upper), program = space.limits(), LinearProgram()
        cost = self._matrix[[-1]].toarray().ravel() * (-1 not in self.leader.curved)
        program.add_columns(cost, np.append(lower, self._lower), np.append(upper, self._upper))
        program.add_rows(self._matrix[rows], self._floor[rows], self._ceiling[rows])
        found = program.solve(run)
        if found.status == "infeasible":
            return self.leader.objective(math.inf)
        return None if found.bound is None or -1 in self.leader.curved else self.leader.objective(found.bound)

    def values(self, point: Point) -> ComponentMap:
        return self.leader.named(point.iterate.values(), point.own)

    def _gradients(self, point: Point, radius: Floats) -> Any:
        """Of the rows and the objective, by the amounts and the leader's own variables."""
        chain = sparse.block_diag([point.iterate.jacobian(radius), sparse.eye_array(point.own.size)], format="csr")
        return (point.slopes @ chain).tocsr()

    def _gradient_of(self, expression: Any) -> Floats:
        """At the variables' present values. Where there is none, it is taken as 0."""
        try:
            derivatives = reverse_ad(expression)
        except (ArithmeticError, ValueError, DifferentiationException):
            return np.zeros(self._size.size)
        found = np.array([derivatives.get(variable, 0.0) for variable in self._variables], dtype=complex)
        return np.nan_to_num(found.real, posinf=0.0, neginf=0.0) * self._size
