"""Travel demand, from a table of pairs, a matrix, a TNTP trip table or an OMX file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bilevel_toll.errors import DataError, listing
from bilevel_toll.network.demand import Demand, FixedDemand, LinearDemand, LogitDemand
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import Network
from bilevel_toll.readers import log
from bilevel_toll.readers.cells.grid import column_of
from bilevel_toll.readers.formats import tntp
from bilevel_toll.readers.formats.sources import PROJECT, File, folder_at, matrices_of
from bilevel_toll.readers.links import spellings
from bilevel_toll.readers.matrices import pairs_of_matrix
from bilevel_toll.readers.network_formats import gmns
from bilevel_toll.readers.networks import zones_of_folder
from bilevel_toll.readers.roads.zones import ZonedNetwork
from bilevel_toll.readers.tables import Source, Table, read_table
from bilevel_toll.readers.text import warn

_FORMS = (("demand",), ("intercept", "slope"), ("total", "transit_cost"), ("car", "total", "base_cost"))
DEMAND_COLUMNS = ("origin", "destination", *dict.fromkeys(column for form in _FORMS for column in form))
_DIVISIONS = ("mode", "mode_type", "agent_type", "vehicle_type", "period", "time_period", "demand_period", "slot")

_Rows = NDArray[np.bool_]


def read_demand(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    dispersion: float | None = None,
    network: Network | None = None,
) -> Demand:
    """Read demand. Its columns say which kind it is.

    Pairs without trips are left out, and so, with a `DataWarning`, are trips within one zone.

    Args:
        source: A table of pairs or a matrix (CSV, Excel, TNTP, OMX or DataFrame), a GMNS folder or ZIP file, or an
            AequilibraE project that has one matrix.
        columns: The source's own name for any column, and settings such as `decimal` or `matrix`.
        dispersion: Needed for logit demand.
        network: With it, an unknown node is refused at its line, and zones become that network's nodes.

    Raises:
        DataError: A value cannot be read beyond doubt. The message names the file, the line and the cause.
    """
    return read_demand_with((), source, columns=columns, dispersion=dispersion, network=network)[0]


def read_demand_with(
    extras: Sequence[str],
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    dispersion: float | None = None,
    network: Network | None = None,
) -> tuple[Demand, list[Floats]]:
    """`read_demand`, and each pair's value in some optional columns: not negative, and NaN where there is none."""
    if isinstance(source, str | PathLike):
        source = _file_of_demand(Path(source))
    table, kind = _pairs(read_table(source, (*DEMAND_COLUMNS, "class", *extras), columns), network)
    size = table.numbers(kind, minimum=0)
    for name, factor in tntp.stated_factors(table.grid).items():
        if network is None or getattr(network, name) != factor:
            warn(
                f"{table.name}: a trip table's <{tntp.FACTOR_TAGS[name]}> is not read; "
                f"to obey it, set {name} = {factor:g} for the network"
            )
    zones = _zones_beside(source, columns) if network is None else getattr(network, "zones", {})
    (origins, starts), (destinations, ends) = (
        _places(table, side, network, zones) for side in ("origin", "destination")
    )
    classes, kinds = table.coded("class", None if table.has("class") else "")
    if table.has("class") and extras:
        raise DataError(f'{table.name}: this model has no classes; to ignore them, set class = "" under [columns]')
    place, _ = pd.factorize(column_of([*origins, *destinations]))
    start, end = place[starts], place[len(origins) + ends]
    key = (pd.factorize(column_of(classes))[0][kinds] * place.size + start) * place.size + end
    if (np.diff(np.sort(key)) == 0).any():
        rows = np.flatnonzero(key == key[pd.Index(key).duplicated().argmax()])
        pair = f"the pair from '{origins[starts[rows[0]]]}' to '{destinations[ends[rows[0]]]}'"
        table.take(rows).require_unique(key[rows], lambda _: pair)
    if (within := (start == end) & (size > 0)).any():
        amount = f"{size[within].sum():,.8g} trips" if kind == "demand" else "trips"
        warn(f"{table.name}: {amount} that start and end in the same zone use no link, and are left out")
    if not (keep := (size > 0) & ~within).any():
        raise DataError(f"{table.name}: has no trips from one zone to another")
    if mixed := [column for column in _DIVISIONS if table.has(column) and len(set(table.peek(column))) > 1]:
        warn(f"{table.name}: '{mixed[0]}' is not read, so all rows are drivers of one kind at one time")
    nodes = [
        _nodes(table, "origin", origins, starts, keep, network, zones),
        _nodes(table, "destination", destinations, ends, keep, network, zones),
    ]
    demand = _demand(table, kind, size, keep, nodes, dispersion)
    if table.has("class"):
        demand = replace(demand, classes=tuple(column_of(classes)[kinds[keep]]))
    log.current().add(demand)
    return demand, [table.numbers(column, math.nan, minimum=0)[keep] for column in extras]


