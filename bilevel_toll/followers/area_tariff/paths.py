"""The equilibrium under a tariff, by column generation. Paths are kept from one tariff to the next."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import DataError
from bilevel_toll.followers.area_tariff.tariff import Tariff
from bilevel_toll.network.demand import Demand
from bilevel_toll.network.equilibrium import Assignment, Equilibrium
from bilevel_toll.network.graph import Floats, Integers, LinkId
from bilevel_toll.network.paths import pair_costs
from bilevel_toll.network.paths.area_labels import settle, trace
from bilevel_toll.network.paths.routes import Route, require_one_class
from bilevel_toll.network.paths.trees import Star
from bilevel_toll.network.roads import Network, weighted_sum
from bilevel_toll.network.wardrop.column_generation import ColumnEquilibrium
from bilevel_toll.solvers.driver import Search, drive
from bilevel_toll.solvers.run import Run

Path = tuple[int, Route]  # a pair, and one of its routes

REPLY_GAP = 1e-12


@dataclass(eq=False)
class Area:
    """A network and its demand. `length` is each link's if it is in the area, and otherwise 0.

    Every clone of a model shares it, with the equilibria that it has solved from scratch.
    """

    network: Network
    demand: Demand
    length: Floats
    _untolled: "AreaPaths | None" = None
    _optimum: Equilibrium | None = None
    _last: "AreaPaths | None" = None

    @classmethod
    def of(cls, network: Network, demand: Demand, links: Sequence[LinkId]) -> Self:
        network.check()
        demand.check()
        demand.ends(network.graph)
        require_one_class(network, demand, "an area tariff")
        if not len(links):
            raise DataError("the area is empty; list at least one link")
        inside = np.isin(np.arange(len(network.links)), [network.graph.link_index(link) for link in links])
        length = np.where(inside, network.length, 0.0)
        if not (length >= 0).all() or not length.any():
            raise DataError("the links of the area need a positive 'length', since the tariff charges by distance")
        return cls(network if (cars := network.allowed(None)).all() else network.changed(open=cars), demand, length)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    @cached_property
    def shortest(self) -> float:
        return float(self.length[self.length > 0].min())

    @cached_property
    def free_trip_cost(self) -> float:
        """The mean cost of a trip on the empty roads."""
        network, trips = self.network, self.demand.trips_at(np.zeros(len(self.demand)))
        cost = pair_costs(network.graph, network.empty_time + network.fixed_cost, self.demand)
        self.demand.require_paths(cost)
        return weighted_sum(trips, cost) / (trips.sum() or 1.0) or self.untolled(Run()).trip_cost

    def untolled(self, run: Run) -> "AreaPaths":
        if self._untolled is None or self._untolled.gap > TOLERANCE / 100:
            self._untolled = (self._untolled or AreaPaths(self)).copy().solve(Tariff(), run)
        return self._untolled

    def optimum(self, run: Run) -> Equilibrium:
        """The system optimum, which no tariff can beat."""
        if self._optimum is None or self._optimum.relative_gap > TOLERANCE / 100:
            system = Assignment(self.network, self.demand, objective="system", threads=run.threads)
            self._optimum = system.solve(gap=REPLY_GAP, stop=lambda: run.stopped)
        return self._optimum

    def equilibrium(self, tariff: Tariff, run: Run) -> "AreaPaths":
        """Solved from no paths at all, unless that has just been done. Change only a copy of it."""
        if not np.any(tariff.pieces):
            free = self.untolled(run).copy()
            free.tariff = tariff
            return free
        last = self._last
        if last is None or last.tariff != tariff or last.gap > TOLERANCE / 100:
            last = self.solve(tariff, run)
        return last

    def solve(self, tariff: Tariff, run: Run, search: Search[Any] | None = None) -> "AreaPaths":
        """Solve from no paths at all, in rounds of the `search` if there is one, and keep the outcome."""
        self._last = AreaPaths(self).solve(tariff, run, search=search)
        return self._last


class AreaPaths(ColumnEquilibrium):
    """A column is a path. Its constant is its toll, and its row of `incidence` keeps the links in driving order."""

    def __init__(self, area: Area) -> None:
        super().__init__(area.network, area.demand)
        self.area, self.tariff = area, Tariff()
        self._star = Star.of(area.network.graph)
        origin, self._destination = area.demand.ends(area.network.graph)
        order = np.argsort(origin, kind="stable")
        roots, first = np.unique(origin[order], return_index=True)
        self._pairs_from = dict(zip(roots.tolist(), np.split(order, first[1:]), strict=False))

    @property
    def distance(self) -> Floats:
        """Each path's distance in the area."""
        return self.incidence @ self.area.length

    @property
    def social_surplus(self) -> float:
        return float(self.demand.benefit(self.trips).sum()) - weighted_sum(self.link_flow, self.link_cost)

    @property
    def trip_cost(self) -> float:
        """The mean cost of a trip, without its toll."""
        return weighted_sum(self.link_flow, self.link_cost) / (self.trips.sum() or 1.0) or 1.0

    def entering(self) -> tuple[Floats, Floats, Floats]:
        """For the used paths that enter the area: their flows, their distances, and the delay that a trip causes."""
        inside = (self.flow > 0) & (self.distance > 0)
        harm = self.incidence @ self.network.external_cost(self.link_flow)
        return self.flow[inside], self.distance[inside], harm[inside]

    def used(self) -> list[Path]:
        columns = np.flatnonzero(self.flow)
        return list(zip(self.group[columns].tolist(), self.routes(columns), strict=True))

    def routes(self, columns: Integers) -> list[Route]:
        starts, links = self.incidence.indptr.tolist(), self.incidence.indices.tolist()
        return [tuple(links[starts[column] : starts[column + 1]]) for column in columns.tolist()]

    def path(self, column: int) -> Path:
        start, end = self.incidence.indptr[column : column + 2]
        return int(self.group[column]), tuple(self.incidence.indices[start:end].tolist())

    def include(self, paths: Sequence[Path]) -> None:
        links = np.array([link for _, route in paths for link in route], dtype=np.int64)
        self._add(np.array([pair for pair, _ in paths]), np.array([len(route) for _, route in paths]), links)

    def solve(self, tariff: Tariff, run: Run, gap: float = REPLY_GAP, search: Search[Any] | None = None) -> Self:
        """Run column generation on the driver, from the present flows. `gap` then says how good they are."""
        self.tariff, self.constant = tariff, tariff.toll(self.distance)
        self.aim(gap, lambda: run.stopped)
        drive(self.balance, self.extend, search or Search(run.part()), step="column generation")
        return self

    def generate(self, link_cost: Floats, ceiling: Floats) -> None:
        if found := list(self._offers(link_cost, ceiling)):
            self._add(*(np.concatenate(part) for part in zip(*found, strict=True)))

    def _add(self, pairs: Integers, sizes: Integers, links: Integers) -> None:
        entries = np.ones(links.size), links, np.append(0, np.cumsum(sizes))
        rows = sparse.csr_array(entries, shape=(pairs.size, self.area.length.size))
        self.add(pairs, rows, self.tariff.toll(rows @ self.area.length))

    def _offers(self, link_cost: Floats, ceiling: Floats) -> Iterator[tuple[Integers, Integers, Integers]]:
        """Batches of new paths: their pairs, their numbers of links, and their links end to end."""
        rates = float(min(self.tariff.rates)), float(max(self.tariff.rates))
        for origin, pairs in self._pairs_from.items():
            labels = settle(self._star, link_cost, self.area.length, origin, *rates)
            cost, least = labels.cost + self.tariff.toll(labels.distance), np.full(self._star.through.size, np.inf)
            np.minimum.at(least, labels.node, cost)
            if (better := pairs[least[self._destination[pairs]] < ceiling[pairs]]).size:
                best, winners = np.zeros(least.size, np.int64), np.flatnonzero(cost == least[labels.node])
                best[labels.node[winners]] = winners
                start, links = trace(labels, best[self._destination[better]])
                yield better, np.diff(start), links
