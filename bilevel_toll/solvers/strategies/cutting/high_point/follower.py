"""One follower as arrays: its replies, and those that have been met."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bilevel_toll.core.algebra.lattice import lattice_step
from bilevel_toll.errors import SolverError
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_program import MixedProgram, Repeated
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram
from bilevel_toll.solvers.strategies.cutting.settings import TREE

SLACK = 1e-7  # by which a row may be missed, where its smallest coefficient of the follower's is 1


class MatrixFollower:
    """Minimise `cost @ y` with `link_rows @ x + own_rows @ y <= limit`, within the bounds of y.

    y is the master's columns `own`, and x its columns `links`, which are integer. The column `value` holds `cost @ y`.
    `sides` has the same rows, sparse and over all of the master's columns.
    For each reply that has been met, `replies` has y, `values` its cost, and `closing` the least `link_rows @ x` at
    which each row rules it out.
    """

    def __init__(self, program: MixedProgram, own: NDArray[np.intp], value: int, run: Run) -> None:
        """`program` is the follower's own, over all of the master's columns."""
        self.own, self.value, self.cost, self.integer = own, value, program.cost[own], program.integer[own]
        self.lower, self.upper = program.lower[own], program.upper[own]
        self.links = np.setdiff1d(program.matrix.indices, own)
        self._program, self._linked = program, program.matrix[:, self.links]
        self._arrays = MixedProgram(
            self.cost,
            self.lower,
            self.upper,
            self.integer,
            program.matrix[:, own],
            program.row_lower,
            program.row_upper,
        )
        limit = np.r_[program.row_upper, -program.row_lower]
        self.sides = sparse.csr_array(sparse.vstack([program.matrix, -program.matrix]))[limit < math.inf]
        self.limit = limit[limit < math.inf]
        self._link_sides, self.own_sides = self.sides[:, self.links], self.sides[:, own]
        self._steps = np.array([lattice_step(row) for row in self._link_sides.tolil().data])
        self._solver, self._run = Repeated(self._arrays, run), run
        self._known: dict[bytes, Floats | None] = {}
        self.replies, self.values, self.closing = np.zeros((0, own.size)), np.zeros(0), np.zeros((0, self.limit.size))

    @cached_property
    def link_rows(self) -> Floats:
        return self._link_sides.toarray()

    @cached_property
    def own_rows(self) -> Floats:
        return self.own_sides.toarray()

    def is_unbounded(self) -> bool:
        """Whether it can improve for ever along some ray, which is there whatever the leader does."""
        if np.isfinite([self.lower, self.upper]).all():
            return False
        rays = LinearProgram()
        rays.add_columns(self.cost, -1.0 * np.isinf(self.lower), 1.0 * np.isinf(self.upper))
        rays.add_rows(self.own_sides, upper=0.0)
        return (rays.solve(self._run).objective or 0.0) < -1e-7

    def forced_bounds(self) -> tuple[Floats, Floats]:
        """The bounds of y in any optimal reply. A variable goes to its cheaper end if that strains no row."""
        falls = (self.cost > 0) & ((self.own_sides < 0).sum(axis=0) == 0) & np.isfinite(self.lower)
        rises = (self.cost < 0) & ((self.own_sides > 0).sum(axis=0) == 0) & np.isfinite(self.upper)
        return np.where(rises, self.upper, self.lower), np.where(falls, self.lower, self.upper)

    def reply(self, x: Floats) -> Floats | None:
        """An optimal y for whole values of the links, or None if there is no y."""
        if (key := (x + 0.0).tobytes()) not in self._known:
            used = self._linked @ x
            y = self._known[key] = self._solver.solve(self._program.row_lower - used, self._program.row_upper - used)
            if y is not None:
                excess = self._link_sides @ x + self.own_sides @ y - self.limit
                if (excess > SLACK * (1 + abs(self.own_sides) @ (abs(y) * ~self.integer))).any():
                    raise SolverError("SCIP's reply for a follower misses one of its rows")
                self._remember(y)
        return self._known[key]

    def closing_for(self, y: Floats) -> Floats:
        """The links are whole, so a row that rules y out does so by a whole step, if its coefficients have one."""
        room, steps = self.limit - self.own_sides @ y, np.where(self._steps > 0, self._steps, 1.0)
        closing = np.where(self._steps > 0, steps * (np.floor((room + SLACK) / steps) + 1), room + SLACK)
        return np.where(np.diff(self._link_sides.indptr) > 0, closing, math.inf)

    def _remember(self, y: Floats) -> None:
        if not (self.replies == y).all(axis=1).any():
            self.replies = np.vstack([y, self.replies[: TREE.remembered_replies]])
            self.values = np.r_[self.cost @ y, self.values[: TREE.remembered_replies]]
            self.closing = np.vstack([self.closing_for(y), self.closing[: TREE.remembered_replies]])
