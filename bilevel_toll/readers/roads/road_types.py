"""OpenStreetMap's types of road, which stand in for the speeds and capacities that its data seldom have."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import DataError, listing
from bilevel_toll.network.graph import Floats
from bilevel_toll.readers.cells.grid import Column, column_of
from bilevel_toll.readers.roads import osm_tags
from bilevel_toll.readers.roads.parts import OSM_IDS, Parts
from bilevel_toll.readers.roads.times import units_of
from bilevel_toll.readers.roads.uses import words_of
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

_Rows = NDArray[np.bool_]

# By the tag `highway`: km/h, lanes each way, and vehicles an hour in a lane. These are round figures for a first look.
DEFAULTS = {
    "motorway": (110, 2, 2000),
    "trunk": (80, 2, 1800),
    "primary": (60, 1, 1200),
    "secondary": (50, 1, 1000),
    "tertiary": (40, 1, 800),
    "unclassified": (40, 1, 600),
    "residential": (30, 1, 600),
    "service": (20, 1, 300),
    "track": (20, 1, 300),
    "living_street": (10, 1, 300),
}
_RAMP_KPH = 60
_NO_CARS = dict.fromkeys(("footway", "path", "steps", "pedestrian", "cycleway", "bridleway", "corridor"), "walk")
_NO_CARS |= dict.fromkeys(("elevator", "escalator", "platform", "construction", "proposed", "planned"), "none")
_NO_CARS |= {"abandoned": "none", "raceway": "none", "busway": "bus", "bus_guideway": "bus"}
_OTHER_NAMES = ("facility_type", "link_type")  # for `highway`, in osm2gmns and AequilibraE


def recognised(parts: Parts) -> Parts:
    """Note whether the links came from OpenStreetMap, and if they have its tags, read those of access and tolls."""
    table = parts.links
    if not _has_types(table, "highway"):
        columns = _OTHER_NAMES if any(map(table.has, OSM_IDS)) else ()
        return replace(parts, road_types=next((column for column in columns if _has_types(table, column)), ""))
    table.mark_used("highway")
    if not table.has("allowed_uses") and not table.has("modes"):
        table = table.with_column("allowed_uses", _uses(table), ["highway"])
    if table.has("toll") and all(set(words_of(cell)) <= {"yes", "no"} for cell in set(table.peek("toll"))):
        if any("yes" in cell for cell in table.peek("toll")):
            warn(f"{table.name}: 'toll' says which roads are tolled, but not by how much, so it is not read")
        table = table.with_column("toll", column_of([""] * len(table)))
    if parts.format:
        return replace(parts, links=table, road_types="highway")
    return replace(parts, links=table, road_types="highway", format="OpenStreetMap", length_unit="m", speed_unit="km/h")


def hint_at_defaults(table: Table) -> str:
    """The end of an error about a missing value, if the types of road could give one."""
    for column in _OTHER_NAMES:
        if _has_types(table, column) and not table.has("highway"):
            return f'; for the defaults of its type of road, set highway = "{table.header(column)}" under [columns]'
    return ""


def with_defaults(table: Table, parts: Parts, reverse: _Rows, used: _Rows) -> tuple[Table, Parts]:
    """Fill in the speeds and capacities that the links lack. The table has a row for each direction.

    An edge of OSMnx may list several types, of which the slowest counts.
    """
    if not parts.road_types:
        return table, parts
    kinds = [words_of(cell) or [""] for cell in table.peek(parts.road_types)]
    speed, lanes, per_lane = np.array([min(map(_defaults, own)) for own in kinds], float).T
    counts = {}
    if (lacking := used & _blank(table, "free_flow_time", "free_speed")).any():
        table.require("length")
        length_unit, speed_unit = units_of(table, parts)
        if length_unit is None or speed_unit is None:
            raise DataError(f"{table.name}: to give links the speeds of their types, set length_unit under [columns]")
        posted = osm_tags.speed_limits(table, reverse, lacking)
        kph = np.where(np.isnan(posted), speed, posted)
        parts = replace(parts, speed_unit=speed_unit[0])
        table = _filled(table, "free_speed", lacking, kph * 1000 / speed_unit[1])
        counts["speed"] = np.count_nonzero(lacking & np.isnan(posted))
    if (lacking := used & _blank(table, "capacity", "vdf_capacity", "slope")).any():
        if parts.format == "OpenStreetMap" and not table.has("lanes_ab"):
            tagged = osm_tags.lanes_each_way(table, reverse, lacking)
            table = table.with_column("lanes", np.where(np.isnan(tagged), lanes, tagged), ["lanes"])
            counts["lanes"] = np.count_nonzero(lacking & np.isnan(tagged))
        else:
            counts["lanes"] = np.count_nonzero(unlaned := lacking & _blank(table, "lanes"))
            table = _filled(table, "lanes", unlaned, lanes)
        counts["capacity"] = np.count_nonzero(lacking := lacking & _blank(table, "lane_capacity"))
        table = _filled(table, "lane_capacity", lacking, per_lane)
    if filled := [f"the {name} of {count:,}" for name, count in counts.items() if count]:
        table.mark_used(parts.road_types)
        named = {tag for own, is_used in zip(kinds, used, strict=True) if is_used for tag in own}
        unknown = sorted(tag for tag in named if tag.removesuffix("_link") not in DEFAULTS)
        others = f"; these types count as unclassified: {listing(map(repr, unknown))}" if unknown else ""
        warn(
            f"{table.name}: by '{table.header(parts.road_types)}', the manual's defaults for each type of road give "
            f"{', '.join(filled)} of the {len(table):,} links{others}"
        )
    return table, parts


def _has_types(table: Table, column: str) -> bool:
    """Whether half the rows or more have a type that OpenStreetMap knows."""
    cells = table.peek(column)
    known = {
        cell
        for cell in set(cells)
        if any(tag.removesuffix("_link") in DEFAULTS or tag in _NO_CARS for tag in words_of(cell))
    }
    return 2 * sum(cell in known for cell in cells) >= len(table)


def _blank(table: Table, *columns: str) -> _Rows:
    return np.all([np.array(table.peek(column)) == "" for column in columns], axis=0)


def _filled(table: Table, column: str, rows: _Rows, values: Floats) -> Table:
    cells = table.raw(column)
    cells[rows] = values[rows].tolist()
    return table.with_column(column, cells, [column])


def _defaults(tag: str) -> tuple[int, int, int]:
    speed, lanes, per_lane = DEFAULTS.get(tag.removesuffix("_link"), DEFAULTS["unclassified"])
    return (min(speed, _RAMP_KPH), 1, per_lane) if tag.endswith("_link") else (speed, lanes, per_lane)


def _uses(table: Table) -> Column:
    """The most specific tag of access counts."""
    uses = []
    for kinds, *access in zip(
        *map(table.peek, ("highway", "motorcar", "motor_vehicle", "vehicle", "access")), strict=True
    ):
        barred = "no" in words_of(next(filter(None, access), ""))
        uses.append(next((_NO_CARS[tag] for tag in words_of(kinds) if tag in _NO_CARS), "none" if barred else ""))
    return column_of(uses)
