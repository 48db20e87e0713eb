"""The figures of a result. They are drawn from its tables alone, so a saved result has the same ones."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bilevel_toll.core.result import Result
from bilevel_toll.errors import DataError, suggest
from bilevel_toll.report import decision_maps, freight_charts, impact_maps, maps, pricing_charts, rivals, search_charts
from bilevel_toll.report.canvas import Drawing


def drawings(result: Result) -> dict[str, Drawing]:
    """Every figure that the result has the data for, by name, with the main one first."""
    found = {
        name: drawing
        for family in (rivals, pricing_charts, decision_maps, maps, impact_maps, freight_charts, search_charts)
        for name, drawing in family.drawings(result)
    }
    single_point = "curve" in found and len(result.tables["curve"]) == 1
    lesser = {"risk"} | ({"curve"} if single_point else set())
    return dict(sorted(found.items(), key=lambda entry: entry[0] in lesser))


def plot(result: Result, name: str | None = None, ax: Axes | None = None) -> Figure:
    """The figure of this name, or the main one. A result with nothing to draw gives a figure of its status."""
    found = drawings(result) if result.verified else {"status": search_charts.status_card(result)} | drawings(result)
    found = found or {"status": search_charts.status_card(result)}
    if name is not None and name not in found:
        raise DataError(f"this result has no figure called '{name}'; {suggest(str(name), found)}")
    return found[name or next(iter(found))].draw(ax)
