"""A follower's linear or quadratic program on HiGHS, solved as sharply as it allows."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from bilevel_toll.core.checking.programs import Program
from bilevel_toll.solvers.backends.highs_engine import own_thread_pool
from bilevel_toll.solvers.backends.highs_matrix import LinearProgram
from bilevel_toll.solvers.backends.solution import MatrixSolution
from bilevel_toll.solvers.run import Run

SHARP_HIGHS = dict.fromkeys(
    ("mip_feasibility_tolerance", "primal_feasibility_tolerance", "dual_feasibility_tolerance"), 1e-9
)
_ACCURACY = 1e-9


def solve_linear(program: Program, run: Run, memory: dict[str, Any]) -> MatrixSolution:
    """`memory` keeps the solver, and its basis, for as long as the matrix stays the same."""
    if memory.get("matrix") is not program.matrix:
        memory["matrix"], memory["solver"] = program.matrix, LinearProgram(tuning=SHARP_HIGHS)
        memory["solver"].add_columns(program.cost, integer=program.integer, size=1.0)
        memory["solver"].add_rows(program.matrix)
    solver, columns, costs = memory["solver"], np.arange(program.cost.size), abs(program.cost[program.cost != 0])
    # Along a ray the faintest slope matters, so the costs are raised well clear of the solver's tolerance.
    has_rays = costs.size and abs(program.box).max() > 1e6
    factor = 2.0 ** np.floor(np.log2(min(256 / costs.min(), 1e5 / costs.max()))) if has_rays else 1.0
    solver.set_costs(columns, factor * program.cost)
    solver.set_bounds(columns, *program.box.T)
    solver.set_row_bounds(np.arange(len(program.limits)), *program.limits.T)
    found = solver.solve(run, gap=0.0)
    return MatrixSolution(found.status, values=found.values, duals=found.duals / factor)


def solve_quadratic(program: Program, run: Run) -> MatrixSolution:
    """The status is `optimal` or `unknown`. The active-set solver can go astray, so its answer is tested here."""
    highs, matrix, half = highspy.Highs(), program.matrix, sparse.tril(program.hessian, format="csc")
    options = {
        "output_flag": False,
        "time_limit": run.remaining,
        "threads": run.options.threads or 1,
    }
    options |= SHARP_HIGHS | {"qp_regularization_value": 1e-13, "qp_iteration_limit": 100 + 10 * sum(matrix.shape)}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    (height, width), none = matrix.shape, np.zeros(0, dtype=np.int32)
    highs.addCols(width, program.cost, *np.ascontiguousarray(program.box.T), 0, none, none, np.zeros(0))
    entries = (matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
    highs.addRows(height, *np.ascontiguousarray(program.limits.T), matrix.nnz, *entries)
    entries = (half.indptr[:-1].astype(np.int32), half.indices.astype(np.int32), half.data)
    highs.passHessian(width, half.nnz, int(highspy.HessianFormat.kTriangular), *entries)
    try:
        with own_thread_pool():
            highs.run()
    except (RuntimeError, IndexError):
        return MatrixSolution("unknown")
    point, duals = np.array(highs.getSolution().col_value), np.array(highs.getSolution().row_dual)
    if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal and _is_optimal(program, point, duals):
        return MatrixSolution("optimal", values=np.clip(point, *program.box.T), duals=duals)
    return MatrixSolution("unknown")


def _is_optimal(program: Program, point: Any, duals: Any) -> bool:
    """Whether the KKT conditions hold. A slope that is all of its column's terms counts, however faint it is."""
    if (point.size, duals.size) != program.matrix.shape[::-1]:
        return False
    reduced, gross = program.reduced_costs(point, duals)
    noise = _ACCURACY * gross + 1e-12 * max(1.0, gross.max()) * (gross != abs(program.cost))
    noise += _ACCURACY * program.hessian.diagonal()  # type: ignore[union-attr]
    sides = (point, program.box, reduced, noise), (program.matrix @ point, program.limits, duals, _ACCURACY / 100)
    for value, (lower, upper), price, slight in ((v, ends.T, p, s) for v, ends, p, s in sides):
        margin = _ACCURACY * np.maximum(1.0, abs(value))
        inside = (value >= lower - margin) & (value <= upper + margin)
        held = ((price <= slight) | (value <= lower + margin)) & ((price >= -slight) | (value >= upper - margin))
        if not (inside & held).all():
            return False
    return True
