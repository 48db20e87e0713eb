"""The switches as arrays: which binaries a set of levels needs, what they cost, and whether their rows allow them.

A level is a continuous variable's value while it is on, and 0 while it is off. Binaries are counted as 1 when on.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bilevel_toll.core.algebra.expressions import is_linear
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.numerics.region import Region
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from bilevel_toll.solvers.strategies.switching.ability import Flags, Positions

_ROUNDING = 1e-10  # of a row's largest coefficient
_WIDE_ROWS = 4


def is_in_binaries(row: Row) -> bool:
    """Whether a row is linear in binaries alone."""
    return all(variable.is_integer() for variable in row.variables) and is_linear(row.body)


class Binaries(NamedTuple):
    """The binaries that are `on`, their `cost`, whether their rows hold, and the levels that are `open` to change."""

    on: Flags
    cost: float
    allowed: bool
    open: Flags


class SwitchConstraints:
    """`levels` and `binaries` are positions among the variables. A level that is on lies from `lowest` to `highest`.

    `least` and `most` extend those ranges to 0. `costs` is the objective's slope in each binary, with all of them off.
    """

    def __init__(self, reduced: ReducedProblem) -> None:
        switches = reduced.leader.switches
        self._reduced, self.binaries = reduced, np.flatnonzero(reduced.leader.integer)
        self.levels = np.setdiff1d(np.arange(reduced.start.size), self.binaries)
        place = {id(reduced.variables[v]): i for part in (self.levels, self.binaries) for i, v in enumerate(part)}
        level, binary = np.array([(place[id(s.variable)], place[id(s.binary)]) for s in switches]).reshape(-1, 2).T
        self.needs = sparse.csr_array(
            (np.ones(level.size), (level, binary)), (self.levels.size, self.binaries.size)
        ).sign()
        self._serves = self.needs.T.tocsr()
        self.switched, self._gated = (np.zeros(self.levels.size, dtype=bool) for _ in range(2))
        self._gates, self._on_value = np.zeros(self.binaries.size, dtype=bool), np.ones(self.binaries.size)
        gated = np.array([switch.gated for switch in switches], dtype=bool)
        self.switched[level], self._gated[level[gated]], self._gates[binary[gated]] = True, True, True
        self._on_value[binary] = [switch.on for switch in switches]
        self._gated[level[~gated]] = False
        self.lowest, self.highest = reduced.lower[self.levels], reduced.upper[self.levels]
        self.has_gaps = bool((self.switched & ((self.lowest > 0) | (self.highest < 0))).any())
        self._read_rows()
        self.costs = np.zeros(self.binaries.size)
        self._cached = lru_cache(4096)(self._binaries_for)
        self._chosen: dict[bytes, Flags] = {}

    def _read_rows(self) -> None:
        """The rows in binaries alone, as `matrix @ on <= limit`, and the levels that those rule out by themselves."""
        reduced, sign, off = self._reduced, 2 * self._on_value - 1, 1 - self._on_value
        region, ends = reduced.region, (np.array([reduced.lower, reduced.upper])[:, self.binaries] - off) * sign
        self._forced, self._barred = ends.min(axis=0) > 0, ends.max(axis=0) < 1
        own = abs(region.matrix[:, self.levels]).sum(axis=1) == 0
        matrix = region.matrix[own][:, self.binaries]
        limit = np.append(region.ceiling[own] - matrix @ off, matrix @ off - region.floor[own])
        matrix = sparse.vstack([matrix.multiply(sign), matrix.multiply(-sign)], format="csr")[np.isfinite(limit)]
        scale = abs(matrix).max(axis=1).toarray().ravel().clip(min=1e-300) if matrix.shape[0] else np.ones(0)
        self._matrix, self._limit = matrix.multiply(1 / scale[:, None]).tocsr(), limit[np.isfinite(limit)] / scale
        self._relief = (-self._matrix).maximum(0).T.tocsr()
        self._taken = self.needs @ self._matrix.sum(axis=0)
        self.only_limits = not self._relief.count_nonzero()
        room = self._limit - self._matrix @ self._forced + self._relief.T @ ~self._forced
        entries = self._matrix.tocoo()
        self._barred[entries.col[(entries.data > room[entries.row] + _ROUNDING) & ~self._forced[entries.col]]] = True
        shut = self.needs @ self._barred > 0
        self.least = np.where(shut, 0.0, np.where(self.switched, np.minimum(self.lowest, 0.0), self.lowest))
        self.most = np.where(shut, 0.0, np.where(self.switched, np.maximum(self.highest, 0.0), self.highest))
        self.usable = self.least < self.most

    def price(self, slope: Floats) -> None:
        """Take the binaries' costs from the objective's gradient by the variables."""
        self.costs = slope[self.binaries] * (2 * self._on_value - 1)
        self._cached.cache_clear()

    def binaries_for(self, used: Flags) -> Binaries:
        """The binaries that these levels need, with the cheapest others that the rows call for."""
        return self._cached((used & self.switched).tobytes())

    def _binaries_for(self, key: bytes) -> Binaries:
        needed = (self._serves @ np.frombuffer(key, dtype=bool) > 0) | self._forced
        on = self._chosen.get(needed.tobytes(), needed).copy()
        while not self.only_limits and (helper := self._best_relief(on)) is not None:
            on[helper] = True
        is_allowed = not self._broken(on).any()
        for binary in np.flatnonzero((self.costs < 0) & ~on & ~self._barred):
            on[binary] = True
            on[binary] = not self._broken(on).any()
        return Binaries(on, float(self.costs @ on), is_allowed, self.usable & (self.needs @ ~on == 0))

    def _best_relief(self, on: Flags) -> int | None:
        """The binary that mends the broken rows most cheaply, and then strains the full ones least, if any helps."""
        relief = (self._relief @ self._broken(on)) * ~(on | self._barred)
        helpers = np.flatnonzero(relief)
        if not helpers.size:
            return None
        cost_per_relief = self.costs[helpers] / relief[helpers].clip(min=1e-9)
        strain = (self._matrix.T @ (self._matrix @ on >= self._limit))[helpers]
        return int(helpers[np.lexsort((strain, cost_per_relief))[0]])

    def _broken(self, on: Flags) -> Flags:
        return self._matrix @ on > self._limit + _ROUNDING if self._limit.size else np.zeros(0, dtype=bool)

    def scarcity(self, on: Flags) -> Floats:
        """What each binary takes of the rows that these break, relative to the average one that is on."""
        taken = np.maximum(self._matrix.T @ self._broken(on), 0.0)
        return taken / taken[on & (taken > 0)].mean() if (taken[on] > 0).any() else np.ones(on.size)

    def joint_costs(self, groups: Flags) -> Floats:
        """The cost of each two groups of levels together, or inf if they break one of the widest limits."""
        needed = 1.0 * ((groups @ self.needs > 0) | self._forced)

        def joint(weights: Floats) -> Floats:
            alone = needed @ weights
            return alone[:, None] + alone - (needed * weights) @ needed.T

        costs = joint(self.costs)
        for row in np.argsort(-np.diff(self._matrix.indptr), kind="stable")[:_WIDE_ROWS]:
            if (weights := self._matrix[[row]].toarray()[0]).min() >= 0:
                costs[joint(weights) > self._limit[row] + _ROUNDING] = math.inf
        return costs

    def eases(self, on: Flags, level: int) -> bool:
        """Whether turning a level off may help with the rows that these binaries break."""
        if self._limit.size == 1:
            return bool(self._taken[level] > 0)
        return not self.only_limits or bool((self.needs @ self.scarcity(on))[level] > 0)

    def siblings(self, levels: Positions) -> Positions:
        """The levels that share a binary with any of these."""
        return np.unique(self._serves[np.unique(self.needs[levels].indices)].indices).astype(np.intp)

    def by_binary(self, worth: Floats | Flags) -> Floats:
        """A figure for each level, summed for each binary."""
        return self._serves @ worth

    def to_close(self, used: Flags, worth: Floats) -> Positions:
        """The binaries to turn off so that the rows hold, given each level's worth. The least missed comes first."""
        on, worth = self.binaries_for(used).on.copy(), self.by_binary(worth * used)
        free = np.flatnonzero((self.by_binary(used) > 0) & ~self._forced)
        if self.only_limits:
            scarcity, closed = self.scarcity(on), []
            merit = (worth - self.costs) / scarcity.clip(min=1e-300)
            for binary in free[np.argsort(merit[free], kind="stable")]:
                if not self._broken(on).any():
                    break
                if scarcity[binary] > 0:
                    on[binary] = False
                    closed.append(binary)
            return np.array(closed, dtype=np.intp)
        no_floor = np.full(self._limit.size, -math.inf)
        allowed = Region(1.0 * self._forced, 1.0 - self._barred, self._matrix, no_floor, self._limit)
        cost_if_on = np.where(worth > 0, -worth, abs(self.costs) + 1e-6 * worth.max())
        if (best := allowed.cheapest(cost_if_on, True, self._reduced.run)) is None:
            return np.zeros(0, dtype=np.intp)
        kept = used & self.switched & (self.needs @ (best < 0.5) == 0)
        self._chosen[((self.by_binary(kept) > 0) | self._forced).tobytes()] = best > 0.5
        self._cached.cache_clear()
        left_out = free[best[free] < 0.5]
        return left_out[np.argsort(worth[left_out], kind="stable")]

    def snap(self, level: Floats) -> Floats:
        """The nearest levels that are off or within their ranges."""
        within = np.clip(level, self.lowest, self.highest)
        level = np.where(self.switched & (abs(level) < abs(within) / 2), 0.0, within)
        return np.where(self.binaries_for(level != 0).open, within, level)

    def point(self, level: Floats, on: Flags, *, open_gates: bool = False) -> Floats:
        """Values for the variables. With `open_gates` the inputs are the same, and every level has a gradient."""
        point = np.empty(self.levels.size + self.binaries.size)
        point[self.binaries] = np.where(on | (self._gates & open_gates), self._on_value, 1 - self._on_value)
        point[self.levels] = level
        if self.has_gaps and not open_gates:
            idle = self._gated & (self.needs @ ~on > 0)
            point[self.levels[idle]] = np.clip(0.0, self.lowest, self.highest)[idle]
        return point

    def confine(self, reduced: ReducedProblem, setting: Binaries) -> None:
        """Fix a problem's binaries at this setting, with the levels that it turns off."""
        point, free = self.point(np.clip(0.0, self.least, self.most), setting.on), self.levels[setting.open]
        reduced.lower, reduced.upper = point.copy(), point.copy()
        reduced.lower[free], reduced.upper[free] = self.lowest[setting.open], self.highest[setting.open]
        reduced.region = replace(reduced.region, lower=reduced.lower, upper=reduced.upper)
