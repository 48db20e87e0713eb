"""Checking an equilibrium by fresh shortest paths, or a fresh logit loading. Nothing here knows the solver's paths."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bilevel_toll.followers.traffic.outputs import Outputs
from bilevel_toll.followers.traffic.ties import nearest_equilibrium
from bilevel_toll.network.analyses.arcs import arc_costs, arc_flows
from bilevel_toll.network.analyses.walks import LogitWalks
from bilevel_toll.network.demand import Demand, FixedDemand
from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths import equilibrium_residuals, pair_costs
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.solvers.run import Run

_FLOW_WEIGHT = 1e-2  # flows converge as the square root of the gap, so they get a hundred times the usual tolerance


class Verdict(NamedTuple):
    """Relative residuals, and how far the Beckmann function can be above its least value."""

    residuals: dict[str, float]
    excess: float


def verify(block: Any, state: Equilibrium, run: Run) -> tuple[Equilibrium, dict[str, float]]:
    """Compare a block's outputs with the equilibrium at its inputs, and then replace them by it."""
    variables, size = block.outputs(), max(state.flow.max(initial=0.0), state.demand.max(initial=0.0)) or 1.0
    claimed = np.array([variable.value for variable in variables[: state.flow.size]], dtype=float)
    if state.route_choice is None and (abs(claimed - state.flow) > 1e-9 * size)[~state.network.rising].any():
        state = nearest_equilibrium(state, claimed, run.remaining)
    outputs = Outputs(block.traffic, list(block.figures()))
    for variable, value in zip(variables, outputs.values(state).tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    residuals = check(outputs.settled(state)).residuals
    return state, residuals | {"flow_distance": _FLOW_WEIGHT * float(abs(claimed - state.flow).max(initial=0.0)) / size}


def check(state: Equilibrium) -> Verdict:
    """It reads only the flows and the trips."""
    with np.errstate(all="ignore"):
        state = replace(state, time=state.network.time(state.flow))
        if not math.isfinite(weighted_sum(state.flow, state.time) + state.social_surplus):
            return Verdict(dict.fromkeys(("relative_gap", "demand", "conservation"), math.inf), math.inf)
    demands = [drivers.demand for drivers in state.drivers]
    residuals, excess = (_check_cheapest if state.route_choice is None else _check_logit)(state, demands)
    total = np.array([drivers.pce for drivers in state.drivers]) @ arc_flows(state)[:, : state.flow.size]
    lost = float(abs(total - state.flow).max(initial=0.0) / (state.flow.max(initial=0.0) or 1.0))
    return Verdict(residuals | {"conservation": max(residuals.get("conservation", 0.0), lost)}, excess)


def excess_at(state: Equilibrium, least: Floats) -> float:
    """The convex cost of the links is replaced by its tangent, and the trips respond to the `least` costs."""
    excess = 0.0
    for drivers, flow, cost in zip(state.drivers, arc_flows(state), arc_costs(state), strict=True):
        demand, trips = drivers.demand, state.demand[drivers.rows]
        wanted = trips if isinstance(demand, FixedDemand) else demand.trips_at(least[drivers.rows])
        saving = weighted_sum(flow, cost) - weighted_sum(wanted, least[drivers.rows])
        excess += drivers.pce * (saving + float((demand.benefit(wanted) - demand.benefit(trips)).sum()))
    return max(excess, 0.0)


def _check_cheapest(state: Equilibrium, demands: list[Demand]) -> Verdict:
    graph, least, found, weights = state.network.graph.routing, np.empty(state.demand.size), [], []
    for drivers, demand, flow, cost in zip(state.drivers, demands, arc_flows(state), arc_costs(state), strict=True):
        least[drivers.rows] = pair_costs(graph, cost, demand)
        found.append(equilibrium_residuals(graph, demand, cost, flow, state.demand[drivers.rows], least[drivers.rows]))
        weights.append((drivers.pce * weighted_sum(flow, cost), drivers.pce * demand.most_trips))
    residuals = {"conservation": max(each["conservation"] for each in found)}
    for name, weight in zip(("relative_gap", "demand"), np.array(weights).T, strict=True):
        values = np.array([each[name] for each in found])
        residuals[name] = float(values @ weight / weight.sum() if 0 < weight.sum() < math.inf else values.max())
    return Verdict(residuals, excess_at(state, least))


def _check_logit(state: Equilibrium, demands: list[Demand]) -> Verdict:
    """The gap is the share of the flow that would move if every driver chose again."""
    walks, flows, links = LogitWalks(state), arc_flows(state), state.flow.size
    pce, (again, least) = [d.pce for d in state.drivers], zip(*map(walks.load, range(len(demands))), strict=True)
    parts = zip(state.drivers, demands, least, strict=True)
    mismatch = max(demand.mismatch(state.demand[drivers.rows], cost) for drivers, demand, cost in parts)
    moved = float((pce @ abs(np.array(again) - flows)).sum() / ((pce @ flows).sum() or 1.0))
    chosen, network = (pce @ np.array(again))[:links], state.network
    excess = weighted_sum(chosen - state.flow, np.nan_to_num(network.time(chosen)) - np.nan_to_num(state.time))
    return Verdict({"relative_gap": moved, "demand": mismatch}, excess)
