"""The gradient of a declared follower's reply, from its optimality conditions on the active set (Fiacco, 1976).

With free variables y, active rows g(y, p) = b and their multipliers λ, the conditions are

    r(y, λ, p) = (∇f − λᵀ∇g, g − b) = 0.

So a function with the slope s in (y, λ) has the slope −(∂r/∂p)ᵀ·u in the inputs p, where (∂r/∂(y, λ))ᵀ·u = s.
Where the active set is degenerate, u is the least-squares solution.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.sparse.linalg import lsmr

from bilevel_toll.core.algebra.apexes import smoothed
from bilevel_toll.core.algebra.expressions import bounds
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.numerics.functions import SmoothFunctions

_ACTIVE = 1e-7  # a scaled distance from a limit at which it is met
_LARGEST_DENSE = 300


class _Linearised(NamedTuple):
    """The conditions that are `kept` at a state: how to `solve` for u, and their slopes `by_input`."""

    state: Floats
    kept: Any
    solve: Callable[[Floats], Floats]
    by_input: sparse.csr_array


class Adjoint:
    def __init__(self, follower: FollowerProblem) -> None:
        view, rows = follower.view, follower.rows
        self._multiplier = pyo.Var(range(len(rows)))
        self._multiplier.construct()
        stationarity: list[list[Any]] = [[] for _ in follower.variables]
        for j, slope in view.gradient(smoothed(follower.cost_form, follower.apexes)).items():
            stationarity[j].append(slope)
        for i, form in enumerate(follower.forms.values()):
            for j, slope in view.gradient(smoothed(form, follower.apexes)).items():
                stationarity[j].append(-slope * self._multiplier[i])
        unknowns = [*follower.variables, *self._multiplier.values(), *follower.parameters]
        self._conditions = SmoothFunctions([*map(sum, stationarity), *(row.body for row in rows)], unknowns)
        self._sizes, self._scales = np.array(view.sizes), np.array([row.scale for row in rows])
        self._box = np.array([bounds(variable) for variable in follower.variables]).reshape(-1, 2)
        self._continuous = np.array([variable.is_continuous() for variable in follower.variables], dtype=bool)
        self._limits = np.array([(row.lower, row.upper) for row in rows]).reshape(-1, 2)
        self._last: _Linearised | None = None
        cost_scale = follower.cost_form.scale
        self._unknown_sizes = np.append(self._sizes, cost_scale / self._scales)
        self._condition_sizes = np.append(cost_scale / self._sizes, self._scales)

    def multipliers(self, inputs: Floats, point: Floats) -> Floats:
        """Those of the active rows that make the free variables stationary. The others are 0."""
        count, multipliers = point.size, np.zeros(self._scales.size)
        state = np.concatenate([point, multipliers, inputs])
        values, jacobian = self._conditions.values(state), self._conditions.jacobian(state)
        kept = self._active_set(point, values[count:])
        free, active = kept[kept < count], kept[kept >= count]
        found = _least_squares(self._scaled(jacobian, free, active))(-values[free] / self._condition_sizes[free])
        multipliers[active - count] = found * self._unknown_sizes[active]
        return multipliers

    def pull_back(
        self, inputs: Floats, point: Floats, multipliers: Floats, by_point: Floats, by_multiplier: Floats
    ) -> Floats:
        """The slope in the inputs, of a function that has these slopes in the reply and in its multipliers."""
        state = np.concatenate([point, multipliers, inputs])
        if self._last is None or not np.array_equal(self._last.state, state):  # a cycle asks many times at one point
            jacobian = self._conditions.jacobian(state)
            kept = self._active_set(point, self._conditions.values(state)[point.size :])
            by_input = jacobian[kept][:, point.size + multipliers.size :].T.tocsr()
            self._last = _Linearised(state, kept, _least_squares(self._scaled(jacobian, kept, kept).T), by_input)
        _, kept, solve, by_input = self._last
        slope = (np.append(by_point, by_multiplier) * self._unknown_sizes)[kept]
        return -(by_input @ (solve(slope) / self._condition_sizes[kept]))

    def _active_set(self, point: Floats, activities: Floats) -> Any:
        """The positions, among the variables and then the rows, of those that are free and those that are active."""
        clearance = abs(point[:, None] - self._box).min(axis=1, initial=math.inf) / self._sizes
        slack = abs(activities[:, None] - self._limits).min(axis=1, initial=math.inf) / self._scales
        return np.flatnonzero(np.append(self._continuous & (clearance > _ACTIVE), slack <= _ACTIVE))

    def _scaled(self, jacobian: sparse.csr_array, conditions: Any, unknowns: Any) -> Any:
        block = jacobian[conditions][:, unknowns]
        return block.multiply(1 / self._condition_sizes[conditions, None]).multiply(self._unknown_sizes[unknowns])


def _least_squares(matrix: Any) -> Callable[[Floats], Floats]:
    """The least-squares solution as a function of the right-hand side."""
    if not min(matrix.shape):
        return lambda _: np.zeros(matrix.shape[1])
    if max(matrix.shape) <= _LARGEST_DENSE:
        dense = matrix.toarray()
        return lambda target: np.linalg.lstsq(dense, target, rcond=1e-10)[0]
    return lambda target: lsmr(matrix.tocsr(), target, atol=1e-10, btol=1e-10, maxiter=10 * min(matrix.shape))[0]
