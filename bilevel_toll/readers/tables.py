"""The one reader of tables. Every value that it cannot read beyond doubt is an error that names its line."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bilevel_toll.errors import DataError
from bilevel_toll.network.graph import Floats, Indices
from bilevel_toll.readers import log
from bilevel_toll.readers.cells import clock
from bilevel_toll.readers.cells.columns import NamedColumns, quoted
from bilevel_toll.readers.cells.grid import UNCALCULATED, Cell, Grid, as_text, column_of, frame_grid
from bilevel_toll.readers.cells.headers import Headers
from bilevel_toll.readers.cells.numerals import Numerals
from bilevel_toll.readers.formats.detection import grid_of
from bilevel_toll.readers.formats.sources import File
from bilevel_toll.readers.text import require_western, warn

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | File
_Value = TypeVar("_Value")

_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y", "x", "wahr", "vrai", "verdadero", "ja"), True)
_FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n", "falsch", "faux", "falso", "nein"), False)
_SHOWN_AS_TEXT = re.compile(r"'([=+\-@].*)|=\"(.*)\"")
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]|###+")


def read_table(
    source: Source, known: Sequence[str], columns: Mapping[str, str] | None = None, standard: Sequence[str] = ()
) -> "Table":
    """Read a file of any format that holds a table, or a DataFrame.

    `known` has the canonical names of the columns that the caller may use. `columns` maps some of them to the
    file's own headers, or to "" to ignore one, and may hold the settings of `headers.Dialect`. The headers that are
    `standard` in the file's format outrank any others of the same meaning.
    """
    if isinstance(source, pd.DataFrame):
        return Table(frame_grid(source), Headers(known, columns, "the DataFrame"))
    if not isinstance(source, str | PathLike | File):
        raise DataError(f"a table must be a file's path or a DataFrame, not {type(source).__name__}")
    file = source if isinstance(source, File) else File(Path(source))
    headers = Headers(known, columns, str(file), standard)
    return Table(grid_of(file, headers), headers)


class StudyFiles(Protocol):
    """What the readers need of a study: its model's name, and each data key's file and column names."""

    @property
    def model(self) -> str: ...

    @property
    def data(self) -> Mapping[str, Path]: ...

    @property
    def columns(self) -> Mapping[str, Mapping[str, str]]: ...

    def requires(self, key: str) -> bool: ...


def study_table(study: StudyFiles, key: str, known: Sequence[str]) -> "Table":
    table = read_table(study.data[key], known, study.columns.get(key))
    if not len(table):
        if study.requires(key):
            raise DataError(f"{table.name}: has a header, but no rows")
        warn(f"{table.name}: has a header, but no rows")
    return table


class Table(NamedColumns):
    """A file's columns, by the names that the reader asked for. `len` gives the number of rows.

    A missing column or a blank cell is an error, unless there is a `default`. Every error names the file and the line.
    """

    def __init__(self, grid: Grid, headers: Headers, *, logged: bool = True) -> None:
        super().__init__(grid, headers)
        self._numerals = Numerals(grid.columns, grid.separator, headers.dialect.decimal or grid.decimal)
        self.time_kind: str | None = None  # what `times` has read, such as "a clock time"
        if logged:
            log.current().add(self)

    def require_unique(self, keys: Iterable[Hashable], describe: Callable[[Any], str]) -> None:
        """Refuse a row whose key, one for each row, has been seen before."""
        first: dict[Hashable, int] = {}
        for row, key in enumerate(keys):
            if first.setdefault(key, row) != row:
                raise self.error(row, f"{describe(key)} is also on {self.grid.unit} {self.grid.lines[first[key]]}")

    def text(self, column: str, default: str | None = None) -> list[str]:
        """Names. A whole number is the same name however a spreadsheet wrote it."""
        names, codes = self.coded(column, default)
        return column_of(names)[codes].tolist()

    def coded(self, column: str, default: str | None = None) -> tuple[list[str], Indices]:
        """`text` as (names, positions): a name for each different cell, and each row's position among those."""
        names, codes = self._convert(column, self.as_name, default)
        if self.grid.encoding_assumed and (accented := [name for name in names if not name.isascii()]):
            warn(
                f"{self.name}: is not UTF-8, and was read as Windows-1252, which gives names such as '{accented[0]}'; "
                "if that is wrong, save it as UTF-8, or set encoding under [columns]"
            )
        return names, codes

    def as_name(self, cell: Cell) -> str:
        """One cell as `text` reads it. Raises `ValueError`."""
        text = as_text(cell)
        if shown := _SHOWN_AS_TEXT.fullmatch(text):
            return shown[1] or shown[2]
        if not text.isascii():
            if self.grid.encoding_assumed:
                require_western(text)
            text = unicodedata.normalize("NFC", text.replace("\xa0", " ")).strip("\u200b ")
        return self._numerals.whole(text) or text

    def numbers(
        self,
        column: str,
        default: float | None = None,
        *,
        minimum: float | None = None,
        above: float | None = None,
        integer: bool = False,
        infinite: bool = False,
    ) -> Floats:
        """Finite numbers, unless `infinite`. The limits apply to what the file says, not to the default."""
        if default is not None and not self.has(column):
            return np.full(len(self), float(default))
        values = self._numerals.read_plain(self.cells(column))
        if values is None or (default is None and np.isnan(values).any()):
            values = self._array(column, self._numerals.read, None if default is None else np.nan, float)
        faults = {
            "be finite": np.isinf(values) & (not infinite),
            "not be negative" if minimum == 0 else f"be at least {minimum}": values < _or_nan(minimum),
            "be positive" if above == 0 else f"be above {above}": values <= _or_nan(above),
            "be a whole number": (np.floor(values) < values) & integer,
        }
        for rule, broken in faults.items():
            if broken.any():
                raise self._fault(int(broken.argmax()), column, f"but it must {rule}")
        return values if default is None else np.where(np.isnan(values), default, values)

    def unreadable(self, column: str, **limits: Any) -> NDArray[np.bool_]:
        """The rows that `numbers` would refuse under these limits, though it had a default for the blank ones."""

        def is_refused(rows: NDArray[Any]) -> bool:
            try:
                self.take(rows).numbers(column, np.nan, **limits)
            except DataError:
                return True
            return False

        if not is_refused(np.arange(len(self))):
            return np.zeros(len(self), bool)
        codes = pd.factorize(self.cells(column))[0]
        first_rows = np.unique(codes, return_index=True)[1]
        return np.array([is_refused(np.array([row])) for row in first_rows])[codes]

    def flags(self, column: str, default: bool | None = None) -> NDArray[np.bool_]:
        """True or false, written in any of the usual ways."""

        def read(cell: Cell) -> bool:
            if (word := self.as_name(cell).lower()) not in _FLAGS:
                raise ValueError("but it must be true or false, yes or no, or 1 or 0")
            return _FLAGS[word]

        return self._array(column, read, default, bool)

    def times(self, column: str, default: float | None = None) -> Floats:
        """Numbers as they are, or else minutes: since midnight for clock times, and since 1970 for timestamps."""

        def read(cell: Cell) -> float:
            kind = clock.kind_of(as_text(cell))
            value = self._numerals.read(cell) if kind == "a number" else clock.minutes(str(cell), self._date_order)
            self.time_kind = self.time_kind or kind
            if kind != self.time_kind:
                raise ValueError(f"which is {kind}, but an earlier time is {self.time_kind}; write them all alike")
            if not np.isfinite(value):
                raise ValueError("but it must be finite")
            return value

        values = self._array(column, read, default, float)
        if self.time_kind == "a number" and np.all((values > 40_000) & (values < 55_000)) and np.any(values % 1):
            warn(f"{self.name}: '{column}' is read as plain numbers; if it holds a spreadsheet's dates, format it so")
        return values

    @cached_property
    def _date_order(self) -> str | None:
        return self.headers.dialect.dates or clock.date_order(chain.from_iterable(self.grid.columns))

    def _array(self, column: str, read: Callable[[Cell], _Value], default: _Value | None, kind: type) -> NDArray[Any]:
        values, codes = self._convert(column, read, default)
        return np.array(values, dtype=kind)[codes]

    def _convert(
        self, column: str, read: Callable[[Cell], _Value], default: _Value | None
    ) -> tuple[list[_Value], Indices]:
        """Read each distinct cell once."""
        if default is not None and not self.has(column):
            return [default], np.zeros(len(self), np.int32)
        cells, values = self.cells(column).tolist(), []
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        for cell in codes:
            if cell == "" and default is not None:
                values.append(default)
                continue
            try:
                if cell == "":
                    raise ValueError("but it needs a value")
                if cell == UNCALCULATED:
                    raise ValueError("so open the workbook in a spreadsheet program and save it")
                if isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell):
                    raise ValueError("which is a spreadsheet's error mark")
                values.append(read(cell))
            except ValueError as error:
                raise self._fault(cells.index(cell), column, str(error)) from None
        return values, np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells))

    def _fault(self, row: int, column: str, cause: str) -> DataError:
        text = as_text(self.cells(column)[row])
        shown = {"": "blank", UNCALCULATED: "a formula with no saved value"}.get(text, quoted(text))
        return self.error(row, f"{quoted(self.header(column))} is {shown}, {cause}")


def _or_nan(limit: float | None) -> float:
    return np.nan if limit is None else limit
