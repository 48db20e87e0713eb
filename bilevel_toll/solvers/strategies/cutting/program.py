"""A mixed-integer program that grows row by row."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram, MatrixSolution
from bilevel_toll.solvers.strategies.cutting.settings import LOOP

Terms = Iterable[tuple[int, float]]


def each(columns: Iterable[int], coefficient: float = 1.0) -> list[tuple[int, float]]:
    return [(column, coefficient) for column in columns]


class Program(LinearProgram):
    """A program that takes its rows one at a time, in scaled units.

    The columns in `whole` are integer whenever a solve asks for it.
    """

    def __init__(self, tuning: dict[str, Any] | None = None) -> None:
        super().__init__(tuning=tuning)
        self.whole: set[int] = set()
        self._waiting: list[tuple[list[tuple[int, float]], float, float]] = []
        self._tuning, self._rows = tuning, 0
        self._cells = [np.zeros((3, 0))]  # the row, column and coefficient of each entry
        self._solved: dict[tuple[bytes, ...], tuple[float, MatrixSolution]] = {}

    def columns(self, count: int, lower: ArrayLike = 0.0, upper: ArrayLike = math.inf) -> list[int]:
        return self.add_columns(np.zeros(count), lower, upper, size=1.0).tolist()

    def binaries(self, count: int) -> list[int]:
        self.whole.update(columns := self.columns(count, upper=1.0))
        return columns

    def add_row(self, terms: Terms, lower: float = 0.0, upper: float = math.inf) -> int:
        """Add `lower <= Σ coefficient · column <= upper`, for (column, coefficient) in `terms`. Return its index."""
        self._waiting.append((list(terms), lower, upper))
        self._rows += 1
        return self._rows - 1

    @property
    def row_count(self) -> int:
        return self._rows

    def set_row_bounds(self, rows: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        self._flush()
        super().set_row_bounds(rows, lower, upper)

    def retire(self, rows: list[int], binaries: list[int]) -> None:
        self.set_row_bounds(rows, -math.inf, math.inf)
        self.set_bounds(binaries, 0.0, 0.0)
        self.set_integer(binaries, False)
        self.whole.difference_update(binaries)

    def minimise(self, run: Run, *, whole: bool = False, **options: Any) -> MatrixSolution:
        self._flush()
        if whole:
            self.set_integer(sorted(self.whole))
        return self.solve(run, **options)

    def minimise_whole(self, run: Run, gap: float, start: Floats | None, best: Floats, slack: float) -> MatrixSolution:
        """Solve with integers to `gap`, or until the bound is within `slack` of what the first columns cost at `best`.

        Parts that share no row are solved apart, since one tree would have to try every combination of their branches.
        """
        self._flush()
        arrays, (rows, columns, entries) = self._arrays, np.hstack(self._cells)
        matrix = sparse.csr_array((entries, (rows.astype(int), columns.astype(int))), shape=self.shape)
        whole, linked = np.isin(np.arange(self.shape[1]), list(self.whole)), abs(matrix.sign())
        labels = connected_components(sparse.block_array([[None, linked.T], [linked, None]]))[1]
        large = np.flatnonzero(np.bincount(labels[: whole.size], whole) >= LOOP.smallest_part)
        costs = arrays.cost * np.pad(best, (0, whole.size - best.size))
        if large.size < 2:
            return self.minimise(
                run, whole=True, gap=gap, start=start, until=_above(costs.sum() + arrays.offset - slack)
            )
        labels, values, bound = np.where(np.isin(labels, large), labels, large[0]), np.zeros(whole.size), 0.0
        for left, label in zip(range(large.size, 0, -1), large, strict=True):
            own, kept = labels[: whole.size] == label, labels[whole.size :] == label
            key = arrays.box[own].tobytes(), arrays.limits[kept].tobytes(), own.nonzero()[0].tobytes()
            reached, found = self._solved.get(key, (math.inf, MatrixSolution("unknown")))
            cost = costs[own].sum() + arrays.offset / large.size
            enough = cost - (max(slack, 0.0) / left if math.isfinite(slack) else slack)
            if found.bound is None or (found.bound <= enough and (reached > gap or found.status != "optimal")):
                part, first = LinearProgram(tuning=self._tuning), None if start is None else start[own]
                part.add_columns(arrays.cost[own], *arrays.box[own].T, integer=whole[own], size=1.0)
                part.add_rows(matrix[kept][:, own], *arrays.limits[kept].T)
                part.set_sense("min", arrays.offset / large.size)
                found = part.solve(run.part(1 / left), gap=gap, start=first, until=_above(enough))
                self._solved[key] = gap, found
            if not found.found:
                return MatrixSolution("infeasible" if found.status == "infeasible" else "unknown")
            least = -math.inf if found.bound is None else found.bound
            values[own], bound, slack = found.values, bound + least, slack - max(min(cost - least, slack / left), 0.0)
        return MatrixSolution("feasible", bound=bound, values=values)

    def _flush(self) -> None:
        if self._waiting:
            terms, lower, upper = zip(*self._waiting, strict=True)
            rows, columns, entries = np.array([(i, *t) for i, row in enumerate(terms) for t in row]).reshape(-1, 3).T
            self._cells.append(np.array([rows + self.shape[0], columns, entries]))
            places = rows.astype(int), columns.astype(int)
            self.add_rows(sparse.coo_array((entries, places), shape=(len(terms), self.shape[1])), lower, upper)
            self._waiting = []


def _above(enough: float) -> Callable[[float, float], bool]:
    return lambda _, bound: bound > enough
