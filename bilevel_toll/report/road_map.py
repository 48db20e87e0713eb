"""A network on the page. Lengths are in points, so that two directions of a road can lie side by side."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from numpy.typing import NDArray

from bilevel_toll.network.graph import Floats, Graph
from bilevel_toll.report.canvas import GREY, INK, joined, literal
from bilevel_toll.report.geography import may_be_degrees
from bilevel_toll.report.labels import Label, Labeller
from bilevel_toll.report.layout import lay_out
from bilevel_toll.report.wording import counted, printable

Flags = NDArray[np.bool_]

_THINNEST = 0.35
_ROOMY = 32.0  # the usual length of a link from which arrows and names fit
_DISC, _HALF_LABEL = 7.0, 11.0
_MOST_NAMES = 120
_POINTS = 9  # along a link
_AROUND = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (0.7, 0.7), (-0.7, 0.7), (0.7, -0.7), (-0.7, -0.7)])


@dataclass(frozen=True, eq=False)
class RoadMap:
    """`places` has a row for each node, which is NaN if its place is unknown. `size` is the part that is shown.

    `bends` are each link's offsets from the straight line between its ends, at even steps, if any link has a shape.
    """

    graph: Graph
    places: Floats
    remark: str = ""
    size: tuple[float, float] = (1.0, 1.0)
    bends: Floats | None = None

    @classmethod
    def of(cls, graph: Graph) -> "RoadMap":
        """By the coordinates if they place most links, and otherwise laid out."""
        places = np.array([graph.coordinates.get(name, (np.nan, np.nan)) for name in graph.nodes])
        lengths = np.hypot(*(places[graph.head] - places[graph.tail]).T)
        if np.mean(lengths > 0) < 0.5:
            return cls(graph, lay_out(graph), "schematic layout")
        stretch, bends = np.ones(2), _bends(graph, places)
        if may_be_degrees(graph) and np.nansum(places % 1):  # whole numbers are a sketch, not degrees
            stretch[0] = np.cos(np.radians(np.nanmean(places[:, 1])))
        unplaced = int(np.isnan(lengths).sum())
        remark = f"{counted(unplaced, 'link')} without coordinates left out" if unplaced else ""
        return cls(graph, places * stretch, remark, bends=None if bends is None else bends * stretch)

    def fitted(self, width: float, height: float, nodes: Any = slice(None)) -> "RoadMap":
        """Scaled so that these nodes fill the width or the height."""
        low, high = np.nanmin(self.places[nodes], axis=0), np.nanmax(self.places[nodes], axis=0)
        extent, margin = np.maximum(high - low, 1e-12), 24.0 if len(self.places) <= _MOST_NAMES else 6.0
        scale = ((np.array([width, height]) - 2 * margin) / extent).min()
        size = np.maximum(scale * extent + 2 * margin, (width, 130))
        places, bends = (self.places - (low + high) / 2) * scale + size / 2, self.bends
        return replace(self, places=places, size=tuple(size), bends=None if bends is None else bends * scale)

    @cached_property
    def visible(self) -> Flags:
        """For each link, whether it has a length and an end in view."""
        inside = np.minimum(self.places, self.size - self.places).min(axis=1) >= 0
        return (inside[self.graph.tail] | inside[self.graph.head]) & (np.hypot(*self._steps.T) > 0)

    @cached_property
    def spacing(self) -> float:
        """The usual length of a link."""
        return float(np.median(np.hypot(*self._steps[self.visible].T))) if self.visible.any() else _ROOMY

    @property
    def roomy(self) -> bool:
        return self.spacing >= _ROOMY and len(self.places) <= _MOST_NAMES

    @property
    def widest(self) -> float:
        return float(np.clip(0.16 * self.spacing, 3.4, 6.0))

    def widths(self, amounts: Floats, largest: float) -> Floats:
        """Widths in proportion to the amounts, except that the thinnest can still be seen."""
        return np.maximum(self.widest * np.abs(amounts) / (largest or 1.0), _THINNEST * (2 if self.roomy else 1))

    def frame(self, axes: Axes, title: str) -> None:
        axes.set(xlim=(0, self.size[0]), ylim=(0, self.size[1]), aspect="equal")
        axes.set_title(literal(title, None))
        axes.set_axis_off()

    def outline(self, links: Flags) -> Floats:
        """The middle of some links, as one line with gaps."""
        return joined(self._curves(np.zeros(links.size))[links & self.visible])

    def shade(self, axes: Axes, links: Flags, nodes: Flags, colour: Any) -> None:
        """A band behind some links and nodes."""
        width = float(np.clip(0.55 * self.spacing, 5, 34))
        axes.plot(*self.outline(links).T, color=colour, linewidth=width, solid_capstyle="round", zorder=0)
        axes.plot(*self.places[nodes].T, "o", color=colour, markersize=width, markeredgewidth=0, zorder=0)

    def stroke(
        self, axes: Axes, links: Flags, widths: Floats, colours: Any, layer: int = 1, line_style: Any = "-"
    ) -> None:
        """Draw some links. Those that look alike share one path, which keeps the file of a city small."""
        chosen = np.flatnonzero(links & self.visible)
        curves, widths = self._curves(widths)[chosen], widths[chosen]
        colours = np.broadcast_to(to_rgba_array(colours), (links.size, 4))[chosen]
        looks, group = np.unique(np.column_stack([widths.round(1), colours]), axis=0, return_inverse=True)
        cap = "butt" if self.roomy else "round"
        for index, (width, *colour) in enumerate(looks):
            line = joined(curves[group.ravel() == index])
            axes.plot(*line.T, color=colour, lw=width, ls=line_style, solid_capstyle=cap, zorder=layer)
        if self.roomy:
            heads = _arrowheads(curves, widths)
            axes.add_collection(PolyCollection(list(heads), facecolors=colours, linewidths=0, zorder=layer))

    def bar(self, axes: Axes, links: Flags, colour: Any) -> None:
        """A short bar across the right side of some links."""
        chosen = links & self.visible
        curves, reach = self._curves(np.zeros(links.size))[chosen], self.widest + 1
        posts = np.median(curves, axis=1) - 0.08 * self._steps[chosen]
        near = np.where(self._lanes[0][chosen], 0.0, -reach / 2)[:, None]
        ends = [posts + distance * self._rightwards[chosen] for distance in (near, near + reach)]
        axes.plot(*joined(np.stack(ends, axis=1)).T, color=colour, linewidth=2, solid_capstyle="butt", zorder=5)

    def mark_nodes(self, axes: Axes) -> None:
        if self._names_fit_discs:
            axes.plot(*self.places.T, "o", ms=2 * _DISC, mfc="white", mec=GREY, mew=0.8, zorder=6)
            for name, (x, y) in zip(self.graph.nodes, self.places, strict=True):
                if np.isfinite(x):
                    size = 7.5 if len(name) < 3 else 6
                    axes.text(x, y, literal(name), size=size, ha="center", va="center_baseline", zorder=7)
        elif len(self.places) <= _MOST_NAMES:
            axes.plot(*self.places.T, "o", markersize=4 if self.roomy else 2, color=INK, zorder=6)

    def annotate(self, axes: Axes, link_labels: dict[int, str], others: Sequence[Label] = ()) -> None:
        """Write beside some links and elsewhere, and name the nodes, as far as there is room. Call it last."""
        if not self.roomy and not others:
            return
        labeller, placed = Labeller(axes), np.isfinite(self.places[:, 0])
        if self.roomy:
            labeller.reserve(self.places[placed], _DISC if self._names_fit_discs else 2)
        for label in others:
            labeller.place(*label)
        if not self.roomy:
            return
        curves = self._curves(np.zeros(self.visible.size))
        for link, text in link_labels.items():
            if self.visible[link]:
                labeller.place(text, *self._open_kerbs(link, curves), self.widest + 1)
        if not self._names_fit_discs:
            for node in np.flatnonzero(placed).tolist():
                labeller.place(printable(self.graph.nodes[node], 20), self.places[node], self.open_sides(node), 3)

    def _open_kerbs(self, link: int, curves: Floats) -> tuple[Floats, Floats]:
        """Points on a link and sides of it, those clear of other links first. A two-way road has only its right."""
        sides = np.outer([1] if self._lanes[0][link] else [1, -1], self._rightwards[link])
        points = np.repeat(curves[link, [4, 3, 5, 2, 6]], len(sides), axis=0)
        sides = np.tile(sides, (5, 1))
        others = curves[self.visible].reshape(-1, 2)
        reach = self.widest + _HALF_LABEL
        room = np.linalg.norm((points + reach * sides)[:, None] - others, axis=2).min(axis=1)
        order = np.argsort(-np.minimum(room, 0.95 * reach), kind="stable")
        return points[order], sides[order]

    def open_sides(self, node: int) -> Floats:
        """Directions from a node, those farthest from its links first."""
        forwards = self._rightwards[:, ::-1] * (-1, 1)
        links = np.vstack([forwards[self.graph.tail == node], -forwards[self.graph.head == node]])
        return _AROUND[np.argsort(np.nan_to_num(links @ _AROUND.T).max(axis=0), kind="stable")]

    @cached_property
    def _names_fit_discs(self) -> bool:
        if not self.roomy or max(map(len, self.graph.nodes)) > 3:
            return False
        apart = np.linalg.norm(self.places[:, None] - self.places, axis=2)[np.triu_indices(len(self.places), 1)]
        return not (apart < 2 * _DISC + 1).any()

    @cached_property
    def _steps(self) -> Floats:
        return self.places[self.graph.head] - self.places[self.graph.tail]

    @cached_property
    def _rightwards(self) -> Floats:
        return self._steps[:, ::-1] * (1, -1) / np.maximum(np.hypot(*self._steps.T), 1e-12)[:, None]

    @cached_property
    def _lanes(self) -> tuple[Flags, Floats]:
        """For each link, whether its road is two-way, and its place among the links parallel to it."""
        ends, seen, lanes = self.graph.ends, Counter[tuple[str, str]](), []
        parallel = Counter(ends)
        two_way = np.array([(end, start) in parallel for start, end in ends])
        for pair, opposed in zip(ends, two_way, strict=True):
            lanes.append(seen[pair] - (0 if opposed else (parallel[pair] - 1) / 2))
            seen[pair] += 1
        return two_way, np.array(lanes)

    def _curves(self, widths: Floats) -> Floats:
        """Points along each link. A two-way road keeps right, and parallel links bow apart."""
        two_way, lanes = self._lanes
        along = np.linspace(0, 1, _POINTS if self.roomy or self.bends is not None else 2)
        kerb = np.where(two_way & (widths > 0), widths / 2 + (0.7 if self.roomy else 0.1), 0.0)
        bow = lanes * min(0.3 * self.spacing, 44) / max(np.abs(lanes).max(), 1)
        aside = kerb[:, None] + bow[:, None] * 4 * along * (1 - along)
        straight = self.places[self.graph.tail, None] + along[:, None] * self._steps[:, None]
        return straight + aside[..., None] * self._rightwards[:, None] + (0.0 if self.bends is None else self.bends)


def _bends(graph: Graph, places: Floats) -> Floats | None:
    if not graph.shapes:
        return None
    bends, along = np.zeros((len(graph.links), _POINTS, 2)), np.linspace(0, 1, _POINTS)
    for link, points in graph.shapes.items():
        position = graph.link_index(link)
        start, end = places[graph.tail[position]], places[graph.head[position]]
        line = np.vstack([start, points, end])
        reach = np.append(0.0, np.hypot(*np.diff(line, axis=0).T).cumsum())
        even = np.column_stack([np.interp(along * reach[-1], reach, values) for values in line.T])
        bends[position] = np.nan_to_num(even - (start + along[:, None] * (end - start)))
    return bends


def _arrowheads(curves: Floats, widths: Floats) -> Floats:
    forwards = curves[:, 6] - curves[:, 4]
    forwards *= ((0.6 * widths + 2.0) / np.hypot(*forwards.T))[:, None]
    base, sideways = curves[:, 5], forwards[:, ::-1] * (1, -1)
    return np.stack([base + 2.2 * forwards, base + sideways, base - sideways], axis=1)
