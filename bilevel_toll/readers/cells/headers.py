"""Finding columns by their names, with a study's own names and reading settings under `[columns]`."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import Literal

from bilevel_toll.errors import DataError, suggest
from bilevel_toll.readers.cells.vocabulary import DIRECTIONAL, SIDES, VAGUE, aliases
from bilevel_toll.readers.text import warn
from bilevel_toll.schema import Schema

_PER_MATERIAL = "risk_"


class Dialect(Schema):
    """What a file cannot always show about itself. These keys stand beside the names under `[columns]`."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    sheet: str | None = None
    layer: str | None = None
    matrix: str | None = None
    mapping: str | None = None
    labels: Literal["first", "none"] | None = None
    length_unit: str | None = None
    speed_unit: str | None = None
    time_unit: Literal["s", "min", "h"] | None = None


class Headers:
    """Finds the `known` columns among a file's headers.

    The user's names come first, then those that are `standard` in the file's format, the columns' own, their aliases,
    and last the aliases that are vague.
    """

    def __init__(
        self, known: Sequence[str], columns: Mapping[str, str] | None, where: str, standard: Collection[str] = ()
    ) -> None:
        given = dict(columns or {})
        self.dialect = Dialect.parse({key: given.pop(key) for key in Dialect.model_fields if key in given}, where)
        for key in given:
            if key not in known and not (key.startswith(_PER_MATERIAL) and "risk" in known):
                hint = suggest(key, [*known, *Dialect.model_fields])
                raise DataError(f"{where}: [columns] has the unknown key '{key}'; {hint}")
        self._given = {key: str(header) for key, header in given.items()}
        self._own = {_letters(name): name for name in known}
        self._aliases = {_letters(alias): name for name in known for alias in aliases(name)}
        self._standard = set(map(_letters, standard))

    def knows(self, name: str) -> bool:
        return name in self._own.values()

    def is_settled(self, name: str) -> bool:
        """Whether the user has named this column's header, or one for a direction, or has said to ignore it."""
        return any(key in self._given for key in (name, *(f"{name}_{side}" for side in SIDES)))

    def is_given(self, cell: str) -> bool:
        """Whether the user has named this header."""
        return _folded(cell) in map(_folded, self._given.values())

    def completions(self, start: str) -> dict[str, str]:
        """Each known column that has a spelling which starts so, and the first such spelling."""
        found: dict[str, str] = {}
        start = re.sub(r"\W", "_", start.lower())
        for name in self._own.values():
            for spelling in (name, *aliases(name)):
                if spelling.startswith(start):
                    found.setdefault(name, spelling)
        return found

    def score(self, row: Sequence[object]) -> int:
        return len(self.meanings(row))

    def meanings(self, row: Sequence[object]) -> set[str]:
        """The known columns that this row would give as the header."""
        cells = [cell for cell in row[:500] if isinstance(cell, str) and len(cell) < 200]
        given = {_folded(header): key for key, header in self._given.items() if header}
        return {name for cell in cells if (name := given.get(_folded(cell)) or self._meaning(cell)[0])}

    def match(self, header: Sequence[str], where: str) -> dict[str, list[int]]:
        """The positions that each name may stand for. More than one is ambiguous, which matters only if it is used."""
        found = {key: self._positions(key, name, header, where) for key, name in self._by_side(header).items()}
        taken = {position for positions in found.values() for position in positions}
        ranked: dict[str, dict[int, list[int]]] = {}
        for position, cell in enumerate(header):
            if cell and position not in taken:
                name, rank = self._meaning(cell)
                ranked.setdefault(name or _folded(cell).replace(" ", "_"), {}).setdefault(rank, []).append(position)
        found = {name: ranks[min(ranks)] for name, ranks in ranked.items()} | found
        for name in [name for name in self._own.values() if name not in found and len(name) > 4]:
            if name.endswith(SIDES):
                continue
            for near in get_close_matches(name, found.keys() - self._own.values(), n=1, cutoff=0.88):
                warn(f"{where}: the column '{near}' is not read; did you mean '{name}'?")
        return dict(sorted(((name, places) for name, places in found.items() if places), key=lambda item: item[1]))

    def _meaning(self, cell: str) -> tuple[str | None, int]:
        letters = _letters(re.sub(r"\([^()]*\)|\[[^\[\]]*\]", "", cell))
        name = self._own.get(letters) or self._aliases.get(letters)
        ranks = (letters in self._standard, letters in self._own, letters not in VAGUE, True)
        return name, ranks.index(True)

    def _by_side(self, header: Sequence[str]) -> dict[str, str]:
        """The user's names. One that the file has only with `_ab` and `_ba` stands for those, and so does a blank."""
        names, present = dict(self._given), {_folded(cell) for cell in header}
        for key, name in self._given.items():
            if key in DIRECTIONAL and self.knows(f"{key}_ab"):
                sides = {f"{key}_{s}": f"{name}_{s}" for s in SIDES if _folded(f"{name}_{s}") in present}
                names = {f"{key}_{side}": "" for side in SIDES} | sides | names
                names[key] = "" if sides and _folded(name) not in present else name
        return names

    def _positions(self, key: str, wanted: str, header: Sequence[str], where: str) -> list[int]:
        if not wanted:
            return []
        exact = [position for position, cell in enumerate(header) if cell == wanted]
        if positions := exact or [position for position, cell in enumerate(header) if _folded(cell) == _folded(wanted)]:
            return positions
        if numbered := re.fullmatch(r"(.+)#([1-9]\d*)", wanted):  # "length#2" is the second column of that name
            alike = [position for position, cell in enumerate(header) if _folded(cell) == _folded(numbered[1])]
            if (place := int(numbered[2])) <= len(alike):
                return [alike[place - 1]]
        hint = suggest(wanted, filter(None, header))
        raise DataError(f"{where}: [columns] names '{wanted}' for '{key}', but no column is called that; {hint}")


def _folded(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).lower().split())


def _letters(cell: str) -> str:
    return re.sub(r"[\W_]", "", _folded(cell))
