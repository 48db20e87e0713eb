"""The roads, the shipments and how their carriers behave."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from bilevel_toll.errors import DataError, listing, suggest
from bilevel_toll.network.graph import Floats, Graph
from bilevel_toll.network.paths.acceptable import Pair, Roads
from bilevel_toll.schema import Schema

_TIE = 1e-9  # paths whose costs differ by this share are equally cheap
_FREE_TRIP_SHARE = 1e-5  # ε, as a share of a typical trip's cost, where it would be 0


class Behaviour(Schema):
    """`alpha` is the authority's weight on what carriers pay, and `beta` the carriers' weight on risk."""

    stance: Literal["optimistic", "pessimistic"] = "pessimistic"
    alpha: float = Field(default=0.0, ge=0)
    beta: float = Field(default=0.0, ge=0)
    epsilon_share: float = Field(default=0.1, ge=0)
    strengthen: bool = True

    @property
    def pessimistic(self) -> bool:
        return self.stance == "pessimistic"

    @model_validator(mode="after")
    def _has_an_optimum(self) -> Self:
        if self.pessimistic and not self.epsilon_share:
            raise ValueError("a pessimist needs a positive 'epsilon_share', since with 0 there may be no best toll")
        return self


@dataclass(frozen=True)
class Shipment:
    origin: Any
    destination: Any
    trucks: float = 1.0
    material: str = ""

    @property
    def moves(self) -> bool:
        """Whether it puts any truck on a road."""
        return self.trucks > 0 and str(self.origin) != str(self.destination)

    def __str__(self) -> str:
        return f"the shipment from '{self.origin}' to '{self.destination}'"


@dataclass(frozen=True, eq=False)
class Shipping:
    """`cost` and `risk` have one value per link, or one for all. `risk` may map materials to these."""

    graph: Graph
    cost: ArrayLike
    risk: ArrayLike | Mapping[str, ArrayLike]
    shipments: Sequence[Shipment]
    params: Behaviour = field(default_factory=Behaviour)

    def __post_init__(self) -> None:
        if self.graph.closed:
            raise DataError(
                f"hazmat networks have no closed nodes, but these are: {listing(sorted(self.graph.closed))}"
            )
        if self.graph.turns:
            raise DataError("hazmat networks have no turn penalties or bans, but this graph has some")
        if fault := first_fault(self.roads, self.shipments):
            raise DataError(f"shipment {fault[0] + 1}: {fault[1]}")
        if not any(shipment.moves for shipment in self.shipments):
            raise DataError("no shipment puts a truck on a road, so there is nothing to toll")
        _ = self.link_cost, self.link_risk

    def __deepcopy__(self, _: Any) -> Self:
        """It never changes, so a model's clones share it."""
        return self

    @cached_property
    def materials(self) -> tuple[str, ...]:
        """In order of first appearance. Shipments that name no material carry the one called ""."""
        return tuple(dict.fromkeys(shipment.material for shipment in self.shipments))

    @cached_property
    def moving(self) -> list[int]:
        """The positions of the shipments that put a truck on a road."""
        return [row for row, shipment in enumerate(self.shipments) if shipment.moves]

    @cached_property
    def moving_materials(self) -> list[str]:
        return list(dict.fromkeys(self.shipments[row].material for row in self.moving))

    @cached_property
    def ends(self) -> list[Pair]:
        index = self.graph.node_index
        return [(index[str(shipment.origin)], index[str(shipment.destination)]) for shipment in self.shipments]

    @cached_property
    def roads(self) -> Roads:
        return Roads(self.graph)

    @cached_property
    def link_cost(self) -> Floats:
        return self.per_link(self.cost, "cost")

    @cached_property
    def link_risk(self) -> dict[str, Floats]:
        if not isinstance(self.risk, Mapping):
            return dict.fromkeys(self.materials, self.per_link(self.risk, "risk"))
        for material in self.materials:
            if material not in self.risk:
                raise DataError(f"no risk is given for the material '{material}'; {suggest(material, self.risk)}")
        return {material: self.per_link(self.risk[material], f"risk of {material}") for material in self.materials}

    @cached_property
    def tolerances(self) -> Floats:
        """Three rows: the ε, the band and the tie of each shipment.

        A path is acceptable if its excess is below the band, ε − 10⁻⁶·max(1, ε). That margin is held to 10⁻⁵ of ε, or
        in small units it would swallow the band. An excess below the tie counts as none.
        """
        cheapest, ordinary = np.zeros((2, len(self.shipments)))
        for material in self.materials:
            rows, length = self.rows_of(material), self.link_cost + self.params.beta * self.link_risk[material]
            cheapest[rows] = self.roads.between(length, [self.ends[row] for row in rows])
            ordinary[rows] = np.where(cheapest[rows] > 0, cheapest[rows], typical(length))
        epsilon = self.params.epsilon_share * cheapest
        epsilon = np.where(epsilon > 0, epsilon, _FREE_TRIP_SHARE * ordinary)
        return np.array([epsilon, epsilon - np.clip(1e-6, 1e-6 * epsilon, 1e-5 * epsilon), _TIE * ordinary])

    def rows_of(self, material: str) -> list[int]:
        return [row for row, shipment in enumerate(self.shipments) if shipment.material == material]

    def per_link(self, values: Any, name: str) -> Floats:
        """`values` as one finite, non-negative number for each link."""
        count = len(self.graph.links)
        try:
            array = np.array(np.broadcast_to(np.asarray(values, dtype=float), count))
        except (TypeError, ValueError):
            raise DataError(f"the {name} needs one number for each of the {count} links") from None
        for position in np.flatnonzero(~np.isfinite(array) | (array < 0)):
            raise DataError(
                f"link {self.graph.links[position]} has the {name} {array[position]:g}, "
                "but it must be finite and not negative"
            )
        return array


def typical(*choices: Floats) -> float:
    """The median positive value of the first array that has one."""
    return next((float(np.median(values[values > 0])) for values in choices if values.any()), 1.0)


def first_fault(roads: Roads, shipments: Sequence[Shipment]) -> tuple[int, str] | None:
    """The position of the first shipment that cannot be carried, and the cause."""
    graph = roads.graph
    for row, shipment in enumerate(shipments):
        if not 0 <= shipment.trucks < math.inf:
            return row, f"{shipment} has {shipment.trucks} trucks, but the number must be finite and not negative"
        for node in (shipment.origin, shipment.destination):
            if str(node) not in graph.node_index:
                return row, f"the node '{node}' is not in the network"
    pairs = [(graph.node_index[str(s.origin)], graph.node_index[str(s.destination)]) for s in shipments]
    hops = roads.between(np.ones(len(graph.links)), pairs)
    for row in np.flatnonzero(np.isinf(hops)).tolist():
        return row, f"{shipments[row]} is unreachable: no path joins them"
    return None
