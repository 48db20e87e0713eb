"""What an equilibrium's trips are like: skims, and the trips that use a link.

Link flows do not say who drives where. So these follow a rule: the most likely path flows under deterministic route
choice, and the drivers' own probabilities under logit.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bilevel_toll.errors import DataError, listing
from bilevel_toll.network.analyses.arcs import arc_costs, arc_times
from bilevel_toll.network.analyses.max_entropy import MaxEntropyRoutes
from bilevel_toll.network.analyses.proportionality import Routes, routes_of
from bilevel_toll.network.analyses.walks import LogitWalks
from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import LinkId
from bilevel_toll.network.paths import shortest_trees

__all__ = ["select_link", "skims"]

ALL = "all"  # the name, in tables, of drivers who are not divided into classes


def skims(equilibrium: Equilibrium, zones: Iterable[Any] | None = None) -> pd.DataFrame:
    """The time, cost, toll and length of a trip between each two zones, for each class.

    Args:
        equilibrium: What `Assignment.solve` returns, or a solved `TrafficEquilibrium`'s `solution`.
        zones: The names of some nodes. By default they are the network's centroids, and any other nodes at which
            the demand begins or ends.

    Returns:
        A table of `class,origin,destination,time,cost,toll,length`. `cost` is the least cost in time, with tolls and
        fixed costs, or under logit the expected least cost. The others are means over the routes taken, and `toll` is
        in money. Where there is no route, `cost` is infinite and the others are missing. If the network's zones
        have ids of their own, as in GMNS, `origin_zone` and `destination_zone` give them.
    """
    state, graph = equilibrium, equilibrium.network.graph
    ends = (name for drivers in state.drivers for name in (*drivers.demand.origins, *drivers.demand.destinations))
    if zones is None:
        zones = sorted({*ends, *graph.centroids}, key=lambda name: (graph.node_index.get(name, np.inf), name))
    every = [*dict.fromkeys(map(str, zones))]
    if unknown := [name for name in every if name not in graph.node_index and name not in graph.centroids]:
        raise DataError(f"the zones name nodes that the network lacks: {listing(unknown)}")
    names = [name for name in every if name in graph.node_index]
    nodes, routes = np.array([graph.node_index[name] for name in names], np.int32), _routes(state)
    origin, destination = np.repeat(nodes, nodes.size), np.tile(nodes, nodes.size)
    labels, tables = np.array(graph.nodes, dtype=object), []
    for index, (drivers, cost) in enumerate(zip(state.drivers, arc_costs(state), strict=True)):
        charges = graph.on_arcs(np.array([state.charges[index], state.network.length]))
        time, toll, length = routes.means(index, np.vstack([arc_times(state), charges]), origin, destination)
        if isinstance(routes, LogitWalks):
            least = routes.pair_costs(index, origin, destination)
        else:
            least = shortest_trees(graph.routing, cost, nodes).cost[:, nodes].ravel()
        pairs = {"class": drivers.name or ALL, "origin": labels[origin], "destination": labels[destination]}
        tables.append(pd.DataFrame(pairs | {"time": time, "cost": least, "toll": toll, "length": length}))
    table = pd.concat(tables, ignore_index=True)
    if len(names) < len(every):  # a centroid that no link reaches keeps its place in the matrices
        keys = ["class", "origin", "destination"]
        rows = pd.MultiIndex.from_product([table["class"].unique(), every, every], names=keys)
        table = table.set_index(keys).reindex(rows).fillna({"cost": np.inf}).reset_index()
    zone_of = {node: zone for zone, node in getattr(state.network, "zones", {}).items()}
    if zone_of:
        table = table.assign(
            origin_zone=table["origin"].map(zone_of), destination_zone=table["destination"].map(zone_of)
        )
    return table


def select_link(equilibrium: Equilibrium, links: Iterable[LinkId]) -> pd.DataFrame:
    """The flow that each pair and class puts on some links.

    Args:
        equilibrium: What `Assignment.solve` returns, or a solved `TrafficEquilibrium`'s `solution`.
        links: Link ids.

    Returns:
        A table of `link,class,origin,destination,flow`, in vehicles, without the pairs that do not use the link.
    """
    state, graph = equilibrium, equilibrium.network.graph
    if isinstance(links, str) or not isinstance(links, Iterable):
        raise DataError(f"the links to select are {links!r}, but they should be a list of link ids")
    positions = np.array([*dict.fromkeys(map(graph.link_index, links))], dtype=int)
    if not positions.size:
        raise DataError("the list of links to select is empty")
    counted, routes, tables = np.equal.outer(positions, range(len(graph.routing.links))), _routes(state), []
    for index, drivers in enumerate(state.drivers):
        demand, trips = drivers.demand, state.demand[drivers.rows]
        share = routes.means(index, counted.astype(float), *demand.ends(graph))
        link, pair = np.nonzero((share > 1e-9) & (trips > 0))
        ends = {"origin": np.array(demand.origins)[pair], "destination": np.array(demand.destinations)[pair]}
        named = {"link": [graph.links[a] for a in positions[link]], "class": drivers.name or ALL}
        tables.append(pd.DataFrame(named | ends | {"flow": share[link, pair] * trips[pair]}))
    return pd.concat(tables, ignore_index=True)


def _routes(state: Equilibrium) -> Routes:
    routes = routes_of(state)
    if isinstance(routes, MaxEntropyRoutes) and routes.mismatch > 1e-5:
        cause = f"the most likely path flows miss the link flows by {routes.mismatch:.1e} of the largest"
        warnings.warn(f"{cause}; solve the equilibrium to a finer gap", RuntimeWarning, stacklevel=3)
    return routes
