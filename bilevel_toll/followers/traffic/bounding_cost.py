"""A leader's cost of the traffic, read into the parts that the engine can minimise exactly, and a convex rest."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import expr as ex

from bilevel_toll.core.algebra.convexity import Convexity
from bilevel_toll.core.algebra.expressions import bounds, evaluate, is_constant, variables_in
from bilevel_toll.core.algebra.forms import Viewpoint
from bilevel_toll.core.algebra.terms import weighted_terms
from bilevel_toll.errors import ModelError
from bilevel_toll.followers.traffic import terms
from bilevel_toll.followers.traffic.features import Proof, uncovered
from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import Network, weighted_sum
from bilevel_toll.solvers.numerics.functions import SmoothFunctions


@dataclass(eq=False)
class TrafficCost:
    """time · (total time − benefit) + Σ (per_flow + per_toll · toll + more_time · time) · flow + rest + constant.

    Unless it is the first term and the constant alone, a unit of toll is worth `toll_weight` in time to every driver.
    """

    flows: list[Any]
    time: float
    per_flow: Floats
    per_toll: Floats
    more_time: Floats
    rest: list[Any]
    constant: float
    toll_weight: float
    convex_range: Floats  # the least and the greatest flows between which the rest is proved convex

    @property
    def is_exact(self) -> bool:
        return not (self.rest or self.more_time.any())

    @cached_property
    def _rest(self) -> SmoothFunctions:
        """The rest, and then its derivative by each flow that it holds. These stay infinite where it is vertical."""
        total, view = sum(self.rest), Viewpoint(self.flows, [])
        slopes, used = view.gradient(view.form(total)), np.flatnonzero(self.in_rest).tolist()
        return SmoothFunctions([total, *(slopes.get(a, 0.0) for a in used)], self.flows)

    @cached_property
    def in_rest(self) -> Any:
        used = {id(variable) for variable in variables_in(self.rest)}
        return np.array([id(flow) in used for flow in self.flows])

    def nearest_convex(self, flow: Floats) -> Floats:
        """The nearest flows at which a tangent is known to lie below the rest."""
        return np.clip(flow, *self.convex_range)

    def convex_part(self, roads: Network, flow: Floats) -> tuple[float, Floats]:
        """The value and the gradient of the parts that the engine sees only as a tangent."""
        value, slope = 0.0, np.zeros(flow.size)
        if self.more_time.any():
            time = np.where(np.isinf(roads.empty_time), 0.0, roads.time(flow))
            value, slope = float(self.more_time * flow @ time), self.more_time * (time + roads.external_cost(flow))
        if self.rest:
            found = self._rest.values(np.maximum(flow, 0.0))
            value += found[0]
            slope[self.in_rest] += found[1:]
        return value, slope

    def at(self, state: Equilibrium) -> float:
        drivers = state.drivers[0]
        net_time = drivers.pce * state.total_travel_time - float(
            drivers.demand.benefit(state.demand[drivers.rows]).sum()
        )
        charges = weighted_sum(state.flow, self.per_flow + self.per_toll * state.toll)
        return self.time * net_time + charges + self.convex_part(state.network, state.flow)[0] + self.constant


def surplus_terms(block: Any, cost: Any) -> tuple[float, float] | None:
    """The weight and the constant, if the leader sets only tolls and the cost is constant − weight · social surplus."""
    traffic, surplus, weight, constant = block.traffic, block.component("social_surplus"), 0.0, 0.0
    if uncovered(block, Proof.FIRST_BEST) or not any(drivers.toll_factor for drivers in traffic.drivers):
        return None
    for factor, term in weighted_terms(cost, lambda node: node is surplus):
        if term is surplus:
            weight -= factor
        elif is_constant(term):
            constant += factor * evaluate(term)
        else:
            return None
    return (weight, constant) if weight > 0 else None


def read_cost(block: Any, cost: Any) -> TrafficCost:
    """Raises `ModelError` unless the cost is convex in the flows, and linear in the tolls."""
    traffic, flows = block.traffic, list(block.flow.values())
    if feature := uncovered(block, Proof.VALUE_FUNCTION):
        raise ModelError(f"'{block.name}' has {feature}, for which there is no bound")
    weights, by_link, rest = _weights(block, cost, flows)
    pce, paying = traffic.common(lambda drivers: drivers.pce), terms.common_factors(traffic)[1]
    if traffic.has_classes:
        has_fixed_costs = any(drivers.fixed_cost.any() for drivers in traffic.drivers)
        if pce is None or traffic.is_elastic or has_fixed_costs or weights["revenue"] or by_link[1].any():
            raise ModelError(
                f"with classes, '{block.name}' can bound only the times and flows of equal vehicles on fixed trips"
            )
    surplus, turns = weights["consumer_surplus"], traffic.network.graph.turn_penalty.any()
    time, benefit = (weights["time"] - surplus) / (pce or 1.0), -weights["benefit"] - surplus
    times = time + by_link[2]
    exact = benefit if traffic.is_elastic else time if turns else float(times.min())
    if exact < 0 or (times < exact - 1e-12 * exact).any() or (turns and time != exact):
        raise ModelError(f"the objective is not convex in the flows and trips of '{block.name}'")
    own = {id(flow) for flow in flows}
    for variable in (variable for variable in variables_in(rest) if id(variable) not in own):
        raise ModelError(f"the objective joins '{variable.name}' to the drivers' reply in a way that has no bound")
    if (convex_range := _convex_range(sum(rest), flows)) is None:
        raise ModelError(f"the objective is not proved smooth and convex in the flows of '{block.name}'")
    per_flow = by_link[0] - surplus * traffic.network.fixed_cost
    per_toll = by_link[1] + (weights["revenue"] - surplus) * (paying or 1.0)
    more_time = np.where(times > exact + 1e-12 * exact, times - exact, 0.0)
    toll_weight = traffic.common(lambda drivers: drivers.toll_weight)
    if not toll_weight and (rest or per_flow.any() or more_time.any()):  # the engine is given these as tolls
        raise ModelError(
            f"the classes of '{block.name}' do not weigh a toll alike, so only their total time has a bound"
        )
    constant = weights["constant"]
    return TrafficCost(flows, exact, per_flow, per_toll, more_time, rest, constant, toll_weight or 1.0, convex_range)


def _convex_range(rest: Any, flows: list[Any]) -> Floats | None:
    """Ranges of the flows in which the rest is proved convex: all that are not negative, or else their bounds."""
    used = variables_in([rest])
    for box in (ComponentMap((flow, (0.0, np.inf)) for flow in used), ComponentMap((f, bounds(f)) for f in used)):
        if not used or Convexity(Viewpoint(flows, []), box).holds(rest):
            return np.maximum([box.get(flow, (0.0, np.inf)) for flow in flows], 0.0).T
    return None


def _weights(block: Any, cost: Any, flows: list[Any]) -> tuple[dict[str, float], Floats, list[Any]]:
    """The weights of the totals; those of each link's flow, toll · flow and time · flow; and the other terms."""
    weights = dict.fromkeys(("time", "revenue", "benefit", "consumer_surplus", "constant"), 0.0)
    totals = {id(block.component("total_travel_time")): "time", id(block.component("revenue")): "revenue"}
    if not block.traffic.has_classes:
        totals |= {id(variable): kind for (kind, _), variable in block.figures().items() if kind in weights}
    position = {id(flow): a for a, flow in enumerate(flows)}
    by_link, rest = np.zeros((3, len(flows))), []
    for weight, term in weighted_terms(cost, lambda node: id(node) in totals):
        if id(term) in totals:
            weights[totals[id(term)]] += weight
        elif is_constant(term):
            weights["constant"] += weight * evaluate(term)
        elif id(term) in position:
            by_link[0, position[id(term)]] += weight
        elif found := _link_product(block, term, position):
            by_link[found[:2]] += weight * found[2]
        else:
            rest.append(weight * term)
    return weights, by_link, rest


def _link_product(block: Any, term: Any, position: dict[int, int]) -> tuple[int, int, float] | None:
    """For a link's flow times its toll (1) or its time (2): which of those, the link, and a constant factor."""
    if not isinstance(term, ex.ProductExpression):
        return None
    factors = [list(weighted_terms(factor, lambda _: True)) for factor in term.args]
    if any(len(parts) != 1 for parts in factors):
        return None
    (first_weight, first), (second_weight, second) = factors[0][0], factors[1][0]
    flow, other = (first, second) if id(first) in position else (second, first)
    if id(flow) in position:
        link = block.network.links[position[id(flow)]]
        if other is block.toll[link] or other is block.toll[link].expr:
            return 1, position[id(flow)], first_weight * second_weight
        if link in block.link_time and other is block.link_time[link]:
            return 2, position[id(flow)], first_weight * second_weight
    return None
