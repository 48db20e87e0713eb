"""Equilibrium over generated columns, for costs that are not sums over links.

A column is a way for one group of travellers to make its trip. It has a constant cost of its own, such as a toll, and
puts given shares of its flow on links. Because that cost is a constant, the equilibrium minimises a convex function:

    Σ ∫ link cost + Σ constant · flow − Σ benefit of the trips.

`balance` is the master problem of column generation, and `extend` the subproblem. A subclass finds the columns.
They are balanced and differentiated by the same kernels as an `Assignment`'s paths.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
from scipy import sparse

from bilevel_toll.errors import DataError
from bilevel_toll.network.compiled import Workers
from bilevel_toll.network.demand import Demand
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.network.roads import Network, weighted_sum
from bilevel_toll.network.wardrop.balancing import Balancer, equilibrate
from bilevel_toll.network.wardrop.curves import DemandCurves, LinkCurves
from bilevel_toll.network.wardrop.sensitivity import Sensitivity
from bilevel_toll.network.wardrop.swaps import Swaps, choose
from bilevel_toll.network.wardrop.sweeps import set_loads

FINE_GAP = 1e-10
_NOISE = 1e-13  # a column must be cheaper by this share to count as new
_SWEEPS = 1000  # between two looks at the clock and at the unused columns
_PATIENCE = 20  # such looks without a better gap before the master gives up


class ColumnEquilibrium:
    """Column p belongs to `group[p]`, an entry of the demand, and row p of `incidence` has its shares of the links.

    Arrays are replaced and never changed, so a `copy` is cheap and goes its own way.
    """

    flow: Floats
    _linearised: tuple[Sensitivity, Any] | None

    def __init__(self, network: Network, demand: Demand) -> None:
        if network.opposite_share:
            raise DataError("this model needs each link's time to depend on its own flow alone: no opposite_share")
        self.network, self.demand = network, demand
        self.group: Integers = np.zeros(0, np.int64)
        self.incidence: Any = sparse.csr_array((0, len(network.links)))
        self.constant = np.zeros(0)
        self.load(np.zeros(0))
        self.cheapest = np.full(len(demand), np.inf)  # each group's least cost when `price` last ran
        self._curves = DemandCurves.of([demand], np.ones(len(demand)), np.arange(len(demand)))
        self.aim(FINE_GAP)

    def generate(self, link_cost: Floats, ceiling: Floats) -> None:
        """`add` the cheapest of all columns for each group that has one below its ceiling."""
        raise NotImplementedError

    def add(self, group: Integers, incidence: Any, constant: Floats) -> None:
        self.group = np.concatenate([self.group, group])
        self.incidence = sparse.vstack([self.incidence, incidence], format="csr")
        self.constant = np.concatenate([self.constant, constant])
        self.flow = np.concatenate([self.flow, np.zeros(len(group))])
        self._linearised = None

    def copy(self) -> Self:
        return copy(self)

    def load(self, flow: Floats) -> None:
        """Give the columns these flows, and work out `trips` by group, `link_flow` and `link_cost`."""
        self.flow, self._linearised = flow, None
        self.trips = np.bincount(self.group, flow, len(self.demand)).astype(float)
        self.link_flow: Floats = flow @ self.incidence
        self.link_cost = self.network.time(self.link_flow) + self.network.fixed_cost

    def aim(self, gap: float, stop: Callable[[], bool] | None = None) -> None:
        """Begin a solve to this relative gap, from the present flows."""
        self._target, self._stop = gap, stop or (lambda: False)
        self._tolerance = max(gap, 1e-5)
        self.gap = np.inf  # against every column, known or not

    def balance(self) -> Self:
        """Bring the known columns near to equilibrium: nearer, the smaller the last gap against all columns."""
        if not self.flow.size:
            self._start()
        equilibrate(self._price_known, self._improve, self._tolerance / 2, _PATIENCE, self._stop)
        return self

    def extend(self, _: object = None) -> int:
        """Measure `gap`, add the columns that would lower it, and return how many. It is 0 once the aim is met."""
        added = self.price()
        if not added and self.gap > self._target and self._tolerance > self._target:
            self._tolerance = self._target
            added = self.balance().price()
        self._tolerance = max(self._target, min(self._tolerance, self.gap / 100))
        return added if self.gap > self._target else 0

    def price(self) -> int:
        """Add each group's cheapest column if it is new, measure `gap` and `cheapest`, and return the number added."""
        known, link_cost = self.flow.size, self.link_cost
        self.generate(link_cost, self._costs(link_cost)[1] * (1 - _NOISE))
        cost, self.cheapest = self._costs(link_cost)
        self.gap = self._gap(cost, self.cheapest)
        return self.flow.size - known

    def pull_back(
        self,
        *,
        link_flow: Floats | None = None,
        trips: Floats | None = None,
        flow: Floats | None = None,
        cheapest: Floats | None = None,
    ) -> Floats:
        """A function's derivative by each column's constant, given those by the attributes of these names."""
        (system, moves), direct = self._sensitivity(), np.zeros(self.flow.size)
        if cheapest is not None:
            order = np.lexsort((self._costs(self.link_cost)[0], -self.flow, self.group))
            groups, main = np.unique(self.group[order], return_index=True)
            direct[order[main]] = cheapest[groups]
        by_link = system.by_flow(direct @ self.incidence) + (0.0 if link_flow is None else link_flow)
        by_swap = np.zeros(moves.shape[0]) if flow is None else system.consistent(moves @ flow)
        if trips is not None:
            by_swap += moves @ trips[self.group]
        return direct - system.adjoint(by_link, by_swap) @ moves

    def curvature(self) -> Floats:
        """An estimate of how fast each link's flow falls with its cost."""
        return self._sensitivity()[0].curvature()

    def _start(self) -> None:
        self.price()
        self.demand.require_paths(self.cheapest)
        self.load(self.demand.trips_at(self.cheapest)[self.group].astype(float))
        self._tolerance = max(self._target, 1e-2)

    def _costs(self, link_cost: Floats) -> tuple[Floats, Floats]:
        """Each known column's cost, and each group's least."""
        cost, least = self.incidence @ link_cost + self.constant, np.full(len(self.demand), np.inf)
        np.minimum.at(least, self.group, cost)
        return cost, least

    def _gap(self, cost: Floats, least: Floats) -> float:
        """The share of the cost that the cheapest columns would save, or of the trips that are off their curve."""
        excess = weighted_sum(self.flow, cost - least[self.group]) / (weighted_sum(self.flow, cost) or 1.0)
        return max(excess, self.demand.mismatch(self.trips, least))

    def _price_known(self) -> tuple[tuple[Floats, Floats], float]:
        """The present `_costs`, and the gap against the known columns alone."""
        costs = self._costs(self.link_cost)
        return costs, self._gap(*costs)

    def _improve(self, costs: tuple[Floats, Floats], reached: float) -> None:
        """Sweep over the columns in use and the cheapest ones, to a gap well below the one `reached`."""
        cost, least = costs
        gap = max(self._tolerance / 4, reached / 30)
        live = np.flatnonzero((self.flow > 0) | (cost == least[self.group]))
        live = live[np.lexsort((-cost[live], self.group[live]))]
        links = LinkCurves.of(self.network, self.network.fixed_cost, 0.0, self.demand.most_trips)
        set_loads(links, self.link_flow)
        paid, flow, balanced = weighted_sum(self.flow, cost) or 1.0, self.flow[live], self.flow.copy()
        curves = self._curves._replace(trips=self.trips.copy(), weight=paid / (self.demand.most_trips or 1.0))
        Balancer(links, curves, self._swaps(live, basis=False), flow).run(gap * paid, _SWEEPS, self._stop, Workers(1))
        balanced[live] = flow
        self.load(balanced)

    def _swaps(self, live: Integers, *, basis: bool) -> Swaps:
        """The swaps between these columns, which are sorted by group. Their ends are positions among those."""
        counts, elastic = np.bincount(self.group[live], minlength=len(self.demand)), self._curves.size > 0
        first = np.append(0, np.cumsum(counts)).astype(np.uint32)
        group, source, target = choose(
            first, np.flatnonzero(counts + elastic > 1), self.flow[live], elastic, basis=basis
        )
        moves = self._moves(live, source, target)
        rows = moves @ self.incidence
        start, links = rows.indptr.astype(np.int64), rows.indices.astype(np.uint32)
        return Swaps(group, source, target, start, start[1:], links, rows.data.astype(float), moves @ self.constant)

    def _moves(self, live: Integers, source: Integers, target: Integers) -> Any:
        """The sparse matrix whose row s has what each column gains when swap s moves one trip."""
        weights = np.column_stack([np.ones(target.size), -1.0 * (source >= 0)]).ravel()
        entries = weights, live[np.column_stack([target, source])].ravel(), 2 * np.arange(target.size + 1)
        moves = sparse.csr_array(entries, shape=(target.size, self.flow.size))
        moves.eliminate_zeros()
        return moves

    def _sensitivity(self) -> tuple[Sensitivity, Any]:
        """The linear system at the present flows, and its `_moves`."""
        if self._linearised is None:
            live = np.flatnonzero(self.flow > 0)
            live = live[np.argsort(self.group[live], kind="stable")]
            swaps = self._swaps(live, basis=True)
            steepness = np.where(swaps.source < 0, self.demand.steepness(self.trips)[swaps.pair], 0.0)
            system = Sensitivity(swaps, self.network.slope(self.link_flow), steepness)
            self._linearised = system, self._moves(live, swaps.source, swaps.target)
        return self._linearised


def cost_distance(network: Network, flow: Floats, other: Floats) -> float:
    """How far two flows' link times differ, as a share of the total time. It is 0 between equilibria."""
    load, time = np.maximum(flow, other), network.time(flow)
    with np.errstate(invalid="ignore"):  # a shut link's time is infinite in both
        return weighted_sum(load, abs(time - network.time(other))) / (weighted_sum(load, time) or 1.0)
