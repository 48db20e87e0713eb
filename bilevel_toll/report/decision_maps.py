"""A map of what the leader decided on a network: capacity, free-flow times, open roads, trips and tolls."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D

from bilevel_toll.core.result import Result
from bilevel_toll.network.graph import Floats
from bilevel_toll.report.canvas import BLUE, GREEN, PALE, RED, WIDTH, Drawing, key, legend, literal, numbers, table_with
from bilevel_toll.report.geography import networks
from bilevel_toll.report.labels import Label
from bilevel_toll.report.maps import TOLL_COLOURS, UNMARKED, colour_links, notable, value_labels, width_keys
from bilevel_toll.report.road_map import RoadMap
from bilevel_toll.report.sheet import Sheet, room
from bilevel_toll.report.wording import counted, printable, signed, with_unit

_CHANGE_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0.8, 0.05, 24)))
# Each column of changes, what it changes, and the column that gives the size of that.
_CHANGES = {"added_capacity": ("capacity", "capacity"), "added_time": ("free-flow time", "cost")}
_SLIGHT = 1e-4  # of a value; a search leaves such traces on what it does not change
_DASHES = (0, (2.5, 1.5))
_MOST_ARROWS = 15
_MOST_LABELS = 30
_CAPTION = "What the leader decided. The width of a link is its flow under that decision."


@dataclass(frozen=True)
class Marks:
    """What a panel wants written once the figure is laid out. `link_labels` go by the links' positions."""

    title: str
    keys: list[Line2D] = field(default_factory=list)
    link_labels: dict[int, str] = field(default_factory=dict)
    other_labels: list[Label] = field(default_factory=list)


Panel = Callable[[Sheet, Axes, RoadMap, Floats], Marks]


def drawings(result: Result) -> Iterator[tuple[str, Drawing]]:
    for prefix, links, graph in networks(result):
        if "flow" not in links or not links["link"].is_unique:
            continue
        panels: list[Panel] = [partial(_changed_links, links, column) for column in _CHANGES if column in links]
        if "open" in links:
            panels.append(partial(_open_links, numbers(links, "open")))
        pairs = table_with(result, f"{prefix}trip_changes", "origin", "destination", "base_trips", "trips")
        if pairs is not None:
            panels.append(partial(_changed_trips, pairs))
        class_tolls = table_with(result, f"{prefix}class_tolls", "class", "link", "toll")
        if class_tolls is not None:
            panels += _class_toll_panels(class_tolls, links, with_unit("toll", result.units.get("revenue")))
        if panels and (toll := numbers(links, "toll", 0.0)).any():
            panels.append(partial(_tolls, "Tolls", toll, with_unit("toll", result.units.get("revenue"))))
        if panels:
            paint = partial(_decision, panels, numbers(links, "flow", 0.0), cache(partial(RoadMap.of, graph)))
            yield f"{prefix}decision", Drawing(_CAPTION, paint)


def _decision(panels: list[Panel], flow: Floats, locate: Callable[[], RoadMap], figure: Sheet) -> None:
    """A panel for each kind of decision."""
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    tallest = 380 if len(locate().places) < 16 else 480 if len(locate().places) < 200 else 700
    width, height = room(figure, 500 if columns == 1 else 450, tallest * rows)
    roads = locate().fitted(width / columns, height / rows)
    figure.set_size_inches(WIDTH, rows * (roads.size[1] / 72 + 0.5))
    places = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in places[len(panels) :]:
        axes.set_axis_off()
    drawn = {axes: panel(figure, axes, roads, flow) for axes, panel in zip(places, panels, strict=False)}
    for axes, marks in drawn.items():
        remark = f" ({roads.remark})" if roads.remark and len(panels) == 1 else ""
        roads.frame(axes, marks.title + remark)
        roads.mark_nodes(axes)
    if roads.remark and len(panels) > 1:
        figure.suptitle(literal(f"The decision ({roads.remark})", None), x=0.01, ha="left")
    legend(figure, width_keys(roads, flow.max(), "flow: {}") + [key for marks in drawn.values() for key in marks.keys])
    for axes, marks in drawn.items():
        roads.annotate(axes, marks.link_labels, marks.other_labels)


def _class_toll_panels(class_tolls: pd.DataFrame, links: pd.DataFrame, name: str) -> Iterator[Panel]:
    """One for each class, of what it pays on top of the common tolls."""
    for payer, rows in class_tolls.groupby("class", sort=False):
        own = dict(zip(rows["link"].map(str), numbers(rows, "toll", 0.0), strict=True))
        toll = np.array([own.get(str(link), 0.0) for link in links["link"]])
        yield partial(_tolls, f"Tolls for {printable(payer, 20)}", toll, name)


def _tolls(title: str, toll: Floats, name: str, figure: Sheet, axes: Axes, roads: RoadMap, flow: Floats) -> Marks:
    colour_links(figure, axes, roads, flow, toll, TOLL_COLOURS, name)
    return Marks(f"{title} on {counted(int(notable(toll).sum()), 'link')}", link_labels=value_labels(toll))


