"""Maps of how full the roads are, and of who gains and who loses."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize

from bilevel_toll.core.result import Result
from bilevel_toll.report.canvas import GREY, INK, PALE, WIDTH, Drawing, key, legend, literal, numbers, table_with
from bilevel_toll.report.geography import networks
from bilevel_toll.report.maps import colour_bar, per_link, single_map, width_keys, with_remark
from bilevel_toll.report.road_map import RoadMap
from bilevel_toll.report.sheet import Sheet, room
from bilevel_toll.report.wording import printable, signed, with_unit

_LEVELS = (0, 0.5, 0.8, 1, 1.2, 1.5, 2)
_LEVEL_COLOURS = ListedColormap(colormaps["YlOrRd"](np.linspace(0.3, 1, len(_LEVELS))))
_MOST_CLASSES = 6
_CONGESTION = "The colour of a link is its flow over its capacity, and its width is its flow."
_GAINS = "What a trip from each zone gains or loses by the tolls, before any revenue is handed back. Area is trips."


def drawings(result: Result) -> Iterator[tuple[str, Drawing]]:
    for prefix, links, graph in networks(result):
        roads = cache(partial(RoadMap.of, graph))
        if "flow" in links and links["link"].is_unique and (numbers(links, "capacity") > 0).any():
            yield f"{prefix}congestion", Drawing(_CONGESTION, partial(_congestion, links, roads))
        zones = table_with(result, f"{prefix}zones", "zone", "trips", "gain")
        if zones is not None and numbers(zones, "gain", 0.0).any():
            name = with_unit("gain per trip", result.units.get("revenue"))
            yield f"{prefix}gains", Drawing(_GAINS, partial(_gains, zones, roads, name))


def _congestion(links: pd.DataFrame, locate: Callable[[], RoadMap], figure: Sheet) -> None:
    flow, capacity = per_link(links, "flow"), per_link(links, "capacity")
    limited = capacity > 0
    ratio = flow / np.where(limited, capacity, np.inf)
    roads, axes = single_map(figure, locate())
    over = f"{int((ratio > 1).sum()):,} of {flow.size:,} links are over"
    roads.frame(axes, with_remark(f"Flow over capacity: {over}", roads))
    scale = ScalarMappable(BoundaryNorm(_LEVELS, len(_LEVELS), extend="max"), _LEVEL_COLOURS)
    colour_bar(figure, [axes], scale, "flow / capacity", "max")
    widths = roads.widths(flow, flow.max())
    roads.stroke(axes, ~limited, widths, PALE)
    roads.stroke(axes, limited, widths, scale.to_rgba(ratio), layer=2)
    roads.mark_nodes(axes)
    legend(figure, [*width_keys(roads, flow.max(), "flow: {}"), *[key("no capacity", PALE)] * (not limited.all())])
    roads.annotate(axes, {})


def _gains(zones: pd.DataFrame, locate: Callable[[], RoadMap], name: str, figure: Sheet) -> None:
    """A panel for each class, on one scale. Too many classes are drawn as one."""
    zones = zones.assign(
        trips=numbers(zones, "trips", 0.0), gain=numbers(zones, "gain", 0.0), zone=zones["zone"].map(str)
    )
    classes = zones["class"].fillna("") if "class" in zones else pd.Series("", zones.index)
    classes = classes if 1 < classes.nunique() <= _MOST_CLASSES else pd.Series("All drivers", zones.index)
    parts = {label: part.groupby("zone")[["trips", "gain"]].sum() for label, part in zones.groupby(classes, sort=False)}
    parts = {label: part[part["trips"] > 0] for label, part in parts.items()}
    columns = min(len(parts), 2 if len(parts) == 4 else 3)
    rows = -(-len(parts) // columns)
    width, height = room(figure, 500, 420 * rows)
    roads = locate().fitted(width / columns, height / rows)
    figure.set_size_inches(WIDTH, rows * (roads.size[1] / 72 + 0.45) + 0.2)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    reach = max((part["gain"] / part["trips"]).abs().max() for part in parts.values() if len(part))
    scale = ScalarMappable(Normalize(-reach, reach), colormaps["RdBu"])
    colour_bar(figure, list(panels), scale, name, "neither")
    most, largest = (
        max(part["trips"].max() for part in parts.values() if len(part)),
        np.clip(0.6 * roads.spacing, 6, 26),
    )
    every = np.ones(len(roads.graph.links), dtype=bool)
    for axes in panels[len(parts) :]:
        axes.set_axis_off()
    for axes, (label, part) in zip(panels, parts.items(), strict=False):
        mean = part["gain"].sum() / (part["trips"].sum() or 1.0)
        roads.frame(axes, f"{printable(label, 18)}: {signed(mean, 3)} per trip")
        axes.plot(*roads.outline(every).T, color=PALE, linewidth=0.8, zorder=1)
        part = part[part.index.isin(roads.graph.nodes)]
        places = roads.places[[roads.graph.node_index[zone] for zone in part.index]]
        areas, colours = largest**2 * (0.1 + 0.9 * part["trips"] / most), scale.to_rgba(part["gain"] / part["trips"])
        axes.scatter(*places.T, s=areas, c=colours, edgecolors=GREY, linewidths=0.5, zorder=3)
        for zone, (x, y), area in zip(part.index, places, areas, strict=True) if roads.roomy else ():
            offset = (0.4 * area**0.5 + 1,) * 2
            axes.annotate(literal(zone, 8), (x, y), offset, textcoords="offset points", size=7, color=INK)
