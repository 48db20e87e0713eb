"""Free-flow times: as given, or in minutes from lengths and speeds, with a check that the units make sense."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import DataError, suggest
from bilevel_toll.network.graph import Floats
from bilevel_toll.readers import log
from bilevel_toll.readers.roads.parts import Parts
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

METRES = {
    name: metres
    for names, metres in {
        "m meter meters metre metres": 1.0,
        "km kilometer kilometers kilometre kilometres": 1000.0,
        "mi mile miles": 1609.344,
        "ft foot feet": 0.3048,
    }.items()
    for name in names.split()
}
METRES_PER_HOUR = dict.fromkeys(("kph", "kmh", "kmph", "km/h", "km/hr"), 1000.0)
METRES_PER_HOUR |= {"mph": 1609.344, "mi/h": 1609.344, "m/s": 3600.0, "mps": 3600.0}

_USUAL_MINUTES = (0.005, 30.0)  # for the median link
_USUAL_KPH = (2.0, 200.0)
_MINUTES = {"s": 1 / 60, "min": 1.0, "h": 60.0}
_LIKE_THE_MAP = (0.9, 1.25)  # the median length over that on the map, which cuts corners if it has only the nodes

Unit = tuple[str, float]  # its name, and its size in metres or in metres an hour


def with_measured_unit(parts: Parts, table: Table, on_the_map: Callable[[], Floats]) -> Parts:
    """Where times must be worked out from lengths of no stated unit, take the unit that fits the links' metres."""
    if not table.is_clear("length") or all(table.peek("free_flow_time")) or parts.format == "TNTP":
        return parts
    if units_of(table, parts)[0] is not None:
        return parts
    length, metres = table.numbers("length", np.nan, minimum=0), on_the_map()
    if (known := (length > 0) & (metres > 0)).any():
        ratio = np.median(length[known] / metres[known])
        for unit in ("m", "km", "ft", "mi"):
            if _LIKE_THE_MAP[0] <= ratio * METRES[unit] <= _LIKE_THE_MAP[1]:
                warn(
                    f"{table.name}: lengths are taken to be in {unit}, which fits the coordinates; "
                    "if that is wrong, set length_unit under [columns]"
                )
                return replace(parts, length_unit=unit)
    return parts


def units_of(table: Table, parts: Parts) -> tuple[Unit | None, Unit | None]:
    """Those of length and speed. Unless it is stated, speed is in km/h beside metres, and in mph beside feet."""
    length = _unit(table, "length", table.headers.dialect.length_unit, parts.length_unit, METRES)
    is_imperial = length is not None and length[1] in (METRES["ft"], METRES["mi"])
    usual = "" if length is None else "mph" if is_imperial else "km/h"
    return length, _unit(
        table, "free_speed", table.headers.dialect.speed_unit, parts.speed_unit or usual, METRES_PER_HOUR
    )


def free_flow_times(table: Table, parts: Parts, needed: NDArray[np.bool_], *, may_be_blank: bool) -> Floats:
    """NaN where a link has no time, nor a length and a speed to give it one."""
    if not table.has("length", "free_speed") and parts.format != "GMNS":
        table.require("free_flow_time")
    time = table.numbers("free_flow_time", np.nan if may_be_blank else None, minimum=0, infinite=True)
    if unit := table.headers.dialect.time_unit or _unit_of_osmnx(table, parts, time):
        time, log.current().time_unit = time * _MINUTES[unit], "minutes"
    if parts.format == "TNTP":
        return time
    metres, per_hour = units_of(table, parts)
    if (derived := np.isnan(time) & needed).any() and table.has("length", "free_speed"):
        length, speed = (table.numbers(column, np.nan, minimum=0) for column in ("length", "free_speed"))
        with np.errstate(all="ignore"):
            time[derived] = (60 * (metres[1] / per_hour[1] if metres and per_hour else 1.0) * length / speed)[derived]
        units = f"in {metres[0]} and {per_hour[0]}" if metres and per_hour else "taken to share a unit of distance"
        log.current().other_units = f"; lengths and speeds {units}"
        if not (metres and parts.speed_unit and parts.format == "GMNS"):
            warn(f"{table.name}: free-flow times, in minutes, are lengths over speeds, which are {units}")
        if (stopped := derived & (speed == 0)).any():
            warn(f"{table.name}: links whose speed is 0 are taken as shut ({table.where(stopped)})")
    elif parts.format != "GMNS":
        return time
    log.current().time_unit = "minutes"
    _check_units(table, parts, time, needed, metres[1] if metres else None)
    return time


def _unit_of_osmnx(table: Table, parts: Parts, time: Floats) -> str | None:
    """OSMnx writes `travel_time` in seconds, beside lengths in metres and `speed_kph`. Users may have converted it."""
    has_speed = table.is_clear("free_speed") and table.header("free_speed") == "speed_kph"
    if not table.has("free_flow_time", "length") or not (has_speed or parts.format == "OpenStreetMap"):
        return None
    length_unit = units_of(table, parts)[0]
    metres = table.numbers("length", np.nan, minimum=0) * (length_unit[1] if length_unit else 1.0)
    if not (timed := (time > 0) & np.isfinite(time) & (metres > 0)).any():
        return None
    kph = 3.6 * metres[timed] / time[timed]  # if the times are seconds
    posted = table.numbers("free_speed", 0, minimum=0)[timed] if has_speed else np.zeros(kph.size)
    fits_speeds = posted.any() and 0.5 < np.median(kph[posted > 0] / posted[posted > 0]) < 2
    # Nobody drives less than 60 metres in a minute.
    if not fits_speeds and not (parts.format == "OpenStreetMap" and 9 < np.median(kph) < 3.6 * 60):
        return None
    warn(
        f"{table.name}: '{table.header('free_flow_time')}' is taken to be in seconds, and converted to minutes; "
        'to keep it as it is, set time_unit = "min" under [columns]'
    )
    return "s"


def _unit(table: Table, column: str, chosen: str | None, stated: str, known: dict[str, float]) -> Unit | None:
    """A column's unit: the user's choice, or the one in its header, or else the format's."""
    if chosen is not None and chosen.lower() not in known:
        raise DataError(f"{table.name}: '{chosen}' is not a known unit for {column}; {suggest(chosen, known)}")
    words = re.findall(r"[a-z]+(?:/[hs]r?\b)?", table.header(column).lower()) if table.is_clear(column) else []
    name = (chosen or next((word for word in words[1:] if word in known), stated)).lower()
    return (name, known[name]) if name else None


def _check_units(table: Table, parts: Parts, time: Floats, needed: NDArray[np.bool_], metres: float | None) -> None:
    if not (timed := needed & np.isfinite(time) & (time > 0)).any():
        return
    minutes, length = np.median(time[timed]), table.numbers("length", np.nan, minimum=0)
    with np.errstate(all="ignore"):
        speeds = (0.06 * (metres or np.nan) * length / time)[timed & (length > 0)]
    if not _USUAL_MINUTES[0] <= minutes <= _USUAL_MINUTES[1]:
        oddity = f"takes {minutes:,.4g} minutes"
    elif metres and speeds.size and not _USUAL_KPH[0] <= np.median(speeds) <= _USUAL_KPH[1]:
        oddity = f"is driven at {np.median(speeds):,.4g} km/h"
    else:
        return
    is_gmns = parts.format == "GMNS"
    keys = "long_length and speed in config.csv" if is_gmns else "length_unit and speed_unit under [columns]"
    warn(f"{table.name}: the median link {oddity}; check the units, and if they are wrong set {keys}")
