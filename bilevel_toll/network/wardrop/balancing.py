"""Bringing the flows on known paths to equilibrium.

A city has a hundred thousand swaps, but a few thousand of them can make any change to the link flows that the others
can. So only a working set is swept. Now and then all are surveyed, and those furthest from balance get one step each.
The few that are still out of balance when their turn comes, and keep flow on both paths, join the set.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from bilevel_toll.network.compiled import Workers, divided
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.wardrop import sweeps
from bilevel_toll.network.wardrop.class_exchange import Exchanges, exchange
from bilevel_toll.network.wardrop.curves import DemandCurves, LinkCurves
from bilevel_toll.network.wardrop.swaps import Swaps

FEW_SWAPS = 2000  # so few are all swept
WORK = 50_000_000  # link visits between two looks at the clock
CUT = 0.01  # of the working set's excess cost, after which the other swaps are surveyed again

Prices = TypeVar("Prices")


def equilibrate(
    price: Callable[[], tuple[Prices, float]],
    improve: Callable[[Prices, float], None],
    target: float,
    patience: int,
    stop: Callable[[], bool],
) -> tuple[Prices, float]:
    """Price the paths and improve their flows in turn, and return the last prices with their relative gap.

    It ends at the `target` gap, at an infinite one, or after `patience` rounds that lower the best gap by under 1%.
    """
    best, stalled = np.inf, 0
    while True:
        prices, gap = price()
        best, stalled = (gap, 0) if gap < 0.99 * best else (best, stalled + 1)
        if gap <= target or gap == np.inf or stalled >= patience or stop():
            return prices, gap
        improve(prices, gap)


class Balancer:
    """Moves `flow` along some swaps. `exchanges` are those between classes, if there are any."""

    def __init__(
        self, links: LinkCurves, curves: DemandCurves, swaps: Swaps, flow: Floats, exchanges: Exchanges | None = None
    ) -> None:
        self._links, self._curves, self._swaps, self._flow, self._exchanges = links, curves, swaps, flow, exchanges
        self._drift, self._change = np.zeros(swaps.pair.size), np.empty(links.anchor.size)
        self._working, self._done = np.zeros(swaps.pair.size, bool), 0

    def run(self, tolerance: float, most: int, stop: Callable[[], bool], workers: Workers) -> bool:
        """Go on until the excess cost is within the tolerance, and say whether the `most` sweeps were enough."""
        count = self._drift.size
        # No other swap can stand in for one that changes a pair's trips.
        sweep_all = count <= FEW_SWAPS or 8 * np.count_nonzero(self._swaps.source < 0) > count
        while self._done < most and not stop():
            if self._exchanges:
                exchange(self._exchanges, self._flow)
            if self._sweep_all(tolerance) if sweep_all else self._sweep_some(tolerance, workers):
                return True
        return False

    def _sweep_all(self, tolerance: float) -> bool:
        most = min(WORK // (self._swaps.links.size + 1) + 1, 8 if self._exchanges else 100)
        return self._settle(self._swaps, self._drift, most, 0.0, tolerance) <= tolerance

    def _sweep_some(self, tolerance: float, workers: Workers) -> bool:
        swaps, flow, count = self._swaps, self._flow, self._drift.size
        found, arrays = np.empty((2, count)), (self._links, self._curves, swaps, flow)
        parts = workers.map(lambda part: sweeps.survey(*arrays, *part, found), divided(count))
        off_curve, excess, moving = map(sum, zip(*parts, strict=True))
        if not off_curve + excess > tolerance:
            return True
        least, moved = 0.999 * excess / (moving or 1.0), np.zeros(count)
        entering = np.flatnonzero(found[0] > least)
        sweeps.sweep(*arrays, moved, entering[np.argsort(-found[1, entering])], least, False)
        live = np.flatnonzero(self._working | (moved != 0))
        self._working[live] = (flow[swaps.target[live]] > 0) & (
            (flow[swaps.source[live]] > 0) | (swaps.source[live] < 0)
        )
        live = live[self._working[live]]
        drift, self._drift = self._drift[live], np.zeros(count)
        most, cut = min(max(2 * count // (live.size + 1), 16), 100), max(CUT, 0.2 * tolerance / (off_curve + excess))
        self._settle(swaps.subset(live), drift, most, cut, 0.5 * tolerance * live.size / count)
        self._drift[live] = drift
        return False

    def _settle(self, swaps: Swaps, drift: Floats, most: int, cut: float, enough: float) -> float:
        numbers, work = (self._done + 1, self._done + 1 + most), (drift, np.arange(drift.size), self._change)
        self._done, excess = sweeps.settle(self._links, self._curves, swaps, self._flow, *work, numbers, cut, enough)
        return excess
