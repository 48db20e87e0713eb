"""What a drawing is painted on: a figure of its own, or the place of one of the user's axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_GUTTER = 0.16  # of the user's axes, between panels


class Inset:
    """One `Axes`, with the methods of a figure that drawings use. Its size stays as the user set it."""

    def __init__(self, host: Axes) -> None:
        self.host, self.axes = host, list[Axes]()

    def get_figwidth(self) -> float:
        return self.host.bbox.width / self.host.figure.dpi

    def get_figheight(self) -> float:
        return self.host.bbox.height / self.host.figure.dpi

    def set_size_inches(self, width: float, height: float) -> None:
        pass

    def set_figheight(self, height: float) -> None:
        pass

    def subplots(
        self, rows: int = 1, columns: int = 1, *, sharex: bool = False, squeeze: bool = True, height_ratios: Any = None
    ) -> Any:
        """The user's axes, or several panels within them."""
        self.axes = [self.host]
        if rows * columns > 1:
            self.host.set_axis_off()
            heights, widths = _spans(height_ratios or [1] * rows), _spans([1] * columns)
            places = [(left, 1 - top - height, width, height) for top, height in heights for left, width in widths]
            self.axes = [self.host.inset_axes(place) for place in places]
            for axes in self.axes[1:] if sharex else ():
                axes.sharex(self.axes[0])
        grid = np.array(self.axes, dtype=object).reshape(rows, columns)
        return grid if not squeeze else self.host if grid.size == 1 else grid.squeeze()

    def suptitle(self, title: str, **_: Any) -> None:
        self.host.set_title(title, pad=20)

    def colorbar(self, scale: Any, ax: Any, **look: Any) -> Any:
        return self.host.figure.colorbar(scale, ax=ax[0] if len(ax) == 1 else self.host, **look)

    def legend(self, entries: Any, names: Any, *, loc: str, **look: Any) -> None:
        below = -0.16 if self.axes[-1].axison else 0.0
        self.host.legend(entries, names, loc="upper center", bbox_to_anchor=(0.5, below), **look)


Sheet = Figure | Inset


def room(sheet: Sheet, width: float, height: float) -> tuple[float, float]:
    """The points that a map may fill: those that it asks for, or else those of the user's axes."""
    return (72 * sheet.get_figwidth(), 72 * sheet.get_figheight()) if isinstance(sheet, Inset) else (width, height)


def _spans(ratios: Any) -> list[tuple[float, float]]:
    """The start and the size of each panel along one side."""
    gutter = _GUTTER / max(len(ratios) - 1, 1) if len(ratios) > 1 else 0.0
    sizes = np.array(ratios) / sum(ratios) * (1 - gutter * (len(ratios) - 1))
    return list(zip(np.cumsum(sizes + gutter) - sizes - gutter, sizes, strict=True))
