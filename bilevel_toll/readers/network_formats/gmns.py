"""The General Modeling Network Specification: a folder with `link.csv`, `node.csv` and some optional tables."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from bilevel_toll.errors import DataError, listing, suggest
from bilevel_toll.readers.cells.grid import column_of
from bilevel_toll.readers.formats.sources import File
from bilevel_toll.readers.roads.parts import LINK_COLUMNS, NODE_COLUMNS, Parts
from bilevel_toll.readers.roads.times import METRES, METRES_PER_HOUR
from bilevel_toll.readers.roads.turns import MOVEMENT_COLUMNS
from bilevel_toll.readers.roads.uses import words_of
from bilevel_toll.readers.tables import Table, read_table
from bilevel_toll.readers.text import warn

Folder = Mapping[str, File]

_STANDARD = ("link_id", "from_node_id", "to_node_id", "node_id", "x_coord", "y_coord")
_UNREAD = re.compile(r"(\w+_tod|lane|segment|segment_lane|signal_\w+|settings|mode_type|link_type)\.csv|settings\.yml")


def read_parts(folder: Folder, name: str, columns: Mapping[str, str] | None) -> Parts:
    """`columns` is for `link.csv`, but its encoding and decimal mark hold for every file."""
    for needed in ("link.csv", "node.csv"):
        if needed not in folder:
            raise DataError(f"{name}: a folder is read as GMNS or an AequilibraE project, but this one has no {needed}")
    links, shared = _read(folder["link.csv"], LINK_COLUMNS, columns), _shared(columns)

    def optional(file: str, known: Sequence[str]) -> Table | None:
        table = _read(folder[file], known, shared) if file in folder and folder[file].head().strip() else None
        if file in folder and not table:
            warn(f"{folder[file]}: has no rows")
        return table or None

    nodes, zones = read_zones(folder, columns)
    apart = links.has("geometry_id") and not any(links.peek("geometry"))
    if apart and (lines := optional("geometry.csv", ("geometry_id", "geometry"))):
        by_id = dict(zip(lines.text("geometry_id"), lines.cells("geometry"), strict=True))
        links = links.with_column("geometry", column_of([by_id.get(at, "") for at in links.text("geometry_id", "")]))
    if unread := sorted(filter(_UNREAD.fullmatch, folder)):
        warn(f"{name}: these files are not read, though they may bear on the answer: {listing(unread)}")
    groups, config = optional("use_group.csv", ("use_group", "uses")), optional("config.csv", ("long_length", "speed"))
    members = zip(groups.text("use_group"), groups.text("uses"), strict=True) if groups else ()
    return Parts(
        links,
        "GMNS",
        nodes,
        zones=zones,
        movements=optional("movement.csv", MOVEMENT_COLUMNS),
        groups={group.lower(): words_of(uses) for group, uses in members},
        length_unit=_unit(config, "long_length", METRES),
        speed_unit=_unit(config, "speed", METRES_PER_HOUR),
    )


def read_zones(folder: Folder, columns: Mapping[str, str] | None) -> tuple[Table, dict[str, list[str]]]:
    """The table of nodes, and the nodes of each zone."""
    nodes = _read(folder["node.csv"], NODE_COLUMNS, _shared(columns))
    return nodes, _zones(nodes, folder, _shared(columns))


def require_nodes(links: Table, nodes: Table) -> None:
    """Refuse a link with an end that `node.csv` does not list."""
    listed = set(nodes.text("node"))
    for column in ("from", "to"):
        _require_listed(links, [[node] for node in links.text(column)], listed)


def is_whole(folder: Folder) -> bool:
    return "link.csv" in folder and "node.csv" in folder


def _read(file: File, known: Sequence[str], columns: Mapping[str, str] | None) -> Table:
    """The standard allows NaN for a blank."""
    table = read_table(file, known, columns, _STANDARD)
    for column in table.grid.columns:
        column[column == "NaN"] = ""
    return table


def _shared(columns: Mapping[str, str] | None) -> dict[str, str]:
    return {key: value for key, value in (columns or {}).items() if key in ("encoding", "decimal")}


def _zones(nodes: Table, folder: Folder, shared: Mapping[str, str]) -> dict[str, list[str]]:
    """By `zone_id` in `node.csv`, or by `activity_nodes` in `zone.csv`, as Path4GMNS writes it."""
    zones: dict[str, list[str]] = {}
    for node, zone in zip(nodes.text("node"), nodes.text("zone_id", ""), strict=True):
        if zone:
            zones.setdefault(zone, []).append(node)
    for none in ("0", "-1"):  # programs that leave no blanks write these for the nodes that are not zones
        single = all(len(members) == 1 for zone, members in zones.items() if zone != none)
        if len(zones.get(none, ())) > 1 and single and all(nodes.peek("zone_id")):
            warn(f"{nodes.name}: the zone_id {none}, which {len(zones.pop(none)):,} nodes have, is taken to mean none")
    if "zone.csv" not in folder or not (table := _read(folder["zone.csv"], ("zone_id", "activity_nodes"), shared)):
        return zones
    if not any(table.peek("activity_nodes")):
        if not zones:
            warn(f"{table.name}: ties no zone to a node, nor does node.csv, so demand is taken to be between nodes")
        return zones
    members = [
        list(map(table.as_name, re.findall(r"[^\s,;|\[\]]+", cell))) for cell in table.text("activity_nodes", "")
    ]
    table.require_unique(table.text("zone_id"), lambda zone: f"the zone '{zone}'")
    _require_listed(table, members, set(nodes.text("node")))
    tied = {zone: list(dict.fromkeys(own)) for zone, own in zip(table.text("zone_id"), members, strict=True) if own}
    if differing := [zone for zone, own in tied.items() if set(own) != set(zones.get(zone, own))]:
        warn(f"{table.name}: is obeyed, and not node.csv, for the nodes of the zones {listing(differing)}")
    return zones | tied


def _require_listed(table: Table, named: list[list[str]], listed: set[str]) -> None:
    if (unknown := np.array([not listed.issuperset(nodes) for nodes in named], bool)).any():
        table.refuse(unknown, f"node.csv has no node '{min(set(named[unknown.argmax()]) - listed)}'")


def _unit(config: Table | None, column: str, known: Mapping[str, float]) -> str:
    if config is None or not (unit := config.text(column, "")[0].lower()):
        return ""
    if unit not in known:
        raise config.error(0, f"'{unit}' is not a known unit for {column}; {suggest(unit, known)}")
    return unit
