"""A bound without columns: the leader sets the outputs freely, within the rows that the block says are valid."""

import numpy as np
from scipy import sparse

from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram
from bilevel_toll.solvers.strategies.columns.search import ReplySearch
from bilevel_toll.solvers.strategies.columns.settings import SETTINGS


class Relaxation:
    """Each valid row enters when it is violated, and stays from one search to the next."""

    def __init__(self, leader: ScaledLeader) -> None:
        self._program = LinearProgram(tuning={"mip_max_nodes": SETTINGS.side_nodes})
        lower = np.append(np.maximum(leader.lower[: leader.outputs], 0.0), leader.lower[leader.outputs :])
        self._columns = self._program.add_columns(leader.cost, lower, leader.upper)
        self._program.add_rows(leader.matrix, leader.row_lower, leader.row_upper)
        self._pool: tuple[sparse.csr_array, Floats] | None = None

    def bound_quickly(self, search: ReplySearch) -> None:
        """Bound the search by the rows that are in already, which ends its first round."""
        self._choose(search, search.run, whole=False)
        search.end_round("greedy")

    def tighten(self, search: ReplySearch, run: Run) -> Floats | None:
        """Bound the search by all the rows, and return the last outputs chosen. They need not be a reply's."""
        self._pool = self._pool or search.pricing.valid_rows(run)
        chosen: list[Floats] = []

        def add_violated(outputs: Floats) -> int:
            chosen[:] = [outputs]
            if self._pool is None:
                return 0
            matrix, limits = self._pool
            excess = matrix @ outputs - limits
            worst = np.argsort(-excess, kind="stable")[: min(SETTINGS.rows_per_round, np.count_nonzero(excess > 1e-5))]
            if worst.size:
                self._program.add_rows(matrix[worst], upper=limits[worst])
            return worst.size

        drive(lambda: self._choose(search, run, whole=False), add_violated, search, step="relaxation")
        if search.thorough:
            choices = (self._choose(search, run, whole=True) for _ in range(SETTINGS.integer_rounds))
            drive(lambda: next(choices, None), add_violated, search, step="relaxation, integer")
        return chosen[0] if chosen else None

    def _choose(self, search: ReplySearch, run: Run, *, whole: bool) -> Floats | None:
        leader = search.leader
        self._program.set_costs(self._columns, leader.cost)
        self._program.set_integer(self._columns[leader.integer], whole)
        found = self._program.solve(run)
        search.limit(found.bound)
        return found.values[: leader.outputs] if found.found else None
