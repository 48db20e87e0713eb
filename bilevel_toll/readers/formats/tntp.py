"""The TNTP format of the Transportation Networks for Research collection: networks, trip tables and node lists."""

import re
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

from bilevel_toll.errors import DataError, listing
from bilevel_toll.readers.cells.grid import Body, Cell, Grid, column_of
from bilevel_toll.readers.cells.headers import Headers
from bilevel_toll.readers.text import warn

SEPARATOR = "tntp"
_LINK_COLUMNS = (
    "init_node",
    "term_node",
    "capacity",
    "length",
    "free_flow_time",
    "b",
    "power",
    "speed",
    "toll",
    "type",
)
FACTOR_TAGS = {"toll_factor": "TOLL FACTOR", "distance_factor": "DISTANCE FACTOR"}
_KNOWN_TAGS = {"NUMBER OF ZONES", "NUMBER OF NODES", "NUMBER OF LINKS", "FIRST THRU NODE", "TOTAL OD FLOW"}
_KNOWN_TAGS |= {"ORIGINAL HEADER", "END OF METADATA", *FACTOR_TAGS.values()}
_MULTIPLIER = "DEMAND MULTIPLIER"
_TAG = re.compile(r"<([^<>]*)>(.*)")
_FIRST_TAG = re.compile(
    r"^\s*<\s*(NUMBER OF|FIRST THRU|TOTAL OD|END OF META|\w+ FACTOR|DEMAND MULT)", re.IGNORECASE | re.MULTILINE
)
_ORIGIN = re.compile(r"origin\s+([^\s:;]+)(.*)", re.IGNORECASE)
_NUMBER = re.compile(r"(\d{1,30}(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?(?![\d,.])")

_Line = tuple[int, str]


def is_tntp(text: str, file_name: str) -> bool:
    return "tntp" in file_name.split(".")[1:] or bool(_FIRST_TAG.search(text[:500]))


