"""HiGHS itself, holding the scaled view of a program's arrays."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import highspy
import numpy as np

from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.errors import DataError, SolverError
from bilevel_toll.solvers.backends.arrays import Arrays, Scaled
from bilevel_toll.solvers.backends.solution import MatrixSolution, Outcome
from bilevel_toll.solvers.run import Run

_Status = highspy.HighsModelStatus
_SETTINGS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "mip_abs_gap": 1e-9,
    "presolve_rule_off": 64,  # "forcing row" can call a feasible model infeasible when a range is below the tolerance
}
_ROUNDING = 1e-15
_IN_COST_UNITS = ("objective_bound", "objective_target")


class Engine:
    """It is told only what has changed since the last solve, so that it keeps its basis."""

    def __init__(self, tuning: dict[str, Any]) -> None:
        self._highs, self._tuning = highspy.Highs(), tuning
        self._held: Scaled | None = None
        self._unit = 1.0
        self._options: dict[str, Any] = {}
        self._set_options(_SETTINGS | tuning)

    def update(self, arrays: Arrays, sense: Literal["min", "max"]) -> None:
        highs, (entries, afresh) = self._highs, arrays.rescale()
        if afresh:
            highs.clearModel()
            self._held = None
        held, new = self._held, arrays.scaled()
        height, width = (0, 0) if held is None else (len(held.limits), len(held.box))
        if entries is not None and width < len(new.box):
            added = _compressed(entries[:height, width:].tocsc())
            _check(highs.addCols(len(new.box) - width, new.cost[width:], *_ends(new.box[width:]), *added))
        if entries is not None and height < len(new.limits):
            _check(highs.addRows(len(new.limits) - height, *_ends(new.limits[height:]), *_compressed(entries[height:])))
        was_integer = np.zeros(len(new.box), dtype=bool)
        if held is not None:
            was_integer[:width] = held.integer
            _change(highs.changeColsCost, held.cost[:, None], new.cost[:, None])
            _change(highs.changeColsBounds, held.box, new.box)
            _change(highs.changeRowsBounds, held.limits, new.limits)
        _change(highs.changeColsIntegrality, *(flags[:, None].astype(np.uint8) for flags in (was_integer, new.integer)))
        highs.changeObjectiveSense(highspy.ObjSense.kMinimize if sense == "min" else highspy.ObjSense.kMaximize)
        highs.changeObjectiveOffset(new.offset)
        self._held, self._unit = new, arrays.unit

    def solve(
        self, run: Run, gap: float, start: Floats | None, until: Callable[[float, float], bool] | None
    ) -> MatrixSolution:
        assert self._held is not None
        highs, integer = self._highs, self._held.integer
        self._configure(run, gap, mixed := bool(integer.any()))
        pool: list[Floats] = []
        if mixed:
            if start is not None:
                known = np.flatnonzero(~np.isnan(start)).astype(np.int32)
                highs.setSolution(known.size, known, start[known])

            def poll(event: Any) -> None:
                bounds = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
                event.interrupt(run.stopped or bool(until and until(*bounds)))

            highs.cbMipInterrupt.subscribe(poll)
            highs.cbMipImprovingSolution.subscribe(lambda event: pool.append(np.array(event.data_out.mip_solution)))
        try:
            with own_thread_pool():
                highs.run()
            if highs.getModelStatus() in (_Status.kUnboundedOrInfeasible, _Status.kUnbounded):
                return MatrixSolution(self._unbounded_or_infeasible(self._held.cost))
        except (RuntimeError, IndexError) as error:  # how its C++ exceptions arrive
            raise SolverError(f"HiGHS failed: {error}") from error
        finally:
            if mixed:
                highs.cbMipInterrupt.clear()
                highs.cbMipImprovingSolution.clear()
        return self._solution(integer, pool)

    def _solution(self, integer: Any, pool: list[Floats]) -> MatrixSolution:
        status, info, mixed = self._highs.getModelStatus(), self._highs.getInfo(), integer.any()
        if status == _Status.kInfeasible:
            return MatrixSolution("infeasible")
        sound = status in (_Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit)
        bound = info.mip_dual_bound if mixed and sound and math.isfinite(info.mip_dual_bound) else None
        if status != _Status.kOptimal and info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return MatrixSolution("unknown", bound=bound)
        point = self._highs.getSolution()
        values = np.array(point.col_value)
        values[integer] = np.round(values[integer]) + 0.0
        objective = info.objective_function_value
        if status != _Status.kOptimal:
            return MatrixSolution("feasible", objective, bound, values, pool=pool[-2::-1])
        if mixed:
            return MatrixSolution("optimal", objective, bound, values, pool=pool[-2::-1])
        return MatrixSolution("optimal", objective, objective, values, np.array(point.row_dual))

    def _unbounded_or_infeasible(self, cost: Floats) -> Outcome:
        """Tell the two apart by looking for any feasible point."""
        costs = cost[:, None], np.zeros((cost.size, 1))
        _change(self._highs.changeColsCost, *costs)
        with own_thread_pool():
            self._highs.run()
        status = self._highs.getModelStatus()
        _change(self._highs.changeColsCost, *costs[::-1])
        if status == _Status.kOptimal:
            return "unbounded"
        return "infeasible" if status == _Status.kInfeasible else "unknown"

    def _configure(self, run: Run, gap: float, mixed: bool) -> None:
        spent = 0.0 if mixed else self._highs.getRunTime()  # the simplex clock runs on from one solve to the next
        options: dict[str, Any] = {"threads": run.options.threads or 1, "random_seed": run.options.seed}
        options |= {"mip_rel_gap": float(gap), "time_limit": spent + run.remaining}
        options["presolve"] = "off" if mixed and self._has_far_bound() else self._tuning.get("presolve", "choose")
        options |= run.options.highs
        given = self._tuning | options
        options |= {name: given[name] / self._unit for name in _IN_COST_UNITS if name in given}
        self._set_options(options)

    def _has_far_bound(self) -> bool:
        """Whether rounding at some bound exceeds the tolerance. Presolve can then cut off the optimum."""
        assert self._held is not None
        ends = abs(self._held.box[np.isfinite(self._held.box)])
        return bool(_ROUNDING * ends.max(initial=0.0) > self._tuning.get("mip_feasibility_tolerance", 1e-6))

    def _set_options(self, options: dict[str, Any]) -> None:
        for name, value in options.items() - self._options.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise DataError(f"HiGHS does not accept the option {name} = {value!r}")
        self._options |= options


@contextmanager
def own_thread_pool() -> Iterator[None]:
    """HiGHS keeps a pool of workers for each thread that calls it, and a solve that asks for another size fails.

    The user's own code shares that pool. So each of our solves starts without one, and leaves none behind.
    """
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _change(method: Callable[..., Any], old: Any, new: Any) -> None:
    """Pass on the lines of `new` that differ from those of `old`."""
    changed = np.flatnonzero((old != new[: len(old)]).any(axis=1)).astype(np.int32)
    if changed.size:
        _check(method(changed.size, changed, *_ends(new[changed])))


def _check(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS rejected a coefficient or bound that is out of all proportion to the others")


def _ends(pairs: Any) -> Any:
    return np.ascontiguousarray(pairs.T)


def _compressed(matrix: Any) -> tuple[Any, ...]:
    return matrix.nnz, matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
