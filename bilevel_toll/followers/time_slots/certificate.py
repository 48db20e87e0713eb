"""Checks that tolls produce the flows claimed for them, against every route and every change of slot."""

import numpy as np

from bilevel_toll.followers.time_slots.equilibrium import Pattern, SlotChoice, Tolls, places
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.network.wardrop.column_generation import cost_distance


def residuals_of(claimed: Pattern, tolls: Tolls, link_toll: Floats | None, resolved: SlotChoice) -> dict[str, float]:
    """Other routes pay `link_toll`, or without one are out of reach. `resolved` is their equilibrium from nothing.

    Link costs are the same in every equilibrium, so they must be the claimed ones.
    """
    travel, flow = claimed.horizon.travel, np.array(list(claimed.flows.values()))
    leaving = np.zeros(travel.trips.shape)
    np.add.at(leaving, tuple(places(claimed.flows)), flow)
    strays = claimed.shifts.sum(axis=2) - travel.trips, claimed.shifts.sum(axis=1) - leaving
    stray = sum(abs(part).sum() for part in (*strays, np.minimum(flow, 0.0), np.minimum(claimed.shifts, 0.0)))
    cheapest = np.full(travel.trips.shape, np.inf)
    listed = claimed.horizon.incidence(list(tolls)) @ claimed.link_cost + list(tolls.values())
    np.minimum.at(cheapest, tuple(places(tolls)), listed)
    if link_toll is not None:
        others = claimed.horizon.cheapest(claimed.link_cost + link_toll, cheapest, tolls)
        np.minimum.at(
            cheapest, tuple(places(others)), claimed.horizon.incidence(others) @ (claimed.link_cost + link_toll)
        )
    needed = weighted_sum(travel.trips, (cheapest[:, None, :] + travel.transfer_cost).min(axis=2))
    return {
        "conservation": float(stray) / travel.pairs.most_trips,
        "relative_gap": abs(claimed.cost + claimed.revenue(tolls) - needed) / (claimed.cost or 1.0),
        "resolved_gap": resolved.gap,
        "resolved_link_costs": cost_distance(resolved.network, claimed.link_flow, resolved.link_flow),
    }
