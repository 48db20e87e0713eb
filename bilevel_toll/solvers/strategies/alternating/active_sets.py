"""Linear optimality conditions, one active set at a time.

An active set holds one of each multiplier and its slack at zero. All points that are left are true replies, so the
leader may choose among them freely. Where both of a pair are zero, the point lies in a neighbouring set as well.
"""

import math
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import bounds, evaluate, holding, minimised, variables_in
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.errors import ModelError
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.numerics.functions import SmoothFunctions
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram

Flags = NDArray[np.bool_]

_ZERO = 1e-7  # multipliers and slacks are scaled
_GAIN = 1e-7
_LINEARISATIONS = 5
_IDLE_STEPS = 4


class Point(NamedTuple):
    cost: float
    values: Floats
    reduced_costs: Floats


class ActiveSets:
    """`copy` must hold its optimality conditions. Raises `ModelError` if some row is not linear."""

    def __init__(self, copy: WorkingCopy, rng: np.random.Generator) -> None:
        pairs, self._copy, self._rng = copy.take_pairs(), copy, rng
        rows = [Row.of(row, row.expr) for row in copy.model.component_data_objects(pyo.Constraint, active=True)]
        sides = [side for pair in pairs for side in (pair.first, pair.second)]
        self.columns = Columns(variables_in([*copy.problem.variables, *sides, *(row.body for row in rows)]))
        bodies = [self.columns.linear(row.body) for row in rows]
        if None in bodies:
            raise ModelError("the optimality conditions are not linear")
        self._rows = self.columns.rows(
            (row.lower, body, row.upper) for row, body in zip(rows, bodies, strict=True) if body
        )
        variables, self._program = self.columns.variables, LinearProgram()
        self.lower, self.upper = np.array([bounds(variable) for variable in variables]).T
        self.integer = np.array([variable.is_integer() for variable in variables])
        self._all = self._program.add_columns(np.zeros(len(variables)), self.lower, self.upper, integer=self.integer)
        self._program.add_rows(*self._rows)
        self._multiplier, self._slack = np.array([self.columns[side] for side in sides], dtype=int).reshape(-1, 2).T
        slacks = {found.condition: found.slack for each in copy.conditions for found in each.multipliers}
        self._slacks = [slacks[pair.source] for pair in pairs]
        self._cost = SmoothFunctions([minimised(copy.problem.objective)], list(variables))

    def relaxed(self, cost: Floats, lower: Floats, upper: Floats, run: Run) -> Floats | None:
        """A least-cost point with no regard to optimality: every follower has some reply to its decision."""
        self._program.set_bounds(self._all, lower, upper)
        self._program.set_costs(self._all, cost)
        found = self._program.solve(run)
        return found.values if found.found else None

    def named(self, values: Floats) -> ComponentMap:
        """As values for the user's variables."""
        return self._copy.to_original(ComponentMap(zip(self.columns.variables, values.tolist(), strict=True)))

    def around(self, replies: ComponentMap, run: Run) -> Point | None:
        """The best point found by moving from set to set, starting with that of these replies."""
        twins = zip(self._copy.original.variables, self._copy.problem.variables, strict=True)
        start, values = np.zeros(self._all.size), ComponentMap((twin, replies[variable]) for variable, twin in twins)
        start[[self.columns[twin] for twin in values]] = list(values.values())
        with holding(values):
            binding = np.array([evaluate(slack) <= _ZERO for slack in self._slacks], dtype=bool)
        here, idle = self._best_in(binding, start, run), 0
        while here is not None and idle < _IDLE_STEPS and not run.stopped:
            multiplier, slack = here.values[self._multiplier], here.values[self._slack]
            if not (both := np.maximum(multiplier, slack) <= _ZERO).any():
                break
            wanted = here.reduced_costs[self._multiplier] < here.reduced_costs[self._slack]
            choices: list[Flags | bool] = [False, True, wanted, self._rng.random(both.size) < 0.5]
            found = self._best_in(np.where(both, choices[idle], slack < multiplier), here.values, run, here.cost)
            idle = 0 if found is not None and found.cost < here.cost - _GAIN * abs(here.cost) else idle + 1
            here = found or here
        return here

    def _best_in(self, binding: Flags, values: Floats, run: Run, cost: float = math.inf) -> Point | None:
        """Minimise the linearised objective over a set, again and again. With a `cost`, the `values` lie in the set."""
        upper, best = self.upper.copy(), None
        upper[np.where(binding, self._slack, self._multiplier)] = 0.0
        self._program.set_bounds(self._all, self.lower, upper)
        for _ in range(_LINEARISATIONS):
            slope = self._cost.gradient(values, np.ones(1))
            self._program.set_costs(self._all, slope)
            if not (found := self._program.solve(run)).found:
                break
            trial, promise = found.values, float(slope @ (found.values - values))
            reached = float(self._cost.values(trial)[0])
            bend = reached - cost - promise
            if 0 < -promise < 2 * bend and (trial == values)[self.integer].all():
                trial = values - promise / (2 * bend) * (trial - values)
                reached = float(self._cost.values(trial)[0])
            if not reached <= cost + _GAIN * abs(cost):
                break
            best = Point(reached, trial, slope - self._rows.matrix.T @ found.duals if found.duals.size else slope)
            if reached >= cost - _GAIN * abs(reached) or np.array_equal(slope, self._cost.gradient(trial, np.ones(1))):
                break
            values, cost = trial, reached
        return best
