"""Numbers, names and table cells as people read them."""

import math
import re
from collections.abc import Iterable
from typing import Any

from bilevel_toll.core.result import plain

MISSING = "-"
DIGITS = 5  # of a figure in a summary: an answer counts as optimal at a gap of 1e-4

# Control codes, marks that reverse the direction of writing, and what UTF-8 or XML cannot hold.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: object, most: int | None = None) -> str:
    """One line with its control codes spelt out, and its middle left out if it has over `most` characters."""
    line = _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))
    if most is None or len(line) <= most:
        return line
    kept = (most - 3) // 2
    return f"{line[: most - 3 - kept]}...{line[-kept:]}"


def label(key: object) -> str:
    return printable(key).replace("_", " ")


def with_unit(quantity: str, unit: str | None) -> str:
    return f"{quantity} ({printable(unit)})" if unit and unit != quantity else quantity


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float, digits: int = 7) -> str:
    """`digits` significant digits, and always the whole part of a number of ordinary size."""
    if 10**digits - 0.5 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def signed(value: float, digits: int = 7) -> str:
    return "+" * bool(value > 0) + number(value, digits)


def percentage(value: float) -> str:
    """Three significant digits, or up to five where those would round a part up to the whole."""
    texts = (number(value, digits) for digits in (3, 4, 5))
    return next((text for text in texts if text != "100" or value >= 100), "100")


def phrase(value: Any, digits: int = 7) -> str:
    """Any value that a summary or a table can hold."""
    match plain(value):
        case None:
            return MISSING
        case bool(flag):
            return "yes" if flag else "no"
        case int(whole):
            return f"{whole:,}"
        case float(real):
            return number(real, digits)
        case list(items):
            return "[" + ", ".join(str(item) if type(item) is int else phrase(item, digits) for item in items) + "]"
        case dict(entries):
            return ", ".join(f"{printable(key)} = {phrase(item, digits)}" for key, item in entries.items())
        case text:
            return printable(text)


def column_cells(values: Iterable[Any], digits: int = DIGITS) -> list[str]:
    """A column's cells. Real numbers share their decimal places, unless that would hide a small one."""
    cells = [plain(value) for value in values]
    reals = [cell for cell in cells if isinstance(cell, float)]
    largest = max(map(abs, reals), default=0.0)
    if not 1e-3 <= largest < 1e15:
        return [str(cell) if type(cell) is int else phrase(cell, digits) for cell in cells]
    most = max(digits - 1 - math.floor(math.log10(largest)), 0)
    places = max(len(f"{real:.{most}f}".partition(".")[2].rstrip("0")) for real in reals)

    def shown(cell: Any) -> str:
        if not isinstance(cell, float):
            return phrase(cell, digits)
        if 1e-10 * largest < abs(cell) < 10.0 ** (1 - most) and round(cell, places) != cell:
            return number(cell, 3)
        return f"{cell:z,.{places}f}"

    return [shown(cell) for cell in cells]
