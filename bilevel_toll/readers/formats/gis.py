"""GeoJSON, as a table of its features' properties and geometry."""

import json

from bilevel_toll.errors import DataError
from bilevel_toll.readers.cells.grid import Grid, records_grid
from bilevel_toll.readers.cells.headers import Headers
from bilevel_toll.readers.formats.geometry import text_of_geojson


def geojson_grid(text: str, name: str, headers: Headers) -> Grid:
    """Of a file with both points and lines, a table of nodes takes the points, and any other the lines."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name}: is not valid JSON: {error}") from None
    try:
        features = [content] if content["type"] == "Feature" else content["features"]
        records = [(f.get("properties") or {}) | {"geometry": text_of_geojson(f.get("geometry"))} for f in features]
    except (LookupError, TypeError, AttributeError):
        raise DataError(f"{name}: is JSON, but not a GeoJSON collection of features; save it as that or CSV") from None
    if not records:
        raise DataError(f"{name}: is empty: it has no features")
    is_point = [record["geometry"].startswith("POINT") for record in records]
    mixed = any(is_point) and any(record["geometry"].startswith("LINE") for record in records)
    rows = [row for row, point in enumerate(is_point) if not mixed or point == headers.knows("node")]
    grid = records_grid(name, [records[row] for row in rows], "feature")
    grid.lines[:] = [row + 1 for row in rows]
    return grid
