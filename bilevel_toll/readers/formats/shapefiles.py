"""Shapefiles, as tables of their features' properties and geometry, with the names that they cut short made whole."""

import io
import re
from dataclasses import replace

from bilevel_toll.errors import DataError, listing
from bilevel_toll.readers.cells.grid import Grid, records_grid
from bilevel_toll.readers.cells.headers import Headers
from bilevel_toll.readers.cells.vocabulary import DIRECTIONAL, SIDES
from bilevel_toll.readers.formats.geometry import text_of_geojson
from bilevel_toll.readers.formats.sources import File
from bilevel_toll.readers.text import warn

MAGIC = b"\x00\x00\x27\x0a"
_LETTERS = 10  # in a column's name


def shapefile_grid(file: File, headers: Headers) -> Grid:
    """The `.shp` file with the `.dbf` beside it, or a `.dbf` alone."""
    beside, (stem, _, ending) = file.beside(), file.name.rpartition(".")
    if f"{stem}.dbf" not in beside:
        raise DataError(
            f"{file}: is a shapefile without its .dbf file, which holds the columns; "
            "put that beside it, or convert the whole to GeoJSON or a GeoPackage"
        )
    try:
        import shapefile
    except ImportError:
        raise DataError(
            f'{file}: is a shapefile, which needs the package\'s "gis" extra; '
            "install that, or convert it to GeoJSON or a GeoPackage"
        ) from None
    endings = ("dbf",) if ending == "dbf" else ("dbf", "shp", "shx")
    parts = {part: io.BytesIO(beside[f"{stem}.{part}"].read()) for part in endings if f"{stem}.{part}" in beside}
    page = beside[f"{stem}.cpg"].read().decode("latin-1").strip() if f"{stem}.cpg" in beside and "shp" in parts else ""
    encoding = headers.dialect.encoding or _encoding(page)
    try:
        with shapefile.Reader(**parts, encoding=encoding) as reader:
            shapes = (
                [text_of_geojson(s.__geo_interface__) if s.points else "" for s in reader.shapes()]
                if "shp" in parts
                else []
            )
            records = [r.as_dict() | ({"geometry": shapes[r.oid]} if shapes else {}) for r in reader.iterRecords()]
    except MemoryError:
        raise
    except Exception as error:  # pyshp lets through whatever unpacking and decoding raise
        raise DataError(
            f"{file}: is not a shapefile that can be read ({error}); "
            'if its text is not UTF-8, set one such as encoding = "cp1252" under [columns]'
        ) from None
    grid = records_grid(str(file), records, "feature")
    whole = _whole_names(grid.header, headers, str(file))
    if cut := [f"'{short}' as '{name}'" for short, name in whole.items() if short != name]:
        warn(f"{file}: a shapefile cuts names to ten letters, so these columns are read: {listing(cut)}")
    return replace(grid, header=[whole.get(short, short) for short in grid.header])


def _encoding(page: str) -> str:
    """Python's name for what a `.cpg` file says, such as `UTF-8`, `1252`, `ANSI 1252`, `OEM 850` or `88591`."""
    if iso := re.fullmatch(r"(?i)(?:iso)?[ _-]*8859[ _-]*(\d+)", page):
        return f"iso8859-{iso[1]}"
    if numbered := re.fullmatch(r"(?i)(?:ansi|oem|cp|windows)?[ _-]*(\d+)", page):
        return f"cp{numbered[1]}"
    return page or "utf-8"


def _whole_names(header: list[str], headers: Headers, file: str) -> dict[str, str]:
    """The whole name of each column that seems to have been cut, unless the user has said what it is.

    Of two names that start alike, GDAL and ArcGIS cut the first to `travel_tim` and the second to `travel_t_1`. In a
    table that has other values for each direction, such neighbours are taken as `_ab` and `_ba`.
    """
    cut = [name for name in header if len(name) == _LETTERS and not headers.is_given(name)]
    options = {name: found for name in cut if (found := headers.completions(name))}
    possible = headers.meanings(header).union(*(found for found in options.values() if len(found) == 1))
    paired = {name for name in DIRECTIONAL if all(f"{name}_{side}" in possible for side in SIDES)}
    whole: dict[str, str] = {}
    for short, found in options.items():
        plain = [column for column in found if column.rpartition("_")[2] not in SIDES]
        column = (plain or list(found))[0]
        rivals = [name for name in header if re.fullmatch(rf"{re.escape(short[:8])}_\d", name)]
        if rivals and column in DIRECTIONAL:
            if headers.is_settled(column):
                continue
            are_neighbours = rivals == header[header.index(short) + 1 :][:1]
            if not (paired and are_neighbours and len(plain) == 1):
                raise DataError(
                    f"{file}: a shapefile cuts names to ten letters, so {listing(map(repr, [short, *rivals]))} could "
                    f"each be '{column}'; under [columns], set {column} = \"{short}\" if that serves both directions, "
                    f'or else {column}_ab = "{short}" and {column}_ba = "{rivals[0]}"'
                )
            whole |= {short: f"{found[column]}_ab", rivals[0]: f"{found[column]}_ba"}
        elif not headers.meanings([short]) and (plain or column.rpartition("_")[0] in paired):
            whole[short] = found[column]
    return whole
