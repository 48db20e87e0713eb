"""Solving one family of linear programs again and again, each time on the solver that is quickest for it."""

from contextlib import suppress
from typing import Any

import numpy as np

from bilevel_toll.core.checking.programs import Program
from bilevel_toll.core.checking.replies import BLUR
from bilevel_toll.errors import OutOfTime, SolverError
from bilevel_toll.solvers.backends.highs_simplex import WarmSimplex
from bilevel_toll.solvers.backends.scip_program import MixedProgram, Repeated
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import MatrixSolution, solve_program

_MOST_PLAIN_NODES = 300  # branching alone is several times quicker on an easy program, and far slower on a hard one
_WIDEST_SPREAD = 1e6  # of a program's numbers. Beyond it, the program is scaled again


class WarmPrograms:
    """The programs must all have their entries in the same places. Whatever is unusual goes to `solve_program`.

    So does the first, whose optimum the certificate then finds in a follower's `memory`.
    """

    def __init__(self, memory: dict[str, Any]) -> None:
        self._memory = memory
        self._simplex: WarmSimplex | None = None
        self._tree: Repeated | None = None
        self._first: Program | None = None
        self._is_plain = False

    def solve(self, program: Program, run: Run) -> MatrixSolution:
        if self._first is None:
            self._first, self._is_plain = program, program.hessian is None and _is_well_scaled(program)
        elif self._is_plain and program.hessian is None and not run.stopped:
            found = self._by_branching(program, run) if program.integer.any() else self._by_simplex(program, run)
            if found.status != "unknown":
                return found
        return solve_program(program, run, self._memory)

    def _by_simplex(self, program: Program, run: Run) -> MatrixSolution:
        self._simplex = self._simplex or WarmSimplex(program)
        return self._simplex.solve(program, run)

    def _by_branching(self, program: Program, run: Run) -> MatrixSolution:
        """For as long as only the limits change, and few nodes are needed."""
        first = self._first
        assert first is not None
        is_same = program.matrix is first.matrix and np.array_equal(program.cost, first.cost)
        if is_same and np.array_equal(program.box, first.box) and np.isfinite(program.box[program.cost != 0]).all():
            (lower, upper), (floor, ceiling) = program.box.T, program.limits.T
            arrays = MixedProgram(program.cost, lower, upper, program.integer, program.matrix, floor, ceiling)
            self._tree = self._tree or Repeated(arrays, run, _MOST_PLAIN_NODES)
            self._tree.run = run
            with suppress(SolverError, OutOfTime):
                point = self._tree.solve(floor, ceiling)
                if point is None:
                    return MatrixSolution("infeasible")
                if program.excess(point).max(initial=0.0) <= BLUR:  # SCIP's tolerance is relative to the limit
                    return MatrixSolution("optimal", values=point)
        self._is_plain = run.stopped
        return MatrixSolution("unknown")


def _is_well_scaled(program: Program) -> bool:
    ends = abs(np.append(program.box, program.limits))
    numbers = abs(np.append(program.matrix.data, program.cost))
    numbers = numbers[numbers > 0]
    is_near = ends[np.isfinite(ends)].max(initial=0.0) <= _WIDEST_SPREAD
    return bool(program.matrix.nnz and is_near and numbers.max() <= _WIDEST_SPREAD * numbers.min())
