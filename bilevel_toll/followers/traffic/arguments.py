"""The mappings that a modeller gives a `TrafficEquilibrium`, checked and keyed by position."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bilevel_toll.errors import DataError, ModelError, suggest
from bilevel_toll.followers.traffic.scenario import Traffic
from bilevel_toll.network.demand import Demand, FixedDemand
from bilevel_toll.network.graph import Graph

WORDS = {"class_toll": "class toll", "free_flow_time": "free-flow time", "open": "value of open"}

Pair = tuple[str, str]
ClassAndLink = tuple[int, int]  # their positions


def by_link(graph: Graph, kind: str, given: Any) -> dict[int, Any]:
    """The values of a mapping from link ids, by the links' positions."""
    found: dict[int, Any] = {}
    for link, value in _items(given, kind, "link ids"):
        try:
            position = graph.link_index(link)
        except DataError as error:
            raise ModelError(f"a {WORDS.get(kind, kind)} cannot be placed: {error}") from None
        if position in found:
            raise ModelError(f"link {link} is given two values of {kind}")
        found[position] = _scalar(value, f"the {WORDS.get(kind, kind)} of link {link}")
    return dict(sorted(found.items()))


def by_class_and_link(traffic: Traffic, given: Any) -> dict[ClassAndLink, Any]:
    """The values of a mapping from class names to mappings from link ids, or of one from (class, link)."""
    names, found = [str(drivers.name) for drivers in traffic.drivers], {}
    for key, value in _items(given, "class_toll", "class names"):
        name, tolls = (key[0], {key[1]: value}) if isinstance(key, tuple) and len(key) == 2 else (key, value)
        if not traffic.has_classes:
            raise ModelError(
                f"class_toll names the class '{name}', but there are no classes; give classes, or use toll"
            )
        if str(name) not in names:
            raise ModelError(f"class_toll names an unknown class '{name}'; {suggest(str(name), names)}")
        try:
            own = by_link(traffic.network.graph, "class_toll", tolls)
        except ModelError as error:
            raise ModelError(f"class '{name}': {error}") from None
        for position, toll in own.items():
            if (entry := (names.index(str(name)), position)) in found:
                raise ModelError(f"class '{name}' is given two tolls on link {traffic.network.links[position]}")
            found[entry] = toll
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
    is_single = hasattr(given, "is_indexed") and not given.is_indexed()  # a scalar Var has `items` too
    if given is not None and (is_single or not hasattr(given, "items")):
        raise ModelError(f"{kind} must map {keys} to their values, but it is a {type(given).__name__}")
    return () if given is None else given.items()


def _scalar(value: Any, what: str) -> Any:
    if hasattr(value, "is_numeric_type") and value.is_numeric_type() and not value.is_indexed():
        return value
    if isinstance(value, Real | np.bool_) and math.isfinite(value):
        return float(value)
    raise ModelError(f"{what} is {value}, which is no finite number or single expression")
