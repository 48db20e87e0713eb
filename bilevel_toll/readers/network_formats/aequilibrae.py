"""The network of an AequilibraE project, from its SQLite database."""

from collections.abc import Mapping, Sequence

from bilevel_toll.readers.cells.headers import Headers
from bilevel_toll.readers.formats import databases
from bilevel_toll.readers.formats.sources import File
from bilevel_toll.readers.roads.parts import LINK_COLUMNS, NODE_COLUMNS, Parts
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

_STANDARD = ("link_id", "a_node", "b_node", "direction", "distance", "modes", "link_type", "node_id", "geometry")


def read_parts(file: File, columns: Mapping[str, str] | None) -> Parts | None:
    """None for a database of another kind. AequilibraE keeps distances in metres, and does not fix the speeds' unit."""
    with databases.opened(file) as database:
        tables = database.tables
        if not {"a_node", "b_node", "direction"} <= set(tables.get("links", ())) or "nodes" not in tables:
            return None

        def read(table: str, known: Sequence[str], given: Mapping[str, str] | None = None) -> Table:
            return Table(database.grid(table), Headers(known, given, str(file), _STANDARD))

        links, nodes, names = read("links", LINK_COLUMNS, columns), read("nodes", NODE_COLUMNS), {}
        if "modes" in tables:
            modes = read("modes", ("mode_id", "mode_name"))
            names = dict(zip(modes.text("mode_id"), map(str.lower, modes.text("mode_name")), strict=True))
        for table in tables:
            if "turn" in table.lower() and database.count(table):
                warn(f"{file}: the table '{table}' is not read; give turn penalties and bans as data.turns")
    return Parts(links, "AequilibraE", nodes, mode_names=names, length_unit="m", speed_unit="km/h")
