"""What the leader sets, as one list: a toll for every link, and then the other inputs that were given."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import evaluate, interval, is_number, variables_in
from bilevel_toll.errors import ModelError
from bilevel_toll.followers.traffic.arguments import WORDS, ClassAndLink, Pair
from bilevel_toll.followers.traffic.scenario import Settings, Traffic
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths import pair_costs
from bilevel_toll.network.roads import Network

LINK_KINDS = ("toll", "capacity", "free_flow_time", "open")
_ROUNDING = 1e-7


class InputLayout:
    """`links[kind]` are the positions of the links that have such an input, and `slices[kind]` its place in the list.

    The trips of `pairs[pair[i]]`, times `share[i]`, replace those in `row[i]` of the classes' pairs.
    The class `payer[i]` pays the i-th class toll, on the link `links["class_toll"][i]`.
    """

    def __init__(
        self,
        traffic: Traffic,
        links: Mapping[str, Iterable[int]],
        pairs: list[Pair],
        class_tolls: Iterable[ClassAndLink] = (),
    ) -> None:
        self.traffic, self.pairs = traffic, pairs
        self.links = {kind: np.fromiter(links[kind], int) for kind in LINK_KINDS}
        sizes = {kind: positions.size for kind, positions in self.links.items()} | {"trips": len(pairs)}
        self.payer, self.links["class_toll"] = np.array(list(class_tolls), dtype=int).reshape(-1, 2).T
        sizes["class_toll"] = self.payer.size
        self.has_class_toll = self._by_class_and_link(np.ones(self.payer.size)) > 0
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
        return np.concatenate([*parts, trips / np.where(weight, weight, 1.0), np.zeros(self.payer.size)])

    def of_payers(self, name: str) -> Floats:
        """For each class toll, an attribute of the class that pays it."""
        return np.array([getattr(drivers, name) for drivers in self.traffic.drivers])[self.payer]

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
        if self.payer.size:
            found["class_toll"] = self._by_class_and_link(inputs[self.slices["class_toll"]])
        return Settings(**found)

    def gradient(self, by_setting: Any) -> Floats:
        """The derivatives by the inputs, from the engine's by the settings. Opening a link has none."""
        gradient = np.zeros(self.size)
        for kind in (kind for kind in LINK_KINDS[:3] if self.links[kind].size):
            gradient[self.slices[kind]] = getattr(by_setting, kind)[self.links[kind]]
        if self.pairs:
            np.add.at(gradient[self.slices["trips"]], self.pair, self.share * by_setting.trips[self.row])
        gradient[self.slices["class_toll"]] = by_setting.class_toll[self.payer, self.links["class_toll"]]
        return gradient

    def extremes(self, lowest: Floats, highest: Floats) -> tuple[Settings, Settings]:
        """The settings within a range under which trips cost least, and most."""
        best, worst = lowest.copy(), highest.copy()
        for part in (self.slices["capacity"], self.slices["open"]):
            best[part], worst[part] = highest[part], lowest[part]
        unsigned = slice(self.slices["toll"].stop, self.slices["class_toll"].start)
        for values in (best, worst):
            values[unsigned] = np.maximum(values[unsigned], 0.0)
        return self.settings(best), self.settings(worst)

    def least_toll(self, roads: Network) -> Floats:
        """The limit on each common toll. `least_class_toll` looks after a class that has its own on the link."""
        return self.traffic.least_toll(roads, exempt=self.has_class_toll)

    def least_class_toll(self, roads: Network, toll: Floats) -> Floats:
        """For each class toll, the value that makes the empty link free to its class, beside this common toll."""
        least = np.full(self.payer.size, -np.inf)
        for index, drivers in enumerate(self.traffic.drivers):
            a = self.links["class_toll"]
            limited = (self.payer == index) & drivers.allowed[a] & np.isfinite(roads.empty_time[a])
            a = a[limited]
            common = drivers.toll_factor * toll[a] if drivers.toll_factor else 0.0
            least[limited] = -drivers.value_of_time * (roads.empty_time[a] + drivers.fixed_cost[a]) - common
        return least

    def nearest_valid(self, inputs: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Inputs that have a meaning, and which of those given were more than a rounding away from them."""
        valid, slack = np.where(np.isfinite(inputs), inputs, 0.0), np.zeros(self.size)
        tolls, capacities, times, is_open, trips, class_tolls = self.slices.values()
        if not self.tolls_only:
            valid[times], valid[trips] = np.maximum(valid[times], 0.0), np.maximum(valid[trips], 0.0)
            valid[is_open], valid[capacities] = (
                valid[is_open] > 0.5,
                np.where(valid[capacities] > 0, valid[capacities], 1),
            )
            slack[times], slack[trips], slack[is_open] = self.traffic.usual_time, self.traffic.usual_flow, 10.0
        if valid[tolls].min(initial=0.0) < 0:
            least = self.least_toll(self.settings(valid).roads(self.traffic.network))
            valid[tolls] = np.maximum(valid[tolls], least)
            slack[tolls] = abs(valid[tolls]).max() + self.traffic.usual_time / max(
                d.toll_weight or 1.0 for d in self.traffic.drivers
            )
        if self.payer.size and min(valid[tolls].min(), valid[class_tolls].min()) < 0:
            least = self.least_class_toll(self.settings(valid).roads(self.traffic.network), valid[tolls])
            valid[class_tolls] = np.maximum(valid[class_tolls], least)
            slack[class_tolls] = self.traffic.usual_time * self.of_payers("value_of_time")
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
        link = self.traffic.network.links[self.links[kind][index]]
        if kind == "class_toll":
            return f"the toll of link {link} for the class '{self.traffic.drivers[self.payer[index]].name}'"
        return f"the {WORDS.get(kind, kind)} of link {link}"

    def check(self, inputs: list[Any], owner: str) -> None:
        """Refuse inputs that have no meaning, and capacities that can come to have none."""
        self._check_subsidies(inputs, owner)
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

    def _check_subsidies(self, inputs: list[Any], owner: str) -> None:
        """Refuse a plain number that makes a link's cost negative, whatever the leader decides."""
        tolls, class_tolls = inputs[self.slices["toll"]], inputs[self.slices["class_toll"]]
        if not any(is_number(toll) and toll < 0 for toll in (*tolls, *class_tolls)):
            return
        worst = self.extremes(*np.array([interval(item) for item in inputs], dtype=float).T)[1]
        roads = worst.roads(self.traffic.network)
        for link, toll, least in zip(roads.links, tolls, self.least_toll(roads), strict=True):
            if is_number(toll) and toll < least:
                raise ModelError(f"the toll of {toll} in '{owner}' makes the cost of link {link} negative")
        limits = zip(class_tolls, self.least_class_toll(roads, worst.toll), strict=True)
        for position, (toll, least) in enumerate(limits, self.slices["class_toll"].start):
            if is_number(toll) and toll < least:
                raise ModelError(f"{self.describe(position)} in '{owner}' is {toll}, which leaves its cost negative")

    def check_whole(self, inputs: list[Any], owner: str) -> None:
        """Refuse a link that can be partly open."""
        for position in range(self.size)[self.slices["open"]]:
            if not _is_whole(inputs[position]):
                raise ModelError(
                    f"{self.describe(position)} in '{owner}' must be 0 or 1, so it needs integer variables"
                )

    def _by_class_and_link(self, class_tolls: Floats) -> Floats:
        table = np.zeros((len(self.traffic.drivers), len(self.traffic.network.links)))
        table[self.payer, self.links["class_toll"]] = class_tolls
        return table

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


def _is_whole(item: Any) -> bool:
    """False if the expression is known to take fractions. The certificate tests the rest."""
    if is_number(item) or not (variables := variables_in([item])):
        return evaluate(item) in (0, 1)
    form = generate_standard_repn(item, quadratic=False)
    numbers = (form.constant, *form.linear_coefs)
    return all(variable.is_integer() for variable in variables) and all(float(n).is_integer() for n in numbers)
