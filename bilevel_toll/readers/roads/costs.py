"""Each link's cost function, as the arrays of a `Network`."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import listing
from bilevel_toll.network.graph import Floats
from bilevel_toll.readers.cells.vocabulary import UNREAD
from bilevel_toll.readers.links import tollable_of
from bilevel_toll.readers.roads.parts import Parts
from bilevel_toll.readers.roads.road_types import hint_at_defaults
from bilevel_toll.readers.roads.times import free_flow_times
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

Fields = dict[str, NDArray[Any]]
_Rows = NDArray[np.bool_]

_USUAL_B, _USUAL_POWER, _USUAL_PERIOD = 0.15, 4.0, 60.0
_FUNCTIONS = {"": "", "0": "bpr", "bpr": "bpr", "1": "conical", "conic": "conical", "conical": "conical"}
_FUNCTIONS |= {"akcelik": "akcelik", "akçelik": "akcelik", "polynomial": "polynomial"}
# A table with any of these comes from a planning package, where blanks and zeros are ordinary.
_PLANNING = ("lanes", "free_speed", "vdf_capacity", "lane_capacity", "allowed_uses", "modes", "direction")
_NOT_NEGATIVE = ("length", "free_speed", "lanes", "capacity", "vdf_capacity", "lane_capacity", "preload")
_NOT_NEGATIVE_SHAPES = ("b", "power", "slope", "conic_a", "conic_b", "akcelik_j")
_LIMITS: dict[str, dict[str, Any]] = {
    **{column: {"minimum": 0} for column in (*_NOT_NEGATIVE, *_NOT_NEGATIVE_SHAPES, "collection_cost")},
    "free_flow_time": {"minimum": 0, "infinite": True},
    "peak_load_factor": {"above": 0},
    "akcelik_period": {"above": 0},
    "toll": {},
}


def without_faults(table: Table, excused: _Rows, parts: Parts) -> Table:
    """The table with blanks for the values that cannot be read in the `excused` rows, which no car may use."""
    rows, blanked = np.flatnonzero(excused), np.zeros(len(table), bool)
    for column in filter(table.is_clear, (*_LIMITS, "cost_function") if rows.size else ()):
        if parts.format == "OpenStreetMap" and column in ("lanes", "toll"):
            continue  # these are tags, which need not be numbers
        if column == "cost_function":
            faulty = rows[[name not in _FUNCTIONS for name in table.take(rows).peek(column)]]
        else:
            faulty = rows[table.take(rows).unreadable(column, **_LIMITS[column])]
        if faulty.size:
            cells = table.raw(column)
            cells[faulty], blanked[faulty] = "", True
            table = table.with_column(column, cells, [column])
    if blanked.any():
        warn(f"{table.name}: on links that cars may not use, faulty values are taken as blank ({table.where(blanked)})")
    return table


def link_fields(table: Table, parts: Parts, for_cars: _Rows, for_any: _Rows) -> Fields:
    """A link that cannot carry traffic gets an infinite time. Only the links for cars must have every value."""
    strict = not parts.format and not any(map(table.has, _PLANNING)) and bool(for_cars.all())
    hint = "" if parts.road_types else hint_at_defaults(table)
    time = free_flow_times(table, parts, for_any, may_be_blank=not strict)
    if parts.format != "TNTP":
        table.refuse(np.isnan(time) & for_cars, f"the link needs a free-flow time, or a length and a speed{hint}")
    function, b, power, slope = _functions(table, for_any, strict=strict or parts.format == "TNTP")
    capacity = np.where(function == "polynomial", 1.0, _capacities(table, parts))
    alpha, beta = _shapes(table, function, b, power, for_any)
    congests = np.where(function == "bpr", (b > 0) & (power > 0), function != "polynomial")
    if strict and not table.has("slope"):
        table.numbers("capacity", minimum=0)
    table.refuse(np.isnan(capacity) & congests & for_cars, f"the link needs a capacity{hint}")
    if strict:
        table.refuse((capacity == 0) & congests, "the capacity must be positive; to shut a link, give it the time inf")
    if (unusable := for_any & (np.isnan(time) | (congests & ~(capacity > 0)))).any():
        warn(f"{table.name}: links with no capacity or no free-flow time are taken as shut ({table.where(unusable)})")
    time[unusable | ~for_any] = np.inf
    with np.errstate(over="ignore"):
        delay = np.where(np.isinf(time) | (function != "bpr"), 0.0, time) * b + slope
    table.refuse(np.isinf(delay), "the free-flow time times b is too large")
    _warn_of_unread(table)
    return {
        "free_flow_time": time,
        "delay": delay,
        "capacity": np.where(capacity > 0, capacity, 1.0),
        "power": power,
        "cost_function": function,
        "alpha": alpha,
        "beta": beta,
        "preload": table.numbers("preload", 0, minimum=0),
        "length": table.numbers("length", None if table.has("length") and strict else 0, minimum=0),
        "posted_toll": table.numbers("toll", 0),
        "tollable": tollable_of(table),
        "collection_cost": table.numbers("collection_cost", np.nan, minimum=0),
    }


def _functions(table: Table, used: _Rows, *, strict: bool) -> tuple[NDArray[np.str_], Floats, Floats, Floats]:
    """(function, b, power, slope). A link whose function is not named has the one whose values it fills in.

    On a conical or Akçelik link, b and the power stay NaN where they are blank.
    """
    names = [name.lower() for name in table.text("cost_function", "")]
    if odd := [name for name in names if name not in _FUNCTIONS]:
        raise table.error(
            names.index(odd[0]),
            f"the cost function '{odd[0]}' is not bpr (0), conical (1), akcelik or polynomial; "
            'to use BPR throughout, set cost_function = "" under [columns]',
        )
    others = any(map(table.has, ("cost_function", "conic_a", "akcelik_j")))
    if strict and not (table.has("capacity", "b", "power") or table.has("slope", "power") or others):
        raise table.lacks("the columns 'capacity', 'b' and 'power', or else 'slope' and 'power'")
    b, power, slope = (table.numbers(column, np.nan, minimum=0) for column in ("b", "power", "slope"))
    conic, akcelik = (~np.isnan(table.numbers(column, np.nan, minimum=0)) for column in ("conic_a", "akcelik_j"))
    by_values = np.select(
        [~np.isnan(slope), ~np.isnan(b), conic, akcelik], ["polynomial", "bpr", "conical", "akcelik"], "bpr"
    )
    named = np.array([_FUNCTIONS[name] for name in names], dtype=by_values.dtype)
    function = np.where(named == "", by_values, named)
    is_bpr, is_polynomial = function == "bpr", function == "polynomial"
    if (passed_over := (named == "") & is_bpr & (conic | akcelik)).any():
        warn(f"{table.name}: links with a b are taken as BPR ({table.where(passed_over)}); add a column cost_function")
    unclear = is_polynomial & ~np.isnan(b) | is_bpr & np.isnan(b) & (strict and table.has("b", "slope"))
    table.refuse(unclear, 'give either b and a capacity, or a slope; to ignore a column, set it to "" under [columns]')
    required = {"slope": is_polynomial | is_bpr & (table.has("slope") and not table.has("b")), "b": is_bpr & strict}
    for column, rows in (required | {"power": is_polynomial | is_bpr & strict}).items():
        if (rows & used).any():
            table.take(np.flatnonzero(rows & used)).numbers(column)
    if (assumed := is_bpr & used & np.isnan(b + power)).any():
        warn(f"{table.name}: where they are not given, as on {assumed.sum():,} links, BPR's b is 0.15 and its power 4")
    b = np.where(is_polynomial, 0.0, np.where(is_bpr & np.isnan(b), _USUAL_B, b))
    power = np.where((is_bpr | is_polynomial) & np.isnan(power), _USUAL_POWER, power)
    return function, b, power, np.where(is_polynomial & ~np.isnan(slope), slope, 0.0)


def _shapes(table: Table, function: NDArray[np.str_], b: Floats, power: Floats, used: _Rows) -> tuple[Floats, Floats]:
    """(alpha, beta). Without columns of its own, a function takes them from `b` and `power`, which become 0 and 1."""
    conical, akcelik = function == "conical", function == "akcelik"
    alpha, beta = np.where(function == "polynomial", np.nan, b), np.where(conical | akcelik, power, np.nan)
    conic_a, conic_b, j = (table.numbers(name, np.nan, minimum=0) for name in ("conic_a", "conic_b", "akcelik_j"))
    own = conical & ~np.isnan(conic_a)
    alpha[own], beta[own] = conic_a[own], conic_b[own]
    own, period = akcelik & ~np.isnan(j), table.numbers("akcelik_period", np.nan, above=0)
    if (own & np.isnan(period)).any():
        warn(f"{table.name}: without an akcelik_period, times are taken to be minutes and capacities to be hourly")
    alpha[own], beta[own] = np.nan_to_num(period[own], nan=_USUAL_PERIOD) / 4, 8 * j[own]
    table.refuse(
        used & conical & ~((alpha > 1) & (beta != 0)), "a conical link needs conic_a above 1, and no conic_b of 0"
    )
    table.refuse(used & akcelik & ~((alpha >= 0) & (beta > 0)), "an Akçelik link needs a positive akcelik_j")
    b[conical | akcelik], power[conical | akcelik] = 0.0, 1.0
    return alpha, beta


def _capacities(table: Table, parts: Parts) -> Floats:
    """Of the whole link. Only GMNS defines `capacity` as that of one lane."""
    whole, given = (table.numbers(column, np.nan, minimum=0) for column in ("vdf_capacity", "capacity"))
    per_lane = table.numbers("lane_capacity", np.nan, minimum=0)
    if parts.format == "GMNS":
        per_lane = np.where(np.isnan(per_lane), given, per_lane)
    else:
        if (
            parts.format in ("", "OpenStreetMap")
            and (np.isnan(whole) & ~np.isnan(given) & ~np.isin(table.peek("lanes"), ("", "1"))).any()
        ):
            warn(
                f"{table.name}: the capacity is taken as that of all lanes together; "
                f'if it is for one lane, set lane_capacity = "{table.header("capacity")}" under [columns]'
            )
        whole = np.where(np.isnan(whole), given, whole)
    with np.errstate(over="ignore"):
        if (by_lane := np.isnan(whole) & ~np.isnan(per_lane)).any():
            whole[by_lane] = per_lane[by_lane] * table.take(np.flatnonzero(by_lane)).numbers("lanes", 1, minimum=0)
        if ((factor := table.numbers("peak_load_factor", 1, above=0)) != 1).any():
            warn(
                f"{table.name}: each capacity is multiplied by '{table.header('peak_load_factor')}', "
                "which takes the demand to be that of one hour"
            )
        return whole * factor


def _warn_of_unread(table: Table) -> None:
    unread = [
        repr(table.grid.header[table.positions(column)[0]])
        for column in table.columns
        for pattern, harmless in UNREAD.items()
        if not table.headers.knows(column) and re.fullmatch(pattern, column)
        if not {re.sub(r"\.0*$", "", cell) for cell in table.peek(column)} <= {"", *harmless}
    ]
    if unread:
        warn(f"{table.name}: these columns are not read, though they may bear on the answer: {listing(unread)}")
