"""The tables of an equilibrium under a tariff."""

import numpy as np
import pandas as pd

from bilevel_toll.followers.area_tariff.paths import AreaPaths
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.routes import route_name


def path_tables(paths: AreaPaths) -> dict[str, pd.DataFrame]:
    """`paths`, `links`, `demand` if it is elastic, and the graph's own."""
    graph, demand = paths.network.graph, paths.demand
    links = graph.link_table(flow=paths.link_flow, cost=paths.link_cost, toll=_link_tolls(paths))
    tables = {"paths": _used_paths(paths), "links": links}
    if not isinstance(demand, FixedDemand):
        ends = {"origin": demand.origins, "destination": demand.destinations}
        tables["demand"] = pd.DataFrame(ends).assign(demand=paths.trips)
    return tables | graph.node_tables()


def _link_tolls(paths: AreaPaths) -> Floats:
    """The mean toll of each link's vehicles, when a path's toll is shared among its links by distance in the area."""
    distance, flow = paths.distance, paths.link_flow
    revenue = (paths.flow * paths.constant / np.where(distance > 0, distance, 1.0)) @ paths.incidence
    return revenue * paths.area.length / np.where(flow > 0, flow, 1.0)


def _used_paths(paths: AreaPaths) -> pd.DataFrame:
    graph, demand, used = paths.network.graph, paths.demand, np.flatnonzero(paths.flow)
    used = used[np.argsort(paths.group[used], kind="stable")]
    routes = paths.routes(used)
    return pd.DataFrame(
        {
            "origin": [demand.origins[pair] for pair in paths.group[used]],
            "destination": [demand.destinations[pair] for pair in paths.group[used]],
            "route": [route_name(graph, route) for route in routes],
            "flow": paths.flow[used],
            "cost": paths.incidence[used] @ paths.link_cost,
            "distance": paths.distance[used],
            "toll": paths.constant[used],
            "links": [[graph.links[link] for link in route] for route in routes],
        }
    )
