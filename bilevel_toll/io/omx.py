"""Writing skims as an Open Matrix (OMX) file, which planning packages read."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from bilevel_toll.errors import DataError
from bilevel_toll.files import write_atomically

_KEYS = ("origin", "destination", "class")
_ZONE_IDS = {"origin": "origin_zone", "destination": "destination_zone"}


def write_omx(table: pd.DataFrame, path: str | Path) -> None:
    """Write a table of pairs, such as a result's `skims`, as square matrices.

    Args:
        table: It has `origin`, `destination` and perhaps `class`. Each numeric column gives a matrix, named as `time`
            or, with classes, as `truck_time`. A pair without a row is NaN. The mapping `zone` has the labels, which
            are those of `origin_zone` and `destination_zone` if every row has them.
        path: The OMX file.
    """
    write_atomically(Path(path), omx_bytes(table))


def omx_bytes(table: pd.DataFrame) -> bytes:
    """The same table gives the same bytes."""
    import h5py

    if all(column in table and table[column].notna().all() for column in _ZONE_IDS.values()):
        table = table.assign(**{end: table[column] for end, column in _ZONE_IDS.items()})
    table = table.drop(columns=list(_ZONE_IDS.values()), errors="ignore")
    keys, values = [key for key in _KEYS if key in table], table.drop(columns=list(_KEYS), errors="ignore")
    values = values.select_dtypes("number")
    if keys[:2] != ["origin", "destination"] or values.empty or table.duplicated(keys).any():
        raise DataError("an OMX file needs a table with origin, destination and some numbers, and each pair once")
    ends = table[keys[:2]].astype(str)
    zones = list(dict.fromkeys([*ends["origin"].unique(), *ends["destination"].unique()]))
    if numbered := all(zone.isdecimal() and len(zone) < 19 and str(int(zone)) == zone for zone in zones):
        zones.sort(key=int)
    rows, columns = (pd.Index(zones).get_indexer(ends[key]) for key in keys[:2])
    kinds = table["class"].fillna("").astype(str).to_numpy() if "class" in table else np.full(len(table), "")
    with h5py.File(content := io.BytesIO(), "w") as omx:
        omx.attrs["OMX_VERSION"], omx.attrs["SHAPE"] = np.bytes_("0.2"), np.array([len(zones)] * 2, np.int32)
        labels = np.array([int(zone) if numbered else zone.encode() for zone in zones])
        omx.create_group("lookup").create_dataset("zone", data=labels, track_times=False)
        data = omx.create_group("data")
        for kind in dict.fromkeys(kinds):
            for column in values:
                matrix, own = np.full((len(zones),) * 2, np.nan), kinds == kind
                matrix[rows[own], columns[own]] = values[column].to_numpy(float)[own]
                name = (f"{kind}_{column}" if kind else str(column)).replace("/", "_")
                data.create_dataset(name, data=matrix, compression="gzip", compression_opts=1, track_times=False)
    return content.getvalue()
