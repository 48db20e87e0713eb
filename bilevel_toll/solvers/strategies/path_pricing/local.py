"""Good tolls without a proof, by an evolutionary search over the commodities' paths.

A move forces some commodity onto another path, mixes two answers, or anneals the tolls. The inverse program then sets
the tolls, and the commodities choose again, until that gains nothing.
"""

from typing import NamedTuple

import numpy as np

from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.path_pricing.annealing import LeaderLimits, Paths, anneal
from bilevel_toll.solvers.strategies.path_pricing.commodity import FAVOUR, Path
from bilevel_toll.solvers.strategies.path_pricing.inverse import InverseProgram
from bilevel_toll.solvers.strategies.path_pricing.pool import PathPool
from bilevel_toll.solvers.strategies.path_pricing.recognition import Market
from bilevel_toll.solvers.strategies.path_pricing.settings import SETTINGS


class Candidate(NamedTuple):
    """A decision, each commodity's reply to it, and the leader's profit."""

    profit: float
    decision: Floats
    paths: list[Path]


class LocalSearch:
    """`paths` are those known for each commodity. Where they are not `complete`, more are added as they are met."""

    def __init__(self, market: Market, upper: Floats, paths: list[list[Path]], complete: list[bool], seed: int) -> None:
        self._market, self._upper, self._complete = market, upper, complete
        self._known, self._rng = paths, np.random.default_rng(seed)
        self._index_paths()
        pool, continuous = self._pool, [variable.is_continuous() for variable in market.variables]
        movable = (np.diff(pool.by_toll.indptr) > 0) & (market.lower < upper) & continuous
        limits = market.lower, upper, market.cost, market.rows.toarray(), market.floor, market.ceiling
        self._limits = LeaderLimits(np.flatnonzero(movable), *map(np.ascontiguousarray, limits))
        dearest = (pool.length + pool.tolls @ upper)[pool.choices(upper)]
        self._most_toll = np.maximum(dearest - np.minimum.reduceat(pool.length, pool.first[:-1]), 0.0)
        self._draw_weight = np.sqrt(pool.weight * self._most_toll) * (np.diff(pool.first) > 1)

    def _index_paths(self) -> None:
        pool = self._pool = PathPool(self._market.commodities, self._known)
        self._inverse = InverseProgram(self._market, self._upper, pool)
        start, path = (part.astype(np.int64) for part in (pool.by_toll.indptr, pool.by_toll.indices))
        self._paths = Paths(pool.first, pool.owner, pool.length, pool.weight, start, path, pool.by_toll.data)

    def improve(self, start: Candidate, patience: int, run: Run) -> Candidate:
        """Search until `patience` moves in a row have not beaten the best."""
        if not self._draw_weight.any():
            return start
        rng, best, idle, population = self._rng, start, 0, [start] * SETTINGS.population
        while idle < patience and not run.stopped:
            one, other = rng.choice(SETTINGS.population, 2, replace=False)
            found, idle = self._move(population[one], population[other], run), idle + 1
            if found.profit > population[one].profit and self._add_true_replies(found.decision):
                found = self.polish(found.decision, run)
            if found.profit > best.profit + SETTINGS.least_gain * abs(best.profit):
                best, idle = found, 0
            if found.profit > population[one].profit and all(_differ(found, member) for member in population):
                population[one] = found
        return best

    def polish(self, decision: Floats, run: Run) -> Candidate:
        """A decision at least as good, with replies that have been checked against the whole network."""
        while True:
            self._add_true_replies(decision)
            found = self._alternate(self.price(decision), run)
            if not self._add_true_replies(found.decision):
                return found
            if run.stopped:
                return self.price(found.decision)

    def price(self, decision: Floats) -> Candidate:
        pool, market, chosen = self._pool, self._market, self._pool.choices(decision)
        profit = pool.weight @ (pool.tolls @ decision)[chosen] - market.cost @ decision - market.constant
        return Candidate(float(profit), decision, [pool.paths[path] for path in chosen])

    def _alternate(self, here: Candidate, run: Run) -> Candidate:
        """Set the best tolls for the present paths and let the commodities choose again, while that gains."""
        while (
            decision := self._inverse.solve(self._pool.choices(here.decision), SETTINGS.firm_penalty, run)
        ) is not None:
            if (found := self.price(decision)).profit < here.profit - SETTINGS.least_gain * abs(here.profit):
                break
            if found.paths == here.paths or found.profit <= here.profit:
                return found
            here = found
        return here

    def _move(self, here: Candidate, mate: Candidate, run: Run) -> Candidate:
        rng, pool, kind = self._rng, self._pool, self._rng.random()
        if kind < SETTINGS.annealing_rate and self._limits.movable.size:
            moves = min(SETTINGS.annealing_moves * self._limits.movable.size, SETTINGS.most_annealing_moves)
            temperatures = (
                (pool.weight @ self._most_toll) / self._most_toll.size * np.geomspace(*SETTINGS.temperatures, moves)
            )
            decision = anneal(self._paths, self._limits, here.decision, temperatures, int(rng.integers(2**31)))
            return self._alternate(self.price(np.clip(decision, self._market.lower, self._upper)), run)
        paths, penalty = pool.choices(here.decision), np.full(pool.weight.size, 1 + rng.exponential())
        if kind < SETTINGS.annealing_rate + SETTINGS.crossover_rate and _differ(here, mate):
            others = pool.choices(mate.decision)
            taken = self._sharing_tolls(paths, others)
            paths[taken], penalty[taken] = others[taken], rng.choice([penalty[0], SETTINGS.firm_penalty])
        else:
            for group in rng.choice(
                self._draw_weight.size, 1 + (rng.random() < 0.3), p=self._draw_weight / self._draw_weight.sum()
            ):
                own = np.arange(pool.first[group], pool.first[group + 1])
                cost = pool.length[own] + rng.random() * (pool.tolls @ here.decision)[own]
                cost -= 0.05 * self._most_toll[group] * rng.gumbel(size=own.size)
                paths[group], penalty[group] = (
                    own[np.where(own == paths[group], np.inf, cost).argmin()],
                    SETTINGS.firm_penalty,
                )
        if (decision := self._inverse.solve(paths, penalty, run)) is None:
            return here
        found = self.price(decision)
        return here if found.paths == here.paths else self._alternate(found, run)

    def _sharing_tolls(self, paths: Integers, others: Integers) -> Integers:
        """Some of the commodities whose paths differ: those that share the most tolls with a random one."""
        differing = np.flatnonzero(paths != others)
        gates = (self._pool.tolls[paths[differing]] + self._pool.tolls[others[differing]]).toarray()
        nearness = gates @ gates[self._rng.integers(differing.size)] + self._rng.random(differing.size)
        return differing[np.argsort(-nearness)[: self._rng.integers(1, differing.size + 1)]]

    def _add_true_replies(self, decision: Floats) -> bool:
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
            self._index_paths()
        return added


def _differ(one: Candidate, other: Candidate) -> bool:
    return abs(one.profit - other.profit) > SETTINGS.least_gain * abs(one.profit) and one.paths != other.paths
