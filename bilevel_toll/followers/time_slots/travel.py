"""Who wants to travel where and when, and what a change of slot costs them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_toll.errors import DataError, suggest
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.network.graph import Floats, LinkId
from bilevel_toll.network.paths import pair_costs
from bilevel_toll.network.paths.routes import Route, require_one_class, route_name, routes_named
from bilevel_toll.network.roads import Network


class Departure(NamedTuple):
    """What a toll is set on: a pair's route, begun in one slot."""

    pair: int
    slot: int
    route: Route


@dataclass(frozen=True, eq=False)
class Travel:
    """`demand` maps each slot, in time order, to the trips that prefer it.

    `transfers` maps (from slot, to slot) to the cost of that change, and a change that it lacks is not possible.
    """

    network: Network
    demand: Mapping[str, FixedDemand]
    transfers: Mapping[tuple[str, str], float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.network.check()
        self.network.require_plain("the choice of a departure slot")
        for slot, demand in self.demand.items():
            if not isinstance(demand, FixedDemand):
                raise DataError(f"the demand of slot '{slot}' must be fixed: travellers change slot, but all travel")
            demand.check()
            require_one_class(self.network, demand, "the choice of a departure slot")
        if len(set(self.slots)) < len(self.slots):
            raise DataError("two slots of the demand have the same name")
        if not len(self.pairs):
            raise DataError("the demand has no trips between different nodes")
        self.pairs.require_paths(pair_costs(self.network.graph, self.network.free_flow_time, self.pairs))
        _ = self.transfer_cost

    @cached_property
    def slots(self) -> tuple[str, ...]:
        return tuple(map(str, self.demand))

    @cached_property
    def pairs(self) -> FixedDemand:
        """The pairs that use the roads, with their trips over all slots."""
        origins, destinations = (tuple(pair[end] for pair in self._trips_by_pair) for end in (0, 1))
        return FixedDemand(origins, destinations, self.trips.sum(axis=1))

    @cached_property
    def pair_index(self) -> dict[tuple[str, str], int]:
        return {pair: index for index, pair in enumerate(self._trips_by_pair)}

    @cached_property
    def trips(self) -> Floats:
        """By pair and preferred slot."""
        return np.array(list(self._trips_by_pair.values())).reshape(len(self._trips_by_pair), len(self.slots))

    @cached_property
    def transfer_cost(self) -> Floats:
        """By preferred and actual slot. It is infinite where the change is not possible."""
        costs = np.where(np.eye(len(self.slots), dtype=bool), 0.0, math.inf)
        for (preferred, actual), cost in self.transfers.items():
            costs[self.transfer_index(preferred, actual, cost)] = cost
        return costs

    def slot_index(self, slot: object) -> int:
        if str(slot) not in self.slots:
            raise DataError(f"unknown slot '{slot}', which the demand does not have; {suggest(str(slot), self.slots)}")
        return self.slots.index(str(slot))

    def transfer_index(self, preferred: object, actual: object, cost: float) -> tuple[int, int]:
        """A transfer's place in `transfer_cost`, if it is a valid one."""
        index = self.slot_index(preferred), self.slot_index(actual)
        if not cost >= 0 or (cost and index[0] == index[1]):
            rule = "be 0" if index[0] == index[1] else "not be negative"
            raise DataError(f"the transfer from slot '{preferred}' to '{actual}' costs {cost:g}, but it must {rule}")
        return index

    def departures_named(self, slot: object, written: str | Sequence[LinkId]) -> list[Departure]:
        """The departures that a slot and a written route stand for: several, where links are parallel."""
        graph, index = self.network.graph, self.slot_index(slot)
        routes = routes_named(graph, written)
        name, nodes = route_name(graph, routes[0]), [graph.tail[routes[0][0]], *graph.head[list(routes[0])]]
        pair = graph.nodes[nodes[0]], graph.nodes[nodes[-1]]
        routes = [route for route in routes if np.isfinite(self.network.free_flow_time[list(route)]).all()]
        for faulty, cause in (
            (len(set(nodes)) < len(nodes), "it visits a node twice"),
            (pair not in self.pair_index, f"the demand has no trips from '{pair[0]}' to '{pair[1]}'"),
            (not graph.through[nodes[1:-1]].all(), "it passes through a zone that is closed to through traffic"),
            (not routes, "it uses a link that is shut"),
        ):
            if faulty:
                raise DataError(f"unknown route '{name}': {cause}")
        return [Departure(self.pair_index[pair], index, route) for route in routes]

    @cached_property
    def _trips_by_pair(self) -> dict[tuple[str, str], Floats]:
        found: dict[tuple[str, str], Floats] = {}
        for slot, demand in enumerate(self.demand.values()):
            for origin, destination, trips in zip(demand.origins, demand.destinations, demand.trips, strict=True):
                if trips > 0 and origin != destination:
                    found.setdefault((origin, destination), np.zeros(len(self.slots)))[slot] += trips
        return found
