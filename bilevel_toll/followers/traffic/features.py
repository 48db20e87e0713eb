"""Which proofs cover which features of a traffic block.

Features are read off the block's own records: the kinds of its inputs and outputs, the types of its demand and route
choice, its cost functions, and every field of its network and classes that is in use. So a new one is found without
being named here, and every proof refuses it until its argument has been checked and the table says so.
"""

from collections.abc import Iterator
from dataclasses import MISSING, fields
from enum import Flag, auto
from typing import Any

from bilevel_toll.network.demand import Demand
from bilevel_toll.network.roads import Network


class Proof(Flag):
    """The arguments, and where each is made."""

    VALUE_FUNCTION = auto()  # `bounding.TrafficValue`: the Beckmann function is convex, and linear in the tolls
    FIRST_BEST = auto()  # `optimum` and `toll_set`: marginal-cost tolls give the greatest social surplus
    EXPANSION = auto()  # `expansion`: Wardrop's conditions, within limits from the best and the worst inputs
    POTENTIAL = auto()  # `assigning` and `expansion.limits`: an equilibrium minimises a convex function


_ALL = Proof.VALUE_FUNCTION | Proof.FIRST_BEST | Proof.EXPANSION | Proof.POTENTIAL

_COVERED_BY: dict[Proof, dict[str, tuple[str, ...]]] = {
    _ALL: {
        "the input '{}'": ("toll",),
        "the output '{}'": (
            "trips",
            "pair_cost",
            "class_flow",
            "time",
            "revenue",
            "benefit",
            "consumer_surplus",
            "beckmann",
        ),
        "a demand of the type '{}'": ("FixedDemand", "LinearDemand", "LogitDemand"),
        "the cost function '{}'": ("bpr", "polynomial", "conical", "akcelik"),
        "a graph with '{}'": (
            "nodes",
            "links",
            "tail",
            "head",
            "closed",
            "turns",
            "coordinates",
            "shapes",
            "centroids",
        ),
        "a network with '{}'": (
            *("graph", "cost_function", "free_flow_time", "delay", "capacity", "power", "alpha", "beta", "preload"),
            *("length", "distance_factor", "posted_toll", "toll_factor", "uses", "tollable", "collection_cost"),
            "zones",
        ),
        "a class with '{}'": ("share", "demand", "value_of_time", "pce", "toll_factor", "banned"),
    },
    _ALL & ~Proof.FIRST_BEST: {"the input '{}'": ("capacity", "free_flow_time", "open", "trips")},
    Proof.FIRST_BEST | Proof.POTENTIAL: {"{} route choice": ("logit",)},
    Proof.EXPANSION | Proof.POTENTIAL: {"the input '{}'": ("class_toll",), "the output '{}'": ("class_toll_revenue",)},
    Proof.EXPANSION: {"a network with '{}'": ("opposite_share",)},
}

Feature = tuple[str, str]  # its group in the table, which is a phrase to put its name in, and that name


def uncovered(block: Any, proof: Proof) -> str | None:
    """The first of a block's features that the proof does not cover, in words, or None."""
    return _first_uncovered(_block_features(block), proof)


def uncovered_roads(network: Network, demand: Demand, proof: Proof) -> str | None:
    """The same for a network and a demand alone."""
    return _first_uncovered(_road_features(network, [demand]), proof)


def _first_uncovered(features: Iterator[Feature], proof: Proof) -> str | None:
    tables = [table for proofs, table in _COVERED_BY.items() if proof in proofs]
    for group, name in features:
        if not any(name in table.get(group, ()) for table in tables):
            return group.format(name)
    return None


def _block_features(block: Any) -> Iterator[Feature]:
    traffic = block.traffic
    if traffic.route_choice is not None:
        yield "{} route choice", type(traffic.route_choice).__name__.lower()
    yield from _road_features(traffic.network, [drivers.demand for drivers in traffic.drivers])
    for user_class in (traffic.classes or {}).values():
        yield from _fields_in_use("a class with '{}'", user_class)
    yield from (("the input '{}'", kind) for kind, part in block.input_layout.slices.items() if part.stop > part.start)
    yield from (("the output '{}'", kind) for kind in dict.fromkeys(kind for kind, _ in block.figures()))


def _road_features(network: Network, demands: list[Demand]) -> Iterator[Feature]:
    yield from _fields_in_use("a network with '{}'", network)
    yield from _fields_in_use("a graph with '{}'", network.graph)
    yield from (("the cost function '{}'", name) for name in sorted(set(network.cost_function.tolist())))
    yield from (("a demand of the type '{}'", type(demand).__name__) for demand in demands)


def _fields_in_use(group: str, record: Any) -> Iterator[Feature]:
    """The fields of a dataclass, but for those that hold a default of None or of a number."""
    for field in fields(record):
        value = getattr(record, field.name)
        is_simple = value is None or isinstance(value, int | float)
        if field.default is MISSING or not is_simple or value != field.default:
            yield group, field.name