def _changed_links(links: pd.DataFrame, column: str, figure: Sheet, axes: Axes, roads: RoadMap, flow: Floats) -> Marks:
    quantity, size_column = _CHANGES[column]
    change = _without_traces(numbers(links, column, 0.0), numbers(links, size_column, 0.0))
    colours = _CHANGE_COLOURS if change.max() > 0 else _CHANGE_COLOURS.reversed()  # the largest is the darkest
    colour_links(figure, axes, roads, flow, change, colours, f"change in {quantity}")
    verb = "added" if (change >= 0).all() else "cut" if (change <= 0).all() else "changed"
    title = f"{quantity.capitalize()} {verb} on {counted(int(np.count_nonzero(change)), 'link')}"
    return Marks(title, link_labels=value_labels(change, signed))


def _open_links(state: Floats, _: Sheet, axes: Axes, roads: RoadMap, flow: Floats) -> Marks:
    """`state` is NaN where the leader has no choice. If most links are open by choice, only closures stand out."""
    is_open, is_closed, widths = state == 1, state == 0, roads.widths(flow, flow.max())
    marked = is_open & (is_open.mean() <= 0.5)
    roads.stroke(axes, ~marked & ~is_closed, widths, UNMARKED)
    roads.stroke(axes, marked, np.maximum(widths, 2.0), GREEN, layer=3)
    roads.stroke(axes, is_closed, np.full(flow.size, 1.3), RED, layer=2, line_style=_DASHES)
    keys = [key("open by choice", GREEN, linewidth=3)] if marked.any() else []
    keys += [key("closed, or not built", RED, linewidth=1.3, linestyle=_DASHES)] if is_closed.any() else []
    return Marks(f"{counted(int(is_open.sum()), 'link')} open and {is_closed.sum():,} closed by choice", keys)


def _changed_trips(pairs: pd.DataFrame, _: Sheet, axes: Axes, roads: RoadMap, flow: Floats) -> Marks:
    """A disc for each origin. Pairs get arrows instead if they are few, or if their changes mostly cancel."""
    roads.stroke(axes, np.ones(flow.size, bool), roads.widths(flow, flow.max()), PALE)
    base = numbers(pairs, "base_trips", 0.0)
    change = _without_traces(numbers(pairs, "trips", 0.0) - base, np.where(base > 0, base, base.mean()))
    ends = {end: pairs[end].map(str).map(roads.graph.node_index) for end in ("origin", "destination")}
    pairs = pd.DataFrame(ends | {"base": base, "change": change})
    origins, changed = pairs.groupby("origin")[["base", "change"]].sum(), pairs[change != 0]
    keys = [
        key(name, colour, linewidth=6, alpha=0.7)
        for name, colour, rows in (("more trips", RED, change > 0), ("fewer trips", BLUE, change < 0))
        if rows.any()
    ]
    if len(changed) > _MOST_ARROWS and origins["change"].abs().sum() > 0.5 * np.abs(change).sum():
        origins = origins[origins["change"] != 0]
        title = f"Trips changed from {counted(len(origins), 'origin')}"
        return Marks(title, keys, other_labels=_discs(axes, roads, origins))
    labels = _arrows(axes, roads, changed.loc[changed["change"].abs().nlargest(_MOST_ARROWS).index])
    largest = f": the largest {_MOST_ARROWS}" if len(changed) > _MOST_ARROWS else ""
    return Marks(f"Trips changed for {counted(len(changed), 'pair')}{largest}", keys, other_labels=labels)


def _discs(axes: Axes, roads: RoadMap, origins: pd.DataFrame) -> list[Label]:
    """Draw a disc whose area grows with each origin's change, and return the labels."""
    size, widest = origins["change"].abs(), np.clip(0.7 * roads.spacing, 12, 38)
    areas = widest**2 * (0.3 + 0.7 * size / size.max())
    colours = np.where(origins["change"] > 0, RED, BLUE).tolist()
    x, y = roads.places[origins.index].T
    axes.scatter(x, y, s=areas, c=colours, alpha=0.7, linewidths=0, zorder=4)
    labelled = origins.loc[size.nlargest(_MOST_LABELS).index]
    return [
        Label(_change_label(base, change), roads.places[node], roads.open_sides(node), 0.5 * areas[node] ** 0.5)
        for node, base, change in labelled.itertuples()
    ]


def _arrows(axes: Axes, roads: RoadMap, pairs: pd.DataFrame) -> list[Label]:
    """Each arrow bows to its right, so that the two directions of a pair lie apart. Returns the labels."""
    labels, along = [], np.array([[0.5], [0.4], [0.6], [0.3], [0.7], [0.2], [0.8]])
    bow, largest = 0.2, pairs["change"].abs().max()
    for origin, destination, base, change in pairs.itertuples(index=False):
        start, end = roads.places[origin], roads.places[destination]
        if not np.isfinite([start, end]).all():
            continue
        look = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bow}", "shrinkA": 8, "shrinkB": 8, "alpha": 0.7}
        look |= {"color": RED if change > 0 else BLUE, "linewidth": 1 + 3 * abs(change) / largest}
        axes.annotate("", tuple(end), tuple(start), arrowprops=look, zorder=4)
        rightwards = (end - start)[::-1] * (1, -1)
        on_arrow = start + along * (end - start) + 2 * bow * along * (1 - along) * rightwards
        labels.append(Label(_change_label(base, change), on_arrow))
    return labels


def _change_label(base: float, change: float) -> str:
    return f"{signed(change, 3)} ({signed(100 * change / base, 2)}%)" if base else signed(change, 3)


def _without_traces(change: Floats, size: Floats) -> Floats:
    return np.where(np.abs(change) > _SLIGHT * size, change, 0.0)
