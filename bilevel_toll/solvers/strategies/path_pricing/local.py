"""Good tolls without a proof, by an evolutionary search over the commodities' paths.

A move forces some commodity onto another path, mixes two answers, or anneals the tolls. The inverse program then sets
the tolls, and the commodities choose again, until that gains nothing.
"""

from typing import NamedTuple

import numpy as np

from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.path_pricing.annealing import Freedom, Paths, anneal
from bilevel_toll.solvers.strategies.path_pricing.commodity import FAVOUR, Path
from bilevel_toll.solvers.strategies.path_pricing.inverse import InverseProgram
from bilevel_toll.solvers.strategies.path_pricing.pool import PathPool
from bilevel_toll.solvers.strategies.path_pricing.recognition import Market

_FIRM = 1e3  # an insistence that no path gives way to
_POPULATION = 8
_ANNEALED, _MIXED = 0.05, 0.25  # shares of the moves
_MOVES, _MOST_MOVES = 20, 5000  # in one annealing: for each toll, and in all
_HOTTEST, _COLDEST = 0.05, 0.001  # of the most revenue from an average commodity
_GAIN = 1e-7


class Pricing(NamedTuple):
    """A decision, each commodity's reply to it, and the leader's profit."""

    profit: float
    decision: Floats
    paths: list[Path]


class LocalSearch:
    """`paths` are those known for each commodity. Where they are not `complete`, more are added as they are met."""

    def __init__(self, market: Market, upper: Floats, paths: list[list[Path]], complete: list[bool], seed: int) -> None:
        self._market, self._upper, self._complete = market, upper, complete
        self._known, self._rng = paths, np.random.default_rng(seed)
        self._gather()
        pool, continuous = self._pool, [variable.is_continuous() for variable in market.variables]
        movable = (np.diff(pool.by_toll.indptr) > 0) & (market.lower < upper) & continuous
        limits = market.lower, upper, market.cost, market.rows.toarray(), market.floor, market.ceiling
        self._freedom = Freedom(np.flatnonzero(movable), *map(np.ascontiguousarray, limits))
        dearest = (pool.length + pool.tolls @ upper)[pool.choices(upper)]
        self._room = np.maximum(dearest - np.minimum.reduceat(pool.length, pool.first[:-1]), 0.0)
        self._stake = np.sqrt(pool.weight * self._room) * (np.diff(pool.first) > 1)

    def _gather(self) -> None:
        pool = self._pool = PathPool(self._market.commodities, self._known)
        self._inverse = InverseProgram(self._market, self._upper, pool)
        start, path = (part.astype(np.int64) for part in (pool.by_toll.indptr, pool.by_toll.indices))
        self._paths = Paths(pool.first, pool.owner, pool.length, pool.weight, start, path, pool.by_toll.data)

    def improve(self, start: Pricing, patience: int, run: Run) -> Pricing:
        """Search until `patience` moves in a row have not beaten the best."""
        if not self._stake.any():
            return start
        rng, best, idle, population = self._rng, start, 0, [start] * _POPULATION
        while idle < patience and not run.stopped:
            one, other = rng.choice(_POPULATION, 2, replace=False)
            found, idle = self._move(population[one], population[other], run), idle + 1
            if found.profit > population[one].profit and self._learn(found.decision):
                found = self.polish(found.decision, run)
            if found.profit > best.profit + _GAIN * abs(best.profit):
                best, idle = found, 0
            if found.profit > population[one].profit and all(_differ(found, member) for member in population):
                population[one] = found
        return best

    def polish(self, decision: Floats, run: Run) -> Pricing:
        """A decision at least as good, with replies that have been checked against the whole network."""
        while True:
            self._learn(decision)
            found = self._settle(self.price(decision), run)
            if not self._learn(found.decision):
                return found
            if run.stopped:
                return self.price(found.decision)

    def price(self, decision: Floats) -> Pricing:
        pool, market, chosen = self._pool, self._market, self._pool.choices(decision)
        profit = pool.weight @ (pool.tolls @ decision)[chosen] - market.cost @ decision - market.constant
        return Pricing(float(profit), decision, [pool.paths[path] for path in chosen])

    def _settle(self, here: Pricing, run: Run) -> Pricing:
        while (decision := self._inverse.solve(self._pool.choices(here.decision), _FIRM, run)) is not None:
            if (found := self.price(decision)).profit < here.profit - _GAIN * abs(here.profit):
                break
            if found.paths == here.paths or found.profit <= here.profit:
                return found
            here = found
        return here

    def _move(self, here: Pricing, mate: Pricing, run: Run) -> Pricing:
        rng, pool, kind = self._rng, self._pool, self._rng.random()
        if kind < _ANNEALED and self._freedom.movable.size:
            moves = min(_MOVES * self._freedom.movable.size, _MOST_MOVES)
            heats = (pool.weight @ self._room) / self._room.size * np.geomspace(_HOTTEST, _COLDEST, moves)
            decision = anneal(self._paths, self._freedom, here.decision, heats, int(rng.integers(2**31)))
            return self._settle(self.price(np.clip(decision, self._market.lower, self._upper)), run)
        paths, insistence = pool.choices(here.decision), np.full(pool.weight.size, 1 + rng.exponential())
        if kind < _ANNEALED + _MIXED and _differ(here, mate):
            others = pool.choices(mate.decision)
            taken = self._entangled(paths, others)
            paths[taken], insistence[taken] = others[taken], rng.choice([insistence[0], _FIRM])
        else:
            for group in rng.choice(self._stake.size, 1 + (rng.random() < 0.3), p=self._stake / self._stake.sum()):
                own = np.arange(pool.first[group], pool.first[group + 1])
                cost = pool.length[own] + rng.random() * (pool.tolls @ here.decision)[own]
                cost -= 0.05 * self._room[group] * rng.gumbel(size=own.size)
                paths[group], insistence[group] = own[np.where(own == paths[group], np.inf, cost).argmin()], _FIRM
        if (decision := self._inverse.solve(paths, insistence, run)) is None:
            return here
        found = self.price(decision)
        return here if found.paths == here.paths else self._settle(found, run)

    def _entangled(self, paths: Integers, others: Integers) -> Integers:
        """Some of the commodities whose paths differ: those that share the most tolls with a random one."""
        differing = np.flatnonzero(paths != others)
        gates = (self._pool.tolls[paths[differing]] + self._pool.tolls[others[differing]]).toarray()
        nearness = gates @ gates[self._rng.integers(differing.size)] + self._rng.random(differing.size)
        return differing[np.argsort(-nearness)[: self._rng.integers(1, differing.size + 1)]]

    def _learn(self, decision: Floats) -> bool:
        """Add the true replies that beat every known path, and say whether there were any."""
        least = (self._pool.length + self._pool.tolls @ decision)[self._pool.choices(decision)]
        count = len(self._pool.paths)
        for commodity, known, complete, cost in zip(
            self._market.commodities, self._known, self._complete, least, strict=True
        ):
            path = None if complete else commodity.reply(decision)
            if path and (commodity.cost + commodity.tolls @ decision)[list(path)].sum() < cost * (1 - FAVOUR):
                known.insert(0, path)
        if added := sum(map(len, self._known)) > count:
            self._gather()
        return added


def _differ(one: Pricing, other: Pricing) -> bool:
    return abs(one.profit - other.profit) > _GAIN * abs(one.profit) and one.paths != other.paths
