"""The network over time: one copy of each link for each slot, with costs in money.

With carry-over, a route that reaches a link after u slot lengths of free-flow driving loads the link's copies for the
two slots around u, in proportion. Its cost is the same mixture of theirs, so the equilibrium stays a convex problem.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.errors import DataError, ModelError
from bilevel_toll.followers.time_slots.travel import Departure, Travel
from bilevel_toll.network.graph import Floats, Graph
from bilevel_toll.network.paths import pair_costs
from bilevel_toll.network.paths.routes import all_routes
from bilevel_toll.network.paths.time_dependent import MOST_STEPS, Timetable, Trips, cheapest_routes, profiles_to
from bilevel_toll.network.paths.trees import Star
from bilevel_toll.network.roads import Network

MOST_LISTED = 600  # departures, up to which every route is listed
_MOST_LATE_SLOTS = 200
_SHORT_SEARCH = 1000  # steps


class Horizon:
    """Link a in slot s is link `s · links + a` of `network`. Late slots take what carries over from the last one."""

    def __init__(self, travel: Travel, value_of_time: float = 1.0, slot_length: float | None = None) -> None:
        self.travel, self.carries_over, roads, length = travel, slot_length is not None, travel.network, slot_length
        self.slots, self._lag = len(travel.slots), np.zeros(len(roads.links))
        if length is not None:
            longest = pair_costs(roads.graph, roads.free_flow_time, travel.pairs).max()
            if 3 * longest > _MOST_LATE_SLOTS * length:
                raise DataError(
                    f"slot_length is {length:g}, but a trip takes at least {longest:g}; give both in the same unit"
                )
            self.slots += max(math.ceil(3 * longest / length), 1)
            self._lag = np.nan_to_num(roads.free_flow_time / length, posinf=0.0)
        self.network = _in_money(roads, value_of_time, self.slots)
        self._origin, self._destination = travel.pairs.ends(roads.graph)
        self._star, self._backward = Star.of(roads.graph), Star.of(roads.graph, reverse=True)

    @property
    def slot_names(self) -> list[str]:
        """The late slots are named after the last one: "3+1", "3+2" and so on."""
        named = self.travel.slots
        return [*named, *(f"{named[-1]}+{late + 1}" for late in range(self.slots - len(named)))]

    @cached_property
    def every_departure(self) -> list[Departure] | None:
        """All of them, if they are few."""
        slots = range(len(self.travel.slots))
        ends = self._origin.tolist(), self._destination.tolist()
        if (routes := all_routes(self.travel.network, *ends, MOST_LISTED // len(slots))) is None:
            return None
        return [Departure(pair, slot, route) for pair, own in enumerate(routes) for slot in slots for route in own]

    def incidence(self, departures: Sequence[Departure]) -> Any:
        """Row i has the share of departure i's flow that is on each link in each slot."""
        sizes = np.array([len(departure.route) for departure in departures], dtype=int)
        link = np.fromiter(chain.from_iterable(departure.route for departure in departures), int, sizes.sum())
        row, first = np.repeat(np.arange(sizes.size), sizes), np.cumsum(sizes) - sizes
        clock = np.array([departure.slot for departure in departures], dtype=float)[row]
        for step in range(1, sizes.max(initial=0) if self._lag.any() else 0):
            entries = first[sizes > step] + step
            clock[entries] = clock[entries - 1] + self._lag[link[entries - 1]]
        slot, late = np.divmod(np.minimum(clock, self.slots - 1), 1.0)
        column, spills = slot.astype(int) * self._lag.size + link, late > 0
        rows, columns = np.append(row, row[spills]), np.append(column, column[spills] + self._lag.size)
        return sparse.csr_array(
            (np.append(1 - late, late[spills]), (rows, columns)), shape=(sizes.size, len(self.network.links))
        )

    def cheapest(
        self, link_cost: Floats, ceiling: Floats, barred: Iterable[Departure] = (), *, exact: bool = True
    ) -> list[Departure]:
        """For each pair and slot, the cheapest of all routes that are not barred, if it is below the ceiling.

        Unless `exact`, it is the cheapest that a short search finds.
        """
        listed = sorted(barred)
        keys = np.array([self._star.key[list(route)].sum() for _, _, route in listed], dtype=np.int64)
        first = np.searchsorted(
            [pair * ceiling.shape[1] + slot for pair, slot, _ in listed], np.arange(ceiling.size + 1)
        )
        slots, effort = np.arange(float(self.slots)), MOST_STEPS if exact else _SHORT_SEARCH
        table, found = Timetable(link_cost.reshape(self.slots, -1).T.copy(), self._lag, slots), []
        for destination in np.unique(self._destination[(ceiling > 0).any(axis=1)]).tolist():
            to_go = profiles_to(self._backward, table, destination, bool(self._lag.any()))
            pair, slot = np.nonzero((ceiling > 0) & (self._destination == destination)[:, None])
            place = pair * ceiling.shape[1] + slot
            trips = Trips(
                self._origin[pair].astype(np.int64), slot.copy(), ceiling[pair, slot], first[place], first[place + 1]
            )
            start, links, done = cheapest_routes(self._star, table, to_go, trips, keys, effort)
            if exact and not done.all():
                raise ModelError(self._too_many_detours(pair[done.argmin()], slot[done.argmin()]))
            routes = zip(pair.tolist(), slot.tolist(), pairwise(start.tolist()), strict=True)
            found += [Departure(w, s, tuple(links[a:b].tolist())) for w, s, (a, b) in routes if a < b]
        return found

    def _too_many_detours(self, pair: int, slot: int) -> str:
        pairs = self.travel.pairs
        return (
            f"the cheapest route from '{pairs.origins[pair]}' to '{pairs.destinations[pair]}' in slot "
            f"'{self.travel.slots[slot]}' was not proved within {MOST_STEPS:,} steps. With carry-over, this happens "
            "when congestion ends so fast that detours pay; add later slots, or raise slot_length"
        )


def _in_money(roads: Network, value_of_time: float, slots: int) -> Network:
    """Unconnected copies of the roads, one for each slot, whose times are their costs in money."""
    graph, (base, delay, capacity, power) = roads.graph, roads.terms
    shift = len(graph.nodes) * np.arange(slots, dtype=np.int32)[:, None]
    names = tuple(f"{slot}:{node}" for slot in range(slots) for node in graph.nodes)
    tail, head = (shift + graph.tail).ravel(), (shift + graph.head).ravel()
    per_link = {name: getattr(roads, name) for name in ("length", "posted_toll", "tollable", "collection_cost")}
    per_link |= {"free_flow_time": value_of_time * (base + roads.fixed_cost), "delay": value_of_time * delay}
    per_link |= {"capacity": capacity, "power": power}
    tiled: dict[str, Any] = {name: np.tile(values, slots) for name, values in per_link.items()}
    return Network(Graph(names, tuple(range(tail.size)), tail, head), **tiled)
