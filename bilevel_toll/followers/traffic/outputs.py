"""The figures of an equilibrium that a model has asked for: their values, and the way back for a gradient.

Each is a kind and a position among that kind's values:

    trips, pair_cost                             by the pairs of all the classes
    class_flow                                   by class, and then by link
    time, revenue, benefit, consumer_surplus     by class
    beckmann, class_toll_revenue                 one
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bilevel_toll.followers.traffic.scenario import Traffic
from bilevel_toll.network.analyses.arcs import arc_flows, arc_times
from bilevel_toll.network.analyses.max_entropy import MaxEntropyRoutes
from bilevel_toll.network.analyses.proportionality import proportional, routes_of
from bilevel_toll.network.equilibrium import Assignment, Equilibrium
from bilevel_toll.network.graph import Floats

Figure = tuple[str, int]


class Outputs:
    """The flows, and then some `figures`."""

    def __init__(self, traffic: Traffic, figures: Sequence[Figure]) -> None:
        self.traffic, self._links, self._size = traffic, len(traffic.network.links), len(figures)
        places: dict[str, list[tuple[int, int]]] = {}
        for place, (kind, position) in enumerate(figures, self._links):
            places.setdefault(kind, []).append((place, position))
        self.places = {kind: np.array(entries).T for kind, entries in places.items()}

    def need_rule(self, tolled: bool) -> bool:
        """Whether some figure depends on how the classes share the links."""
        if "class_flow" in self.places and len(self.traffic.drivers) > 1 and self.traffic.route_choice is None:
            return True
        return ("time" in self.places or "revenue" in self.places) and self.traffic.splits_matter(tolled)

    def settled(self, state: Equilibrium) -> Equilibrium:
        return proportional(state) if self._need_rule_at(state) else state

    def _need_rule_at(self, state: Equilibrium) -> bool:
        """With class tolls, any two classes tie wherever two routes' tolls differ by the same time to both."""
        may_tie = bool(state.class_toll.any()) and len(state.drivers) > 1 and state.route_choice is None
        has_totals = not self.places.keys().isdisjoint(("time", "revenue", "class_toll_revenue"))
        return self.need_rule(bool(state.toll.any())) or (has_totals and may_tie)

    def values(self, state: Equilibrium) -> Floats:
        state, values = self.settled(state), np.empty(self._links + self._size)
        np.maximum(state.flow, 0.0, out=values[: self._links])
        for kind, (places, positions) in self.places.items():
            values[places] = np.asarray(_KINDS[kind].values(state))[positions]
        return values

    def pull_back(self, assignment: Assignment, state: Equilibrium, slope: Floats) -> Any:
        """The engine's gradient of a function with this slope by the outputs. It takes one adjoint solve."""
        seeds, classes = _Seeds(self.settled(state), slope[: self._links]), len(state.drivers)
        counts = {"trips": state.demand.size, "pair_cost": state.demand.size, "class_flow": classes * self._links}
        for kind, (places, positions) in self.places.items():
            if slope[places].any():
                weight = np.bincount(positions, slope[places], counts.get(kind, classes)).astype(float)
                _KINDS[kind].add_seeds(seeds, weight)
        if "class_flow" in seeds.found and self._need_rule_at(state):
            routes = routes_of(state)
            assert isinstance(routes, MaxEntropyRoutes)
            by_flow, by_trips = routes.pull_back(seeds.found.pop("class_flow"))
            seeds.add(flow=by_flow, trips=by_trips)
        gradient = assignment.pull_back(**seeds.found)
        gradient.toll[:] += seeds.by_toll
        gradient.class_toll += seeds.by_class_toll
        if seeds.by_trips is not None:
            gradient.trips[:] += seeds.by_trips
        return gradient


def values_of(traffic: Traffic, state: Equilibrium, kind: str) -> Floats:
    """All the figures of one kind."""
    return np.asarray(_KINDS[kind].values(Outputs(traffic, [(kind, 0)]).settled(state)))


