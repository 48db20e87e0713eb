"""A linear bilevel problem as scaled arrays."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import sparse

from bilevel_toll.core.algebra.expressions import bounds, minimised, nearest_allowed, ordinary_size, typical
from bilevel_toll.core.algebra.lattice import lattice_step
from bilevel_toll.core.algebra.linear import Columns, implied_bounds
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.problem import Problem
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_program import MixedProgram
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram, MatrixSolution
from bilevel_toll.solvers.strategies.cutting.tree.follower import SLACK, MatrixFollower


class MatrixProblem:
    """`master` has every row of both levels, with the variables' columns and then one for each follower's cost.

    The leader's objective is `scale * (master.cost @ z + offset)`. Where `whole_costs`, `master.cost @ z` is whole.
    The leader's own rows come first, and there are `leader_rows` of them.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self.variables, count = problem.variables, len(problem.followers)
        self._column = Columns([*self.variables, *[None] * count])
        self._units = np.array([1.0 if v.is_integer() else ordinary_size(v) for v in self.variables] + [1.0] * count)
        self._integer = np.array([v.is_integer() for v in self.variables] + [False] * count)
        box = np.array([bounds(v) for v in self.variables] + [(-math.inf, math.inf)] * count).T / self._units
        self._box = np.where(self._integer, [np.ceil(box[0] - 1e-9), np.floor(box[1] + 1e-9)], box)
        leader, self.scale, constant = self._program(
            minimised(problem.objective), problem.rows, np.ones_like(self._integer)
        )
        self.offset, self.leader_rows = constant / self.scale, len(problem.rows)
        self.whole_costs = self._integer[leader.cost != 0].all() and (leader.cost == leader.cost.round()).all()
        self.followers: list[MatrixFollower] = []
        parts, (lower, upper) = [leader], self._box.copy()
        for value, follower in enumerate(problem.followers, len(self.variables)):
            own = np.array([self._column[variable] for variable in follower.variables], dtype=np.intp)
            cost = follower.view.varying(follower.cost_form)
            program = self._program(cost, follower.rows, np.isin(np.arange(lower.size), own))[0]
            self.followers.append(MatrixFollower(program, own, value, run))
            lower[own], upper[own] = self.followers[-1].forced_bounds()
            definition = sparse.csr_array([program.cost - (np.arange(lower.size) == value)])
            parts += [program, replace(program, matrix=definition, row_lower=np.zeros(1), row_upper=np.zeros(1))]
        matrix = sparse.csr_array(sparse.vstack([part.matrix for part in parts]))
        limits = np.concatenate([[part.row_lower, part.row_upper] for part in parts], axis=1)
        lower, upper = implied_bounds(matrix, limits, lower, upper, self._integer)
        self.master = MixedProgram(leader.cost, lower, upper, self._integer, matrix, *limits)
        self.links = np.unique(np.concatenate([follower.links for follower in self.followers]))
        self._relaxation = LinearProgram()
        self._relaxation.add_columns(leader.cost, lower, upper)
        self._relaxation.add_rows(matrix, *limits)

    def relaxed(self, cost: Floats, run: Run) -> MatrixSolution:
        """Minimise over the master's linear relaxation."""
        self._relaxation.set_costs(np.arange(cost.size), cost)
        return self._relaxation.solve(run)

    def holds(self, point: Floats) -> bool:
        """Whether a point, which is whole where it must be, meets every row and bound."""
        master, noisy = self.master, abs(point) * ~self._integer
        rows, room = master.matrix @ point, SLACK * (1 + abs(master.matrix) @ noisy)
        inside = (point >= master.lower - SLACK * (1 + noisy)) & (point <= master.upper + SLACK * (1 + noisy))
        return bool(
            inside.all() and (rows >= master.row_lower - room).all() and (rows <= master.row_upper + room).all()
        )

    def values(self, point: Floats) -> ComponentMap:
        pairs = zip(self.variables, (point * self._units).tolist(), strict=False)
        return ComponentMap((variable, nearest_allowed(variable, value)) for variable, value in pairs)

    def _program(self, objective: Any, rows: list[Row], own: Any) -> tuple[MixedProgram, float, float]:
        """One level's program, with the scale and the constant of its objective, which is the first expression."""
        bodies = [objective, *(row.body for row in rows)]
        matrix, constants = self._column.terms(bodies)
        matrix.data *= self._units[matrix.indices]
        scales = np.ones(len(bodies))
        for i in range(len(bodies)):
            span = slice(*matrix.indptr[i : i + 2])
            entries, columns = matrix.data[span], matrix.indices[span]
            if self._integer[columns].all() and (step := lattice_step(entries)):
                scales[i], entries[:] = step, (entries / step).round()
            else:
                scales[i] = typical(abs(entries[own[columns]] if own[columns].any() else entries).tolist())
                entries /= scales[i]
        limits = (np.array([(row.lower, row.upper) for row in rows]).reshape(-1, 2).T - constants[1:]) / scales[1:]
        limits = np.where(np.isclose(limits, limits.round(), rtol=1e-13, atol=1e-9), limits.round(), limits)
        program = MixedProgram(matrix[[0]].toarray()[0], self._box[0], self._box[1], self._integer, matrix[1:], *limits)
        return program, float(scales[0]), float(constants[0])
