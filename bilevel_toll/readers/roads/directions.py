"""Which way each link runs. From here on, a table of links has one row for each direction."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import DataError
from bilevel_toll.network.graph import LinkId
from bilevel_toll.readers.cells.vocabulary import DIRECTIONAL
from bilevel_toll.readers.links import link_ids
from bilevel_toll.readers.roads.parts import OSM_IDS
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

FORTH, BACK, BOTH = 1, -1, 0
_DIRECTION = {"": FORTH, "1": FORTH, "ab": FORTH, "ft": FORTH, "forward": FORTH, "oneway": FORTH, "one-way": FORTH}
_DIRECTION |= dict.fromkeys(("-1", "ba", "tf", "backward", "reverse"), BACK)
_DIRECTION |= dict.fromkeys(("0", "both", "twoway", "two-way"), BOTH)
_ONEWAY = dict.fromkeys(("yes", "y", "true", "t", "1", "ft"), FORTH)
_ONEWAY |= dict.fromkeys(("-1", "reverse", "tf"), BACK)
_ONEWAY |= dict.fromkeys(("", "no", "n", "false", "f", "0", "b", "reversible", "alternating"), BOTH)

_Ways = NDArray[np.int64]


def one_row_each_way(table: Table, *, is_standard: bool) -> tuple[Table, list[LinkId], NDArray[np.bool_]]:
    """(links, ids, reversed). The reverse of a two-way link 7 is `7r`, and follows all the file's own links.

    Unless the format `is_standard`, the user is told how its directions were understood.
    """
    table.require("from", "to")
    ids, ways = link_ids(table), _ways(table, is_standard)
    added = np.flatnonzero(ways == BOTH)
    reverse = np.r_[ways == BACK, np.ones(added.size, bool)]
    if added.size:
        ids = with_more(table, ids, [f"{ids[row]}r" for row in added])
        table = table.take(np.r_[np.arange(len(table)), added])
    if reverse.any():
        start, end = table.raw("from"), table.raw("to")
        table = table.with_column("from", np.where(reverse, end, start), ["from"])
        table = table.with_column("to", np.where(reverse, start, end), ["to"])
    for column in DIRECTIONAL:
        if table.has(ab := f"{column}_ab") | table.has(ba := f"{column}_ba"):
            own = np.where(reverse, table.raw(ba), table.raw(ab))
            if ((both := table.raw(column)) != own)[(own != "") & (both != "")].any():
                warn(
                    f"{table.name}: the values for each direction outrank '{table.header(column)}' where both are given"
                )
            table = table.with_column(column, np.where(own == "", both, own), [column, ab, ba])
    return table, ids, reverse


def with_more(table: Table, ids: list[LinkId], more: list[str]) -> list[LinkId]:
    """The ids with those of some added links. Every id is then text."""
    own = [str(link) for link in ids]
    if taken := set(own).intersection(more):
        raise DataError(f"{table.name}: the id '{min(taken)}' is needed for a link that is added; rename that link")
    return [*own, *more]


def _ways(table: Table, is_standard: bool) -> _Ways:
    """The first of `directed`, `direction` and `oneway` that the table has decides."""
    readers = {"directed": _by_directed, "direction": _by_direction, "oneway": _by_oneway}
    if table.has("directed") and table.grid.unit == "edge":  # a graph's own directions outrank its tags
        del readers["oneway"]
    found = {name: ways for name, read in readers.items() if table.has(name) and (ways := read(table)) is not None}
    if not found:
        if table.has("dir_flag") and not set(table.peek("dir_flag")) <= {"", "1"}:
            warn(f"{table.name}: dir_flag is not read, so each link runs one way; mark two-way ones directed = false")
        return _by_sides(table)
    (first, ways), *others = found.items()
    for name, other in others:
        if (other != ways).any():
            warn(
                f"{table.name}: '{table.header(first)}' is obeyed, and not '{table.header(name)}', where they differ "
                f"({table.where(other != ways)})"
            )
    if first != "directed" and not is_standard and (ways != FORTH).any():
        warn(
            f"{table.name}: by '{table.header(first)}', {(ways == BOTH).sum():,} of the links also run in reverse, "
            f"and {(ways == BACK).sum():,} run only in reverse"
        )
    return ways


def _by_directed(table: Table) -> _Ways:
    return np.where(table.flags("directed", True), FORTH, BOTH)


def _by_direction(table: Table) -> _Ways | None:
    """The column may hold something else, such as points of the compass."""
    words = [word.replace("−", "-").lower() for word in table.text("direction", "")]
    if odd := [word for word in words if word not in _DIRECTION]:
        if {"0", "-1"} & set(words):
            raise table.error(words.index(odd[0]), f"the direction is '{odd[0]}', but it must be 1, -1 or 0 for both")
        warn(f"{table.name}: '{table.header('direction')}' is not read, since it has '{odd[0]}' and not 1, -1 or 0")
        del table.used[table.header("direction")]
        return None
    return np.array([_DIRECTION[word] for word in words])


def _by_oneway(table: Table) -> _Ways:
    """As OpenStreetMap has it. A two-way street that already has a row for each direction is not doubled."""
    words = [word.replace("−", "-").lower() for word in table.text("oneway", "")]
    if {"f", "b"} <= set(words) and set(words) <= {"f", "t", "b"}:  # from, to and both, as in Geofabrik's shapefiles
        words = [{"f": "yes", "t": "-1"}.get(word, word) for word in words]
    if odd := [word for word in words if word not in _ONEWAY]:
        raise table.error(words.index(odd[0]), f"oneway is '{odd[0]}', but it must be yes, no or -1")
    ways = np.array([_ONEWAY[word] for word in words])
    tags = zip(words, table.peek("highway"), table.peek("junction"), strict=True)
    ways[[not word and (road == "motorway" or junction == "roundabout") for word, road, junction in tags]] = FORTH
    return np.where(_listed_both_ways(table, ways == BOTH), FORTH, ways)


def _listed_both_ways(table: Table, two_way: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The two-way rows that pair off with one in the opposite direction, and the loops, which need no reverse.

    In OpenStreetMap's data, two rows are one street only if they have the same ways and length. OSMnx's undirected
    tables, which have `from` and `to` beside `u` and `v`, list each street once.
    """
    ends = list(zip(table.text("from"), table.text("to"), strict=True))
    listed = two_way & np.array([start == end for start, end in ends])
    if {"u", "v", "key", "from", "to"} <= set(table.grid.header):
        return listed
    id_column = next(filter(table.has, OSM_IDS), "")
    osm_ways = [frozenset(re.findall(r"\d+", cell)) for cell in table.peek(id_column)]
    length = np.zeros(len(table))
    if (id_column or table.has("highway")) and not table.unreadable("length").any():
        length = table.numbers("length", 0)
    waiting: dict[tuple[str, str, frozenset[str]], list[int]] = {}
    for row in np.flatnonzero(two_way & ~listed).tolist():
        start, end = ends[row]
        opposite = waiting.get((end, start, osm_ways[row]), [])
        twin = next((other for other in opposite if math.isclose(length[row], length[other], rel_tol=1e-4)), None)
        if twin is None:
            waiting.setdefault((start, end, osm_ways[row]), []).append(row)
        else:
            opposite.remove(twin)
            listed[[row, twin]] = True
    return listed


def _by_sides(table: Table) -> _Ways:
    """Without a column of directions, a link runs each way for which it has a capacity or a time of its own."""
    ab, ba = (
        (table.raw(f"capacity_{side}") != "") | (table.raw(f"free_flow_time_{side}") != "") for side in ("ab", "ba")
    )
    if ba.any():
        warn(f"{table.name}: has no column 'direction', so a link runs each way for which it has a capacity or a time")
    return np.where(ba, np.where(ab, BOTH, BACK), FORTH)