class _Seeds:
    """A function's derivatives by what the engine reports, and its direct ones by the tolls and the trips."""

    def __init__(self, state: Equilibrium, by_flow: Floats) -> None:
        self.state, self.found = state, {"flow": by_flow}
        self.by_toll: Any = 0.0
        self.by_class_toll: Any = 0.0
        self.by_trips: Floats | None = None

    def add(self, **seeds: Floats) -> None:
        self.found |= {name: self.found.get(name, 0.0) + seed for name, seed in seeds.items()}

    def add_trips(self, weight: Floats) -> None:
        self.add(trips=weight)

    def add_pair_cost(self, weight: Floats) -> None:
        self.add(pair_cost=weight)

    def add_class_flow(self, weight: Floats) -> None:
        self.add(class_flow=self.state.network.graph.on_arcs(weight.reshape(len(self.state.drivers), -1)))

    def add_time(self, weight: Floats) -> None:
        self.add(class_flow=np.outer(weight, _finite(arc_times(self.state))), time=weight @ self._vehicles())

    def add_revenue(self, weight: Floats) -> None:
        self.add_class_flow(weight[:, None] * self.state.charges)
        self.by_toll += (weight * self._by_class("toll_factor")) @ self._vehicles()
        self.by_class_toll += weight[:, None] * self._vehicles()

    def add_class_toll_revenue(self, weight: Floats) -> None:
        self.add_class_flow(weight[0] * self.state.class_toll)
        self.by_class_toll += weight[0] * self._vehicles()

    def add_benefit(self, weight: Floats) -> None:
        worth = np.concatenate([d.demand.inverse(self.state.demand[d.rows]) for d in self.state.drivers])
        self.add(trips=self._by_pair(weight * self._by_class("value_of_time")) * worth)

    def add_consumer_surplus(self, weight: Floats) -> None:
        self.add_benefit(weight)
        weight = self._by_pair(weight * self._by_class("value_of_time"))
        self.add(trips=-weight * _finite(self.state.pair_cost), pair_cost=-weight * self.state.demand)

    def add_beckmann(self, weight: Floats) -> None:
        """The flows minimise it, so their changes do not count."""
        pce = weight[0] * self._by_class("pce")
        self.by_toll += (pce * self._by_class("toll_weight")) @ self._vehicles()
        self.by_class_toll += (pce / self._by_class("value_of_time"))[:, None] * self._vehicles()
        self.by_trips = self._by_pair(pce) * _finite(self.state.pair_cost)

    def _vehicles(self) -> Floats:
        return arc_flows(self.state)[:, : self.state.flow.size]

    def _by_class(self, name: str) -> Floats:
        return np.array([getattr(drivers, name) for drivers in self.state.drivers])

    def _by_pair(self, by_class: Floats) -> Floats:
        return np.repeat(by_class, [len(drivers.demand) for drivers in self.state.drivers])


class _Kind(NamedTuple):
    """A kind's `values` at an equilibrium, and the method that adds the derivatives of `weight · values`."""

    values: Callable[[Equilibrium], Any]
    add_seeds: Callable[[_Seeds, Floats], None]


def _class_flows(state: Equilibrium) -> Floats:
    return np.maximum([part.flow for part in state.classes.values()], 0.0).ravel()


def _class_toll_revenue(state: Equilibrium) -> list[float]:
    return [sum(float(part.flow @ own) for part, own in zip(state.classes.values(), state.class_toll, strict=True))]


def _benefits(state: Equilibrium) -> list[float]:
    return [each.value_of_time * each.demand.benefit(state.demand[each.rows]).sum() for each in state.drivers]


_KINDS = {
    "trips": _Kind(lambda state: np.maximum(state.demand, 0.0), _Seeds.add_trips),
    "pair_cost": _Kind(lambda state: state.pair_cost, _Seeds.add_pair_cost),
    "class_flow": _Kind(_class_flows, _Seeds.add_class_flow),
    "time": _Kind(lambda state: [part.total_travel_time for part in state.classes.values()], _Seeds.add_time),
    "revenue": _Kind(lambda state: [part.revenue for part in state.classes.values()], _Seeds.add_revenue),
    "class_toll_revenue": _Kind(_class_toll_revenue, _Seeds.add_class_toll_revenue),
    "benefit": _Kind(_benefits, _Seeds.add_benefit),
    "consumer_surplus": _Kind(
        lambda state: [part.consumer_surplus for part in state.classes.values()], _Seeds.add_consumer_surplus
    ),
    "beckmann": _Kind(lambda state: [state.beckmann], _Seeds.add_beckmann),
}


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
