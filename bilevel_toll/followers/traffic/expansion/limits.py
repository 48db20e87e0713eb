"""Limits that hold at every equilibrium under inputs within given ranges. A global solver needs them.

While no cycle is free, an origin's flow cannot circle, so on any link it is at most the origin's trips. Least costs
lie between those on the best and on the worst roads, and elastic trips between the demands at those costs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.followers.traffic.inputs import InputLayout
from bilevel_toll.followers.traffic.scenario import Settings, Traffic
from bilevel_toll.followers.traffic.ties import links_open_to
from bilevel_toll.network.analyses.arcs import arc_flows
from bilevel_toll.network.classes import Drivers
from bilevel_toll.network.demand import FixedDemand, NoRouteError
from bilevel_toll.network.graph import Floats, Indices
from bilevel_toll.network.paths import shortest_trees
from bilevel_toll.network.roads import Network, weighted_sum

_PROHIBITIVE = 1e4  # times the dearest trip: stands in for an unlimited toll, if it then empties the link
_SAFETY = 1e-6  # of the total cost, on top of the equilibrium's gap

Range = tuple[Floats, Floats]


class ClassLimits(NamedTuple):
    """`usable` is by origin and arc, `potential` by origin and node, and `row` is each pair's origin."""

    roots: Indices
    row: NDArray[np.intp]
    usable: NDArray[np.bool_]
    supply: Floats
    potential: Range
    trips: Range


class Limits(NamedTuple):
    """Each range is (lower, upper). A link's time is that which it has while it is open.

    The toll of a link that is closed may be any subsidy.
    """

    flow: Range
    time: Range
    toll: Range
    classes: list[ClassLimits]


def prove_limits(layout: InputLayout, lowest: Floats, highest: Floats, *, has_potential: bool = True) -> Limits:
    """The limits that hold for all inputs in a range. They are narrower if an equilibrium minimises a potential."""
    traffic, (best, worst) = layout.traffic, layout.extremes(lowest, highest)
    fastest = best.roads(traffic.network)
    slowest = worst._replace(open=best.open).roads(traffic.network)
    least_while_open = np.maximum(best.toll, layout.least_toll(slowest))  # a slower link can take a larger subsidy
    least_toll = least_while_open if worst.open is None else np.where(worst.open > 0.5, least_while_open, best.toll)
    toll = least_toll, np.maximum(worst.toll, least_toll)
    best, worst = best._replace(toll=least_while_open), worst._replace(toll=np.maximum(worst.toll, least_while_open))

    def by_class(quickest: Floats, longest: Floats) -> list[ClassLimits]:
        classes = enumerate(traffic.drivers)
        return [_class_limits(fastest, index, each, best, worst, (quickest, longest)) for index, each in classes]

    links = len(fastest.links)
    rough = zip(traffic.drivers, by_class(fastest.empty_time, np.full(links, np.inf)), strict=True)
    most = np.asarray(sum(drivers.pce * limits.supply @ limits.usable[:, :links] for drivers, limits in rough), float)
    best_has_equilibrium = (best.toll >= layout.least_toll(fastest)).all()
    best_has_equilibrium &= (lowest[layout.slices["class_toll"]] >= layout.least_class_toll(fastest, best.toll)).all()
    flow = _flow_range(traffic, best, worst, most) if has_potential and best_has_equilibrium else (0 * most, most)
    time = fastest.time(flow[0]), np.maximum(slowest.time(flow[1]), fastest.time(flow[0]))
    return Limits(flow, time, toll, by_class(*time))


def _class_limits(
    roads: Network, index: int, drivers: Drivers, best: Settings, worst: Settings, time: Range
) -> ClassLimits:
    graph, demand, penalty = roads.graph.routing, drivers.demand, roads.graph.turn_penalty
    cheapest = np.append(best.link_costs(index, drivers, time[0]), penalty)
    dearest = np.append(worst.link_costs(index, drivers, time[1]), penalty)
    origin, destination = demand.ends(graph)
    roots, row = np.unique(origin, return_inverse=True)
    nearest = shortest_trees(graph, cheapest, roots).cost
    if worst.open is None:
        farthest = shortest_trees(graph, dearest, roots).cost
    else:  # a node that is cut off is given the cost of the longest route that there could be
        certain = np.where(np.append(worst.open > 0.5, np.ones(penalty.size, bool)), dearest, np.inf)
        longest = np.sort(dearest[np.isfinite(cheapest)])[::-1][: len(graph.nodes) - 1].sum()
        farthest = np.minimum(shortest_trees(graph, certain, roots).cost, longest)
    if isinstance(demand, FixedDemand) and best.trips is not None and worst.trips is not None:
        trips = best.trips[drivers.rows], worst.trips[drivers.rows]
    else:
        drivers.require_paths(demand, nearest[row, destination])
        trips = (
            demand.trips_at(np.maximum(farthest, nearest)[row, destination]),
            demand.trips_at(nearest[row, destination]),
        )
    may_enter = np.tile(graph.through, (roots.size, 1))
    may_enter[row, destination] = True
    usable = links_open_to(graph, roots) & np.isfinite(nearest[:, graph.tail] + cheapest) & may_enter[:, graph.head]
    return ClassLimits(
        roots, row, usable, np.bincount(row, trips[1], roots.size).astype(float), (nearest, farthest), trips
    )


def _flow_range(traffic: Traffic, best: Settings, worst: Settings, most: Floats) -> Range:
    """Narrow the range from 0 to `most`, by the Beckmann function B(flow; inputs), which an equilibrium minimises.

    Any equilibrium v has B(v; best) <= B(v; inputs) <= min B(·; worst). So it is at most some room above the
    minimum of B(·; best), and by convexity no link's integral can stand further than that above its tangent there.
    """
    fewest, given = np.zeros(most.size), [part for part in (*best, *worst[1:]) if part is not None]
    if best.trips is not None or any(np.isinf(part).any() for part in given):
        return fewest, most
    assignment = traffic.assignment()
    low = best.solve(assignment, 1e-12)
    weights = np.array([drivers.pce * drivers.toll_weight for drivers in traffic.drivers])
    worth = max(drivers.value_of_time / (drivers.toll_factor or 1.0) for drivers in traffic.drivers)
    stand_in = best.toll + _PROHIBITIVE * worth * (low.pair_cost[low.demand > 0].max(initial=0.0) or traffic.usual_time)
    try:
        high = worst._replace(toll=np.minimum(worst.toll, stand_in)).solve(assignment, 1e-12)
    except NoRouteError:
        return fewest, most
    room = (
        high.beckmann + weighted_sum(weights @ arc_flows(high)[:, : most.size], worst.toll - high.toll) - low.beckmann
    )
    spending = sum(d.pce * weighted_sum(low.demand[d.rows], low.pair_cost[d.rows]) for d in traffic.drivers)
    room += (_SAFETY + low.relative_gap) * (weighted_sum(low.flow, low.time) + spending)
    roads, slope = low.network, np.where(np.isinf(low.time), 0.0, low.time)

    def edge(outside: Floats) -> Floats:
        inside, integral = low.flow, roads.integral(low.flow)
        for _ in range(40):
            middle = (inside + outside) / 2
            beyond = roads.integral(middle) - integral - slope * (middle - low.flow) > room
            inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
        return outside

    return edge(fewest), edge(most)
