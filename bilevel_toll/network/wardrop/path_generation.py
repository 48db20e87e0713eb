"""The equilibrium of drivers who each take a cheapest path, by path generation.

Each round finds the shortest paths at frozen costs, in parallel over blocks of origins, which also measures the gap.
It then balances the flows on the known paths. The blocks depend on the data alone, so the answer is the same to the
last bit for any number of threads. Flows are in car equivalents, and pairs are sorted by class and origin.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from bilevel_toll.network.classes import Drivers
from bilevel_toll.network.compiled import Workers
from bilevel_toll.network.demand import Demand, FixedDemand
from bilevel_toll.network.graph import Floats, Graph, Indices, Integers
from bilevel_toll.network.paths import trees
from bilevel_toll.network.roads import Network
from bilevel_toll.network.route_choice import Flows
from bilevel_toll.network.wardrop.adjoint import pull_back
from bilevel_toll.network.wardrop.balancing import Balancer, equilibrate
from bilevel_toll.network.wardrop.class_exchange import Exchanges
from bilevel_toll.network.wardrop.curves import DemandCurves, LinkCurves
from bilevel_toll.network.wardrop.detours import list_detours
from bilevel_toll.network.wardrop.path_set import PathSet
from bilevel_toll.network.wardrop.sensitivity import Sensitivity
from bilevel_toll.network.wardrop.swaps import Pools, Swaps, list_swaps, pool, share_out
from bilevel_toll.network.wardrop.sweeps import set_loads

PATIENCE = 50  # rounds without a better gap before a solve gives up
FEW_SWEEPS, MANY_SWEEPS = 300, 3000  # in one round; the allowance doubles whenever it falls short
NEAR_TIE = 1e-3  # an unused path this close to the cheapest is kept, since the next tolls may want it
BLOCK_WORK = 100_000  # link scans that make a block worth a thread's call


class _Block(NamedTuple):
    """The trees from `begin` up to `end`, which are all of one class, and the working arrays for them."""

    kind: int
    begin: int
    end: int
    labels: trees.Labels


class WardropChoice:
    """A `RouteChoice`. Drivers count the `external` share of the delay that they cause."""

    _linearised: Sensitivity | None = None

    def __init__(self, graph: Graph, classes: Sequence[Drivers], threads: int) -> None:
        self.external = 0.0
        self._classes, self._star = classes, trees.Star.of(graph)
        sizes = [len(drivers.demand) for drivers in classes]
        origin, destination = np.hstack([drivers.demand.ends(graph) for drivers in classes])
        self._kind = np.repeat(np.arange(len(classes)), sizes)
        self._pce = np.repeat([drivers.pce for drivers in classes], sizes)
        self._order = np.argsort(self._kind * len(graph.nodes) + origin, kind="stable")
        self._forest = trees.Forest.of(self._kind, origin[self._order], destination[self._order], len(graph.nodes))
        self._blocks = list(_blocks(self._kind[self._forest.first[:-1]], self._star))
        self._threads = max(min(threads, self._forest.root.size * len(graph.links) // BLOCK_WORK), 1)
        self._demands = [drivers.demand for drivers in classes]
        self._curves = DemandCurves.of(self._demands, self._pce, self._order)
        self._fixed_trips = self._trips_at(np.zeros(origin.size))
        self._elastic = self._curves.size > 0
        markets = (each.pce * each.demand.most_trips for each in classes if not isinstance(each.demand, FixedDemand))
        self._market = min(filter(None, markets), default=0.0)  # the most trips of the smallest elastic class
        self._class_flow = np.zeros((len(classes), len(graph.links)))
        self._forget()

    def solve(
        self,
        roads: Network,
        constant: Floats,
        demands: Sequence[Demand],
        gap: float,
        stop: Callable[[], bool] | None,
        watch: Callable[[float], object] | None,
    ) -> Flows:
        stop, self._linearised = stop or (lambda: False), None
        sweeps = FEW_SWEEPS

        def price() -> tuple[trees.Offers, float]:
            offers, reached = self._price(workers)
            if watch:
                watch(reached)
            return offers, reached

        def improve(offers: trees.Offers, reached: float) -> None:
            nonlocal sweeps
            self._accept(workers, offers, slack=max(reached, NEAR_TIE))
            if not self._balance(workers, max(gap, reached * min(0.1, reached**0.5)), sweeps, stop):
                sweeps *= 2

        with Workers(self._threads) as workers:
            if self._adapt(workers, roads, constant, demands):
                self._balance(workers, gap, FEW_SWEEPS, stop)
            offers, reached = equilibrate(price, improve, gap, PATIENCE, stop)
        vehicles = self._class_flow / [[drivers.pce] for drivers in self._classes]
        flows = Flows(vehicles, self._vehicles(), self._unsorted(offers.cost), reached)
        if reached == np.inf:
            self._forget()
        return flows

    def adjoint(
        self, flow: Floats, class_flow: Floats | None, trips: Floats | None, pair_cost: Floats | None
    ) -> tuple[Floats, Floats]:
        by_flow = np.tile(flow, (len(self._classes), 1))
        if class_flow is not None:
            by_flow += class_flow / [[drivers.pce] for drivers in self._classes]
        by_constant, per_car = pull_back(
            self._sensitivity(),
            self._paths,
            self._kind,
            by_flow,
            None if trips is None else trips[self._order] / self._pce,
            None if pair_cost is None else pair_cost[self._order],
        )
        by_trips = self._unsorted(self._pce * per_car)
        return by_constant, by_trips if trips is None else by_trips + trips

    def response(self, links: Integers, weight: Floats) -> Floats:
        """The matrix −d flow / d toll for these links, where class k sees a toll as `weight[k]` of time."""
        system = self._sensitivity()
        return system.response(links, weight[self._kind[system.swaps.pair]])

    def curvature(self) -> Floats:
        return self._sensitivity().curvature()

    def copy(self) -> Self:
        twin = copy(self)
        twin._paths = self._paths.copy()
        twin._forest = self._forest._replace(links=self._forest.links.copy(), size=self._forest.size.copy())
        twin._blocks = [block._replace(labels=trees.Labels.of(self._star)) for block in self._blocks]
        twin._curves = self._curves._replace(trips=self._curves.trips.copy())
        if self._choices:
            pools, swaps = self._choices
            twin._choices = pools._replace(flow=pools.flow.copy()), swaps
        return twin

    def used(self) -> Iterator[tuple[int, Indices, float]]:
        """The pair, the arcs and the vehicles of each path that carries flow, in the order of the pairs."""
        paths, owner = self._paths, self._paths.owner()
        pair, vehicles = self._order[owner], paths.flow / self._pce[owner]
        for p in np.argsort(pair, kind="stable"):
            if vehicles[p] > 0:
                yield int(pair[p]), paths.links[paths.begin[p] : paths.end[p]].astype(np.int32), float(vehicles[p])

    def _forget(self) -> None:
        self._paths = PathSet.empty(self._order.size, 0, np.empty(0, np.uint32))
        self._class_flow = np.zeros(self._class_flow.shape)
        self._shut: np.ndarray | None = None
        self._choices: tuple[Pools, Swaps] | None = None

    def _adapt(self, workers: Workers, roads: Network, constant: Floats, demands: Sequence[Demand]) -> bool:
        """Take up new costs, and make the flows fit new trips and shut links. Say whether there were flows before."""
        warm, shut, common = bool(self._paths.flow.size), np.isinf(constant), constant.min(axis=0)
        self._roads, self._extra = roads, np.where(shut, np.inf, constant - common)
        self._extra[:, np.isinf(common)] = 0.0
        resized = any(new is not old for new, old in zip(demands, self._demands, strict=True))
        if resized:
            self._demands = list(demands)
            self._fixed_trips = self._trips_at(np.zeros(self._order.size))
        self._links = LinkCurves.of(roads, common, self.external, self._fixed_trips.sum())
        self._update_costs()
        if warm and not np.isfinite(self._links.cost[np.isfinite(common)]).all():
            self._forget()  # the old flows overflow the new costs, and links would pass for shut
            return self._adapt(workers, roads, constant, demands)
        reshaped = self._shut is None or not np.array_equal(shut, self._shut)
        if reshaped or (resized and (self._fixed_trips > 0)[self._paths.first[1:] == self._paths.first[:-1]].any()):
            self._shut, self._forest.size[:] = None, 0
            offers, _ = self._price(workers)
            cost = self._unsorted(offers.cost)
            for drivers, demand in zip(self._classes, demands, strict=True):
                drivers.require_paths(demand, cost[drivers.rows])
            self._paths.flow[np.isinf(self._paths.excess)] = 0.0
            self._accept(workers, offers, slack=NEAR_TIE)
            self._shut, self._curves.trips[:] = shut, self._curves.trips if warm else self._trips_at(cost)
        elif not resized:
            return warm
        self._curves.trips[:] = np.where(self._elastic, self._curves.trips, self._fixed_trips)
        self._paths.fit(self._curves.trips)
        self._choices = None
        self._load(workers)
        return warm

    def _price(self, workers: Workers) -> tuple[trees.Offers, float]:
        """Each pair's cheapest path, and the relative gap."""
        star, forest, paths, pairs = self._star, self._forest, self._paths, self._order.size
        offers = trees.Offers(np.empty(pairs), np.empty(pairs, np.int64), np.empty(pairs, np.int64))
        if self._shut is not None and not self._paid < np.inf:
            return offers._replace(cost=np.full(pairs, np.inf)), np.inf
        excess = workers.map(
            lambda b: trees.price(star, self._cost[b.kind], forest, b.begin, b.end, paths, b.labels, offers),
            self._blocks,
        )
        gap = max(sum(excess), 0.0) / self._paid
        if self._market:
            trips, least = self._vehicles(), self._unsorted(offers.cost)
            for drivers, demand in zip(self._classes, self._demands, strict=True):
                gap = max(gap, demand.mismatch(trips[drivers.rows], least[drivers.rows]))
        return offers, gap if gap >= 0 else np.inf

    def _accept(self, workers: Workers, offers: trees.Offers, slack: float) -> None:
        star, forest, paths = self._star, self._forest, self._paths.renewed(offers, slack, workers)
        workers.map(lambda b: trees.trace(star, forest, b.begin, b.end, paths, b.labels, offers), self._blocks)
        self._paths, self._choices = paths, None

    def _balance(self, workers: Workers, gap: float, sweeps: int, stop: Callable[[], bool]) -> bool:
        if self._choices is None:
            pools = pool(self._paths, self._elastic, self._kind)
            self._choices = pools, list_swaps(self._paths, pools, self._elastic, self._star.key.size, workers)
        (pools, swaps), curves, exchanges = self._choices, self._curves, None
        if len(self._classes) > 1 and self._extra.any():
            swaps = swaps.charged(self._kind, self._extra)
            exchanges = Exchanges.of(swaps, self._paths.key)
        if self._market:
            curves = curves._replace(weight=self._paid / self._market)
        balancer = Balancer(self._links, curves, swaps, pools.flow, exchanges)
        balanced = balancer.run(0.5 * gap * self._paid, min(sweeps, MANY_SWEEPS), stop, workers)
        share_out(self._paths, pools, curves.trips)
        self._load(workers)
        return balanced

    def _load(self, workers: Workers) -> None:
        first, self._class_flow = self._forest.first, np.zeros(self._class_flow.shape)
        parts = workers.map(lambda b: self._paths.load(first[b.begin], first[b.end], self._star.key.size), self._blocks)
        for block, part in zip(self._blocks, parts, strict=True):
            self._class_flow[block.kind] += part
        self._update_costs()

    def _update_costs(self) -> None:
        """Work out each class's cost on each link, and what all the drivers pay."""
        set_loads(self._links, self._roads.load(self._class_flow.sum(axis=0)))
        self._cost = np.maximum(self._links.cost + self._extra, 0.0)
        self._paid = float(np.add.reduce(self._class_flow * self._cost, None, where=self._class_flow != 0)) or 1.0

    def _sensitivity(self) -> Sensitivity:
        if self._linearised is None:
            pools = self._choices[0] if self._choices else pool(self._paths, self._elastic, self._kind)
            swaps = list_detours(self._paths, pools, self._star, self._elastic, self._kind)
            steepness = np.zeros(swaps.pair.size)
            if self._market:
                trips = self._vehicles()
                by_pair = np.concatenate([each.demand.steepness(trips[each.rows]) / each.pce for each in self._classes])
                steepness = np.where(swaps.source < 0, by_pair[self._order[swaps.pair]], 0.0)
            slope, share = self._links.slope, self._roads.opposite_share
            coupling = self._roads.opposite.multiply(share * slope[:, None]).tocsr() if share else None
            self._linearised = Sensitivity(swaps, slope, steepness, coupling)
        return self._linearised

    def _trips_at(self, cost: Floats) -> Floats:
        pairs = zip(self._classes, self._demands, strict=True)
        return self._pce * np.concatenate([demand.trips_at(cost[each.rows]) for each, demand in pairs])[self._order]

    def _vehicles(self) -> Floats:
        return self._unsorted(self._curves.trips / self._pce)

    def _unsorted(self, values: Floats) -> Floats:
        """Values of the pairs in the demands' own order."""
        result = np.empty(values.size)
        result[self._order] = values
        return result


def _blocks(kind: Integers, star: trees.Star) -> Iterator[_Block]:
    """Divide the trees, whose classes these are."""
    for begin, end in pairwise([*np.flatnonzero(np.diff(kind, prepend=-1)).tolist(), kind.size]):
        count = max(min((end - begin) * star.key.size // BLOCK_WORK, end - begin, 16), 1)
        for first, last in pairwise(begin + (end - begin) * block // count for block in range(count + 1)):
            yield _Block(int(kind[begin]), first, last, trees.Labels.of(star))