def tntp_grid(text: str, name: str, headers: Headers) -> Grid:
    """The rows of a TNTP file, checked against the counts in its tags. A trip table has a row for each pair."""
    tags: dict[str, str] = {}
    comments: list[str] = []
    body: list[_Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        content, tilde, comment = line.partition("~")
        if "<" in content and (tag := _TAG.match(content.strip())):
            tags[" ".join(tag[1].upper().split())] = tag[2].strip()
        elif content := content.strip():
            body.append((number, content))
        if tilde and not body:
            comments.append(comment)
    if not body:
        raise DataError(f"{name}: has no rows of data")
    has_trips = _ORIGIN.match(body[0][1]) and any(":" in content for _, content in body)
    if unread := [f"<{tag}>" for tag in tags if tag not in _KNOWN_TAGS and not (has_trips and tag == _MULTIPLIER)]:
        warn(f"{name}: these tags are not read: {listing(unread)}")
    if has_trips:
        grid = _trips(body, name, tags)
        stated = _number_tag(grid, _MULTIPLIER)
        multiplier = 1.0 if stated is None else float(stated)
        _check_total(grid, multiplier)
        return grid if multiplier == 1 else _multiplied(grid, multiplier)
    grid = _rows(body, comments, name, tags, headers)
    if (declared := whole_tag(grid, "NUMBER OF LINKS")) not in (None, len(grid.lines)):
        raise DataError(
            f"{name}: has {len(grid.lines)} links, but <NUMBER OF LINKS> is {declared}; "
            "if the file was not cut short, correct or remove that tag"
        )
    return grid


def whole_tag(grid: Grid, tag: str) -> int | None:
    """The number that follows a tag. Some files write −1 for one that is not known."""
    value = _number_tag(grid, tag)
    return None if value is None else int(value)


def stated_factors(grid: Grid) -> dict[str, float]:
    """The `toll_factor` and `distance_factor` that the file's tags give, as tap-b reads them."""
    stated = {name: _number_tag(grid, tag) for name, tag in FACTOR_TAGS.items()}
    return {name: float(factor) for name, factor in stated.items() if factor is not None}


def _number_tag(grid: Grid, tag: str) -> Decimal | None:
    if grid.tags.get(tag, "").split()[:1] in ([], ["-1"]):
        return None
    if not (number := _NUMBER.match(grid.tags[tag])):
        raise DataError(f"{grid.name}: <{tag}> is '{grid.tags[tag][:40]}', which is not a number")
    return Decimal(number[0])


def _rows(body: list[_Line], comments: list[str], name: str, tags: dict[str, str], headers: Headers) -> Grid:
    """The header is the first line if that has words, or else the last comment that names the columns."""
    if re.match(r"[^\W\d]", body[0][1]) and headers.score(_names(body[0][1])) > 1:
        header, body = _names(body[0][1]), body[1:]
    else:
        named = [names for names in map(_names, comments) if headers.score(names) > 1]
        width = len(_fields(body[0][1], len(_LINK_COLUMNS)))
        usual = ("node", "x", "y") if width == 3 else _LINK_COLUMNS[:width]
        header = named[-1] if named else list(usual)
    header += _left_out(header, len(_fields(body[0][1], len(header))) if body else 0, name, headers)
    rows = Body(name, header, separator=SEPARATOR, decimal=".", tags=tags)
    for number, content in body:
        fields = _fields(content, len(header))
        if len(fields) != len(header):
            raise DataError(f"{name}, line {number}: it has {len(fields)} fields, but the header has {len(header)}")
        rows.add([number], fields)
    return rows.grid()


def _left_out(header: list[str], width: int, name: str, headers: Headers) -> list[str]:
    """The usual names of the last fields, if the header has the usual order as far as it goes."""
    missing = list(_LINK_COLUMNS[len(header) : width])
    usual = all(headers.meanings([a]) <= headers.meanings([b]) for a, b in zip(header, _LINK_COLUMNS, strict=False))
    if not missing or not usual:
        return []
    warn(f"{name}: the header is shorter than the rows, whose last fields are taken to be {', '.join(missing)}")
    return missing


def _names(line: str) -> list[str]:
    line = line.partition(";")[0].strip()
    if "\t" in line:
        return [name.strip() for name in line.split("\t") if name.strip()]
    line = re.sub(r"\s*\([^()]*\)", "", line)
    return re.sub(r"(?i) +(node|flow|time|limit|(?<=link )type)\b", r"_\1", line).split()


def _fields(content: str, width: int) -> tuple[str, ...]:
    """Any white space parts the fields, unless that leaves too few: then two tabs hold an empty one."""
    content = content.removesuffix(";")
    fields = content.split()
    if len(fields) < width and "\t" in content:
        tabbed = [field.strip() for field in content.split("\t")]
        if len(tabbed) >= width and not any(tabbed[width:]):
            return tuple(tabbed[:width])
    return tuple(fields)


def _trips(body: list[_Line], name: str, tags: dict[str, str]) -> Grid:
    rows = Body(name, ["origin", "destination", "demand"], separator=SEPARATOR, decimal=".", tags=tags)
    origin = ""
    for number, content in body:
        if content[0] in "Oo" and (block := _ORIGIN.match(content)):
            origin, content = block[1], block[2]
        words = content.replace(";", " ").replace(":", " : ").split()
        pairs = len(words) // 3
        if len(words) % 3 or words[1::3] != [":"] * pairs:
            raise DataError(f"{name}, line {number}: expected 'Origin 1', or entries such as '2 : 100.0;'")
        words[1::3], words[::3] = words[::3], [origin] * pairs
        rows.add([number] * pairs, words)
    return rows.grid()


def _multiplied(grid: Grid, multiplier: float) -> Grid:
    def scaled(cell: Cell) -> Cell:
        with suppress(ValueError):  # the entry is named when its column is read
            return float(cell) * multiplier
        return cell

    warn(f"{grid.name}: its trips are multiplied by {multiplier:g}, as <{_MULTIPLIER}> says")
    origins, destinations, trips = grid.columns
    return replace(grid, columns=[origins, destinations, column_of([scaled(cell) for cell in trips])])


def _check_total(grid: Grid, multiplier: float) -> None:
    """Allow for the rounding of the tag's last digit and of the entries, and for a total with the multiplier."""
    if (declared := _number_tag(grid, "TOTAL OD FLOW")) is None:
        return
    try:
        total = sum(map(float, grid.columns[2]))
    except ValueError:
        return  # the entry is named when its column is read
    last_digit = float(Decimal(1).scaleb(int(declared.as_tuple().exponent)))
    if all(abs(sum_ - float(declared)) > last_digit / 2 + 1e-5 * sum_ for sum_ in (total, multiplier * total)):
        raise DataError(
            f"{grid.name}: the trips add up to {total:.10g}, but <TOTAL OD FLOW> is {float(declared):.10g}; "
            "if the file was not cut short, correct or remove that tag"
        )
