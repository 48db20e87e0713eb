"""The choice of route and slot as complementarities, over listed departures."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from bilevel_toll.core.algebra.expressions import bounds, interval
from bilevel_toll.followers.time_slots.equilibrium import Pattern
from bilevel_toll.followers.time_slots.listing import Listing
from bilevel_toll.followers.traffic.terms import total_time
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.selection import solve_within

Variables = Mapping[int, Any]  # by position in the listing


def define_flows(block: Any, listing: Listing, start: Pattern, flow: Variables, shift: Variables) -> list[Any]:
    """Make the variables carry their pairs' demand, and return each link's flow. Other pairs keep to `start`.

    The block gets `travel_cost` and `transfer_cost`. A link's variable is its flow over its capacity, whose powers
    stay well scaled.
    """
    travel, network, held = listing.horizon.travel, listing.horizon.network, listing.flows(start)
    preferring, leaving, on_link = defaultdict(list), defaultdict(list), defaultdict(list)
    transfers = [travel.transfer_cost[listing.shifts[1:]], start.shifts[listing.shifts]]
    for position, variable in flow.items():
        pair, slot, _ = listing.departures[position]
        _limit(variable, float(travel.pairs.trips[pair]), held[position])
        leaving[pair, slot].append(variable)
        for link, share in row_of(listing.shares, position):
            on_link[link].append(share * variable)
    for position, variable in shift.items():
        pair, preferred, actual = (int(index[position]) for index in listing.shifts)
        _limit(variable, float(travel.trips[pair, preferred]), transfers[1][position])
        preferring[pair, preferred].append(variable)
        leaving[pair, actual].append(-variable)
    held[list(flow)], transfers[1][list(shift)] = 0.0, 0.0
    block.demand = pyo.Constraint(
        list(preferring), rule=lambda _, *key: sum(preferring[key]) == float(travel.trips[key])
    )
    block.leaving = pyo.Constraint(list(leaving), rule=lambda _, *key: sum(leaving[key]) == 0)
    flows, most = (held @ listing.shares).tolist(), travel.pairs.most_trips
    block.saturation, block.loading = pyo.Var(list(on_link), domain=pyo.NonNegativeReals), pyo.Constraint(list(on_link))
    for link, saturation in block.saturation.items():
        capacity = float(network.capacity[link]) if network.rising[link] else most
        _limit(saturation, most / capacity, start.link_flow[link] / capacity)
        block.loading[link] = capacity * saturation == flows[link] + sum(on_link[link])
        flows[link] = capacity * saturation
    moved = sum(float(transfers[0][position]) * variable for position, variable in shift.items())
    block.transfer_cost = pyo.Expression(expr=float(transfers[0] @ transfers[1]) + moved)
    block.travel_cost = pyo.Expression(expr=total_time(network, flows))
    return flows


def define_choices(
    block: Any, listing: Listing, link_flow: list[Any], flow: Variables, shift: Variables, toll: Variables
) -> None:
    """Equilibrium for the pairs that have tolls.

    `price` is the cost with toll of a slot's used routes, and `best` the cost of those who prefer a slot.
    """
    travel, network, usual = listing.horizon.travel, listing.horizon.network, listing.optimum.trip_cost
    pairs = {listing.departures[position].pair for position in toll}
    slots = [(pair, slot) for pair in sorted(pairs) for slot in range(len(travel.slots))]
    subsidised = any(interval(each)[0] < 0 for each in toll.values())
    domain = pyo.Reals if subsidised else pyo.NonNegativeReals
    block.price, block.best = (pyo.Var(slots, domain=domain, initialize=usual) for _ in range(2))

    def route_choice(_: Any, position: int) -> Any:
        cost = sum(share * network.link_time(a, link_flow[a]) for a, share in row_of(listing.shares, position))
        return complements(
            flow[position] >= 0, cost + toll[position] - block.price[listing.departures[position][:2]] >= 0
        )

    def slot_choice(_: Any, position: int) -> Any:
        pair, preferred, actual = (int(index[position]) for index in listing.shifts)
        cost = block.price[pair, actual] + float(travel.transfer_cost[preferred, actual])
        return complements(shift[position] >= 0, cost - block.best[pair, preferred] >= 0)

    block.route_choice = Complementarity(list(toll), rule=route_choice)
    block.slot_choice = Complementarity([k for k in shift if listing.shifts[0][k] in pairs], rule=slot_choice)


def cheapest_supported(
    listing: Listing, start: Pattern, moving: Collection[int], tied: Collection[int], ranges: Floats, run: Run
) -> Pattern | None:
    """A locally cheapest pattern, in which only some pairs move, and only `tied` ones need tolls within `ranges`."""
    model, (pair, _) = pyo.ConcreteModel(), listing.place
    model.flow = pyo.Var(np.flatnonzero(np.isin(pair, list(moving))).tolist())
    model.shift = pyo.Var(np.flatnonzero(np.isin(listing.shifts[0], list(moving))).tolist())
    model.toll = pyo.Var(
        np.flatnonzero(np.isin(pair, list(tied))).tolist(), bounds=lambda _, k: tuple(ranges[:, k].tolist())
    )
    for position, toll in model.toll.items():
        toll.value, toll.fixed = float(np.clip(0.0, *ranges[:, position])), toll.lb == toll.ub
    link_flow = define_flows(model, listing, start, model.flow, model.shift)
    define_choices(model, listing, link_flow, model.flow, model.shift, model.toll)
    model.cost = pyo.Objective(expr=model.travel_cost + model.transfer_cost)
    if not solve_within(model, run.part(strategy="scholtes")).verified:
        return None
    flow, shift = listing.flows(start), start.shifts[listing.shifts]
    for values, variables in ((flow, model.flow), (shift, model.shift)):
        values[list(variables)] = [variable.value for variable in variables.values()]
    return listing.pattern(flow, shift)


def row_of(matrix: Any, row: int) -> list[tuple[int, float]]:
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return list(zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True))


def _limit(variable: Any, most: float, value: float) -> None:
    lower, upper = bounds(variable)
    variable.bounds = max(lower, 0.0), min(upper, most)
    variable.set_value(float(value), skip_validation=True)
