"""Where trips start and end, and which nodes carry no through traffic."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bilevel_toll.errors import DataError, listing
from bilevel_toll.network.graph import Graph
from bilevel_toll.network.roads import Network
from bilevel_toll.readers.formats import tntp
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

_CONNECTOR = re.compile(r"connector|.*centroid.*|(zone|zonal)[ _-]?connector")


@dataclass(frozen=True, eq=False)
class ZonedNetwork(Network):
    """`zones` gives the node at which each zone's trips start and end."""

    zones: dict[str, str] = field(default_factory=dict)


def marked_centroids(nodes: Table | None) -> set[str]:
    if nodes is None:
        return set()
    nodes.mark_used("node_type")
    marked = nodes.flags("is_centroid", False) | np.array(
        ["centroid" in kind for kind in nodes.peek("node_type")], bool
    )
    return {name for name, is_marked in zip(nodes.text("node"), marked, strict=True) if is_marked}


def behind_connectors(links: Table, graph: Graph, zones: Mapping[str, list[str]]) -> set[str]:
    """The nodes of zones that only connectors reach.

    Where no zones are named, such a node must lie beside the roads, and its connectors be no one-way ramps.
    """
    named, clear = np.zeros(len(links), bool), np.zeros(len(links), bool)
    for column in filter(links.has, ("facility_type", "link_type")):
        kinds = links.peek(column)
        if (found := np.array([bool(_CONNECTOR.fullmatch(kind)) for kind in kinds])).any():
            named, clear = named | found, clear | (found & (np.array(kinds) != "connector"))
            links.mark_used(column)
    if not named.any():
        return set()
    on_road = {node for row in np.flatnonzero(~named) for node in graph.ends[row]}
    found_nodes = set(graph.nodes) - on_road
    if zones:
        return found_nodes.intersection(node for nodes in zones.values() for node in nodes)
    for row in np.flatnonzero(named):
        start, end = graph.ends[row]
        if on_road.isdisjoint((start, end)) or not (clear[row] or graph.between(end, start)):
            found_nodes -= {start, end}
    return found_nodes


def zone_nodes(
    zones: Mapping[str, list[str]], centroids: set[str], taken: set[str], name: str
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """(each zone's node, the nodes that each new centroid joins). A zone uses its centroids, or else all its nodes.

    It gets a new centroid if those are several, or if another zone has the same one.
    """
    node_of, joined, used = dict[str, str](), {}, set()
    for zone, nodes in zones.items():
        nodes = [node for node in nodes if node in centroids] or nodes
        if len(nodes) == 1 and nodes[0] not in used:
            used.add(node_of.setdefault(zone, nodes[0]))
        elif (new := node_of.setdefault(zone, f"zone {zone}")) in taken:
            raise DataError(f"{name}: the name '{new}' is needed for a zone; rename that node")
        else:
            joined[new] = nodes
    return node_of, joined


def numbered_zones(links: Table, graph: Graph) -> set[str]:
    """A TNTP network's zones are its nodes up to `<NUMBER OF ZONES>`."""
    count = tntp.whole_tag(links.grid, "NUMBER OF ZONES") or 0
    return {str(zone) for zone in range(1, min(count, len(graph.nodes)) + 1)}


def closed_nodes(
    links: Table, graph: Graph, marked: set[str], inferred: set[str], zones: Mapping[str, str], first: int | None
) -> frozenset[str]:
    """The centroids, and the nodes numbered below `first`. A `first` of 1 or less opens them all."""
    if first is not None and first <= 1:
        return frozenset()
    closed = (marked | inferred).intersection(graph.nodes)
    if len(closed) == len(graph.nodes) > 2:
        warn(f"{links.name}: every node is a centroid, so all are left open to through traffic")
        closed = set()
    elif inferred - marked:
        warn(f"{links.name}: the {len(inferred - marked):,} nodes that only connectors reach carry no through traffic")
    first = tntp.whole_tag(links.grid, "FIRST THRU NODE") if first is None else first
    if first is not None and first > 1:
        if not (numbered := [node for node in graph.nodes if re.fullmatch(r"\d{1,18}", node)]):
            raise DataError(f"{links.name}: the first through node is {first}, but the nodes are not numbered")
        closed |= {node for node in numbered if int(node) < first}
    passed = [zone for zone, node in zones.items() if node not in closed and node in graph.node_index]
    if passed and not set(graph.nodes) <= set(zones.values()):
        warn(
            f"{links.name}: traffic may pass through the zones {listing(passed, most=5)}, whose nodes are not marked "
            "as centroids; to close them, give them the node_type centroid, or set first_thru_node"
        )
    return frozenset(closed)
