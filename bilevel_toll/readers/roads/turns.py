"""Turn penalties and bans: from a table of the turns that have one, or from GMNS's list of those that are allowed."""

from collections.abc import Mapping
from itertools import product
from math import inf

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import DataError
from bilevel_toll.network.graph import Graph, LinkId
from bilevel_toll.network.roads import CARS
from bilevel_toll.readers.roads.uses import Access, uses_of
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

TURN_COLUMNS = ("from_link", "to_link", "from", "via", "to", "penalty", "banned")
MOVEMENT_COLUMNS = ("node", "ib_link_id", "ob_link_id", "penalty", "allowed_uses", "capacity")

_Turns = dict[tuple[LinkId, LinkId], float]


def listed_turns(table: Table, graph: Graph, access: Access) -> _Turns:
    """A turn is given by its two links, or by its three nodes. Its penalty is in the links' unit of time."""
    if table.has("from_link", "to_link"):
        found = _by_links(table, graph, ("from_link", "to_link", "via"), _naming(table, graph, ~access.for_cars))
    elif table.has("from", "via", "to"):
        found = []
        for row, (start, via, end) in enumerate(zip(*map(table.text, ("from", "via", "to")), strict=True)):
            found.append([(a, b) for a in graph.between(start, via) for b in graph.between(via, end)])
            if not found[-1]:
                raise table.error(row, f"the network has no links from '{start}' by '{via}' to '{end}'")
    else:
        raise table.lacks("the columns 'from_link' and 'to_link', or else 'from', 'via' and 'to'")
    if not table.has("penalty") and not table.has("banned"):
        raise table.lacks("the column 'penalty' or 'banned'")
    penalty = table.numbers("penalty", 0 if table.has("banned") else None, minimum=0, infinite=True)
    turns: _Turns = {}
    for row, (pairs, time) in enumerate(zip(found, np.where(table.flags("banned", False), inf, penalty), strict=True)):
        for a, b in pairs:
            if (earlier := turns.setdefault((graph.links[a], graph.links[b]), float(time))) != time:
                raise table.error(row, f"the turn already has the penalty {earlier:g}")
    return turns


def movement_turns(table: Table, graph: Graph, access: Access, groups: Mapping[str, list[str]]) -> _Turns:
    """At a node that the table mentions, any other turn between the file's own roads is banned.

    Of several rows for one turn, as for several lanes, the quickest counts. Rows for walkers, cyclists or trains say
    nothing of the roads.
    """
    uses = uses_of(table, groups, {})
    excused, off_road = _naming(table, graph, ~access.for_cars), _naming(table, graph, ~access.for_any)
    if uses:
        excused |= ~uses[CARS]
        off_road |= ~np.any(list(uses.values()), axis=0)
    found = _by_links(table, graph, ("ib_link_id", "ob_link_id", "node"), excused)
    minutes = np.full(len(table), inf)
    minutes[~off_road] = table.take(np.flatnonzero(~off_road)).numbers("penalty", 0, minimum=0, infinite=True) / 60
    if uses:
        minutes[~uses[CARS]] = inf
        if any((rows != uses[CARS]).any() for rows in uses.values()):
            warn(f"{table.name}: a turn's allowed_uses are obeyed for cars, and every class turns as cars do")
    allowed: dict[tuple[int, int], float] = {}
    for row in np.flatnonzero(~off_road):
        allowed |= {pair: min(float(minutes[row]), allowed.get(pair, inf)) for pair in found[row]}
    roads = set(np.flatnonzero(access.for_any).tolist())
    (into, arriving), (out_of, leaving) = graph.backward_star, graph.forward_star
    junctions = sorted({int(graph.head[a]) for a, _ in allowed})
    turns = {
        (graph.links[a], graph.links[b]): time
        for node in junctions
        for a in arriving[into[node] : into[node + 1]].tolist()
        for b in leaving[out_of[node] : out_of[node + 1]].tolist()
        if a in roads and b in roads and (time := allowed.get((a, b), inf))
    }
    if turns:
        warn(
            f"{table.name}: at the nodes that it mentions, turns that it does not list are banned "
            f"({sum(time == inf for time in turns.values()):,} in all), and penalties are in seconds; "
            "if it lists only restrictions, as TAPLite's does, give them as data.turns instead"
        )
    if any(table.peek("capacity")):
        warn(f"{table.name}: the capacities of turns are not read")
    return turns


def _naming(table: Table, graph: Graph, links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The rows whose turn is from or into one of these links."""
    ids = {str(graph.links[position]) for position in np.flatnonzero(links)}
    columns = filter(table.headers.knows, ("from_link", "to_link", "ib_link_id", "ob_link_id"))
    return np.any([[link in ids for link in table.text(column, "")] for column in columns], axis=0)


def _by_links(
    table: Table, graph: Graph, columns: tuple[str, str, str], excused: NDArray[np.bool_]
) -> list[list[tuple[int, int]]]:
    """Each row's turn, by the positions of its links. A faulty row has none if it is `excused`, as no car takes it.

    The `columns` are those of the link in, the link out and the node.
    """
    position = {str(link): index for index, link in enumerate(graph.links)}

    def turn(one: str, other: str, node: str) -> tuple[int, int]:
        """The id of a two-way link stands for either direction."""
        arriving, leaving = (
            [graph.link_index(link), *([position[f"{link}r"]] if f"{link}r" in position else [])]
            for link in (one, other)
        )
        for a, b in product(arriving, leaving):
            if graph.head[a] == graph.tail[b] and node in ("", graph.ends[a][1]):
                return a, b
        raise DataError(f"link {one} does not lead into link {other}{f' at the node {node}' * bool(node)}")

    into, out_of, via = columns
    found: list[list[tuple[int, int]]] = []
    for row, cells in enumerate(zip(table.text(into), table.text(out_of), table.text(via, ""), strict=True)):
        try:
            found.append([turn(*cells)])
        except DataError as error:
            if not excused[row]:
                raise table.error(row, str(error)) from None
            found.append([])
    if (faulty := np.array([not turns for turns in found], bool)).any():
        warn(
            f"{table.name}: turns that no car takes, and whose links do not meet, are left out ({table.where(faulty)})"
        )
    return found
