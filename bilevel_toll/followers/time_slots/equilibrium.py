"""Route and slot choice by column generation. A column is a departure, taken by those who prefer a given slot."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from bilevel_toll.followers.time_slots.horizon import Horizon
from bilevel_toll.followers.time_slots.travel import Departure, Travel
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.network.wardrop.column_generation import FINE_GAP, ColumnEquilibrium
from bilevel_toll.solvers.driver import Search, drive
from bilevel_toll.solvers.run import Run

Tolls = Mapping[Departure, float]

ROUGH_GAP = 1e-5  # a larger gap may be understated, since it rests on short searches


@dataclass(frozen=True, eq=False)
class Pattern:
    """The trips on each departure in use, and `shifts`: the trips by pair, preferred slot and actual slot."""

    horizon: Horizon
    flows: Mapping[Departure, float]
    shifts: Floats

    @cached_property
    def link_flow(self) -> Floats:
        return np.array(list(self.flows.values())) @ self.horizon.incidence(list(self.flows))

    @cached_property
    def link_cost(self) -> Floats:
        return self.horizon.network.time(self.link_flow)

    @cached_property
    def link_toll(self) -> Floats:
        """The marginal-cost tolls, which an unlisted route pays."""
        return self.horizon.network.external_cost(self.link_flow)

    @property
    def travel_cost(self) -> float:
        return weighted_sum(self.link_flow, self.link_cost)

    @property
    def transfer_cost(self) -> float:
        return weighted_sum(self.shifts, self.horizon.travel.transfer_cost)

    @property
    def cost(self) -> float:
        return self.travel_cost + self.transfer_cost

    @property
    def trip_cost(self) -> float:
        """The mean cost of a trip, which sets the scale of tolerances."""
        return self.cost / self.horizon.travel.pairs.most_trips or 1.0

    def revenue(self, tolls: Tolls) -> float:
        return sum(flow * tolls[departure] for departure, flow in self.flows.items())


class SlotChoice(ColumnEquilibrium):
    """Travellers who pay the listed `tolls`, and `link_toll` on any other route. `system` gives the optimum instead.

    Without a `link_toll`, they keep to the listed departures. Column c takes `departures[taken[c]]`.
    """

    def __init__(
        self, horizon: Horizon, tolls: Tolls, link_toll: Floats | None = None, *, system: bool = False
    ) -> None:
        travel, roads = horizon.travel, horizon.network
        self.horizon, (self._pair, self._preferred) = horizon, np.nonzero(travel.trips)
        origins, destinations = np.array(list(travel.pair_index), dtype=object)[self._pair].T
        demand = FixedDemand(tuple(origins), tuple(destinations), travel.trips[self._pair, self._preferred])
        super().__init__(replace(roads, delay=roads.delay * (1 + roads.power)) if system else roads, demand)
        self.departures, self._link_toll, self._exact = list(tolls), link_toll, True
        self.shares, self._place = horizon.incidence(self.departures), places(self.departures)
        self.taken, self._moving = np.zeros(0, dtype=int), travel.transfer_cost[self._preferred]
        self.charge(np.array(list(tolls.values()), dtype=float))
        dear = () if link_toll is None else np.flatnonzero(self._toll > self.shares @ link_toll)
        self._dear = [self.departures[i] for i in dear]

    @property
    def shift(self) -> tuple[Integers, Integers, Integers]:
        """Each column's pair, preferred slot and actual slot."""
        return self._pair[self.group], self._preferred[self.group], self._place[1][self.taken]

    @property
    def transfer(self) -> Floats:
        """Each column's transfer cost."""
        return self.horizon.travel.transfer_cost[self.shift[1:]]

    def charge(self, toll: Floats, transfer: Floats | None = None) -> None:
        """Set the toll of each departure, and perhaps other transfer costs, by pair and both slots.

        What all of a group's choices pay moves nobody, and is left out, since it would hide the gap.
        """
        if transfer is not None:
            moving = transfer[self._pair, self._preferred]
            self._moving = moving - moving.min(axis=1, keepdims=True)
        if self._link_toll is None:
            common = np.full(len(self.horizon.travel.pairs), np.inf)
            np.minimum.at(common, self._place[0], toll)
            toll = toll - common[self._place[0]]
        self._toll, self.constant = toll, toll[self.taken] + self._moving[self.group, self.shift[2]]

    def solve(self, run: Run, gap: float = FINE_GAP) -> Self:
        """Run column generation on the driver, from the present flows. `gap` then says how good they are."""
        self.aim(gap, lambda: run.stopped)
        drive(self.balance, self.extend, Search(run.part()))
        if not self.flow.size:
            self.balance()
        return self

    def pattern(self) -> Pattern:
        flow, shifts = np.bincount(self.taken, self.flow), no_shifts(self.horizon.travel)
        np.add.at(shifts, self.shift, self.flow)
        return Pattern(self.horizon, {self.departures[i]: float(flow[i]) for i in np.flatnonzero(flow)}, shifts)

    def price(self) -> int:
        """Far from equilibrium, slots differ so much that with carry-over a proof is slow. None is needed yet."""
        added = 0
        if self.gap > ROUGH_GAP and self.horizon.carries_over and self._link_toll is not None:
            self._exact = False
            added, self._exact = super().price(), True
            if self.gap > ROUGH_GAP:
                return added
        return added + super().price()

    def generate(self, link_cost: Floats, ceiling: Floats) -> None:
        transfer = self._moving
        if self._link_toll is not None:
            self._list_cheapest(
                link_cost, self._link_toll, np.where(np.isfinite(transfer), ceiling[:, None], 0.0) - transfer
            )
        least, best = self._best_listed(link_cost)
        offers = least[self._pair] + transfer
        group = np.flatnonzero(offers.min(axis=1) < ceiling)
        slot = offers[group].argmin(axis=1)
        taken = best[self._pair[group], slot]
        self.taken = np.append(self.taken, taken)
        self.add(group, self.shares[taken], self._toll[taken] + transfer[group, slot])

    def _list_cheapest(self, link_cost: Floats, link_toll: Floats, ceiling: Floats) -> None:
        """List the routes that beat the listed ones, and some group's ceiling for their slot."""
        least, _ = self._best_listed(link_cost)
        wanted = np.full(least.shape, -np.inf)
        np.maximum.at(wanted, self._pair, ceiling)
        wanted = np.minimum(wanted, least * (1 - 1e-13))
        found = self.horizon.cheapest(link_cost + link_toll, wanted, self._dear, exact=self._exact)
        shares = self.horizon.incidence(found)
        self.departures = self.departures + found
        self.shares = sparse.vstack([self.shares, shares], format="csr")
        self._toll = np.append(self._toll, shares @ link_toll)
        self._place = np.hstack([self._place, places(found)])

    def _best_listed(self, link_cost: Floats) -> tuple[Floats, Any]:
        """By pair and slot, the least cost with its toll among the listed departures, and which of them has it."""
        cost, (pair, slot) = self.shares @ link_cost + self._toll, self._place
        least = np.full(self.horizon.travel.trips.shape, np.inf)
        np.minimum.at(least, (pair, slot), cost)
        best, winners = np.zeros(least.shape, dtype=int), np.flatnonzero(cost == least[pair, slot])
        best[pair[winners], slot[winners]] = winners
        return least, best


def no_shifts(travel: Travel) -> Floats:
    return np.zeros((*travel.trips.shape, len(travel.slots)))


def places(departures: Iterable[Departure]) -> Any:
    """The departures' pairs and slots, as the two rows of an array."""
    return np.array([departure[:2] for departure in departures], dtype=int).reshape(-1, 2).T
