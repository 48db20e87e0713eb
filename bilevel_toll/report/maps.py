"""Maps of a network: flows with tolls and cordons, the change in flow, and hazmat routes before and after."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel_toll.core.result import Result
from bilevel_toll.network.graph import Floats, Graph, Indices
from bilevel_toll.report.canvas import BLUE, INK, PALE, RED, WIDTH, Drawing, key, legend, literal, numbers
from bilevel_toll.report.geography import networks
from bilevel_toll.report.road_map import Flags, RoadMap
from bilevel_toll.report.sheet import Sheet, room
from bilevel_toll.report.wording import counted, number, printable, with_unit

TOLL_COLOURS = ListedColormap(colormaps["plasma"](np.linspace(0.82, 0.08, 24)))
_RISK_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0.42, 1.0, 24)))
UNMARKED = "#949ea8"
_TINT = "#d5e9f7"
_MOST_ZONES = 8
_MOST_LABELS = 30
_MOST_MATERIALS = 4
_CITY = 1000  # the number of links from which the centre gets a map of its own

_NETWORK = "The width of a link is its flow, and its colour is its toll. Two-way roads are drawn keeping right."
_CENTRE = "The quarter of the nodes nearest to the centre of the traffic, enlarged."
_CHANGE = "The width of a link is the change in its flow."
_ROUTES = "The trucks on the paths that the authority plans for. Width is the number of trucks, and colour the risk."
_BASELINES = {"untolled_flow": "without tolls", "equilibrium_flow": "at the user equilibrium"}


def drawings(result: Result) -> Iterator[tuple[str, Drawing]]:
    for prefix, links, graph in networks(result):
        roads = cache(partial(RoadMap.of, graph))
        if {"trucks", "untolled_trucks"} <= set(links):
            yield f"{prefix}routes", Drawing(_ROUTES, partial(_hazmat_routes, links, roads))
        elif "flow" in links:
            toll = with_unit("mean toll per vehicle" if "in_area" in links else "toll", result.units.get("revenue"))
            paint = partial(_network, links, roads, toll)
            yield f"{prefix}network", Drawing(_NETWORK, paint)
            if len(graph.links) >= _CITY:
                yield f"{prefix}centre", Drawing(_CENTRE, partial(paint, enlarged=True))
            if baseline := next((column for column in _BASELINES if column in links), None):
                yield f"{prefix}flow-change", Drawing(_CHANGE, partial(_flow_change, links, roads, baseline))


def cordoned_zones(graph: Graph, tolled: Flags) -> Indices:
    """Number each node by its zone, from 0 for the largest. No round trip leaves a zone without paying.

    An untolled link that is on no round trip at all, such as one into a dead end, joins its two ends.
    """

    def components(tail: Indices, head: Indices) -> Indices:
        joined = sparse.csr_array((np.ones(tail.size), (tail, head)), (len(graph.nodes),) * 2)
        return connected_components(joined, connection="strong")[1]

    part, free = components(graph.tail, graph.head), ~tolled
    back = free & (part[graph.tail] != part[graph.head])
    zone = components(np.r_[graph.tail[free], graph.head[back]], np.r_[graph.head[free], graph.tail[back]])
    return np.argsort(np.argsort(-np.bincount(zone), kind="stable")).astype(np.int32)[zone]


def _network(
    links: pd.DataFrame, locate: Callable[[], RoadMap], toll_name: str, figure: Sheet, *, enlarged: bool = False
) -> None:
    flow, by_slot = per_link(links, "flow"), "slot" in links
    toll = np.zeros(flow.size) if by_slot else per_link(links, "toll")  # a slot's tolls are on routes
    tolled = notable(toll)
    roads, axes = single_map(figure, locate(), _central_nodes(locate(), flow) if enlarged else slice(None))
    title = "Flows over all slots" if by_slot else "Flows"
    title += f" and tolls, with {counted(int(tolled.sum()), 'link')} tolled" if tolled.any() else ""
    roads.frame(axes, with_remark(f"{title}: the centre" if enlarged else title, roads))

    entries = width_keys(roads, flow.max(), "flow: {}") + _shade_zones(axes, roads, links, tolled)
    colour_links(figure, axes, roads, flow, toll, TOLL_COLOURS, toll_name)
    roads.mark_nodes(axes)
    legend(figure, entries)
    roads.annotate(axes, value_labels(toll))


def colour_links(
    figure: Sheet, axes: Axes, roads: RoadMap, flow: Floats, values: Floats, colours: Any, name: str
) -> None:
    """Draw the links as wide as their flows. Those that have a value get its colour, and the others are grey."""
    marked, widths = notable(values), roads.widths(flow, flow.max())
    roads.stroke(axes, ~marked, widths, UNMARKED if marked.any() else "#5b7c99")
    if marked.any():
        scale = _colour_scale(figure, [axes], values[marked], colours, name)
        visible = 1.6 if roads.roomy else 1.0 if marked.mean() < 0.25 else 0.0
        roads.stroke(axes, marked, np.maximum(widths, visible), scale.to_rgba(values), layer=3)


def _shade_zones(axes: Axes, roads: RoadMap, links: pd.DataFrame, tolled: Flags) -> list[Line2D]:
    graph, area = roads.graph, per_link(links, "in_area") > 0
    if area.any():
        roads.shade(axes, area, np.zeros(len(graph.nodes), dtype=bool), _TINT)
        return [key("priced area", _TINT, linewidth=9)]
    zone = cordoned_zones(graph, tolled)
    crossing = zone[graph.tail] != zone[graph.head]
    cut_off = np.setdiff1d([zone[graph.tail[crossing]], zone[graph.head[crossing]]], 0)
    if not 0 < cut_off.size <= _MOST_ZONES or tolled.mean() > 0.5:
        return []
    inside = np.isin(zone, cut_off)
    roads.shade(axes, inside[graph.tail] & ~crossing, inside, _TINT)
    name = "zone behind a closed cordon" if cut_off.size == 1 else f"{cut_off.size} zones behind closed cordons"
    return [key(name, _TINT, linewidth=9)]


def _flow_change(links: pd.DataFrame, locate: Callable[[], RoadMap], baseline: str, figure: Sheet) -> None:
    flow = per_link(links, "flow")
    change = flow - per_link(links, baseline)
    change[np.abs(change) <= 1e-6 * flow.max()] = 0
    largest = np.abs(change).max()
    roads, axes = single_map(figure, locate())
    roads.frame(axes, with_remark(f"Flow, less the flow {_BASELINES[baseline]}", roads))
    widths, entries = roads.widths(change, largest), width_keys(roads, largest, "change: {}")
    slight = np.abs(change) <= 0.02 * largest
    roads.stroke(axes, slight, widths, PALE)
    for name, colour, chosen in (("more", RED, change > 0), ("less", BLUE, change < 0)):
        roads.stroke(axes, chosen & ~slight, widths, colour, layer=2)
        entries.append(key(name, colour, linewidth=3))
    roads.mark_nodes(axes)
    legend(figure, [*entries, key("about the same", PALE)])
    roads.annotate(axes, {})


def _hazmat_routes(links: pd.DataFrame, locate: Callable[[], RoadMap], figure: Sheet) -> None:
    materials = {"": links}
    if "type" in links:
        materials = {f"{printable(name, 20)}: ": part for name, part in links.groupby("type", sort=False)}
    if len(materials) > _MOST_MATERIALS:
        materials = {"All materials: ": links}
    stacked = len(materials) == 1 or len(locate().places) > 30
    roads = locate().fitted(500, 280 if len(locate().places) < 16 else 480) if stacked else locate().fitted(255, 270)
    shape = (2 * len(materials), 1) if stacked else (len(materials), 2)
    figure.set_size_inches(WIDTH, shape[0] * (roads.size[1] / 72 + 0.35) + 0.2)
    panels = figure.subplots(*shape).reshape(-1, 2)
    figure.suptitle(with_remark("Hazmat routes", roads), x=0.01, ha="left")

    used = (numbers(links, "trucks") > 0) | (numbers(links, "untolled_trucks") > 0)
    scale = _colour_scale(figure, list(panels.flat), numbers(links, "risk", 0)[used], _RISK_COLOURS, "risk per truck")
    most = max(per_link(part, column).max() for part in materials.values() for column in ("trucks", "untolled_trucks"))
    labels: dict[Axes, dict[int, str]] = {}
    for (material, part), (before, after) in zip(materials.items(), panels, strict=True):
        toll, colours = per_link(part, "toll", "max"), scale.to_rgba(per_link(part, "risk", "max"))
        for axes, column, title in ((before, "untolled_trucks", "without tolls"), (after, "trucks", "with tolls")):
            trucks, risk = per_link(part, column), float(numbers(part, column, 0) @ numbers(part, "risk", 0))
            roads.frame(axes, f"{material}{title}, risk {number(risk, 4)}")
            widths = roads.widths(trucks, most)
            roads.stroke(axes, trucks == 0, widths, PALE)
            roads.stroke(axes, trucks > 0, np.maximum(widths, 1.0), colours, layer=2)
            roads.mark_nodes(axes)
        roads.bar(after, notable(toll), RED)
        labels |= {before: {}, after: value_labels(toll)}
    tolled = key("tolled link", RED, marker="|", markersize=8, markeredgewidth=2, linestyle="")
    legend(figure, [*width_keys(roads, most, "trucks: {}"), key("unused", PALE), tolled])
    for axes, link_labels in labels.items():
        roads.annotate(axes, link_labels)


def single_map(figure: Sheet, roads: RoadMap, nodes: Any = slice(None)) -> tuple[RoadMap, Axes]:
    roads = roads.fitted(
        *room(figure, 500, 380 if len(roads.places) < 16 else 480 if len(roads.places) < 200 else 700), nodes
    )
    figure.set_size_inches(WIDTH, roads.size[1] / 72 + 0.5)
    return roads, figure.subplots()


def _central_nodes(roads: RoadMap, flow: Floats) -> Indices:
    middles = (roads.places[roads.graph.tail] + roads.places[roads.graph.head]) / 2
    placed = np.isfinite(middles[:, 0])
    centre = np.quantile(middles[placed], 0.5, axis=0, weights=flow[placed].clip(0) + 1e-9, method="inverted_cdf")
    return np.argsort(np.abs(roads.places - centre).max(axis=1))[: len(roads.places) // 4].astype(np.int32)


def per_link(links: pd.DataFrame, column: str, how: str = "sum") -> Floats:
    """A column joined over each link's slots or materials, in the order of the graph."""
    values = pd.Series(numbers(links, column, 0.0))
    return values.groupby(links["link"].to_numpy(), sort=False).agg(how).to_numpy(copy=True)


