"""The equilibrium under a tariff as algebra: over paths for any tariff, and over links for a tariff of one piece."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from bilevel_toll.core.algebra.expressions import is_constant
from bilevel_toll.core.follower import Follower
from bilevel_toll.followers.area_tariff.paths import Area, AreaPaths, Path
from bilevel_toll.followers.area_tariff.tariff import Combine, toll_formula
from bilevel_toll.followers.traffic.terms import benefit, total_time, weighted
from bilevel_toll.network.demand import FixedDemand, LinearDemand, LogitDemand
from bilevel_toll.network.paths import shortest_trees

_EDGE = 1e-9  # logit shares are kept this far from 0 and 1, where their benefit has logarithms


def define_path_choice(block: Any, drivers: Any, start: AreaPaths, paths: Sequence[Path]) -> None:
    """Tie the outputs of `drivers` together by 0 <= path flow ⟂ time + toll − the pair's least cost >= 0."""
    network, on_link, of_pair = start.network, defaultdict(list), defaultdict(list)
    for (pair, route), flow in zip(paths, drivers.path_flow.values(), strict=True):
        of_pair[pair].append(flow)
        for link in route:
            on_link[link].append(flow)
    flows, trips = _define_link_flows(block, start, on_link), _define_trips(block, start, of_pair)
    _define_demand_curve(block, start, list(of_pair))
    distance, fixed = [drivers.distance[path] for path in drivers.paths], network.fixed_cost.tolist()
    toll = _define_tolls(block, drivers.pieces, drivers.combine, distance)

    def route_choice(_: Any, path: int) -> Any:
        pair, route = paths[path]
        cost = sum(network.link_time(link, flows[link]) + fixed[link] for link in route) + toll[distance[path]]
        return complements(drivers.path_flow[path] >= 0, cost - block.least_cost[pair] >= 0)

    block.route_choice = Complementarity(range(len(paths)), rule=route_choice)
    by_distance = list(zip(distance, drivers.path_flow.values(), strict=True))
    block.outputs = pyo.ConstraintList()
    for output, value in (
        *zip(drivers.flow.values(), flows, strict=True),
        *(() if isinstance(start.demand, FixedDemand) else zip(drivers.trips.values(), trips, strict=True)),
        (drivers.benefit, benefit(start.demand, trips)),
        (drivers.revenue, sum(toll[length] * flow for length, flow in by_distance)),
        (drivers.area_trips, sum(flow for length, flow in by_distance if length)),
    ):
        block.outputs.add(output == value)
    for path, length in enumerate(distance):
        drivers.toll[path].set_value(toll[length])
    drivers.total_travel_time.set_value(total_time(network, flows))


def define_link_choice(model: Any, start: AreaPaths, access: Any, rate: Any) -> None:
    """Add the follower `drivers`, who either buy access and may go anywhere, or keep out of the area.

    This is Lawphongpanich and Yin's TUE2, with flows summed by origin, which changes no equilibrium. The model also
    gets `flow`, `total_travel_time`, `revenue` and `social_surplus`.
    """
    area, network = start.area, start.network
    drivers = model.drivers = Follower()
    on_link, of_pair = _define_origin_flows(drivers, area)
    flows, trips = _define_link_flows(drivers, start, on_link), _define_trips(drivers, start, of_pair)
    buyers = sum(trips for (pays, _), trips in drivers.class_trips.items() if pays)
    worth = benefit(area.demand, trips) - weighted(network.fixed_cost, flows)
    model.flow = pyo.Expression(network.links, initialize=dict(zip(network.links, flows, strict=True)))
    model.total_travel_time = pyo.Expression(expr=total_time(network, flows))
    model.revenue = pyo.Expression(expr=access * buyers + rate * weighted(area.length, flows))
    model.social_surplus = pyo.Expression(expr=worth - model.total_travel_time)
    integral = sum(network.link_integral(link, flows[link], pyo.log) for link in on_link)
    drivers.potential = pyo.Objective(expr=integral + model.revenue.expr - worth)


def _define_tolls(block: Any, pieces: Any, combine: Combine, distance: list[float]) -> dict[float, Any]:
    """Each further piece gives a toll that is on the right side of it and of the toll so far, and equals one."""
    if all(is_constant(charge) for piece in pieces for charge in piece):
        return {length: pyo.value(toll_formula(pieces, combine, length)) for length in distance}
    lengths, sign = sorted(set(distance) - {0.0}), 1 if combine == "max" else -1
    keys = [(piece, length) for piece in range(1, len(pieces)) for length in lengths]
    block.charge = pyo.Var(
        keys, initialize=lambda _, i, length: pyo.value(toll_formula(pieces[: i + 1], combine, length), exception=False)
    )

    def so_far(piece: int, length: float) -> Any:
        return block.charge[piece, length] if piece else pieces[0][0] + pieces[0][1] * length

    def one_holds(_: Any, piece: int, length: float) -> Any:
        rivals = so_far(piece - 1, length), pieces[piece][0] + pieces[piece][1] * length
        return complements(*(sign * (so_far(piece, length) - rival) >= 0 for rival in rivals))

    block.one_piece_holds = Complementarity(keys, rule=one_holds)
    return {0.0: 0.0} | {length: so_far(len(pieces) - 1, length) for length in lengths}


