"""The tables of a pattern under its tolls."""

from typing import Any

import numpy as np
import pandas as pd

from bilevel_toll.followers.time_slots.equilibrium import Pattern, Tolls
from bilevel_toll.network.paths.routes import route_name


def pattern_tables(pattern: Pattern, tolls: Tolls, untolled: Pattern | None = None) -> dict[str, pd.DataFrame]:
    tables = {"routes": _routes(pattern, tolls), "transfers": _transfers(pattern), "links": _links(pattern)}
    return tables | {"slots": _slots(pattern, tolls, untolled)} | pattern.horizon.travel.network.graph.node_tables()


def _routes(pattern: Pattern, tolls: Tolls) -> pd.DataFrame:
    travel, listed = pattern.horizon.travel, sorted(tolls)
    graph, ends = travel.network.graph, list(travel.pair_index)
    rows = [(*ends[pair], travel.slots[slot], route_name(graph, route)) for pair, slot, route in listed]
    return pd.DataFrame(rows, columns=["origin", "destination", "slot", "route"]).assign(
        flow=[pattern.flows.get(departure, 0.0) for departure in listed],
        cost=pattern.horizon.incidence(listed) @ pattern.link_cost,
        toll=[tolls[departure] for departure in listed],
        links=[[graph.links[link] for link in departure.route] for departure in listed],
    )


def _changes(pattern: Pattern) -> Any:
    """The shifts, without those who keep their slot."""
    return pattern.shifts * ~np.eye(pattern.shifts.shape[1], dtype=bool)


def _transfers(pattern: Pattern) -> pd.DataFrame:
    travel = pattern.horizon.travel
    ends, slots = list(travel.pair_index), travel.slots
    rows = [
        (*ends[pair], slots[j], slots[i], pattern.shifts[pair, j, i], travel.transfer_cost[j, i])
        for pair, j, i in np.argwhere(_changes(pattern))
    ]
    return pd.DataFrame(rows, columns=["origin", "destination", "from_slot", "to_slot", "flow", "cost"])


def _links(pattern: Pattern) -> pd.DataFrame:
    """One row for each link and slot. A late slot is left out if it is empty."""
    horizon, graph = pattern.horizon, pattern.horizon.travel.network.graph
    columns = (
        values.reshape(horizon.slots, -1) for values in (pattern.link_flow, pattern.link_cost, pattern.link_toll)
    )
    parts = [
        graph.link_table(slot=slot, flow=flow, cost=cost, toll=toll)
        for slot, flow, cost, toll in zip(horizon.slot_names, *columns, strict=True)
        if slot in horizon.travel.slots or flow.any()
    ]
    return pd.concat(parts, ignore_index=True)


def _slots(pattern: Pattern, tolls: Tolls, untolled: Pattern | None) -> pd.DataFrame:
    travel, leaving = pattern.horizon.travel, pattern.shifts.sum(axis=(0, 1))
    revenue = np.zeros(leaving.size)
    for departure, flow in pattern.flows.items():
        revenue[departure.slot] += flow * tolls[departure]
    return pd.DataFrame({"slot": travel.slots}).assign(
        preferred=travel.trips.sum(axis=0),
        untolled=untolled.shifts.sum(axis=(0, 1)) if untolled else np.nan,
        departures=leaving,
        mean_toll=revenue / np.where(leaving > 0, leaving, np.nan),
    )
