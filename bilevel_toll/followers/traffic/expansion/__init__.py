"""The equilibrium as algebra, for a solver that works on small networks."""

from typing import Any

import numpy as np

from bilevel_toll.errors import ModelError, listing
from bilevel_toll.followers.traffic.expansion.conditions import Conditions
from bilevel_toll.followers.traffic.features import Proof, uncovered
from bilevel_toll.followers.traffic.outputs import Outputs
from bilevel_toll.followers.traffic.ties import free_cycle_links
from bilevel_toll.network.demand import FixedDemand

_MOST_PAIRS = 20_000  # far beyond what Ipopt or SCIP can solve, and short of exhausting the memory
_WIDEST_TRIPS = 1e4  # times an ordinary flow: flows are shares of their limits, so tolerances grow with those


def size(block: Any) -> int:
    """A curved link counts as one more pair, since a global solver must branch on it too."""
    traffic, arcs = block.traffic, len(block.network.graph.routing.links)
    origins = sum(len(set(drivers.demand.origins)) for drivers in traffic.drivers)
    elastic = sum(len(each.demand) for each in traffic.drivers if not isinstance(each.demand, FixedDemand))
    return origins * arcs + elastic + int(block.network.curved.sum())


def refusal(block: Any) -> str | None:
    """Why the conditions cannot stand in for the equilibrium, or None."""
    traffic, name = block.traffic, f"'{block.name}'"
    if feature := uncovered(block, Proof.EXPANSION):
        return f"{name} has {feature}, which is not expanded"
    if (count := size(block)) > _MOST_PAIRS:
        return f"{name} would expand to {count} complementarities, and the limit is {_MOST_PAIRS}"
    best, worst = block.input_layout.extremes(*block.input_ranges())
    if best.trips is not None and worst.trips is not None:
        capacity = traffic.network.capacity[traffic.network.rising].max(initial=0.0)
        if worst.trips.sum() > _WIDEST_TRIPS * (max(traffic.most_trips.sum(), best.trips.sum(), capacity) or 1.0):
            return f"the trips of {name} have no upper bound, or one too large for a solver to resolve the flows"
    if Outputs(traffic, list(block.figures())).need_rule(bool(best.toll.any() or worst.toll.any())):
        return f"a class's own flow, time or revenue in {name} follows from proportionality, which is not expanded"
    roads = best.roads(traffic.network)
    with np.errstate(over="ignore"):
        if np.isinf(roads.time(np.full(len(roads.links), traffic.usual_flow))[roads.rising]).any():
            return f"the costs of {name} are too large to compute"
    for index, drivers in enumerate(traffic.drivers):
        cost = best.link_costs(index, drivers, roads.empty_time)
        arcs = free_cycle_links(roads.routing, np.append(cost, roads.graph.turn_penalty))
        if links := listing(roads.links[a] for a in arcs if a < cost.size):
            cycle = f"the links {links} form a cycle that can cost nothing"
            return f"in {name}, {cycle}, so the equilibrium conditions would let traffic circle"
    return None


def expand(block: Any) -> None:
    if reason := refusal(block):
        raise ModelError(reason)
    Conditions(block).define()
