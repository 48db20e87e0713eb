"""Interval branch and bound (Moore, 1966), as a second opinion on a global solve.

It shares no code and no tolerance with the solver, and is drawn straight to a narrow well that sampling would miss.
"""

import heapq
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.expressions import bounds, evaluate, holding, interval, nearest_allowed, variables_in
from bilevel_toll.core.rows import Row


@dataclass(frozen=True)
class Bisection:
    """No point costs less than `bound`. `best` is the cheapest that was met, and `promising` lies in the lowest box."""

    bound: float
    cost: float
    best: ComponentMap
    promising: ComponentMap


def bisect(cost: Any, rows: list[Row], target: float, margin: float, boxes: int) -> Bisection:
    """Look for a point that costs less than `target`, in at most so many `boxes`, to within `margin`."""
    variables = variables_in([cost, *(row.body for row in rows)])
    whole = np.array([bounds(variable) for variable in variables]).reshape(-1, 2)
    widths, order = np.ptp(whole, axis=1), itertools.count(step=-1)  # of equal boxes, the newest is split first
    waiting = [(-math.inf, next(order), whole)]
    best, middle = ComponentMap(), ComponentMap()
    while waiting and waiting[0][0] < target - margin and boxes > 0 and np.isfinite(widths).all():
        _, _, box = heapq.heappop(waiting)
        middle = ComponentMap((v, nearest_allowed(v, ends.mean())) for v, ends in zip(variables, box, strict=True))
        with holding(middle):
            if evaluate(cost) < target and not any(row.excess() for row in rows):
                target, best = evaluate(cost), middle
        for half in _halves(box, widths, variables):
            ranges, boxes = ComponentMap(zip(variables, map(tuple, half.tolist()), strict=True)), boxes - 1
            if all(_may_hold(row, ranges) for row in rows):
                heapq.heappush(waiting, (interval(cost, ranges)[0], next(order), half))
    return Bisection(min(waiting[0][0], target) if waiting else target, target, best, middle)


def _halves(box: Any, widths: Any, variables: list[Any]) -> list[Any]:
    """The box split across the side that has shrunk least. A single point has no halves."""
    shares = np.ptp(box, axis=1) / np.where(widths > 0, widths, 1.0)
    if not shares.any():
        return []
    side = int(shares.argmax())
    lower, upper, middle = box.copy(), box.copy(), box[side].mean()
    is_integer = variables[side].is_integer()
    lower[side, 1], upper[side, 0] = (math.floor(middle), math.floor(middle) + 1) if is_integer else (middle, middle)
    return [lower, upper]


def _may_hold(row: Row, ranges: ComponentMap) -> bool:
    least, most = interval(row.body, ranges)
    return least <= row.upper and most >= row.lower
