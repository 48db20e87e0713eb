"""Road networks, from any format that is read."""

import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bilevel_toll.errors import DataError, listing
from bilevel_toll.network.graph import Graph
from bilevel_toll.network.roads import Network
from bilevel_toll.readers import log
from bilevel_toll.readers.formats import databases, tntp
from bilevel_toll.readers.formats.detection import is_graphml
from bilevel_toll.readers.formats.sources import PROJECT, File, folder_at
from bilevel_toll.readers.links import coordinates_of, graph_with
from bilevel_toll.readers.network_formats import aequilibrae, gmns, graphs
from bilevel_toll.readers.roads import road_types, shapes, zones
from bilevel_toll.readers.roads.costs import Fields, link_fields, without_faults
from bilevel_toll.readers.roads.directions import one_row_each_way, with_more
from bilevel_toll.readers.roads.parts import LINK_COLUMNS, NODE_COLUMNS, Parts
from bilevel_toll.readers.roads.times import with_measured_unit
from bilevel_toll.readers.roads.turns import TURN_COLUMNS, listed_turns, movement_turns
from bilevel_toll.readers.roads.uses import Access, Uses, access_of
from bilevel_toll.readers.tables import Source, Table, read_table
from bilevel_toll.readers.text import warn

_CONNECTOR = {"capacity": 1.0, "power": 1.0, "tollable": False, "cost_function": "bpr"}
_CONNECTOR |= dict.fromkeys(("collection_cost", "alpha", "beta"), math.nan)


def read_network(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    nodes: Source | Table | Mapping[Any, tuple[float, float]] | None = None,
    turns: Source | Table | None = None,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
    first_thru_node: int | None = None,
) -> Network:
    """Read a road network. Each assumption that is made gives a `DataWarning`.

    Args:
        source: A table of links (CSV, Excel, TNTP, GeoJSON, GeoPackage, shapefile or DataFrame), a GMNS folder or ZIP
            file, an AequilibraE project, or a NetworkX or OSMnx graph, in memory or as GraphML.
        columns: The source's own name for any column, and settings such as `decimal` or `layer`.
        nodes: A table of nodes, with their coordinates and any centroids; or a mapping from node to (x, y).
        turns: A table of turn penalties and bans.
        toll_factor: Drivers pay this times the data's toll, on top of the time. By default it is a TNTP file's
            tag, or else 0.
        distance_factor: Drivers pay this times the length, on top of the time. Its default is found likewise.
        first_thru_node: Nodes numbered below it carry no through traffic. It overrides a TNTP file's tag, and 1 opens
            every centroid.

    Raises:
        DataError: A value cannot be read beyond doubt. The message names the file, the line and the cause.
    """
    parts = _parts(source, columns)
    if not len(parts.links):
        raise DataError(f"{parts.links.name}: has no links, only a header")
    parts = road_types.recognised(parts)
    table, ids, reverse = one_row_each_way(parts.links, is_standard=parts.format == "AequilibraE")
    graph, access = graph_with(table, ids), access_of(table, parts.groups, parts.mode_names)
    if parts.format == "GMNS" and parts.nodes is not None:
        gmns.require_nodes(table.take(np.flatnonzero(access.for_cars)), parts.nodes)
    factors = _factors(table, {"toll_factor": toll_factor, "distance_factor": distance_factor})
    places, marked = _nodes(parts, nodes, graph)
    places, lines = shapes.with_lines(table, graph, reverse, places)

    table = without_faults(table, ~access.for_cars, parts)
    parts = with_measured_unit(parts, table, lambda: shapes.metres_along(graph, places, lines))
    table, parts = road_types.with_defaults(table, parts, reverse, access.for_any)
    fields, uses = _links(table, parts, access)
    if not factors["toll_factor"] and fields["posted_toll"].any():
        warn(f"{table.name}: drivers do not pay its '{table.header('toll')}', since toll_factor is 0")

    inferred = zones.behind_connectors(table, graph, parts.zones)
    node_of, joined = zones.zone_nodes(parts.zones, marked | inferred, {*graph.nodes, *places}, table.name)
    if joined:
        graph, fields, uses = _with_connectors(table, graph, fields, uses, joined)
        for centroid, members in joined.items():
            if known := [places[node] for node in members if node in places]:
                places[centroid] = tuple(np.mean(known, axis=0).tolist())
    ways_in = {node for members in joined.values() for node in members}
    closed = zones.closed_nodes(
        table, graph, (marked - ways_in) | set(joined), inferred - ways_in, node_of, first_thru_node
    )
    rules = movement_turns(parts.movements, graph, access, parts.groups) if parts.movements else {}
    if turns is not None:
        rules |= listed_turns(turns if isinstance(turns, Table) else read_table(turns, TURN_COLUMNS), graph, access)
    lines = {graph.links[graph.link_index(link)]: line for link, line in lines.items()}
    centroids = closed | (marked | inferred) - ways_in | set(node_of.values()) | zones.numbered_zones(table, graph)
    graph = replace(
        graph, closed=closed | set(joined), centroids=centroids, coordinates=places, turns=rules, shapes=lines
    )

    values: dict[str, Any] = {**factors, **fields, "uses": uses}
    network = zones.ZonedNetwork(graph, **values, zones=node_of) if node_of else Network(graph, **values)
    log.current().add(network)
    return network


