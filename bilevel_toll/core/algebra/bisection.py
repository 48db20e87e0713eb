"""Interval branch and bound (Moore, 1966), which settles a small program and gives a second opinion on a larger one.

It shares no code and no tolerance with a solver, and is drawn straight to a narrow well that sampling would miss.
On a box X with middle m, the cost is at least both its interval value and f(m) + min ∇f(X)·(X − m).
"""

import heapq
import itertools
import math
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_sd

from bilevel_toll.core.algebra.expressions import bounds, evaluate, holding, interval, nearest_allowed, variables_in
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.scaling.factors import Floats


class Bisection:
    """Minimises `cost` under `rows`, to within `margin`. `best` is the cheapest point met so far, and costs `least`."""

    def __init__(self, cost: Any, rows: list[Row], margin: float) -> None:
        self._cost, self._rows, self._margin = cost, rows, margin
        self.variables = variables_in([cost, *(row.body for row in rows)])
        derivatives = reverse_sd(cost) if variables_in([cost]) else ComponentMap()
        self._slopes = [derivatives.get(variable, 0.0) for variable in self.variables]
        whole = np.array([bounds(variable) for variable in self.variables]).reshape(-1, 2)
        self._widths = np.ptp(whole, axis=1)
        self._age = itertools.count(step=-1)  # of equally low boxes, the newest is split first
        self._waiting = [(-math.inf, next(self._age), whole)]
        self.best, self.least = ComponentMap(), math.inf
        self.is_bounded = bool(np.isfinite(self._widths).all())

    @property
    def is_proved(self) -> bool:
        return bool(self.best) and (not self._waiting or self._waiting[0][0] >= self.least - self._margin)

    def promising(self) -> ComponentMap:
        """The best point if that is proved, and else the middle of the lowest box."""
        return self.best if self.is_proved or not self._waiting else self._middle(self._waiting[0][2])

    def split(self, boxes: int) -> None:
        """Halve the lowest box, so many times."""
        for _ in range(boxes):
            if self.is_proved or not self._waiting:
                return
            for half in self._halves(heapq.heappop(self._waiting)[2]):
                self._add(half)

    def _middle(self, box: Floats) -> ComponentMap:
        return ComponentMap((v, nearest_allowed(v, ends.mean())) for v, ends in zip(self.variables, box, strict=True))

    def _halves(self, box: Floats) -> list[Floats]:
        """The box split across the side that has shrunk least. A single point has no halves."""
        shares = np.ptp(box, axis=1) / np.where(self._widths > 0, self._widths, 1.0)
        if not shares.any():
            return []
        side = int(shares.argmax())
        lower, upper, middle = box.copy(), box.copy(), box[side].mean()
        if self.variables[side].is_integer():
            lower[side, 1], upper[side, 0] = math.floor(middle), math.floor(middle) + 1
        else:
            lower[side, 1] = upper[side, 0] = middle
        return [lower, upper]

    def _add(self, box: Floats) -> None:
        """Try the box's middle, and keep the box with its bound unless it breaks a row throughout."""
        ranges = ComponentMap(zip(self.variables, map(tuple, box.tolist()), strict=True))
        for row in self._rows:
            least, most = interval(row.body, ranges)
            if least > row.upper or most < row.lower:
                return
        middle = self._middle(box)
        with holding(middle):
            value = evaluate(self._cost)
            if value < self.least and not any(row.excess() for row in self._rows):
                self.best, self.least = middle, value
        bound = interval(self._cost, ranges)[0]
        if bound < self.least - self._margin:
            slopes = np.array([interval(slope, ranges) for slope in self._slopes], dtype=float)
            reach = box - np.array(list(middle.values()))[:, None]
            with np.errstate(invalid="ignore"):
                by_slopes = value + (slopes[:, :, None] * reach[:, None, :]).min(axis=(1, 2)).sum()
            bound = float(np.fmax(bound, by_slopes))
        heapq.heappush(self._waiting, (bound, next(self._age), box))
