"""Labels on a chart, placed so that none covers another."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from rich.cells import cell_len

from bilevel_toll.network.graph import Floats
from bilevel_toll.report.canvas import INK, literal

_SIZE = 7.5  # points
_BACKING = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}


class Label(NamedTuple):
    """The arguments of `Labeller.place`, for a label that must wait until the figure is complete."""

    text: str
    places: ArrayLike
    towards: ArrayLike = (0, 0)
    clear: float = 0.0


class Labeller:
    """Make one when the figure is otherwise complete, for it measures the axes as they will be laid out."""

    def __init__(self, axes: Axes) -> None:
        figure = axes.figure.figure
        with warnings.catch_warnings(action="ignore"):  # drawing the figure gives the same ones
            figure.draw_without_rendering()
        self._axes, self._points_per_pixel = axes, 72 / figure.dpi
        self._frame = axes.bbox.get_points() * self._points_per_pixel
        self._taken = np.empty((0, 4))  # the centre and half size of each box

    def reserve(self, places: ArrayLike, radius: float) -> None:
        """Keep labels off markers of this radius in points."""
        centres = self._in_points(places)
        self._taken = np.vstack([self._taken, np.hstack([centres, np.full_like(centres, radius)])])

    def place(
        self, text: str, places: ArrayLike, towards: ArrayLike = (0, 0), clear: float = 0.0, backed: bool = True
    ) -> None:
        """Write at the first free place, or not at all.

        The label is moved in the direction `towards` until its edge is `clear` points from the place. Either may be
        one pair or several.
        """
        text = literal(text, None)
        half = np.array([0.32 * _SIZE * cell_len(text) + 1.5, 0.62 * _SIZE])
        for place, direction in zip(*np.broadcast_arrays(*np.atleast_2d(places, towards)), strict=True):
            shift = direction * (np.abs(direction) @ half + clear)
            centre = self._in_points(place)[0] + shift
            if self._is_free(centre, half):
                self._taken = np.vstack([self._taken, [*centre, *half]])
                self._write(text, place, shift, _BACKING if backed else None)
                return

    def _is_free(self, centre: Floats, half: Floats) -> bool:
        inside = (centre - half >= self._frame[0]).all() and (centre + half <= self._frame[1]).all()
        return bool(inside and (np.abs(self._taken[:, :2] - centre) >= self._taken[:, 2:] + half).any(axis=1).all())

    def _write(self, text: str, place: Floats, shift: Floats, backing: dict[str, Any] | None) -> None:
        look: dict[str, Any] = {
            "ha": "center",
            "va": "center_baseline",
            "size": _SIZE,
            "color": INK,
            "bbox": backing,
            "zorder": 9,
        }
        self._axes.annotate(text, tuple(place), tuple(shift), textcoords="offset points", in_layout=False, **look)

    def _in_points(self, places: ArrayLike) -> Floats:
        return self._axes.transData.transform(np.reshape(places, (-1, 2))) * self._points_per_pixel