def zones_of_folder(folder: gmns.Folder, columns: Mapping[str, str] | None) -> dict[str, str]:
    """Each zone's node, as `read_network` has it, for demand that is read without its network."""
    nodes, members = gmns.read_zones(folder, columns)
    centroids = zones.marked_centroids(nodes)
    if any(len(own) > 1 for own in members.values()):
        with suppress(DataError):  # the links may need settings of their own
            links = read_table(folder["link.csv"], LINK_COLUMNS)
            graph = Graph.from_links(zip(links.text("from"), links.text("to"), strict=True))
            centroids |= zones.behind_connectors(links, graph, members)
    return zones.zone_nodes(members, centroids, set(), nodes.name)[0]


def _parts(source: Any, columns: Mapping[str, str] | None) -> Parts:
    if "networkx" in sys.modules and isinstance(source, sys.modules["networkx"].Graph):
        return graphs.read_parts(source, "the graph", columns)
    if isinstance(source, str | PathLike):
        file, folder = File(Path(source)), folder_at(Path(source))
        if folder is not None and (PROJECT not in folder or gmns.is_whole(folder)):
            return gmns.read_parts(folder, str(source), columns)
        source = file = file if folder is None else folder[PROJECT]
        if is_graphml(file):
            return graphs.read_parts(graphs.read_graphml(file), str(file), columns)
        if file.head().startswith(databases.MAGIC) and (project := aequilibrae.read_parts(file, columns)):
            return project
        if file.name == "link.csv" and file.path.is_file() and gmns.is_whole(file.beside()):
            raise DataError(f"{file}: is one file of a GMNS network; give the folder that holds it")
    table = read_table(source, LINK_COLUMNS, columns)
    return Parts(table, "TNTP" if table.grid.separator == tntp.SEPARATOR else "")


def _links(table: Table, parts: Parts, access: Access) -> tuple[Fields, Uses]:
    """A link that is shut needs no ban, so the uses are dropped if nothing else tells them apart."""
    fields = link_fields(table, parts, access.for_cars, access.for_any)
    uses = {use: links | np.isinf(fields["free_flow_time"]) for use, links in access.uses.items()}
    return fields, {} if all(links.all() for links in uses.values()) else uses


def _nodes(parts: Parts, nodes: Any, graph: Graph) -> tuple[shapes.Places, set[str]]:
    """(places, centroids), from the format's own nodes and from those that the user gives beside them."""
    own = parts.nodes
    places = coordinates_of(own) if own is not None and (own.has("x", "y") or own.has("geometry")) else {}
    centroids = zones.marked_centroids(own)
    if isinstance(nodes, Mapping):
        return shapes.require_some(shapes.given_places(nodes), graph), centroids
    if nodes is not None:
        table = nodes if isinstance(nodes, Table) else read_table(nodes, NODE_COLUMNS)
        centroids |= (marked := zones.marked_centroids(table))
        if table.has("x") or table.has("geometry") or not marked:
            places = shapes.require_some(coordinates_of(table), graph)
        if any(zone not in ("", node) for zone, node in zip(table.peek("zone_id"), table.peek("node"), strict=True)):
            warn(f"{table.name}: zone_id is read only in a GMNS folder, so it does not say where trips start")
    return places, centroids


def _with_connectors(
    table: Table, graph: Graph, fields: Fields, uses: Uses, joined: Mapping[str, list[str]]
) -> tuple[Graph, Fields, Uses]:
    ends = [pair for new, nodes in joined.items() for node in nodes for pair in ((new, node), (node, new))]
    ids = with_more(table, list(graph.links), [f"{start} to {end}" for start, end in ends])
    warn(f"{table.name}: links that cost nothing were added to join a zone's nodes to {listing(joined)}")
    return (
        Graph.from_links(graph.ends + ends, ids),
        {name: np.append(old, np.full(len(ends), _CONNECTOR.get(name, 0.0))) for name, old in fields.items()},
        {use: np.append(links, np.ones(len(ends), bool)) for use, links in uses.items()},
    )


def _factors(table: Table, given: Mapping[str, float | None]) -> dict[str, float]:
    """The factors that the user gave, or else those of the file's tags, or else 0."""
    stated, factors = tntp.stated_factors(table.grid), {}
    for name, column in (("toll_factor", "toll"), ("distance_factor", "length")):
        tag, own, factor = tntp.FACTOR_TAGS[name], stated.get(name, 0.0), given[name]
        if factor is None:
            factor = own
            if own:
                log.current().params[name] = own
                warn(f"{table.name}: {name} is {own:g}, as <{tag}> says")
        elif name in stated and factor != own:
            warn(f"{table.name}: {name} is {factor:g} as given, and not the {own:g} of <{tag}>")
        if not 0 <= factor < math.inf:
            raise DataError(f"{name} is {factor}, but it must be finite and not negative")
        if factor and not table.has(column):
            raise table.lacks(f"the column '{column}', since {name} is {factor:g}")
        factors[name] = float(factor)
    return factors
