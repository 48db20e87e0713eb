"""Bounds on the social cost under a tariff.

A tariff of one piece is linear in its charges. With G a multiple a of the social cost, the least G + λ·B is then
(a + λ) times the potential of one more equilibrium: that in which drivers count a / (a + λ) of the delay they cause,
and pay λ / (a + λ) of the tariff. Each bound is a dual function, so it holds however roughly that was solved.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_toll.core.abilities.boundable import Sample
from bilevel_toll.followers.area_tariff.paths import REPLY_GAP, Area, AreaPaths
from bilevel_toll.followers.area_tariff.tariff import Combine, Tariff
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.solvers.run import Run

_ROUGHEST = 1e-3


class TariffValue:
    """The leader pays `weight` times the social cost, and a `constant`."""

    def __init__(self, area: Area, pieces: int, combine: Combine, weight: float, constant: float) -> None:
        self._area, self._combine, self._weight, self._constant = area, combine, weight, constant
        self.linear = np.full(2 * pieces, pieces == 1 and not area.network.extras)
        self._paths: AreaPaths | None = None

    @cached_property
    def span(self) -> Floats:
        return self._area.free_trip_cost / np.tile([1.0, self._area.length.max()], self.linear.size // 2)

    def sample(self, inputs: Floats, error: float, run: Run) -> Sample | None:
        if (tariff := Tariff.of(inputs, self._combine)).fault(self._area.shortest):
            return None
        paths = self._paths = self._paths or self._area.untolled(run).copy()
        paths.solve(tariff, run, _gap(paths, error))
        unique = self._area.network.rising[np.isfinite(paths.link_cost)].all()
        found = self._sample(self._constant - self._weight * paths.social_surplus, paths, tariff)
        return found._replace(settled=bool(unique and paths.gap <= 10 * REPLY_GAP))

    def penalised(self, inputs: Floats, weight: float, error: float, run: Run) -> Sample:
        roads, scale, tariff = self._area.network, self._weight + weight, Tariff.of(inputs, self._combine)
        if tariff.fault(self._area.shortest) or not self.linear.all():
            return Sample(-math.inf, 0.0, np.zeros(inputs.size))
        paths = (self._paths or self._area.untolled(run)).copy()
        paths.network = replace(roads, delay=roads.delay * (1 + roads.power * self._weight / scale))
        paths.load(paths.flow)
        paths.solve(Tariff.of(inputs * weight / scale, self._combine), run, _gap(paths, error / scale))
        if math.isinf(paths.gap):
            paths.price()
        flow = paths.link_flow
        links = float(paths.network.integral(flow).sum()) - weighted_sum(flow, paths.network.time(flow))
        return self._sample(self._constant + scale * (links - self._kept(paths.cheapest)), paths, tariff)

    def ideal(self, lowest: Floats, highest: Floats, error: float, run: Run) -> Sample:
        roads, best = self._area.network, self._area.optimum(run)
        surplus = self._kept(best.pair_cost) + weighted_sum(best.flow, roads.external_cost(best.flow))
        value = self._constant - self._weight * surplus
        return Sample(value if math.isfinite(value) else -math.inf, 0.0, np.ones(lowest.size))

    def _kept(self, cost: Floats) -> float:
        """What the drivers gain from travelling at these pair costs."""
        trips = self._area.demand.trips_at(cost)
        return float(self._area.demand.benefit(trips).sum()) - weighted_sum(trips, cost)

    def _sample(self, value: float, paths: AreaPaths, tariff: Tariff) -> Sample:
        """With the potential of these flows under the tariff."""
        roads, distance, flow = self._area.network, paths.distance, paths.link_flow
        costs = roads.integral(flow).sum() + flow @ roads.fixed_cost + paths.flow @ tariff.toll(distance)
        return Sample(
            value, float(costs - paths.demand.benefit(paths.trips).sum()), tariff.slopes(distance) @ paths.flow
        )


def _gap(paths: AreaPaths, error: float) -> float:
    return float(np.clip(error / (weighted_sum(paths.link_flow, paths.link_cost) or 1.0), REPLY_GAP, _ROUGHEST))