def pair_ends(table: Table, network: Network) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The network's nodes for each row's `origin` and `destination`, for tables that hold more than `read_demand`'s."""
    every, zones = np.ones(len(table), dtype=bool), getattr(network, "zones", {})
    origins, destinations = (
        _nodes(table, side, *_places(table, side, network, zones), every, network, zones)
        for side in ("origin", "destination")
    )
    return origins, destinations


def _file_of_demand(path: Path) -> File:
    if (folder := folder_at(path)) is None:
        return File(path)
    if "demand.csv" in folder:
        return folder["demand.csv"]
    if PROJECT not in folder:
        raise DataError(f"{path}: a folder is read as GMNS, but this one has no demand.csv")
    if len(matrices := matrices_of(folder[PROJECT])) != 1:
        found = listing(file.name for file in matrices) or "none; export one as OMX"
        raise DataError(f"{path}: give one of the project's OMX files as the demand; under matrices/ it has {found}")
    return matrices[0]


def _pairs(table: Table, network: Network | None) -> tuple[Table, str]:
    """A table of pairs, and the first column of its kind of demand."""
    forms = [form for form in _FORMS if table.has("origin", "destination", *form)]
    if len(forms) > 1:
        raise DataError(
            f"{table.name}: has the columns of two kinds of demand ({listing(forms[0])}; {listing(forms[1])}); "
            'remove one, or set it to "" under [columns]'
        )
    if not len(table) and not table.headers.dialect.labels:
        raise DataError(f"{table.name}: has no trips: it has no rows of data")
    if forms:
        return table, forms[0][0]
    zones = network.zones if isinstance(network, ZonedNetwork) else network.graph.node_index if network else {}
    if (pairs := pairs_of_matrix(table, zones)) is None:
        kinds = "; ".join(listing(form) for form in _FORMS)
        raise table.lacks(f"to be a square matrix, or to have origin, destination and one of ({kinds})")
    return pairs, "demand"


def _demand(
    table: Table,
    kind: str,
    size: Floats,
    keep: _Rows,
    ends: list[tuple[str, ...]],
    dispersion: float | None,
) -> Demand:
    origins, destinations = ends
    if kind == "demand":
        return FixedDemand(origins, destinations, size[keep])
    if kind == "intercept":
        slope = table.numbers("slope", minimum=0)
        table.refuse(keep & (slope == 0), "the slope must be positive")
        return LinearDemand(origins, destinations, size[keep], slope[keep])
    if dispersion is None or not 0 < dispersion < math.inf:
        raise DataError(f"{table.name}: logit demand needs a positive dispersion; in a study, set params.dispersion")
    if kind == "total":
        return LogitDemand(origins, destinations, size[keep], table.numbers("transit_cost")[keep], dispersion)
    total = table.numbers("total", minimum=0)
    table.refuse(keep & (size >= total), "the car trips must be fewer than the total, or nobody could change mode")
    odds = np.log(size[keep]) - np.log(total[keep] - size[keep])
    transit_cost = table.numbers("base_cost")[keep] + odds / dispersion
    return LogitDemand(origins, destinations, total[keep], transit_cost, dispersion)


def _by_zone(table: Table, column: str, zones: Mapping[str, str]) -> bool:
    """Where there are zones, a name is a zone's unless the header says node."""
    return bool(zones) and "node" not in table.header(column).lower()


def _places(
    table: Table, column: str, network: Network | None, zones: Mapping[str, str]
) -> tuple[list[str], NDArray[np.int32]]:
    """`Table.coded`, with a name in the network's spelling if only its letter case differs."""
    names, codes = table.coded(column)
    known = zones if _by_zone(table, column, zones) else network.graph.node_index if network else {}
    if unknown := [name for name in names if name not in known]:
        spelt = spellings(known)
        if same := {name: found[0] for name in unknown if len(found := spelt.get(name.casefold(), [])) == 1}:
            warn(f"{table.name}: {listing((f'{name!r} is taken as {own!r}' for name, own in same.items()), most=3)}")
            names = [same.get(name, name) for name in names]
    return names, codes


def _nodes(
    table: Table,
    column: str,
    names: list[str],
    codes: NDArray[np.int32],
    keep: _Rows,
    network: Network | None,
    zones: Mapping[str, str],
) -> tuple[str, ...]:
    """The node of each kept row."""
    nodes = [zones.get(name, "") for name in names] if _by_zone(table, column, zones) else names
    lost = np.array(
        [not node or (network is not None and node not in network.graph.node_index) for node in nodes], bool
    )
    if (faulty := lost[codes] & keep).any():
        name, node = names[code := codes[faulty.argmax()]], nodes[code]
        table.refuse(
            faulty, f"no link starts or ends at the node '{node}'" if node else f"node.csv has no zone '{name}'"
        )
    return tuple(column_of(nodes)[codes[keep]].tolist())


def _zones_beside(source: Source, columns: Mapping[str, str] | None) -> dict[str, str]:
    """The zones of the GMNS folder in which a demand file lies."""
    if isinstance(source, File) and gmns.is_whole(folder := source.beside()):
        return zones_of_folder(folder, columns)
    return {}
