"""The best tolls for given paths, as a linear program in the tolls t and each commodity's least cost L:

    maximise  Σ weight · (t(path) − penalty · (length(path) + t(path) − L))
    such that L <= length(p) + t(p) for every path p.

A path with a large penalty must be shortest. One with a small penalty gives way where that pays, as in Brotcorne,
Labbé, Marcotte and Savard (2001). Only the costs change between solves, and rows are added as they are broken.
"""

import math

import numpy as np
from scipy import sparse

from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.path_pricing.pool import PathPool
from bilevel_toll.solvers.strategies.path_pricing.program import leader_program
from bilevel_toll.solvers.strategies.path_pricing.recognition import Market
from bilevel_toll.solvers.strategies.path_pricing.settings import SETTINGS

_BROKEN = 1e-10  # of a path's cost


class InverseProgram:
    def __init__(self, market: Market, upper: Floats, pool: PathPool) -> None:
        self._market, self._upper, self._pool = market, upper, pool
        self._restart(pool.first[:-1])

    def _restart(self, paths: Integers) -> None:
        self._program, self._held = leader_program(self._market, self._upper), np.zeros(self._pool.length.size, bool)
        self._program.add_columns(np.zeros(self._pool.weight.size))
        self._hold(paths)

    def _hold(self, paths: Integers) -> None:
        pool, self._held[paths] = self._pool, True
        owners = sparse.eye_array(pool.weight.size, format="csr")[pool.owner[paths]]
        self._program.add_rows(sparse.hstack([-pool.tolls[paths], owners]), -math.inf, pool.length[paths])

    def solve(self, paths: Integers, penalty: Floats | float, run: Run) -> Floats | None:
        """The leader's decision, given one path of the pool for each commodity."""
        pool, count, shares = self._pool, self._upper.size, np.zeros(self._pool.length.size)
        shares[paths] = pool.weight * (1 - penalty)
        costs = np.append(pool.by_toll @ shares - self._market.cost, pool.weight * penalty)
        self._program.set_costs(np.arange(costs.size), costs)
        while (found := self._program.solve(run)).found:
            decision, least = found.values[:count], found.values[count:]
            cost, chosen = pool.length + pool.tolls @ decision, pool.choices(decision)
            broken = chosen[(least > cost[chosen] * (1 + _BROKEN)) & ~self._held[chosen]]
            if not broken.size:
                if self._held.sum() > SETTINGS.rows_per_column * costs.size:
                    nearest = np.argsort(cost - least[pool.owner])[: SETTINGS.rows_per_column * costs.size // 2]
                    self._restart(np.unique(np.concatenate([nearest[self._held[nearest]], chosen, pool.first[1:] - 1])))
                return np.clip(decision, self._market.lower, self._upper)
            self._hold(broken)
        return None
