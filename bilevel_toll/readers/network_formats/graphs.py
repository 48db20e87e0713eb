"""NetworkX graphs, in memory or as GraphML, which is how OSMnx saves them."""

import io
from collections.abc import Mapping
from typing import Any

from bilevel_toll.errors import DataError
from bilevel_toll.readers.cells.grid import records_grid
from bilevel_toll.readers.cells.headers import Headers
from bilevel_toll.readers.formats.sources import File
from bilevel_toll.readers.roads.parts import LINK_COLUMNS, NODE_COLUMNS, Parts
from bilevel_toll.readers.tables import Table


def read_graphml(file: File) -> Any:
    import networkx

    raw = file.read()
    try:
        return networkx.read_graphml(io.BytesIO(raw), force_multigraph=True)
    except (SyntaxError, ValueError, LookupError, TypeError, AttributeError, networkx.NetworkXError) as error:
        raise DataError(f"{file}: is not GraphML that can be read: {error}") from None


def read_parts(graph: Any, name: str, columns: Mapping[str, str] | None) -> Parts:
    """The edges' attributes are the links' columns. A node's place is its `pos`, or its `x` and `y`."""
    edges = [data | _course(graph, start, end, data, name) for start, end, data in graph.edges(data=True)]
    if not edges:
        raise DataError(f"{name}: has no links")
    links = Table(records_grid(name, edges, "edge"), Headers(LINK_COLUMNS, columns, name))
    nodes = []
    for node, data in graph.nodes(data=True):
        try:
            x, y = data["pos"] if "pos" in data else (data.get("x"), data.get("y"))
        except (TypeError, ValueError):
            raise DataError(f"{name}: the pos of the node '{node}' must be two numbers") from None
        marks = {key: data[key] for key in ("node_type", "is_centroid") if key in data}
        nodes.append({"node": node, "x": x, "y": y} | marks)
    name = f"{name}'s nodes"
    return Parts(links, nodes=Table(records_grid(name, nodes, "node"), Headers(NODE_COLUMNS, None, name)))


def _course(graph: Any, start: Any, end: Any, data: Mapping[str, Any], name: str) -> dict[str, Any]:
    """A directed graph already says which ways its streets run. An undirected one of OSMnx notes `from` and `to`."""
    ends = {"from": start, "to": end}
    if graph.is_directed():
        return ends | ({"directed": data.get("directed", True)} if "oneway" in data else {})
    is_noted = {str(data.get("from")), str(data.get("to"))} == {str(start), str(end)}
    if str(data.get("oneway", False)).lower() in ("false", "no", "0"):
        return ({} if is_noted else ends) | {"directed": False}
    if not is_noted:
        raise DataError(f"{name}: is undirected, so the way of the one-way street from {start} to {end} is lost")
    return {"directed": True}
