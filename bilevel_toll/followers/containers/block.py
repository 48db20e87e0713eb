"""The block of containers' paths."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from bilevel_toll.core.abilities.priceable import Formulation
from bilevel_toll.core.algebra.lattice import lattice_step
from bilevel_toll.followers.choice import ChoiceBlock
from bilevel_toll.followers.containers.certificate import routing_faults
from bilevel_toll.followers.containers.min_cost_flow import route_alone
from bilevel_toll.followers.containers.pricing import PathPricing
from bilevel_toll.followers.containers.space_time import SpaceTime
from bilevel_toll.followers.containers.timetable import Assignment, Timetable, loads
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run

_SUM_ACCURACY = 1e-12  # of a leg's cost, in which differences of times have lost digits
_FEW_DETAILS = 1000
_ENTRIES_PER_LEG = 6  # in the arc formulation


class ContainerPaths(ChoiceBlock):
    """Orders that send whole containers along a timetable's paths. The leader's rows must keep to the capacities.

    The leader may use `carried[service]`, `order_cost[order]`, `total_cost`, and `flow[order, service]` for the pairs
    in `legs`: those on some path of the order. `standalone` has each order's routing when it is alone.

    `spending[order]` is the order's cost in multiples of `unit`. If it can, the unit makes every cost a whole number.
    """

    kind, fault = "container-path", "does not deliver its containers on the timetable's paths"
    on_demand = ("legs", "flow")
    public = ("orders", "services", "carried", "order_cost", "total_cost", *on_demand)

    def __init__(self, timetable: Timetable) -> None:
        super().__init__()
        self.network = network = SpaceTime(timetable)
        self.standalone = route_alone(network)
        costs = network.leg_cost[network.useful]
        typical, step = (
            float(costs[costs > 0].mean()) if costs.any() else 1.0,
            lattice_step(np.unique(costs).tolist(), accuracy=_SUM_ACCURACY),
        )
        self.whole = step >= 1e-5 * typical
        self.unit = step if self.whole else typical / 100
        self.orders = pyo.Set(initialize=[order.name for order in timetable.orders])
        self.services = pyo.Set(initialize=[service.name for service in timetable.services])
        self.spending = pyo.Var(self.orders, domain=pyo.NonNegativeIntegers if self.whole else pyo.NonNegativeReals)
        self.carried = pyo.Var(self.services, domain=pyo.NonNegativeIntegers)
        self.order_cost = pyo.Expression(self.orders, rule=lambda block, order: block.unit * block.spending[order])
        self.total_cost = pyo.Expression(expr=sum(self.order_cost.values()))
        if network.useful.sum() <= _FEW_DETAILS:
            self.list_details()

    def totals(self) -> list[Any]:
        return [*self.spending.values(), *self.carried.values()]

    def define_details(self) -> list[Any]:
        orders, services = list(self.orders), list(self.services)
        pairs = np.argwhere(self.network.useful.T).tolist()
        containers = {order.name: order.containers for order in self.network.timetable.orders}
        self.legs = pyo.Set(initialize=[(orders[w], services[s]) for w, s in pairs], dimen=2)
        self.flow = pyo.Var(self.legs, domain=pyo.NonNegativeIntegers)
        for (order, _), flow in self.flow.items():
            flow.setub(containers[order])
        return list(self.flow.values())

    def totals_of(self, reply: Assignment) -> Floats:
        spending, load = np.array(self.network.timetable.order_costs(reply)) / self.unit, loads(*reply)
        return np.append(spending.round() if self.whole else spending, [load[s] for s in range(self.network.end)])

    def details_of(self, reply: Assignment) -> Floats:
        flow = np.zeros(self.network.useful.T.shape)
        for w, load in enumerate(map(loads, reply)):
            flow[w, list(load)] = list(load.values())
        return flow[self.network.useful.T]

    def reply_of(self, details: Floats) -> Assignment:
        orders, services = np.nonzero(self.network.useful.T)
        return self.network.assignment(orders, services, details)

    def residuals(self, reply: Assignment) -> dict[str, float]:
        timetable = self.network.timetable
        return {"assignment": float(bool(routing_faults(timetable, reply, timetable.orders)))}

    def plain_reply(self) -> Assignment:
        return [flow.routing for flow in self.standalone]

    def pricing(self, run: Run) -> PathPricing:
        return PathPricing(self, self.network, self.unit, whole=self.whole)

    def prefers_formulation(self) -> bool:
        return False

    def formulation_refusal(self) -> None:
        return None

    def expanded_size(self) -> int:
        """About how many entries the formulation has."""
        return _ENTRIES_PER_LEG * int(self.network.useful.sum())

    def formulation(self) -> Formulation:
        return self.pricing(Run()).formulation(None)

    def tables(self) -> dict[str, pd.DataFrame]:
        timetable, rows = self.network.timetable, []
        for order, routing in zip(timetable.orders, self.held() or (), strict=False):
            for path, flow in routing.items():
                legs = [timetable.services[s].name for s in path]
                rows.append((order.name, "-".join(map(str, legs)), flow, timetable.path_cost(order, path), legs))
        return {"paths": pd.DataFrame(rows, columns=["order", "path", "flow", "cost", "legs"])}
