"""A grid's columns by name, before they have types."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import DataError, listing
from bilevel_toll.readers.cells.grid import Column, Grid, as_text, column_of
from bilevel_toll.readers.cells.headers import Headers


class NamedColumns:
    """Finds columns, notes which were used, and makes tables of other rows or columns that still know their lines."""

    def __init__(self, grid: Grid, headers: Headers) -> None:
        self.grid, self.name, self.headers = grid, grid.name, headers
        self._positions = headers.match(grid.header, grid.name)
        self._sources = [[header] for header in grid.header]
        self.used: dict[str, str] = {}  # the name under which each of the file's headers has been read

    def __len__(self) -> int:
        return len(self.grid.lines)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._positions)

    def has(self, *columns: str) -> bool:
        """Whether the file has all of these columns."""
        return all(column in self._positions for column in columns)

    def positions(self, column: str) -> list[int]:
        """Where the headers are that could each be this column."""
        return self._positions.get(column, [])

    def is_clear(self, column: str) -> bool:
        return len(self.positions(column)) == 1

    def require(self, *columns: str) -> None:
        if missing := [column for column in columns if not self.has(column)]:
            raise self.lacks(f"the column{'s' * (len(missing) > 1)} {listing(map(repr, missing))}")

    def lacks(self, what: str) -> DataError:
        return DataError(
            f"{self.name}: needs {what}, but its header has {listing(map(quoted, self.grid.header), most=12)}; "
            f"rename the columns, or give their names{' or another sheet' * self.grid.other_sheets} under [columns]"
        )

    def error(self, row: int, cause: str) -> DataError:
        """An error to raise, which names the line of the row at this position."""
        return DataError(f"{self.name}, {self.grid.unit} {self.grid.lines[row]}: {cause}")

    def refuse(self, faulty: NDArray[np.bool_], cause: str) -> None:
        """Raise the `error` of the first faulty row, if there is one."""
        if faulty.any():
            raise self.error(int(faulty.argmax()), cause)

    def refuse_total(self, column: str) -> None:
        """A spreadsheet's last row of sums could pass for data."""
        if self.take(np.arange(len(self))[-1:]).peek(column) in (["total"], ["sum"], ["grand total"]):
            raise self.error(len(self) - 1, "it looks like a row of totals; remove it, or give it another name")

    def where(self, rows: NDArray[np.bool_]) -> str:
        return f"{self.grid.unit} {listing(dict.fromkeys(self.grid.lines[rows].tolist()), most=5)}"

    def header(self, column: str) -> str:
        """The file's own name for a column."""
        return self.grid.header[self._position(column)]

    def peek(self, column: str) -> list[str]:
        """The cells in lower case, blank if there is no such column. This never fails, nor counts as using them."""
        if not self.has(column):
            return [""] * len(self)
        return [as_text(cell).lower() for cell in self.grid.columns[self._positions[column][0]].tolist()]

    def cells(self, column: str) -> Column:
        """The cells as the file has them."""
        position = self._position(column)
        self.mark_used(column)
        return self.grid.columns[position]

    def mark_used(self, column: str) -> None:
        for header in self._sources[self._positions[column][0]] if self.has(column) else ():
            self.used.setdefault(header, column)

    def by_position(self) -> Self:
        """The same cells, with the columns named "0", "1" and so on."""
        table = copy(self)
        table._positions = {str(position): [position] for position in range(len(self.grid.header))}
        return table

    def take(self, rows: NDArray[Any]) -> Self:
        """The rows at these positions, which may repeat."""
        table = copy(self)
        table.grid = replace(self.grid, columns=[c[rows] for c in self.grid.columns], lines=self.grid.lines[rows])
        return table

    def with_column(self, column: str, cells: Column, sources: Collection[str] = ()) -> Self:
        """The table with a column that was worked out from the `sources`, which an error in it then names."""
        positions = [self._positions[source][0] for source in sources if self.has(source)]
        headers, table = [header for position in positions for header in self._sources[position]], copy(self)
        header = [*self.grid.header, "/".join(headers) or column]
        table.grid = replace(self.grid, header=header, columns=[*self.grid.columns, cells])
        table._positions, table._sources = self._positions | {column: [len(header) - 1]}, [*self._sources, headers]
        return table

    def raw(self, column: str) -> Column:
        """The cells for `with_column` to work from, blank if there is no such column."""
        return (
            self.grid.columns[self._position(column)].astype(object)
            if self.has(column)
            else column_of([""] * len(self))
        )

    def _position(self, column: str) -> int:
        self.require(column)
        first, *others = self._positions[column]
        if others and len({self.grid.header[position] for position in (first, *others)}) == 1:
            name = self.grid.header[first]
            raise DataError(
                f"{self.name}: the columns {listing(position + 1 for position in (first, *others))} are each called "
                f'{quoted(name)}; rename or remove all but one, or set {column} = "{name}#1" under [columns] '
                f'for the first, or "{name}#2" for the second'
            )
        if others:
            rivals = listing(quoted(self.grid.header[position]) for position in (first, *others))
            raise DataError(
                f"{self.name}: the columns {rivals} could each be '{column}'; "
                "rename or remove all but one, or choose under [columns]"
            )
        return first


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
