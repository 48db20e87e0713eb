"""The links' cost curves and the pairs' demand curves, as the arrays that the kernels of `sweeps` read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bilevel_toll.network.demand import Demand, LinearDemand, LogitDemand
from bilevel_toll.network.graph import Floats, Integers, Positions
from bilevel_toll.network.roads import Network

COST, SLOPE, MOVED, RANGE = range(4)  # the columns of `LinkCurves.tangent`


class LinkCurves(NamedTuple):
    """Row a of `formula` has link a's `LinkCosts`. Its cost includes the `external` share of its delay to others.

    Row a of `tangent` has its cost and slope, the load that it has gained since those were exact at `anchor[a]`, and
    the most that it may gain or lose before they are worked out again.
    The links `opposite[opposite_start[a]:opposite_start[a + 1]]` add `share` of link a's flow to their load.
    """

    formula: Floats
    external: float
    traffic: float
    share: float
    opposite_start: Positions
    opposite: Positions
    anchor: Floats
    tangent: Floats

    @classmethod
    def of(cls, network: Network, constant: Floats, external: float, traffic: float) -> "LinkCurves":
        """The links of a network that has this much `traffic` in all, with a constant added to each one's time."""
        formula = np.array(network.costs._replace(base=network.costs.base + constant), dtype=float).T.copy()
        start = opposite = np.zeros(1, np.uint32)
        if network.opposite_share:
            start, opposite = network.opposite.indptr.astype(np.uint32), network.opposite.indices.astype(np.uint32)
        numbers = float(external), float(traffic or np.inf), float(network.opposite_share)
        return cls(formula, *numbers, start, opposite, np.zeros(constant.size), np.zeros((constant.size, 4)))

    @property
    def cost(self) -> Floats:
        return self.tangent[:, COST]

    @property
    def slope(self) -> Floats:
        return self.tangent[:, SLOPE].copy()


class DemandCurves(NamedTuple):
    """At the cost c a pair makes `size · (choke − c)` trips, or `size / (1 + exp(dispersion · (c − choke)))`.

    A size of 0 stands for fixed demand. A trip that is off the curve counts as an excess cost of `weight`.
    """

    size: Floats
    choke: Floats
    dispersion: Floats
    trips: Floats
    weight: float = 0.0

    @classmethod
    def of(cls, demands: Sequence[Demand], scale: Floats, order: Integers) -> "DemandCurves":
        """The curves of some demands, end to end and then in this order, with their trips scaled."""
        parts = [np.zeros((3, len(demand))) for demand in demands]
        for part, demand in zip(parts, demands, strict=True):
            if isinstance(demand, LinearDemand):
                part[:2] = 1 / demand.slope, demand.intercept
            elif isinstance(demand, LogitDemand):
                part[:2], part[2] = (demand.total, demand.transit_cost), demand.dispersion
        size, choke, dispersion = (row[order] for row in np.hstack(parts))
        return cls(size * scale, choke, dispersion, np.zeros(order.size))
