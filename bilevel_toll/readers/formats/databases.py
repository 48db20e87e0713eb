"""SQLite databases, of which a GeoPackage is one. They are never written to, not even for a lock."""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote

from bilevel_toll.errors import DataError, suggest
from bilevel_toll.readers.cells.grid import Body, Grid, as_cell, likeliest, require_cells
from bilevel_toll.readers.cells.headers import Headers
from bilevel_toll.readers.formats.geometry import text_of_blob
from bilevel_toll.readers.formats.sources import File

MAGIC = b"SQLite format 3\x00"
_HOUSEKEEPING = re.compile(
    r"gpkg|rtree_|sqlite_|idx_.*_(node|parent|rowid)$|spatial_ref_sys|spatialite_|.*geometry_columns", re.IGNORECASE
)


class Database:
    """`tables` has the columns of each table that holds a user's data.

    Those are the layers that a GeoPackage lists, whatever their names, and any table that is not SQLite's or
    SpatiaLite's own.
    """

    def __init__(self, connection: sqlite3.Connection, name: str) -> None:
        self._connection, self._name = connection, name
        stored = self._names("select name from sqlite_master where type = 'table' and rootpage > 0")
        layers = []
        if "gpkg_contents" in stored:
            layers = self._names(
                "select name from sqlite_master join gpkg_contents on lower(name) = lower(table_name) "
                "where type in ('table', 'view') and data_type in ('features', 'attributes')"
            )
        self.tables = {
            table: self._names("select name from pragma_table_info(?)", table)
            for table in (*stored, *layers)
            if table in layers or not _HOUSEKEEPING.match(table)
        }

    def _names(self, query: str, *values: str) -> list[str]:
        return [name for (name,) in self._connection.execute(query, values)]

    def count(self, table: str) -> int:
        return self._connection.execute(f"select count(*) from {_quoted(table)}").fetchone()[0]

    def grid(self, table: str) -> Grid:
        name, header = f"{self._name}, table '{table}'", self.tables[table]
        require_cells(self.count(table) * len(header), name)
        body = Body(name, header, unit="row", decimal=".")
        rows = self._connection.execute(f"select {', '.join(map(_quoted, header))} from {_quoted(table)}")
        for line, row in enumerate(rows, 1):
            body.add([line], [text_of_blob(value) if isinstance(value, bytes) else as_cell(value) for value in row])
        return body.grid()


@contextmanager
def opened(file: File) -> Iterator[Database]:
    journal = Path(f"{file.path}-wal")
    if journal.is_file() and journal.stat().st_size:
        raise DataError(f"{file}: has changes that are still in {journal.name}; close it in the program that edits it")
    try:
        in_place = not file.member and not file.name.endswith(".gz")
        address = f"{file_uri(file.path.resolve())}?mode=ro&immutable=1" if in_place else ":memory:"
        with closing(sqlite3.connect(address, uri=True)) as connection:
            if not in_place:
                raw = file.read()
                connection.deserialize(raw[:18] + b"\x01\x01" + raw[20:])  # in memory, it cannot be in WAL mode
            yield Database(connection, str(file))
    except sqlite3.Error as error:
        raise DataError(f"{file}: is not a GeoPackage or SQLite database that can be read: {error}") from None


def file_uri(path: PurePath) -> str:
    """SQLite refuses a URI that names a host, so a Windows share goes into the path: `file:////server/share`."""
    text = path.as_posix()
    return "file://" + quote(os.fsencode(text if text.startswith("/") else f"/{text}"), safe="/:")


def layer_grid(file: File, headers: Headers) -> Grid:
    """The layer that was asked for, or else the only one that has anything like the known columns."""
    with opened(file) as database:
        if (wanted := headers.dialect.layer) is not None and wanted not in database.tables:
            raise DataError(f"{file}: no layer is called '{wanted}'; {suggest(wanted, database.tables)}")
        keys = [key for key in ("from", "origin", "node") if headers.knows(key)][:1]
        keyed = {table: names for table, names in database.tables.items() if headers.meanings(names).issuperset(keys)}
        scores = {table: headers.score(names) for table, names in (keyed or database.tables).items()}
        return database.grid(wanted or likeliest(scores, str(file), "layer"))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
