"""The equilibrium under a tariff as values for the block's outputs, and as a differentiable function of the tariff."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from bilevel_toll.followers.area_tariff.paths import AreaPaths, Path
from bilevel_toll.followers.area_tariff.tariff import Tariff
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.solvers.run import Run

_FARTHEST = 1e5  # times a trip's cost; beyond it, times are lost in the rounding of tolls


def positions(paths: AreaPaths, listed: dict[Path, int], known: Sequence[int] | Integers = ()) -> Integers:
    """Each column's position among the `listed` paths, or one past the last. Those of the first few may be `known`."""
    columns = range(len(known), paths.flow.size)
    more = [listed.get(paths.path(column), len(listed)) for column in columns] if listed else [0] * len(columns)
    return np.append(known, more).astype(np.int64)


def output_values(paths: AreaPaths, position: Integers, listed: int) -> Floats:
    """The benefit, the revenue and the trips that enter, then the flows by link, by listed path and by elastic pair."""
    totals = paths.demand.benefit(paths.trips).sum(), paths.flow @ paths.constant, paths.flow @ (paths.distance > 0)
    trips = () if isinstance(paths.demand, FixedDemand) else paths.trips
    return np.concatenate([totals, paths.link_flow, np.bincount(position, paths.flow, listed + 1)[:-1], trips])


class TariffResponse:
    """An ordinary toll is the mean delay that an untolled trip through the area causes others."""

    def __init__(self, untolled: AreaPaths, tariff: Tariff, listed: dict[Path, int]) -> None:
        self._paths, self._combine, self._listed = untolled.copy(), tariff.combine, listed
        self._position = positions(untolled, listed)
        (flow, distance, harm), area, count = untolled.entering(), untolled.area, len(tariff.pieces)
        usual = np.average([distance, harm], axis=1, weights=flow) if flow.size else (area.shortest, 0.0)
        self._per_toll = np.tile([1.0, 1 / usual[0]], count)
        self.span = untolled.trip_cost * self._per_toll
        self.useful = max(usual[1] / 2, untolled.trip_cost / 1000) * self._per_toll

    def respond(self, inputs: Floats, gap: float, run: Run) -> Floats | None:
        tariff, paths = Tariff.of(inputs, self._combine), self._paths
        if tariff.fault(paths.area.shortest) or (abs(inputs) > _FARTHEST * np.maximum(self.span, self.useful)).any():
            return None
        if paths.solve(tariff, run, gap).gap > gap and run.stopped:
            return None
        self._position = positions(paths, self._listed, self._position)
        return output_values(paths, self._position, len(self._listed))

    def pull_back(self, slope: Floats) -> Floats:
        paths, distance = self._paths, self._paths.distance
        (benefit, revenue, entering), links, listed, trips = np.split(
            slope, np.cumsum([3, paths.link_flow.size, len(self._listed)])
        )
        by_flow = revenue * paths.constant + entering * (distance > 0) + np.append(listed, 0.0)[self._position]
        by_trips = trips + benefit * paths.demand.inverse(paths.trips) if trips.size else None
        by_toll = paths.pull_back(link_flow=links, trips=by_trips, flow=by_flow) + revenue * paths.flow
        return paths.tariff.slopes(distance) @ by_toll

    def steps(self) -> Floats:
        return self.useful

    def suggestion(self, share: float) -> Floats:
        """Pieces that cross at the mean distance, from a flat charge to a pure rate, so that none hides another."""
        count = self.useful.size // 2
        steep = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
        return 2 * share * self.useful * np.column_stack([1 - steep, steep]).ravel()

    def copy(self) -> Self:
        twin = copy(self)
        twin._paths = self._paths.copy()
        return twin
