"""Who may drive on each link, by `allowed_uses` and its groups, by the letters of `modes`, or by its type."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import listing
from bilevel_toll.network.roads import CARS
from bilevel_toll.readers.tables import Table
from bilevel_toll.readers.text import warn

Uses = dict[str, NDArray[np.bool_]]

_EVERYONE = {"all", "any", "*"}
_ANY_CAR = {"auto", "autos", "car", "cars", "passenger", "drive", "motor", "motorcar", "motor_vehicle", "vehicle"}
_CARS = _ANY_CAR | {"sov"}
_SHARED_CARS = {"hov", "hov2", "hov3", "hov2+", "hov3+", "hov_2", "hov_3+", "taxi"}
_OTHER_VEHICLES = {"truck", "trucks", "trk", "hgv", "freight", "bus", "transit", "pt", "emergency", "motorcycle"}
_OFF_THE_ROAD = {"walk", "foot", "ped", "pedestrian", "bike", "bicycle", "cycle", "none"}
_OFF_THE_ROAD |= {"rail", "railway", "train", "tram", "subway", "metro", "ferry", "aeroway"}
_OFF_THE_ROAD |= {"light_rail", "monorail", "funicular", "narrow_gauge"}
# Types of link that are no road. A ferry may carry cars.
_NO_ROAD = _OFF_THE_ROAD - {"none", "ferry"} | {
    "heavy_rail",
    "commuter_rail",
    "railroad",
    "tramway",
    "runway",
    "taxiway",
}
_NO_ROAD |= {"footway", "footpath", "sidewalk", "crosswalk", "walkway", "steps", "cycleway", "bikeway", "bridleway"}
_KNOWN = _EVERYONE | _CARS | _SHARED_CARS | _OTHER_VEHICLES | _OFF_THE_ROAD
_USUAL_LETTERS = {"c": "car", "t": "transit", "w": "walk", "b": "bicycle"}


@dataclass(frozen=True)
class Access:
    """The links that each use may drive, those that cars may, and those that any road traffic may."""

    uses: Uses
    for_cars: NDArray[np.bool_]
    for_any: NDArray[np.bool_]


def access_of(links: Table, groups: Mapping[str, list[str]], mode_names: Mapping[str, str]) -> Access:
    """A link that names no uses admits everyone, unless its type is that of a railway, a footpath or the like."""
    uses = uses_of(links, groups, mode_names) or {CARS: np.ones(len(links), bool)}
    column = "allowed_uses" if links.has("allowed_uses") else "modes"
    if barred := np.count_nonzero(~uses[CARS]):
        warn(f"{links.name}: by '{links.header(column)}', cars keep off {barred:,} of the {len(links):,} links")
    unstated = np.array(links.peek(column)) == ""
    for kind in filter(links.is_clear, ("facility_type", "link_type")):
        is_no_road = np.array([re.sub(r"[ -]", "_", name) in _NO_ROAD for name in links.peek(kind)])
        if (shut := unstated & is_no_road & uses[CARS]).any():
            links.mark_used(kind)
            warn(
                f"{links.name}: by '{links.header(kind)}', {shut.sum():,} of the links are no roads, and are shut "
                f"({links.where(shut)}); to open one, list its allowed_uses"
            )
            uses = {use: rows & ~shut for use, rows in uses.items()}
    return Access(uses, uses[CARS], np.any(list(uses.values()), axis=0))


def words_of(cell: str) -> list[str]:
    return re.findall(r"[^\s,;|'\"\[\]]+", cell.lower())


def uses_of(table: Table, groups: Mapping[str, list[str]], mode_names: Mapping[str, str]) -> Uses:
    """The rows that each use may drive, with that of cars under `CARS`. A blank cell admits everyone.

    Uses that are not road traffic are left out, so a footpath is open to none.
    """
    if not table.has(column := "allowed_uses") and not table.has(column := "modes"):
        return {}
    cells, codes = table.coded(column, "")
    named = [set(words_of(cell)) for cell in cells]
    if column == "modes" and (mode_names or _KNOWN.isdisjoint(set().union(*named))):
        return _by_letter(cells, codes, {**_USUAL_LETTERS, **mode_names})
    named = [_closure(words, groups) for words in named]
    words = set().union(*named)
    unknown = words - _KNOWN - groups.keys()
    cars = _CARS - (groups.keys() - {"auto", "car"})  # a group is what its members are
    lenient = cars.isdisjoint(words)
    if unknown:
        warn(
            f"{table.name}: in '{table.header(column)}', {listing(map(repr, sorted(unknown)))} "
            f"{'is' if len(unknown) == 1 else 'are'} taken {'to' if lenient else 'not to'} mean cars"
        )

    def rows(admitting: set[str]) -> NDArray[np.bool_]:
        return np.array([not own or not own.isdisjoint(admitting | _EVERYONE) for own in named], bool)[codes]

    car_rows = rows(cars | unknown if lenient else cars)
    uses = {use: rows({use, *(_ANY_CAR if use in _SHARED_CARS else ())}) for use in sorted(words - _EVERYONE)}
    road_uses = (use for use in uses if not _closure([use], groups) - groups.keys() <= _OFF_THE_ROAD)
    return {use: car_rows if use in cars else uses[use] for use in road_uses} | {CARS: car_rows}


def _by_letter(cells: list[str], codes: NDArray[np.int32], names: Mapping[str, str]) -> Uses:
    """Letter case counts. Each mode goes by its letter and by its name."""
    uses = {}
    for letter in sorted(set("".join(cells)).difference(",;| ")):
        if (name := names.get(letter, letter)) not in _OFF_THE_ROAD:
            uses[letter] = uses[name] = np.array([not cell or letter in cell for cell in cells])[codes]
    car = next((letter for letter, name in names.items() if name in _CARS and letter in uses), "c")
    return uses | {CARS: np.array([not cell or car in cell for cell in cells], bool)[codes]}


def _closure(words: Iterable[str], groups: Mapping[str, list[str]]) -> set[str]:
    """The words, and the members of those that are groups, however deeply they nest."""
    found, waiting = set(), list(words)
    while waiting:
        if (word := waiting.pop()) not in found:
            found.add(word)
            waiting += groups.get(word, ())
    return found