def _define_link_flows(block: Any, start: AreaPaths, on_link: dict[int, list[Any]]) -> list[Any]:
    """Every link's flow. The variable is the flow over the capacity, whose powers stay well scaled."""
    capacity, first = (
        np.where(start.network.rising, start.network.costs.capacity, start.demand.most_trips or 1.0).tolist(),
        start.link_flow.tolist(),
    )
    links, flows = sorted(on_link), [0.0] * len(first)
    block.saturation = pyo.Var(links, domain=pyo.NonNegativeReals, initialize=lambda _, a: first[a] / capacity[a])
    for link in links:
        flows[link] = capacity[link] * block.saturation[link]
    block.loading = pyo.Constraint(links, rule=lambda _, a: flows[a] == sum(on_link[a]))
    return flows


def _define_trips(block: Any, start: AreaPaths, of_pair: dict[int, list[Any]]) -> list[Any]:
    demand, first = start.demand, start.trips.tolist()
    block.trips = pyo.Var(range(len(demand)), domain=pyo.NonNegativeReals)
    for pair, trips in block.trips.items():
        if isinstance(demand, LogitDemand) and pair in of_pair:
            trips.bounds = _EDGE * float(demand.total[pair]), (1 - _EDGE) * float(demand.total[pair])
        trips.set_value(first[pair], skip_validation=True)
        trips.fixed = isinstance(demand, FixedDemand) or pair not in of_pair
    block.carrying = pyo.Constraint(list(of_pair), rule=lambda _, pair: sum(of_pair[pair]) == block.trips[pair])
    return list(block.trips.values())


def _define_demand_curve(block: Any, start: AreaPaths, pairs: list[int]) -> None:
    demand, trips = start.demand, block.trips
    cost = block.least_cost = pyo.Var(pairs, domain=pyo.NonNegativeReals, initialize=lambda _, w: start.cheapest[w])
    if isinstance(demand, LinearDemand):
        intercept, slope = demand.intercept.tolist(), demand.slope.tolist()
        block.demand_curve = Complementarity(
            pairs, rule=lambda _, w: complements(trips[w] >= 0, cost[w] - intercept[w] + slope[w] * trips[w] >= 0)
        )
    elif isinstance(demand, LogitDemand):
        odds = {w: pyo.exp(demand.dispersion * (cost[w] - float(demand.transit_cost[w]))) for w in pairs}
        block.demand_curve = pyo.Constraint(pairs, rule=lambda _, w: trips[w] == float(demand.total[w]) / (1 + odds[w]))


def _define_origin_flows(drivers: Any, area: Area) -> tuple[dict[int, list[Any]], dict[int, list[Any]]]:
    """Conserved flows by (pays, origin, link) and trips by (pays, pair). Return them by link and by pair."""
    graph, (origin, destination) = area.network.graph, area.demand.ends(area.network.graph)
    roots, row = np.unique(origin, return_inverse=True)
    drivers.class_flow = pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeReals, initialize=0.0)
    drivers.class_trips = pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeReals, initialize=0.0)
    on_link, of_pair, at_node = defaultdict(list), defaultdict(list), defaultdict(list)
    for pays in (1, 0):
        allowed = np.isfinite(area.network.free_flow_time) & (bool(pays) | (area.length == 0))
        reached = np.isfinite(shortest_trees(graph, np.where(allowed, 1.0, np.inf), roots).cost)
        leaves = reached[:, graph.tail] & (graph.through[graph.tail] | (graph.tail == roots[:, None]))
        for root, link in np.argwhere(allowed & leaves & (graph.head != roots[:, None])).tolist():
            on_link[link].append(flow := drivers.class_flow[pays, root, link])
            at_node[pays, root, graph.head[link]].append(flow)
            at_node[pays, root, graph.tail[link]].append(-flow)
        for pair in np.flatnonzero(reached[row, destination]).tolist():
            of_pair[pair].append(trips := drivers.class_trips[pays, pair])
            at_node[pays, row[pair], destination[pair]].append(-trips)
    drivers.conservation = pyo.ConstraintList()
    for (_, root, node), terms in at_node.items():
        if node != roots[root]:
            drivers.conservation.add(sum(terms) == 0)
    return on_link, of_pair
