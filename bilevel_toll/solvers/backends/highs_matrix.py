"""A linear or mixed-integer program given as arrays, whose solver keeps its basis as rows and columns are added."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilevel_toll.solvers.backends.arrays import Arrays
from bilevel_toll.solvers.backends.highs_engine import Engine
from bilevel_toll.solvers.backends.named import solve_mixed
from bilevel_toll.solvers.backends.solution import MatrixSolution
from bilevel_toll.solvers.run import Run


class LinearProgram:
    """A program given as arrays, for inner loops in which building Pyomo expressions would cost more than solving.

    It may be in any units. `tuning` holds HiGHS options that suit the program once it is scaled. The user's own `highs`
    options override them.
    """

    def __init__(self, sense: Literal["min", "max"] = "min", tuning: dict[str, Any] | None = None) -> None:
        self._arrays, self._sense = Arrays(), sense
        self._engine = Engine(tuning or {})
        self._sharp = "mip_feasibility_tolerance" in (tuning or {})  # no other solver can be asked for that

    @property
    def shape(self) -> tuple[int, int]:
        return self._arrays.shape

    def add_columns(
        self,
        cost: ArrayLike,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
        matrix: Any = None,
        *,
        integer: ArrayLike = False,
        size: ArrayLike = math.nan,
    ) -> NDArray[np.int32]:
        """Add columns, with their entries in the present rows if `matrix` is given, and return their indices.

        `size` is a column's ordinary size, if the caller knows it better than the program's numbers show it.
        """
        arrays, count, first = self._arrays, np.size(cost), self.shape[1]
        arrays.cost = np.append(arrays.cost, cost)
        arrays.box = np.vstack([arrays.box, _pairs(count, lower, upper)])
        arrays.integer = np.append(arrays.integer, np.broadcast_to(np.asarray(integer, dtype=bool), count))
        arrays.known = np.append(arrays.known, np.broadcast_to(size, count))
        if matrix is not None:
            arrays.add_entries(matrix, 0, first)
        return np.arange(first, first + count, dtype=np.int32)

    def add_rows(self, matrix: Any, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> NDArray[np.int32]:
        """Add the rows `lower <= matrix @ x <= upper`, and return their indices."""
        arrays, count, first = self._arrays, np.shape(matrix)[0], self.shape[0]
        arrays.add_entries(matrix, first, 0)
        arrays.limits = np.vstack([arrays.limits, _pairs(count, lower, upper)])
        return np.arange(first, first + count, dtype=np.int32)

    def set_sense(self, sense: Literal["min", "max"], offset: float = 0.0) -> None:
        self._sense, self._arrays.offset = sense, offset

    def set_costs(self, columns: ArrayLike, cost: ArrayLike) -> None:
        self._arrays.cost[_indices(columns)] = cost

    def set_bounds(self, columns: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        self._arrays.box[_indices(columns)] = _pairs(np.size(columns), lower, upper)

    def set_row_bounds(self, rows: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        self._arrays.limits[_indices(rows)] = _pairs(np.size(rows), lower, upper)

    def set_integer(self, columns: ArrayLike, integer: bool = True) -> None:
        self._arrays.integer[_indices(columns)] = integer

    def solve(
        self,
        run: Run,
        *,
        gap: float | None = None,
        start: ArrayLike | None = None,
        until: Callable[[float, float], bool] | None = None,
    ) -> MatrixSolution:
        """Solve within the run's time, to `gap` or else the run's.

        `start` is a feasible point, with NaN where a value is unknown. `until(incumbent, bound)` ends a
        mixed-integer solve early by returning true.
        """
        arrays = self._arrays
        if run.stopped:
            return MatrixSolution("unknown")
        if not self.shape[1]:
            return self._solve_empty()
        self._engine.update(arrays, self._sense)
        unit, sizes = arrays.unit, arrays.sizes
        gap, sign = run.options.gap if gap is None else gap, 1 if self._sense == "min" else -1
        point = None if start is None else np.asarray(start, dtype=float) / sizes
        found = MatrixSolution("unknown")
        if run.options.milp_solver and arrays.integer.any() and not self._sharp:
            found = solve_mixed(arrays.scaled_matrix(), replace(arrays.scaled(), start=point), sign, run, gap)
        if found.status == "unknown" and found.bound is None:  # HiGHS can also tell whether it is unbounded
            found = self._engine.solve(
                run, gap, point, until and (lambda best, bound: until(best * unit, bound * unit))
            )
        objective, bound = (None if value is None else value * unit for value in (found.objective, found.bound))
        if not found.found:
            return MatrixSolution(found.status, bound=bound)
        duals = found.duals * unit / arrays.divisors if found.duals.size else found.duals
        pool = [values * sizes for values in found.pool]
        return MatrixSolution(found.status, objective, bound, found.values * sizes, duals, pool)

    def _solve_empty(self) -> MatrixSolution:
        """HiGHS calls a program without columns empty, whatever its rows demand."""
        limits, offset = self._arrays.limits, self._arrays.offset
        if (limits[:, 0] > 1e-9).any() or (limits[:, 1] < -1e-9).any():
            return MatrixSolution("infeasible")
        return MatrixSolution("optimal", offset, offset, duals=np.zeros(self.shape[0]))


def _indices(where: ArrayLike) -> NDArray[np.intp]:
    return np.asarray(where, dtype=np.intp).ravel()


def _pairs(count: int, lower: ArrayLike, upper: ArrayLike) -> NDArray[np.float64]:
    pairs = np.empty((count, 2))
    pairs[:, 0], pairs[:, 1] = lower, upper
    return pairs
