"""The most likely path flows of a deterministic equilibrium.

Among the flows on cheapest paths that give the equilibrium's link flows, one has the greatest entropy. In it, all
drivers who choose between the same two stretches of road split alike: the rule of proportionality. Each path has a
share exp(−Σ price) of its pair's trips, with one price for each link, and Newton's method finds the prices.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bilevel_toll.network.analyses.arcs import arc_costs
from bilevel_toll.network.analyses.bushes import Bush
from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import Floats, Indices, Integers
from bilevel_toll.network.paths import shortest_trees
from bilevel_toll.network.roads import weighted_sum

_SETTLED = 1e-10  # of the largest flow
_SHUNNED = 1e3  # the price of an empty link, which is then taken only where there is no other
_MOST_STEPS = 100
_MOST_STALLS = 4
_WIDENINGS = 3


class _Loading(NamedTuple):
    price: Floats
    dual: float
    share: Floats
    flow: Floats
    excess: Floats


class MaxEntropyRoutes:
    """`class_flow` is in vehicles, by class and arc. `mismatch` is its largest error, relative to the largest flow."""

    def __init__(self, state: Equilibrium, stop: Callable[[], bool]) -> None:
        self._drivers, self._graph = state.drivers, state.network.graph.routing
        self._arcs, self._links = len(self._graph.links), state.flow.size
        self._costs, self._size = arc_costs(state), state.flow.max(initial=0.0) or 1.0
        self._empty = np.append(state.flow <= 0, np.zeros(self._arcs - self._links, bool))
        self._pce = np.array([[drivers.pce] for drivers in state.drivers])
        trip_cost = weighted_sum(state.demand, state.pair_cost) / (state.demand.sum() or 1.0)
        self._slack = trip_cost * min(max(state.relative_gap, 1e-14) ** 0.5 / 100, 1e-2)
        for _ in range(_WIDENINGS):  # a rough equilibrium uses paths that are not quite cheapest
            self._slack *= 10
            self._fit(state, stop)
            if self.mismatch <= 1e3 * _SETTLED or stop():
                break

    def means(self, index: int, values: Floats, origin: Indices, destination: Indices) -> Floats:
        """For each row of values by arc, the mean sum along the routes of one class between some nodes."""
        price, found = np.where(self._empty, _SHUNNED, self._best.price), np.full((len(values), origin.size), np.nan)
        for bush, number, rows in self._bushes(self._costs[index], origin):
            share, ends = bush.shares(price)[0], number[destination[rows]]
            found[:, rows[ends >= 0]] = [bush.means(share, row)[ends[ends >= 0]] for row in values]
        return found

    def pull_back(self, slope: Floats) -> tuple[Floats, Floats]:
        """The derivatives by the link flows and by the trips, of a function with this `slope` by `class_flow`."""
        best, slope = self._best, slope / self._pce
        pull = self._by_link(self._bush.covariance(best.share, best.flow, slope.ravel()))
        by_flow, by_trips = self._newton(best, pull, 1e-12, 1e-9), []
        for index, drivers in enumerate(self._drivers):
            rest = self.means(index, (slope[index] - by_flow)[None], *drivers.demand.ends(self._graph))[0]
            by_trips.append(drivers.pce * np.nan_to_num(rest))
        return by_flow[: self._links], np.concatenate(by_trips)

    def _bushes(self, cost: Floats, origin: Indices) -> Iterator[tuple[Bush, Integers, Integers]]:
        order = np.argsort(origin, kind="stable")
        roots, first = np.unique(origin[order], return_index=True)
        least = shortest_trees(self._graph, cost, roots).cost
        for root, reach, rows in zip(roots.tolist(), least, np.split(order, first[1:]), strict=False):
            yield *Bush.grow(self._graph, cost, reach, root, self._slack), rows

    def _fit(self, state: Equilibrium, stop: Callable[[], bool]) -> None:
        forced, parts = np.zeros((self._pce.size, self._arcs)), []
        for index, drivers in enumerate(state.drivers):
            origin, destination = drivers.demand.ends(self._graph)
            trips = drivers.pce * state.demand[drivers.rows]
            for bush, number, rows in self._bushes(np.where(self._empty, np.inf, self._costs[index]), origin):
                np.add.at(bush.demand, np.maximum(number[destination[rows]], 0), trips[rows])
                part = bush.choices(forced[index])
                parts.append(part._replace(slot=part.slot + index * self._arcs))
        self._bush = Bush.joined(parts)
        self._arc = self._bush.slot % self._arcs
        self._target = state.network.graph.on_arcs(state.flow - forced.sum(axis=0)[: self._links])
        self._best = self._minimise(self._load(np.zeros(self._arcs)), stop)
        self.mismatch = float(abs(self._best.excess).max(initial=0.0) / self._size)
        chosen = np.bincount(self._bush.slot, self._best.flow, forced.size).reshape(forced.shape)
        self.class_flow = (forced + chosen) / self._pce

    def _by_link(self, amounts: Floats) -> Floats:
        """Sums by arc. Turns have no price, since their flows are not given."""
        total = np.bincount(self._arc, amounts, self._arcs).astype(float)
        total[self._links :] = 0.0
        return total

    def _load(self, price: Floats) -> _Loading:
        share, weight = self._bush.shares(np.tile(price, self._pce.size))
        flow = self._bush.load(share)
        dual = float((self._bush.demand * weight).sum() + price @ self._target)
        return _Loading(price, dual, share, flow, self._by_link(flow) - self._target)

    def _minimise(self, here: _Loading, stop: Callable[[], bool]) -> _Loading:
        stalls = 0
        for _ in range(_MOST_STEPS):
            error = float(abs(here.excess).max(initial=0.0) / self._size)
            if error <= _SETTLED or stalls >= _MOST_STALLS or stop():
                break
            step = self._newton(here, here.excess, error / 10, 0.03)
            for length in 0.5 ** np.arange(12):
                trial = self._load(here.price + length * step)
                progress = np.linalg.norm(trial.excess) / np.linalg.norm(here.excess)
                if progress < 0.9 or trial.dual < here.dual - 0.1 * length * (step @ here.excess):
                    break
            else:
                break
            here, stalls = trial, stalls + 1 if progress > 0.9 else 0
        return here

    def _newton(self, at: _Loading, right: Floats, damping: float, tolerance: float) -> Floats:
        """Solve for the change of the prices that takes `right` off the link flows."""
        from scipy.sparse.linalg import LinearOperator, cg

        load = self._by_link(at.flow) + abs(at.excess)
        scale = np.where(load > 0, load + _SETTLED * self._size, np.inf) ** -0.5

        def product(vector: Floats) -> Floats:
            change = self._bush.covariance(at.share, at.flow, np.tile(scale * vector, self._pce.size))
            return scale * self._by_link(change) + damping * vector

        operator = LinearOperator((self._arcs,) * 2, product, dtype=float)
        return scale * cg(operator, scale * right, rtol=tolerance, maxiter=500)[0]
