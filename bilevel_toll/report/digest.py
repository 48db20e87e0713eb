"""What every view of a result says: what was proved, the named figures, and the rows that matter most."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bilevel_toll.core.result import Result
from bilevel_toll.report.headline import objective_name, unit_of
from bilevel_toll.report.wording import (
    DIGITS,
    MISSING,
    column_cells,
    counted,
    label,
    number,
    percentage,
    phrase,
    printable,
)

_RANKED_BY = ("toll", "flow", "trucks", "price", "demand")


@dataclass(frozen=True)
class Excerpt:
    """Some rows of a table, as text. `numeric` says which columns to align on the right."""

    name: str
    caption: str
    headers: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]


def verdict(result: Result) -> str:
    """The status, and why the search ended if that was early."""
    early = "" if result.stop_reason == "converged" else f" (stopped early: {label(result.stop_reason)})"
    return label(result.status) + early


def named_figures(result: Result) -> list[tuple[str, str, str]]:
    """(name, value, unit) of the objective, its bound and each figure of the summary that has a value.

    A figure that repeats the objective, or one of the certificate's residuals, is left out.
    """
    name, unit, digits = objective_name(result), unit_of(result, "objective"), _telling_digits(result)
    figures = [
        (name if name == "objective" else f"{name} (objective)", phrase(result.objective, digits), unit),
        ("bound", phrase(result.bound, digits), unit),
        ("optimality gap", MISSING if result.gap is None else _gap(100 * result.gap), "%"),
    ]
    for key, value in result.summary.items():
        is_objective = label(key) == name and _equals(value, result.objective)
        if not is_objective and not (key == "relative_gap" and key in result.certificate.residuals):
            figures.append((_figure_name(key), _figure(key, value, unit_of(result, key)), unit_of(result, key)))
    return [(name, printable(value, 300), unit) for name, value, unit in figures if value != MISSING]


def _telling_digits(result: Result) -> int:
    """Enough to tell the objective from a bound that it has not reached."""
    if result.status == "optimal" or result.objective is None or result.bound is None:
        return DIGITS
    ends = result.objective, result.bound
    return next((digits for digits in range(DIGITS, 10) if len({number(end, digits) for end in ends}) > 1), DIGITS)


def _gap(percent: float) -> str:
    return number(percent, 3 if percent >= 1 else 2)


def _figure(key: str, value: object, unit: str) -> str:
    if isinstance(value, float) and np.isfinite(value):
        if key.endswith("gap"):
            return number(value, 2)
        if unit == "%":
            return percentage(value)
    return phrase(value, DIGITS)


def _figure_name(key: str) -> str:
    """The drivers' relative gap gets a name that cannot be taken for the gap between the objective and its bound."""
    return label(key).replace("relative gap", "distance from equilibrium")


def _equals(value: object, objective: float | None) -> bool:
    return isinstance(value, float) and objective is not None and bool(np.isclose(value, objective, rtol=1e-7, atol=0))


def residuals(result: Result) -> list[tuple[str, str]]:
    sizes = result.certificate.residuals.items()
    return [(_figure_name(name), f"{size:.1e}" if size else phrase(size)) for name, size in sizes]


def certificate_verdict(result: Result) -> str:
    certificate = result.certificate
    if not (certificate.residuals or certificate.faults):
        return "there is no answer to check"
    outcome = "passed" if certificate.passed else "FAILED"
    limit = f"{outcome}: the limit on relative residuals is {certificate.tolerance:g}"
    return "; ".join([limit, *map(printable, certificate.faults)])


def excerpt(name: str, table: pd.DataFrame, most: int, longest: int = 120) -> Excerpt:
    """The whole table in its own order if it has at most `most` rows, and otherwise its leading rows."""
    rows, caption = table, counted(len(table), "row")
    if len(table) > most:
        rows, which = _leading(table.reset_index(drop=True), most)
        caption = f"{len(rows):,} of {caption}, {which}"
    columns = [[printable(cell, longest) for cell in column_cells(values)] for _, values in rows.items()]
    numeric = [values.dtype.kind in "iuf" for _, values in table.items()]
    return Excerpt(printable(name), caption, list(map(printable, table)), numeric, list(zip(*columns, strict=True)))


def _leading(table: pd.DataFrame, most: int) -> tuple[pd.DataFrame, str]:
    """At most `most` rows, and how they were chosen."""
    sizes = table.select_dtypes("number").abs().fillna(0)
    if "owner" in table and "value" in sizes:
        order = np.lexsort((sizes["value"] == 0, table["owner"] != "leader"))
        return table.iloc[order[:most]], "the leader's first and zeros last"
    keys = [key for key in _RANKED_BY if key in sizes and sizes[key].any()]
    if not keys:
        return table.head(most), "from the top"
    ranked = sizes.sort_values(keys, ascending=False, kind="stable")
    if keys[0] == "toll" and "link" in table and (tolled := np.count_nonzero(sizes["toll"])) <= most:
        return table.loc[ranked.index[:tolled]], "all that have a toll"
    if "flow" in keys and "link" not in table:
        used = ranked["flow"] > 0
        return table.loc[[*ranked.index[used], *ranked.index[~used]][:most]], f"used ones first, by largest {keys[0]}"
    return table.loc[ranked.index[:most]], f"by largest {keys[0]}"
