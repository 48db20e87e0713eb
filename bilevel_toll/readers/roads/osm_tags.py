"""OpenStreetMap's lanes and speed limits, for a table with a row for each direction.

A tag that ends in `:forward` or `:backward` goes by the direction in which the way was drawn. An edge of OSMnx that
joins several ways lists their values, of which the mean counts.
"""

import re
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import listing
from bilevel_toll.network.graph import Floats
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

_Rows = NDArray[np.bool_]

_MILE = 1.609344
_KPH = {"": 1.0, "km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": _MILE, "knots": 1.852}
_COUNTRIES_IN_MPH = ("gb", "uk", "us")
_LIMIT = re.compile(r"(?:([a-z]{2})[a-z-]*:)?(?:zone:?)?(\d+(?:\.\d+)?) *(km/h|kmh|kph|mph|knots)?")
# Limits that are named, as in `FR:urban`, in km/h. The law differs by country, so the user is told what was taken.
_NAMED_LIMITS = {"walk": 7, "living_street": 10, "bicycle_road": 30, "urban": 50, "rural": 90, "motorway": 120}
_NAMED_LIMITS |= {"nsl_restricted": 48, "nsl_single": 97, "nsl_dual": 113}
_NAMED_LIMITS |= {"de:rural": 100, "at:rural": 100, "ru:urban": 60, "by:urban": 60, "be-bru:urban": 30}
_NAMED_LIMITS |= dict.fromkeys(("ch:rural", "dk:rural", "fi:rural", "fr:rural", "nl:rural", "no:rural"), 80)


def speed_limits(table: Table, reverse: _Rows, needed: _Rows) -> Floats:
    """In km/h, and NaN where the tags give none. `reverse` marks the rows that run against the file's own."""
    own, _ = _by_direction(table, "maxspeed", reverse, needed)
    cells = np.where(own == "", table.peek("maxspeed"), own)
    table.mark_used("maxspeed")
    speeds, named, unknown = {}, dict[str, int](), set()
    for cell in set(cells[needed].tolist()):
        limits = []
        for value in _values(cell):
            if (found := _LIMIT.fullmatch(value)) and float(found[2]):
                country, number, unit = found.groups("")
                limits.append(float(number) * _KPH[unit or "mph" * (country in _COUNTRIES_IN_MPH)])
            elif limit := _NAMED_LIMITS.get(value) or _NAMED_LIMITS.get(value.rpartition(":")[2]):
                limits.append(named.setdefault(value, limit))
            else:
                unknown.add(value)
        speeds[cell] = fmean(limits) if limits else np.nan
    if named:
        taken = listing((f"'{value}' as {limit}" for value, limit in sorted(named.items())), most=20)
        warn(f"{table.name}: speed limits in words are taken in km/h: {taken}; for others, add a column free_speed")
    if unknown:
        warn(
            f"{table.name}: the speed limits {listing(map(repr, sorted(unknown)), most=20)} are not read, so the type "
            "of road gives the speed; for another, add a column free_speed"
        )
    return np.array([speeds.get(cell, np.nan) for cell in cells.tolist()])


def lanes_each_way(table: Table, reverse: _Rows, needed: _Rows) -> Floats:
    """At least 1, and NaN where the tags give none. The tag `lanes` counts both directions and any turning lane."""
    oneway, highway, junction = (np.array(table.peek(tag)) for tag in ("oneway", "highway", "junction"))
    implied = (highway == "motorway") | (junction == "roundabout")
    two_way = np.isin(oneway, ("false", "no", "0", "b")) | (oneway == "") & ~implied
    own, opposite = map(_counts, _by_direction(table, "lanes", reverse, needed))
    total = _counts(np.array(table.peek("lanes"))) - np.nan_to_num(_counts(np.array(table.peek("lanes_both_ways"))))
    rest = np.where(np.isnan(opposite), total / (1 + two_way), total - opposite)
    return np.maximum(np.where(np.isnan(own), rest, own), 1)


def _by_direction(table: Table, tag: str, reverse: _Rows, needed: _Rows) -> tuple[NDArray[np.str_], NDArray[np.str_]]:
    """A tag's cells for each row's own direction, and for the opposite one. They are blank where that is not known.

    OSMnx marks the edges that run against their way as `reversed`.
    """
    forward, backward = (np.array(table.peek(f"{tag}_{side}")) for side in ("forward", "backward"))
    if not (tagged := needed & ((forward != "") | (backward != ""))).any():
        return forward, backward
    for column in (f"{tag}_forward", f"{tag}_backward", "reversed"):
        table.mark_used(column)
    marks = np.array(table.peek("reversed"))
    against = reverse ^ np.isin(marks, ("true", "1"))
    if table.has("reversed"):
        unclear = ~np.isin(marks, ("true", "1", "false", "0", ""))
    else:  # of two rows that the file has for one street, either may be the one along the way
        ends = list(zip(table.text("from"), table.text("to"), strict=True))
        listed = {pair for pair, is_added in zip(ends, reverse, strict=True) if not is_added}
        unclear = np.array([pair in listed and pair[::-1] in listed for pair in ends])
    if (tagged & unclear).any():
        warn(
            f"{table.name}: {tag}:forward and {tag}:backward are not read where 'reversed' does not say which way "
            f"a link runs ({table.where(tagged & unclear)})"
        )
    own, opposite = np.where(against, backward, forward), np.where(against, forward, backward)
    return np.where(unclear, "", own), np.where(unclear, "", opposite)


def _values(cell: str) -> list[str]:
    """Those of a list such as `['30 mph', '50']`, or `30;50`."""
    return [value for part in re.split(r"[,;|]", cell) if (value := part.strip("[]'\" "))]


def _counts(cells: NDArray[np.str_]) -> Floats:
    means = {}
    for cell in set(cells.tolist()):
        numbers = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", cell)]
        means[cell] = fmean(filter(None, numbers)) if any(numbers) else np.nan  # "3,0" has a decimal comma
    return np.array([means[cell] for cell in cells.tolist()])
