"""A small continuous linear program that is solved thousands of times, with other numbers in the same places."""

import highspy
import numpy as np

from bilevel_toll.core.checking.programs import Program
from bilevel_toll.solvers.backends.highs_engine import own_thread_pool
from bilevel_toll.solvers.backends.solution import MatrixSolution
from bilevel_toll.solvers.run import Run

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "threads": 1,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}


class WarmSimplex:
    """Keeps its basis, and tells HiGHS only what has changed. A `Program` is scaled already, so it goes in as it is."""

    def __init__(self, program: Program) -> None:
        self._highs, self._held, matrix = highspy.Highs(), program, program.matrix
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        none = np.zeros(0, dtype=np.int32)
        self._highs.addCols(program.cost.size, program.cost, *program.box.T.copy(), 0, none, none, np.zeros(0))
        entries = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        self._highs.addRows(matrix.shape[0], *program.limits.T.copy(), matrix.nnz, *entries)
        self._rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))

    def solve(self, program: Program, run: Run) -> MatrixSolution:
        """The program must have its entries where the first had. The status is `optimal`, `infeasible` or `unknown`."""
        highs = self._highs
        self._update(program)
        highs.setOptionValue("time_limit", highs.getRunTime() + run.remaining)
        try:
            with own_thread_pool():
                highs.run()
        except (RuntimeError, IndexError):  # how its C++ exceptions arrive
            return MatrixSolution("unknown")
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            return MatrixSolution("infeasible" if status == highspy.HighsModelStatus.kInfeasible else "unknown")
        found = highs.getSolution()
        return MatrixSolution("optimal", values=np.array(found.col_value), duals=np.array(found.row_dual))

    def _update(self, new: Program) -> None:
        highs, old, self._held = self._highs, self._held, new
        if (changed := np.flatnonzero(old.cost != new.cost).astype(np.int32)).size:
            highs.changeColsCost(changed.size, changed, new.cost[changed])
        for change, before, after in (
            (highs.changeColsBounds, old.box, new.box),
            (highs.changeRowsBounds, old.limits, new.limits),
        ):
            if before is not after and (changed := np.flatnonzero((before != after).any(axis=1)).astype(np.int32)).size:
                change(changed.size, changed, after[changed, 0], after[changed, 1])
        if old.matrix is not new.matrix:
            for k in np.flatnonzero(old.matrix.data != new.matrix.data).tolist():
                highs.changeCoeff(self._rows[k], new.matrix.indices[k], new.matrix.data[k])