def notable(values: Floats) -> Flags:
    return np.abs(values) > 1e-9 * np.abs(values).max()


def value_labels(values: Floats, wording: Callable[[float, int], str] = number) -> dict[int, str]:
    marked = np.flatnonzero(notable(values))
    return {int(link): wording(values[link], 3) for link in marked} if marked.size <= _MOST_LABELS else {}


def with_remark(title: str, roads: RoadMap) -> str:
    return f"{title} ({roads.remark})" if roads.remark else title


def _colour_scale(figure: Sheet, panels: list[Axes], values: Floats, colours: Any, name: str) -> ScalarMappable:
    """The scale stops short of a few very large values, which would leave the rest all one colour."""
    top, usual = values.max(initial=0), np.quantile(values, 0.98) if values.size >= 100 else np.inf
    capped = 0 < 1.5 * usual < top
    scale = ScalarMappable(Normalize(values.min(initial=0), usual if capped else top), colours)
    colour_bar(figure, panels, scale, name, "max" if capped else "neither")
    return scale


def colour_bar(figure: Sheet, panels: list[Axes], scale: ScalarMappable, name: str, extend: str) -> None:
    size: dict[str, Any] = {"shrink": min(2.6 / figure.get_figheight(), 0.9), "aspect": 22, "pad": 0.01}
    bar = figure.colorbar(scale, ax=panels, extend=extend, label=literal(name, 40), fraction=0.03, **size)
    bar.ax.spines[:].set_visible(False)


def width_keys(roads: RoadMap, largest: float, wording: str) -> list[Line2D]:
    """Two round amounts, drawn as wide as on the map."""
    if largest <= 0:
        return []
    amounts = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, largest))
    amounts = amounts[(amounts > 0) & (amounts <= largest * (1 + 1e-9))][[0, -1]]
    return [
        key(wording.format(number(amount, 3)), INK, linewidth=width, solid_capstyle="butt", alpha=0.5)
        for amount, width in zip(amounts, roads.widths(amounts, largest), strict=True)
    ]
