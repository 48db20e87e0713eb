"""Where the nodes lie, and the course of the links between them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import DataError, listing
from bilevel_toll.network.graph import Floats, Graph, LinkId
from bilevel_toll.readers.formats.geometry import points_of
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

Places = dict[str, tuple[float, float]]

_METRES_PER_DEGREE = 111_195.0


def given_places(nodes: Mapping[Any, Any]) -> Places:
    try:
        return {str(node): (float(x), float(y)) for node, (x, y) in nodes.items()}
    except (TypeError, ValueError):
        raise DataError("each node's coordinates must be two numbers") from None


def require_some(places: Places, graph: Graph) -> Places:
    if places and places.keys().isdisjoint(graph.nodes):
        raise DataError(f"the coordinates are of the nodes {listing(places)}, and the network has none of them")
    return places


def with_lines(
    links: Table, graph: Graph, reverse: NDArray[np.bool_], places: Places
) -> tuple[Places, dict[LinkId, Floats]]:
    """The places, with those that the lines' ends give, and the line of each link that bends, from tail to head."""
    if not links.is_clear("geometry"):
        return places, {}
    found, shapes, strays = dict(places), {}, 0
    backwards = reverse ^ (np.array(links.peek("dir_flag")) == "-1")
    for row, cell in enumerate(links.cells("geometry").tolist()):
        if (line := points_of(str(cell))) is None or len(line) < 2:
            continue
        line, (start, end) = line[::-1] if backwards[row] else line, graph.ends[row]
        if start in places and end in places:
            ends = np.array([places[start], places[end]])
            along, against = (abs(line[order] - ends).sum() for order in ([0, -1], [-1, 0]))
            if min(along, against) > 10 * abs(np.diff(line, axis=0)).sum():
                strays += 1
                continue
            line = line if along <= against else line[::-1]
        found.setdefault(start, tuple(line[0].tolist()))
        found.setdefault(end, tuple(line[-1].tolist()))
        if len(line) > 2:
            shapes[graph.links[row]] = line
    if strays:
        warn(f"{links.name}: the geometry of {strays:,} links lies far from their nodes, so maps draw them straight")
    return found, shapes


def metres_along(graph: Graph, places: Places, lines: Mapping[LinkId, Floats]) -> Floats:
    """Each link's length on the globe. It is NaN where the coordinates are missing, or are not degrees."""
    metres = np.full(len(graph.links), np.nan)
    if not places or (np.abs(list(places.values())) > (180, 90)).any():
        return metres
    for position, (link, (start, end)) in enumerate(zip(graph.links, graph.ends, strict=True)):
        if start in places and end in places:
            points = lines.get(link, np.array([places[start], places[end]]))
            east, north = np.diff(points, axis=0).T
            metres[position] = _METRES_PER_DEGREE * np.hypot(east * np.cos(np.radians(points[0, 1])), north).sum()
    return metres
