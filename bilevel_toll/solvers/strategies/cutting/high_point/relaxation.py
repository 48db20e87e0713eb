"""The high-point relaxation of a linear bilevel problem, scaled so that rows of integers have whole coefficients."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import sparse

from bilevel_toll.core.algebra.expressions import nearest_allowed, ordinary_size, typical
from bilevel_toll.core.algebra.lattice import lattice_step
from bilevel_toll.core.algebra.linear import Columns, implied_bounds
from bilevel_toll.core.problem import Problem
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_program import MixedProgram
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram, MatrixSolution
from bilevel_toll.solvers.strategies.cutting.high_point.follower import SLACK, MatrixFollower


class HighPointRelaxation:
    """`master` has every row of both levels, with the variables' columns and then one for each follower's cost.

    The leader's objective is `scale * (master.cost @ z + offset)`. Where `whole_costs`, `master.cost @ z` is whole.
    The leader's own rows come first, and there are `leader_rows` of them.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        form, view, count = problem.leader, problem.leader.by_column, len(problem.followers)
        self.variables = problem.variables
        self._column = Columns([*self.variables, *[None] * count])
        order = [form.columns[variable] for variable in self.variables]
        self._units = np.array([1.0 if v.is_integer() else ordinary_size(v) for v in self.variables] + [1.0] * count)
        self._integer = np.pad(view.integer[order], (0, count))
        free = np.full(count, math.inf)
        self._box = np.array([np.append(view.lower[order], -free), np.append(view.upper[order], free)]) / self._units

        rows = view.linear.arrays
        bodies = sparse.vstack([sparse.csr_array([form.cost_parts.linear]), rows.matrix], format="csr")[:, order]
        bodies.resize(bodies.shape[0], self._units.size)
        leader, self.scale = self._program(bodies, np.array([rows.floor, rows.ceiling]), np.ones_like(self._integer))
        self.offset, self.leader_rows = form.cost_parts.constant / self.scale, rows.floor.size
        self.whole_costs = self._integer[leader.cost != 0].all() and (leader.cost == leader.cost.round()).all()
        self.followers: list[MatrixFollower] = []
        parts, (lower, upper) = [leader], self._box.copy()
        for value, follower in enumerate(problem.followers, len(self.variables)):
            own = np.array([self._column[variable] for variable in follower.variables], dtype=np.intp)
            bodies, constants = self._column.terms([follower.varying_cost, *(row.body for row in follower.rows)])
            limits = np.array([(row.lower, row.upper) for row in follower.rows]).reshape(-1, 2).T - constants[1:]
            program, _ = self._program(bodies, limits, np.isin(np.arange(lower.size), own))
            self.followers.append(MatrixFollower(program, own, value, run))
            lower[own], upper[own] = self.followers[-1].forced_bounds()
            definition = sparse.csr_array([program.cost - (np.arange(lower.size) == value)])
            parts += [program, replace(program, matrix=definition, row_lower=np.zeros(1), row_upper=np.zeros(1))]
        matrix = sparse.csr_array(sparse.vstack([part.matrix for part in parts]))
        limits = np.concatenate([[part.row_lower, part.row_upper] for part in parts], axis=1)
        lower, upper = implied_bounds(matrix, limits, lower, upper, self._integer)
        self.master = MixedProgram(leader.cost, lower, upper, self._integer, matrix, *limits)
        self.links = np.unique(np.concatenate([follower.links for follower in self.followers]))
        self.has_few_links = bool(2 * self.links.size <= self._integer.sum())
        self._relaxation = LinearProgram()
        self._relaxation.add_columns(leader.cost, lower, upper)
        self._relaxation.add_rows(matrix, *limits)

    def relaxed(self, cost: Floats, run: Run) -> MatrixSolution:
        """Minimise over the master's linear relaxation."""
        self._relaxation.set_costs(np.arange(cost.size), cost)
        return self._relaxation.solve(run)

    def rounded(self, point: Floats) -> Floats:
        return np.where(self._integer, point.round(), point) + 0.0

    def holds(self, point: Floats) -> bool:
        """Whether a point, which is whole where it must be, meets every row and bound."""
        master, noisy = self.master, abs(point) * ~self._integer
        rows, room = master.matrix @ point, SLACK * (1 + abs(master.matrix) @ noisy)
        inside = (point >= master.lower - SLACK * (1 + noisy)) & (point <= master.upper + SLACK * (1 + noisy))
        return bool(
            inside.all() and (rows >= master.row_lower - room).all() and (rows <= master.row_upper + room).all()
        )

    def point(self, values: ComponentMap) -> Floats:
        """The master's columns at some values, with 0 for the followers' costs."""
        return np.pad([values[variable] for variable in self.variables], (0, len(self.followers))) / self._units

    def values(self, point: Floats) -> ComponentMap:
        pairs = zip(self.variables, (point * self._units).tolist(), strict=False)
        return ComponentMap((variable, nearest_allowed(variable, value)) for variable, value in pairs)

    def _program(self, matrix: sparse.csr_array, limits: Floats, own: Any) -> tuple[MixedProgram, float]:
        """One level's program over its `own` columns, and the scale of its objective, which is the first row."""
        matrix.sort_indices()
        matrix.data *= self._units[matrix.indices]
        scales = np.ones(matrix.shape[0])
        for i in range(matrix.shape[0]):
            span = slice(*matrix.indptr[i : i + 2])
            entries, columns = matrix.data[span], matrix.indices[span]
            if self._integer[columns].all() and (step := lattice_step(entries)):
                scales[i], entries[:] = step, (entries / step).round()
            else:
                scales[i] = typical(abs(entries[own[columns]] if own[columns].any() else entries).tolist())
                entries /= scales[i]
        limits = limits / scales[1:]
        limits = np.where(np.isclose(limits, limits.round(), rtol=1e-13, atol=1e-9), limits.round(), limits)
        program = MixedProgram(matrix[[0]].toarray()[0], self._box[0], self._box[1], self._integer, matrix[1:], *limits)
        return program, float(scales[0])
