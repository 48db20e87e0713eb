"""What a modeller reads off the block. Nothing here exists as a Pyomo object until it is asked for."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import is_number
from bilevel_toll.errors import ModelError, suggest
from bilevel_toll.followers.traffic import terms
from bilevel_toll.network.demand import FixedDemand

TOTALS = ("total_travel_time", "revenue", "benefit", "social_surplus", "consumer_surplus", "beckmann", "total_cost")


class View(Mapping[Any, Any]):
    """A mapping whose values are made when they are read. `find` raises `KeyError` for an unknown key."""

    def __init__(self, keys: Collection[Any], find: Callable[[Any], Any]) -> None:
        self._keys, self._find = keys, find

    def __getitem__(self, key: Any) -> Any:
        return self._find(key)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


class DriverClass:
    """One class of a `TrafficEquilibrium`.

    Attributes:
        pairs: Its (origin, destination) pairs.
        demand: Each pair's trips, in vehicles.
        pair_cost: Each pair's least cost in time, tolls included. Under logit it is the expected least cost.
        flow: Its vehicles on each link.
        total_travel_time: The time that its vehicles take.
        revenue: The money that it pays in tolls.
        benefit: What its trips are worth in money, which counts as 0 for a fixed demand.
        consumer_surplus: The benefit less all that the trips cost it, in money.
    """

    def __init__(self, block: Any, index: int) -> None:
        self._block, self._index, self._drivers = block, index, block.traffic.drivers[index]
        self._name = () if self._drivers.name is None else (self._drivers.name,)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return list(self._rows)

    @property
    def demand(self) -> Mapping[Any, Any]:
        return View(self._rows, self._trips)

    @property
    def pair_cost(self) -> Mapping[Any, Any]:
        return View(self._rows, lambda pair: self._figure("pair_cost", self._find(pair)[0], *map(str, pair)))

    @property
    def flow(self) -> Mapping[Any, Any]:
        links = self._block.network.links

        def find(link: Any) -> Any:
            position = link_position(self._block, link)
            return self._figure("class_flow", self._index * len(links) + position, links[position])

        return View(links, find)

    @property
    def total_travel_time(self) -> Any:
        return self._figure("time", self._index)

    @property
    def revenue(self) -> Any:
        return self._figure("revenue", self._index)

    @property
    def benefit(self) -> Any:
        return 0.0 if isinstance(self._drivers.demand, FixedDemand) else self._figure("benefit", self._index)

    @property
    def consumer_surplus(self) -> Any:
        return self._figure("consumer_surplus", self._index)

    @property
    def _rows(self) -> dict[tuple[str, str], list[int]]:
        return self._block.traffic.rows_of_pair[self._index]

    def _figure(self, kind: str, position: int, *key: Any) -> Any:
        return self._block.output_variable((kind, position), (kind, *self._name, *key))

    def _find(self, pair: Any) -> list[int]:
        if not isinstance(pair, tuple) or (rows := self._rows.get(tuple(map(str, pair)))) is None:  # type: ignore[arg-type]
            raise KeyError(f"the demand of '{self._name[0] if self._name else self._block.name}' has no pair {pair!r}")
        return rows

    def _trips(self, pair: Any) -> Any:
        rows, demand, key = self._find(pair), self._drivers.demand, tuple(map(str, pair))
        if not isinstance(demand, FixedDemand):
            first, *repeats = (self._figure("trips", row, *key, *[row] * (row != rows[0])) for row in rows)
            return sum(repeats, first)
        if (share := self._block.input_layout.share_of.get(rows[0])) is not None:
            return share * self._block.given_trips[key]
        return float(sum(demand.trips[row - self._drivers.rows.start] for row in rows))


def classes_of(block: Any) -> Mapping[Any, DriverClass]:
    names = [drivers.name for drivers in block.traffic.drivers if drivers.name is not None]

    def find(name: Any) -> DriverClass:
        if name not in names:
            raise KeyError(f"'{block.name}' has no class {name!r}; {suggest(str(name), map(str, names))}")
        return DriverClass(block, names.index(name))

    return View(names, find)


def link_position(block: Any, link: Any) -> int:
    try:
        return block.network.graph.link_index(link)
    except ValueError as error:
        raise KeyError(str(error)) from None


def sole_class(block: Any, name: str) -> DriverClass:
    if block.traffic.has_classes:
        raise ModelError(f"'{block.name}' has classes, so each has its own {name}: use classes[name].{name}")
    return DriverClass(block, 0)


def times_of(block: Any) -> Mapping[Any, Any]:
    links = block.network.links
    flows: Any = View(links, lambda position: block.flow[links[position]])

    def find(link: Any) -> Any:
        position = link_position(block, link)
        if links[position] not in block.link_time:
            block.link_time[links[position]] = terms.link_time(
                block.network, position, flows, block.changes([position])
            )
        return block.link_time[links[position]]

    return View(links, find)


def define_standing_figures(block: Any) -> None:
    """The outputs that the surpluses need. They cost next to nothing."""
    for index in range(len(block.traffic.drivers)):
        for name in ("benefit",) if block.traffic.is_plain else ("consumer_surplus",):
            getattr(DriverClass(block, index), name)


def define_total(block: Any, name: str) -> Any:
    """A total that is one of the block's variables is returned as it is. Any other becomes its `Expression`."""
    total = _total(block, name)
    if name in ("benefit", "beckmann") and not is_number(total) and total.is_variable_type():
        return total
    block.add_component(name, pyo.Expression(expr=total))
    return block.component(name)


def _total(block: Any, name: str) -> Any:
    """One of the `TOTALS`. Where the link flows settle it, it is written in them, for a solver to see its shape."""
    traffic, flows = block.traffic, list(block.flow.values())
    classes = [DriverClass(block, index) for index in range(len(traffic.drivers))]
    pce, paying = terms.common_factors(traffic)
    if name == "total_travel_time" and pce is not None:
        return terms.total_time(traffic.network, flows, block.changes()) / pce
    if name == "revenue" and paying is not None:
        common = paying * sum(toll * flow for toll, flow in zip(block.toll.values(), flows, strict=True))
        if not len(block.class_toll):
            return common
        return common + block.output_variable(("class_toll_revenue", 0), ("class_toll_revenue",))
    if name == "social_surplus" and traffic.is_plain:
        return block.benefit - block.total_travel_time - terms.weighted(traffic.network.fixed_cost, flows)
    if name == "social_surplus":
        return block.consumer_surplus + block.revenue
    if name == "consumer_surplus" and traffic.is_plain:
        return block.social_surplus - block.revenue
    if name == "total_cost":
        return -block.social_surplus
    if name == "beckmann":
        if block.changes() or traffic.network.opposite_share:
            raise ModelError(
                f"'{block.name}' offers no Beckmann function, since its times are asymmetric or may change"
            )
        return block.output_variable(("beckmann", 0), ("beckmann",))
    return sum(getattr(one, name) for one in classes)
