"""An equilibrium's flows, and what they cost each class of driver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bilevel_toll.network.classes import Drivers, Logit
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import Network, weighted_sum
from bilevel_toll.network.route_choice import Flows


@dataclass(frozen=True, eq=False)
class ClassEquilibrium:
    """One class's part of an equilibrium. Flows are in vehicles, and `revenue` and `consumer_surplus` in money.

    Where classes find the same routes equally cheap, `flow` is one of many ways to share the links between them.
    """

    flow: Floats
    turn_flow: Floats
    demand: Floats
    pair_cost: Floats
    total_travel_time: float
    revenue: float
    consumer_surplus: float


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """Flows and what they cost.

    Attributes:
        flow: Each link's flow, in car equivalents.
        time: Each link's time.
        toll: Each link's toll.
        demand: Each pair's trips. The classes' pairs are listed end to end.
        pair_cost: Each pair's least cost in time, tolls included. At a system optimum it is the marginal cost, and
            under logit choice the expected least cost.
        relative_gap: How far the flows are from equilibrium. It is infinite if the costs overflow.
        beckmann: The integral of the link costs, less the benefit of the trips. Asymmetric costs have none: NaN.
        total_travel_time: The time of all the vehicles, on links and in turns.
        revenue: The tolls paid, in money.
        consumer_surplus: The benefit of the trips, which is 0 for fixed demand, less their cost, in money.
        social_surplus: The consumer surplus and the revenue.
        network: The network with the capacities, free-flow times and open links of this solve.
        turn_flow: The flow on the links that `network.routing` adds for turns.
        classes: Each class's part, by name. Without classes there is one, under None.
        drivers: The classes themselves, with the trips of this solve.
        route_choice: How they chose their routes.
        class_toll: What each class pays on each link on top of the toll, in money, with a row for each class.
    """

    flow: Floats
    time: Floats
    toll: Floats
    demand: Floats
    pair_cost: Floats
    relative_gap: float
    beckmann: float
    total_travel_time: float
    revenue: float
    consumer_surplus: float
    social_surplus: float
    network: Network
    turn_flow: Floats
    classes: dict[str | None, ClassEquilibrium]
    drivers: tuple[Drivers, ...]
    route_choice: Logit | None
    class_toll: Floats

    @property
    def charges(self) -> Floats:
        """All the tolls that one vehicle pays on each link, in money, with a row for each class."""
        return np.outer([drivers.toll_factor for drivers in self.drivers], self.toll) + self.class_toll


def account(
    network: Network,
    classes: Sequence[Drivers],
    toll: Floats,
    flows: Flows,
    logit: Logit | None,
    class_toll: Floats | None = None,
) -> Equilibrium:
    """Add up what the flows cost. Under `logit` a trip costs its expected least cost, which counts taste."""
    roads, links = network.routing, len(network.links)
    flow = np.array([drivers.pce for drivers in classes]) @ flows.class_flow
    time, parts, social = roads.time(flow), {}, 0.0
    beckmann = np.nan if network.opposite_share else float(roads.integral(flow).sum())
    class_toll = np.zeros((len(classes), links)) if class_toll is None else class_toll
    for drivers, vehicles, own_toll in zip(classes, flows.class_flow, class_toll, strict=True):
        own, trips, pair_cost = vehicles[:links], flows.trips[drivers.rows], flows.pair_cost[drivers.rows]
        spent, tolls, own_tolls = weighted_sum(vehicles, time), float(own @ toll), float(own @ own_toll)
        revenue = drivers.toll_factor * tolls + own_tolls
        charged = drivers.toll_weight * tolls + own_tolls / drivers.value_of_time
        other = weighted_sum(trips, pair_cost) - spent - charged if logit else float(own @ drivers.fixed_cost)
        net = float(drivers.demand.benefit(trips).sum()) - other
        surplus = drivers.value_of_time * (net - spent - charged)
        parts[drivers.name] = ClassEquilibrium(own, vehicles[links:], trips, pair_cost, spent, revenue, surplus)
        beckmann += drivers.pce * (charged - net)
        social += drivers.value_of_time * (net - spent)
    return Equilibrium(
        flow=flow[:links],
        time=time[:links],
        toll=toll,
        demand=flows.trips,
        pair_cost=flows.pair_cost,
        relative_gap=flows.gap,
        beckmann=beckmann,
        total_travel_time=sum(part.total_travel_time for part in parts.values()),
        revenue=sum(part.revenue for part in parts.values()),
        consumer_surplus=sum(part.consumer_surplus for part in parts.values()),
        social_surplus=social,
        network=network,
        turn_flow=flow[links:],
        classes=parts,
        drivers=tuple(classes),
        route_choice=logit,
        class_toll=class_toll,
    )
