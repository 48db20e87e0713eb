"""What the leader sets, as one list: a toll for every link, and then the other inputs that were given."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import evaluate, interval, is_number, variables_in
from bilevel_toll.errors import DataError, ModelError
from bilevel_toll.followers.traffic.scenario import Settings, Traffic
from bilevel_toll.network.demand import Demand, FixedDemand
from bilevel_toll.network.graph import Floats, Graph
from bilevel_toll.network.paths import pair_costs

LINK_KINDS = ("toll", "capacity", "free_flow_time", "open")
_WORDS = {"free_flow_time": "free-flow time", "open": "value of open"}
_ROUNDING = 1e-7

Pair = tuple[str, str]


class InputLayout:
    """`links[kind]` are the positions of the links that have such an input, and `slices[kind]` its place in the list.

    The trips of `pairs[pair[i]]`, times `share[i]`, replace those in `row[i]` of the classes' pairs.
    """

    def __init__(self, traffic: Traffic, links: Mapping[str, Iterable[int]], pairs: list[Pair]) -> None:
        self.traffic, self.pairs = traffic, pairs
        self.links = {kind: np.fromiter(links[kind], int) for kind in LINK_KINDS}
        sizes = {kind: positions.size for kind, positions in self.links.items()} | {"trips": len(pairs)}
        ends = np.cumsum(list(sizes.values())).tolist()
        self.slices = {kind: slice(end - size, end) for (kind, size), end in zip(sizes.items(), ends, strict=True)}
        self.size = ends[-1]
        entries = np.array(list(self._trip_entries()), dtype=float).reshape(-1, 3)
        self.row, self.pair, self.share = entries[:, 0].astype(int), entries[:, 1].astype(int), entries[:, 2]
        if pairs and not self.row.size:
            raise ModelError("trips replace those of the common demand, but every class has a demand of its own")
        self.share_of = dict(zip(self.row.tolist(), self.share.tolist(), strict=True))

    def __deepcopy__(self, _: Any) -> Self:
        return self

    @property
    def tolls_only(self) -> bool:
        return self.size == self.links["toll"].size

    @property
    def may_strand(self) -> bool:
        """Whether it can be the leader's doing that trips have no route."""
        return bool(self.links["open"].size)

    def own_values(self) -> Floats:
        """The inputs that would leave the data as they are."""
        network, trips = self.traffic.network, np.zeros(len(self.pairs))
        weight = np.bincount(self.pair, self.share, trips.size)
        np.add.at(trips, self.pair, self.traffic.most_trips[self.row])
        parts = (own[self.links[kind]] for kind, own in zip(LINK_KINDS, self._own_links(network), strict=True))
        return np.concatenate([*parts, trips / np.where(weight, weight, 1.0)])

    def settings(self, inputs: Floats) -> Settings:
        if self.tolls_only:
            return Settings(inputs)
        found: dict[str, Any] = {}
        for kind, own in zip(LINK_KINDS, self._own_links(self.traffic.network), strict=True):
            if self.links[kind].size:
                found[kind] = np.array(own, dtype=float)
                found[kind][self.links[kind]] = inputs[self.slices[kind]]
        if self.pairs:
            found["trips"] = self.traffic.most_trips.copy()
            found["trips"][self.row] = self.share * inputs[self.slices["trips"]][self.pair]
        return Settings(**found)

    def gradient(self, by_setting: Any) -> Floats:
        """The derivatives by the inputs, from the engine's by the settings. Opening a link has none."""
        gradient = np.zeros(self.size)
        for kind in (kind for kind in LINK_KINDS[:3] if self.links[kind].size):
            gradient[self.slices[kind]] = getattr(by_setting, kind)[self.links[kind]]
        if self.pairs:
            np.add.at(gradient[self.slices["trips"]], self.pair, self.share * by_setting.trips[self.row])
        return gradient

    def extremes(self, lowest: Floats, highest: Floats) -> tuple[Settings, Settings]:
        """The settings within a range under which trips cost least, and most."""
        best, worst = lowest.copy(), highest.copy()
        for part in (self.slices["capacity"], self.slices["open"]):
            best[part], worst[part] = highest[part], lowest[part]
        for values in (best, worst):
            np.maximum(values[self.slices["toll"].stop :], 0.0, out=values[self.slices["toll"].stop :])
        return self.settings(best), self.settings(worst)

    def nearest_valid(self, inputs: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Inputs that have a meaning, and which of those given were more than a rounding away from them."""
        valid, slack = np.where(np.isfinite(inputs), inputs, 0.0), np.zeros(self.size)
        tolls, capacities, times, is_open, trips = self.slices.values()
        if not self.tolls_only:
            valid[times], valid[trips] = np.maximum(valid[times], 0.0), np.maximum(valid[trips], 0.0)
            valid[is_open], valid[capacities] = (
                valid[is_open] > 0.5,
                np.where(valid[capacities] > 0, valid[capacities], 1),
            )
            slack[times], slack[trips], slack[is_open] = self.traffic.usual_time, self.traffic.usual_flow, 10.0
        if valid[tolls].min(initial=0.0) < 0:
            least = self.traffic.least_toll(self.settings(valid).roads(self.traffic.network))
            valid[tolls] = np.maximum(valid[tolls], least)
            slack[tolls] = abs(valid[tolls]).max() + self.traffic.usual_time / max(
                d.toll_weight or 1.0 for d in self.traffic.drivers
            )
        return valid, ~(abs(valid - inputs) <= _ROUNDING * slack)

    def fault(self, inputs: Floats) -> str:
        """The name of the residual for inputs that have no equilibrium."""
        faulty = self.nearest_valid(inputs)[1]
        return next((f"{kind}_validity" for kind, part in self.slices.items() if faulty[part].any()), "route_validity")

    def require_routes(self, inputs: list[Any]) -> None:
        """Refuse trips that no decision gives a route, so that any others which lack one are the leader's doing."""
        values = np.array([item if is_number(item) else 1.0 for item in inputs], dtype=float)
        settings = self.settings(self.nearest_valid(values)[0])
        roads = settings.roads(self.traffic.network)
        for drivers in self.traffic.drivers:
            demand, cost = drivers.demand, drivers.cost(roads.empty_time, settings.toll)
            if settings.trips is not None and isinstance(demand, FixedDemand):
                demand = replace(demand, trips=settings.trips[drivers.rows])
            drivers.require_paths(demand, pair_costs(roads.graph, cost, demand))

    def describe(self, position: int) -> str:
        kind = next(kind for kind, part in self.slices.items() if position < part.stop)
        index = position - self.slices[kind].start
        if kind == "trips":
            return "the number of trips from {} to {}".format(*self.pairs[index])
        return f"the {_WORDS.get(kind, kind)} of link {self.traffic.network.links[self.links[kind][index]]}"

    def check(self, inputs: list[Any], owner: str) -> None:
        """Refuse inputs that have no meaning, and capacities that can come to have none."""
        if subsidies := [a for a, toll in enumerate(inputs[self.slices["toll"]]) if is_number(toll) and toll < 0]:
            worst = self.extremes(*np.array([interval(item) for item in inputs], dtype=float).T)[1]
            least = self.traffic.least_toll(worst.roads(self.traffic.network))
            for a in (a for a in subsidies if inputs[a] < least[a]):
                link = self.traffic.network.links[a]
                raise ModelError(f"the toll of {inputs[a]} in '{owner}' makes the cost of link {link} negative")
        for kind in ("capacity", "free_flow_time", "open", "trips"):
            for position, item in enumerate(inputs[self.slices[kind]], self.slices[kind].start):
                lowest, highest = interval(item)
                if kind == "capacity" and not lowest > 0:
                    fault = f"can be {lowest:g}; bound it above 0, and use `open` for a link that may not exist"
                elif kind == "open" and (highest < 0 or lowest > 1):
                    fault = "must be 0 or 1"
                elif highest < 0:
                    fault = "is negative"
                else:
                    continue
                raise ModelError(f"{self.describe(position)} in '{owner}' {fault}")

    def check_whole(self, inputs: list[Any], owner: str) -> None:
        """Refuse a link that can be partly open."""
        for position in range(self.size)[self.slices["open"]]:
            if not _is_whole(inputs[position]):
                raise ModelError(
                    f"{self.describe(position)} in '{owner}' must be 0 or 1, so it needs integer variables"
                )

    @staticmethod
    def _own_links(network: Any) -> tuple[Floats, ...]:
        return np.zeros(len(network.links)), network.capacity, network.free_flow_time, np.ones(len(network.links))

    def _trip_entries(self) -> Iterator[tuple[int, int, float]]:
        for index, drivers in enumerate(self.traffic.drivers if self.pairs else ()):
            given = None if self.traffic.classes is None else self.traffic.classes[drivers.name]  # type: ignore[index]
            if given is None or given.demand is None:
                share = 1.0 if given is None or given.share is None else given.share
                for place, pair in enumerate(self.pairs):
                    first, *repeats = self.traffic.rows_of_pair[index][pair]
                    yield from [(first, place, share), *((row, place, 0.0) for row in repeats)]


def by_link(graph: Graph, kind: str, given: Any) -> dict[int, Any]:
    """The values of a mapping from link ids, by the links' positions."""
    found: dict[int, Any] = {}
    for link, value in _items(given, kind, "link ids"):
        try:
            position = graph.link_index(link)
        except DataError as error:
            raise ModelError(f"a {_WORDS.get(kind, kind)} cannot be placed: {error}") from None
        if position in found:
            raise ModelError(f"link {link} is given two values of {kind}")
        found[position] = _scalar(value, f"the {_WORDS.get(kind, kind)} of link {link}")
    return dict(sorted(found.items()))


def by_pair(graph: Graph, given: Any) -> dict[Pair, Any]:
    found: dict[Pair, Any] = {}
    for key, value in _items(given, "trips", "(origin, destination) pairs"):
        if not isinstance(key, tuple) or len(key) != 2:
            raise ModelError(f"trips must map (origin, destination) pairs to their numbers, but one key is {key!r}")
        pair = str(key[0]), str(key[1])
        if unknown := [node for node in pair if node not in graph.node_index]:
            raise ModelError(f"the trips from {pair[0]} to {pair[1]} name the node {unknown[0]}, which does not exist")
        if pair in found:
            raise ModelError(f"the trips from {pair[0]} to {pair[1]} are given twice")
        found[pair] = _scalar(value, f"the number of trips from {pair[0]} to {pair[1]}")
    return found


def with_pairs(demand: Demand, pairs: list[Pair]) -> Demand:
    """The demand with an entry for each pair whose trips the leader sets."""
    if not isinstance(demand, FixedDemand) or demand.classes:
        kind = "has a class column; give the classes shares instead" if isinstance(demand, FixedDemand) else "is not"
        raise ModelError(f"trips replace a fixed demand that all classes share, but this demand {kind}")
    known = set(zip(demand.origins, demand.destinations, strict=True))
    if not (new := [pair for pair in pairs if pair not in known]):
        return demand
    origins, destinations = zip(*new, strict=True)
    ends = {"origins": demand.origins + origins, "destinations": demand.destinations + destinations}
    return replace(demand, **ends, trips=np.append(demand.trips, np.zeros(len(new))))


def _items(given: Any, kind: str, keys: str) -> Any:
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"{kind} must map {keys} to their values, but it is a {type(given).__name__}")
    return () if given is None else given.items()


def _scalar(value: Any, what: str) -> Any:
    if hasattr(value, "is_numeric_type") and value.is_numeric_type() and not value.is_indexed():
        return value
    if isinstance(value, Real | np.bool_) and math.isfinite(value):
        return float(value)
    raise ModelError(f"{what} is {value}, which is no finite number or single expression")


def _is_whole(item: Any) -> bool:
    """False if the expression is known to take fractions. The certificate tests the rest."""
    if is_number(item) or not (variables := variables_in([item])):
        return evaluate(item) in (0, 1)
    form = generate_standard_repn(item, quadratic=False)
    numbers = (form.constant, *form.linear_coefs)
    return all(variable.is_integer() for variable in variables) and all(float(n).is_integer() for n in numbers)
