"""Open Matrix (OMX) files: HDF5, with the matrices under `data` and the zones' labels under `lookup`."""

import io
from typing import Any

import numpy as np

from bilevel_toll.errors import DataError, listing, suggest
from bilevel_toll.readers.cells.grid import Column, Grid, as_cell, as_text, column_of, require_cells
from bilevel_toll.readers.cells.headers import Headers
from bilevel_toll.readers.formats.sources import File
from bilevel_toll.readers.text import warn

MAGIC = b"\x89HDF\r\n\x1a\n"
_AXES = ("rows", "columns")


def omx_grid(file: File, headers: Headers) -> Grid:
    """A row for each cell that is not 0. Where several matrices are chosen, each is a class."""
    import h5py

    if not headers.knows("demand"):
        raise DataError(f"{file}: is an OMX file of matrices, which can serve only as demand")
    try:
        with h5py.File(io.BytesIO(file.read()) if file.member or file.name.endswith(".gz") else file.path, "r") as omx:
            matrices, lookups = (
                {key: item for key, item in omx.get(group, {}).items() if isinstance(item, h5py.Dataset)}
                for group in ("data", "lookup")
            )
            chosen = _chosen({key: item for key, item in matrices.items() if item.ndim == 2}, headers, str(file))
            require_cells(sum(matrix.size for matrix in chosen.values()), str(file))
            if len(shapes := {matrix.shape for matrix in chosen.values()}) > 1:
                raise DataError(f"{file}: the matrices differ in shape: {listing(shapes)}")
            shape = shapes.pop()
            origins, destinations = _labels(lookups, shape, headers.dialect.mapping, str(file))
            cells = [_filled(matrix, f"{file}, matrix '{key}'") for key, matrix in chosen.items()]
    except DataError:
        raise
    except (OSError, TypeError, ValueError, LookupError, AttributeError, RuntimeError) as error:
        raise DataError(f"{file}: is not an OMX file that can be read: {error}") from None
    rows, columns, trips = (np.concatenate(part) for part in zip(*cells, strict=True))
    table = {"origin": origins[rows], "destination": destinations[columns], "demand": trips}
    if len(chosen) > 1:
        table["class"] = np.repeat(column_of(list(chosen)), [len(part[0]) for part in cells])
    return Grid(f"{file}, matrix {listing(map(repr, chosen))}", list(table), list(table.values()), rows + 1, "row")


def _chosen(matrices: dict[str, Any], headers: Headers, name: str) -> dict[str, Any]:
    if not matrices:
        raise DataError(f"{name}: is an HDF5 file, but not OMX: it has no matrix under /data")
    if (wanted := headers.dialect.matrix) is None:
        if len(matrices) > 1:
            raise DataError(
                f"{name}: has the matrices {listing(map(repr, matrices), most=40)}; choose one with "
                f'matrix = "{next(iter(matrices))}" under [columns], or list several with commas, one for each class'
            )
        return matrices
    keys = [wanted] if wanted in matrices else [key.strip() for key in wanted.split(",")]
    for key in keys:
        if key not in matrices:
            raise DataError(f"{name}: no matrix is called '{key}'; {suggest(key, matrices)}")
    return {key: matrices[key] for key in keys}


def _labels(lookups: dict[str, Any], shape: tuple[int, int], wanted: str | None, name: str) -> list[Column]:
    """The zones of the rows, and of the columns. A lookup labels the axis that its `DIM` names, or else either."""
    keys = [] if wanted is None else [wanted] if wanted in lookups else [key.strip() for key in wanted.split(",")]
    for key in keys:
        if key not in lookups:
            raise DataError(f"{name}: no mapping is called '{key}'; {suggest(key, lookups)}")
    if not lookups:
        warn(f"{name}: has no mapping of its zones, so they are taken to be numbered from 1 to {max(shape)}")
        return [column_of([str(zone) for zone in range(1, size + 1)]) for size in shape]
    labels = []
    for axis, size in enumerate(shape):
        sized = {key: lookup for key, lookup in lookups.items() if lookup.shape == (size,)}
        fitting = {key: lookup for key, lookup in sized.items() if _axis_of(lookup) in (None, axis)}
        if sized and not fitting and shape[0] == shape[1]:
            warn(f"{name}: has no mapping for its {_AXES[axis]}, so they are taken to be the zones of the other axis")
            fitting = sized
        named = [keys[axis]] if len(keys) == len(_AXES) else keys
        chosen = {key: fitting[key] for key in named if key in fitting}
        if not chosen and (len(keys) > 1 or any(lookups[key].shape[0] not in shape for key in keys)):
            raise DataError(f"{name}: the mapping {listing(map(repr, named))} is not one for the {size} {_AXES[axis]}")
        labels.append(_only_labels(chosen or fitting, size, _AXES[axis], name))
    return labels


def _axis_of(lookup: Any) -> int | None:
    stated = [value for key, value in lookup.attrs.items() if key.upper() == "DIM"]
    return int(np.ravel(stated[0])[0]) if stated else None


def _only_labels(lookups: dict[str, Any], size: int, axis: str, name: str) -> Column:
    texts = {
        key: tuple(as_text(as_cell(zone.decode() if isinstance(zone, bytes) else zone)) for zone in lookup[()].tolist())
        for key, lookup in lookups.items()
    }
    distinct = {key: zones for key, zones in texts.items() if len(set(zones)) == size}
    if not distinct:
        among = f" among {listing(map(repr, lookups))}" if lookups else ""
        raise DataError(f"{name}: no mapping{among} has {size} different labels for the {axis}")
    if len(set(distinct.values())) > 1:
        raise DataError(
            f"{name}: the mappings {listing(map(repr, distinct))} could each label the zones of the {axis}; "
            f'choose one with mapping = "{next(iter(distinct))}" under [columns], or give those of the rows and the '
            "columns with a comma between them"
        )
    return column_of(next(iter(distinct.values())))


def _filled(matrix: Any, name: str) -> tuple[Column, Column, Column]:
    """(rows, columns, values) of the cells that hold trips."""
    values = matrix[()]
    missing = np.isnan(values) | np.isin(values, np.array(matrix.attrs.get("NA", []), dtype=float))
    if (missing := missing & (values != 0)).any():
        warn(f"{name}: {missing.sum():,} cells have no value, and are taken to have no trips")
    rows, columns = np.nonzero((values != 0) & ~missing)
    return rows, columns, values[rows, columns].astype(float)
