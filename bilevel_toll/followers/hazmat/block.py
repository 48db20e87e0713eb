"""The block of carriers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel_toll.core.abilities.carriers import CarrierNetwork
from bilevel_toll.core.algebra.expressions import evaluate, interval, is_constant
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.errors import ModelError
from bilevel_toll.followers.hazmat.certificate import planned_harm
from bilevel_toll.followers.hazmat.conditions import define_conditions
from bilevel_toll.followers.hazmat.network import TYPICAL_TRIP, network_of
from bilevel_toll.followers.hazmat.shipping import Shipping
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run


class Carriers(FollowerBlock):
    """Carriers who each take a cheapest path, or for a pessimist the worst path that is nearly the cheapest.

    The leader may use `harm[n]`, the harm per truck of the nth shipment, counted from 1.

    Args:
        shipping: The roads, the shipments and the carriers' behaviour.
        toll: Numbers or linear expressions in the leader's variables, by link id or by `(material, link)`. An indexed
            `Var` will do. A link that is left out has no toll, and no toll is below zero.
    """

    kind, fault = "hazmat", "does not hold the harm that its tolls lead to"

    def __init__(self, shipping: Shipping, toll: Mapping[Any, Any] | None = None) -> None:
        given, links = {} if toll is None else dict(toll.items()), shipping.graph.links
        known = {*links, *((material, link) for material in shipping.materials for link in links)}
        for key in (key for key in given if key not in known):
            raise ModelError(f"a toll is given for {key!r}, which is neither a link nor a material and a link")
        super().__init__()
        self.adopt(shipping)
        self._tolls = [given.get((m, link), given.get(link, 0.0)) for m in shipping.moving_materials for link in links]
        self.harm = pyo.Var([row + 1 for row in shipping.moving], within=pyo.NonNegativeReals)

    def adopt(self, shipping: Shipping) -> None:
        """Take other costs, risks or behaviour, for the same links and shipments."""
        self.shipping, self._network = shipping, network_of(shipping)

    def inputs(self) -> list[Any]:
        return self._tolls

    def outputs(self) -> list[Any]:
        return list(self.harm.values())

    def sizes(self) -> list[tuple[Any, float]]:
        sizes = TYPICAL_TRIP * np.concatenate(self.units())
        return [
            part
            for part in zip([*self._tolls, *self.outputs()], sizes.tolist(), strict=True)
            if not is_constant(part[0])
        ]

    def input_limits(self) -> list[Row]:
        return [Row(self, 0.0, toll, math.inf) for toll in self._tolls if interval(toll)[0] < 0]

    def charged(self) -> dict[str, Floats]:
        """Each material's tolls, at the variables' present values."""
        materials, tolls = self.shipping.moving_materials, np.array([evaluate(toll) for toll in self._tolls])
        return dict(zip(materials, np.maximum(tolls, 0.0).reshape(len(materials), -1), strict=True))

    def reply(self, run: Run) -> list[float]:
        return planned_harm(self.shipping, self.charged())[self.shipping.moving].tolist()

    def verify(self, run: Run) -> dict[str, float]:
        subsidy = max(0.0, -min(map(evaluate, self._tolls))) / (TYPICAL_TRIP * self._network.cost_unit)
        return {"toll_limits": subsidy, "harm": super().verify(run)["reply_distance"]}

    def units(self) -> tuple[Floats, Floats]:
        return np.full(len(self._tolls), self._network.cost_unit), np.full(len(self.harm), self._network.harm_unit)

    def carrier_network(self) -> CarrierNetwork:
        return self._network

    def expanded_size(self) -> int:
        return len(self.harm) * len(self.shipping.graph.links)

    def expansion_refusal(self) -> str | None:
        pessimistic = self.shipping.params.pessimistic
        return f"'{self.name}' is pessimistic, which no optimality conditions describe" if pessimistic else None

    def expand(self) -> None:
        if reason := self.expansion_refusal():
            raise ModelError(reason)
        define_conditions(self, self._network)
