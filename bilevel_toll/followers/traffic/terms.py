"""Link times and the benefit of trips, as Pyomo expressions."""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import is_number
from bilevel_toll.followers.traffic.scenario import Traffic
from bilevel_toll.network.demand import Demand, LinearDemand, LogitDemand
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.link_costs import POWER
from bilevel_toll.network.roads import Network

Changes = Mapping[int, Mapping[str, Any]]  # by a link's position, what replaces its capacity or free-flow time


def link_time(network: Network, position: int, flows: list[Any], changes: Changes | None = None) -> Any:
    """The time of the link at this position, given every link's flow."""
    load = flows[position]
    if network.opposite_share:
        opposite = network.opposite.indices[network.opposite.indptr[position] : network.opposite.indptr[position + 1]]
        load = load + network.opposite_share * sum(flows[other] for other in opposite)
    return network.link_time(position, load, **(changes or {}).get(position, {}))


def total_time(network: Network, flows: list[Any], changes: Changes | None = None) -> Any:
    """Σ flow · time over the open links. A power of the flow stays one power, which a solver sees to be convex."""
    terms, changes = [], changes or {}
    for position, costs in enumerate(zip(*(column.tolist() for column in network.costs), strict=True)):
        flow, (form, base, delay, capacity, preload, power, _) = flows[position], costs
        if math.isinf(base) and "free_flow_time" not in changes.get(position, ()):
            continue
        if network.opposite_share or form != POWER or preload or position in changes:
            terms.append(flow * link_time(network, position, flows, changes))
        else:
            terms += [base * flow, delay * capacity * (flow / capacity) ** (power + 1)][: 2 if delay else 1]
    return sum(terms)


def common_factors(traffic: Traffic) -> tuple[float | None, float | None]:
    """The car equivalents of a vehicle, and the tolls that one pays, if the link flows then settle time and revenue."""
    pce = None if traffic.network.graph.turn_penalty.any() else traffic.common(lambda drivers: drivers.pce)
    return pce, traffic.common(lambda drivers: drivers.toll_factor / drivers.pce)


def weighted(weights: Floats, flows: list[Any]) -> Any:
    """Σ weight · flow, without the terms that are zero."""
    return sum(weight * flow for weight, flow in zip(weights.tolist(), flows, strict=True) if weight)


def benefit(demand: Demand, trips: list[Any]) -> Any:
    """The sum of `Demand.benefit` over the pairs."""
    if isinstance(demand, LinearDemand):
        curves = zip(trips, demand.intercept.tolist(), demand.slope.tolist(), strict=True)
        return sum(intercept * made - slope / 2 * made**2 for made, intercept, slope in curves)
    if isinstance(demand, LogitDemand):
        curves = zip(trips, demand.total.tolist(), demand.transit_cost.tolist(), strict=True)
        return sum(
            cost * car + _entropy(car, total) / demand.dispersion
            for car, total, cost in curves
            if total and not is_number(car)
        )
    return 0.0


def _entropy(car: Any, total: float) -> Any:
    share = car / total
    return -total * (share * pyo.log(share) + (1 - share) * pyo.log(1 - share))
