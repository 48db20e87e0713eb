"""Bounds over an equilibrium, from the engine alone.

The potential is the Beckmann function B. With a cost G = a · (total time − benefit) + Σ c · flow, the least G + λ·B is
(a + λ) times the potential of one more equilibrium: that in which drivers count a / (a + λ) of the delay they cause,
and pay (λ · toll + c) / (a + λ). Any other convex part of G is replaced by a tangent, which lies below it. The bound is
the dual function at the link costs reached, so it holds however far the solve is from converged.
"""

import math
from typing import Any

import numpy as np

from bilevel_toll.core.abilities.boundable import Sample, ValueFunction
from bilevel_toll.errors import DataError, ModelError
from bilevel_toll.followers.traffic.bounding_cost import TrafficCost, read_cost, surplus_terms
from bilevel_toll.followers.traffic.optimum import optimum_of
from bilevel_toll.followers.traffic.scenario import REPLY_GAP, Settings
from bilevel_toll.network.equilibrium import Assignment, Equilibrium, NoRouteError
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.solvers.run import Run

_ROUGHEST, _IDEAL_GAP, _SETTLED_GAP = 1e-3, 1e-10, 1e-11
_TANGENTS = 12
_LINKS_IN_A_TRIP = 4


def value_function(block: Any, cost: Any) -> ValueFunction:
    surplus = surplus_terms(block, cost)
    first_best = None if surplus is None else SurplusValue(block, *surplus)
    try:
        return TrafficValue(block, read_cost(block, cost), first_best)
    except ModelError:
        if first_best is None:
            raise
        return first_best


class SurplusValue:
    """For the cost `constant` − `weight` · social surplus, whose first best is known for more kinds of driver."""

    def __init__(self, block: Any, weight: float, constant: float) -> None:
        self._traffic, self._layout, self._weight, self._constant = block.traffic, block.input_layout, weight, constant
        self.linear, self.span = np.zeros(block.input_layout.size, dtype=bool), np.ones(block.input_layout.size)

    def sample(self, inputs: Floats, error: float, run: Run) -> Sample | None:
        """Without tolls the surplus follows from the pairs' costs, so all equilibria have the same."""
        valid, faulty = self._layout.nearest_valid(inputs)
        if faulty.any():
            return None
        try:
            state = self._traffic.equilibrium(Settings(valid), run)
        except DataError:
            if valid.min() >= 0:
                raise
            return None  # the subsidies make logit walks diverge
        settled = not inputs.any() and state.relative_gap <= _SETTLED_GAP
        return Sample(self._constant - self._weight * state.social_surplus, 0.0, 0 * inputs, settled)

    def penalised(self, inputs: Floats, weight: float, error: float, run: Run) -> Sample:
        return Sample(-math.inf, 0.0, 0 * inputs)

    def ideal(self, lowest: Floats, highest: Floats, error: float, run: Run) -> Sample:
        bound = optimum_of(self._traffic, run).bound
        known = bound is not None and math.isfinite(bound)
        return Sample(self._constant - self._weight * (bound or 0.0) if known else -math.inf, 0.0, 0 * self.span)


class TrafficValue:
    def __init__(self, block: Any, cost: TrafficCost, first_best: SurplusValue | None) -> None:
        self._traffic, self._layout, self._cost, self._first_best = block.traffic, block.input_layout, cost, first_best
        self._tolls = self._layout.slices["toll"]
        self.linear = np.arange(self._layout.size) < self._tolls.stop
        self._engines: dict[str, Assignment] = {}
        self._flow = np.zeros(self._tolls.stop)
        self._total = 0.0  # of the trips' costs at the last solve, which a relative gap is a share of
        weight = max(drivers.toll_weight for drivers in self._traffic.drivers) or 1.0
        self.span = np.full(self._layout.size, _LINKS_IN_A_TRIP * self._traffic.usual_time / weight)

    def sample(self, inputs: Floats, error: float, run: Run) -> Sample | None:
        valid, faulty = self._layout.nearest_valid(inputs)
        if faulty.any() or (state := self._solve("reply", self._layout.settings(valid), 0.0, error, run)) is None:
            return None
        self._engines.pop("penalised", None)
        self._flow = state.flow
        settled = state.relative_gap <= _SETTLED_GAP and self._ties_cost_alike(state)
        return self._sample(self._cost.at(state), state, state.toll)._replace(settled=settled)

    def penalised(self, inputs: Floats, weight: float, error: float, run: Run) -> Sample:
        if "penalised" not in self._engines and "reply" in self._engines:
            self._engines["penalised"] = self._engines["reply"].copy()
        if (weight + self._cost.per_toll < 0).any():
            return self._without_flows(-math.inf)
        return self._least("penalised", self._layout.settings(inputs), weight, error, run)

    def ideal(self, lowest: Floats, highest: Floats, error: float, run: Run) -> Sample:
        if self._first_best is not None:
            return self._first_best.ideal(lowest, highest, error, run)
        trips, capacities = self._layout.slices["trips"], self._layout.slices["capacity"]
        has_best_inputs = (lowest[trips] >= highest[trips]).all() and np.isfinite(highest[capacities]).all()
        if not has_best_inputs or not self._cost.time or self._cost.per_toll.any():
            return self._without_flows(-math.inf)
        best = self._layout.extremes(lowest, highest)[0]._replace(toll=np.zeros(self._tolls.stop))
        return self._least("ideal", best, 0.0, max(error / 10, _IDEAL_GAP * self._cost.time * self._total), run)

    def _least(self, engine: str, settings: Settings, weight: float, error: float, run: Run) -> Sample:
        """Each tangent gives a bound. The next is taken where the flows would be if both curvatures were constant."""
        cost, scale = self._cost, self._cost.time + weight
        charge = cost.per_toll * settings.toll + cost.per_flow - cost.time * self._traffic.drivers[0].fixed_cost
        roads, best = settings.roads(self._traffic.network), self._without_flows(-math.inf)
        around = cost.nearest_convex(self._flow)
        for _ in range(1 if cost.is_exact else _TANGENTS):
            level, slope = cost.convex_part(roads, around)
            toll = (weight * settings.toll + (charge + slope) / cost.toll_weight) / scale
            has_tangent = math.isfinite(level) and np.isfinite(toll).all()
            if not has_tangent or (toll.min() < 0 and (toll < self._traffic.least_toll(roads)).any()):
                break
            if (
                state := self._solve(engine, settings._replace(toll=toll), cost.time / scale, error / scale, run)
            ) is None:
                return self._without_flows(math.inf)
            value = scale * _dual_value(state, cost.time / scale) + level - slope @ around + cost.constant
            if value > best.value:
                best = self._sample(float(value), state, settings.toll)
            target = cost.nearest_convex(state.flow)
            move, (reached, turned) = target - around, cost.convex_part(roads, target)
            if reached - level - slope @ move <= error or run.stopped:
                break
            rise, bend = scale * _rise(roads, around, target), float((turned - slope) @ move)
            around = around + move * (rise / (rise + bend) if 0 < bend < math.inf else 0.5)
        return best

    def _solve(self, engine: str, settings: Settings, external: float, error: float, run: Run) -> Equilibrium | None:
        known = self._traffic.known(settings) if engine == "reply" and not self._engines.get(engine) else None
        if known is not None:
            self._engines[engine] = known.assignment.copy()
        elif engine not in self._engines:
            self._engines[engine] = self._traffic.assignment(run)
        gap = (
            min(max(error / self._total, REPLY_GAP), _ROUGHEST)
            if self._total
            else _IDEAL_GAP
            if engine == "ideal"
            else REPLY_GAP
        )
        try:
            state = settings.solve(self._engines[engine], gap, lambda: run.stopped, external=external)
        except NoRouteError:
            return None
        self._total = weighted_sum(state.demand, state.pair_cost)
        return state

    def _sample(self, value: float, state: Equilibrium, toll: Floats) -> Sample:
        """With the potential of the state's flows under these tolls."""
        parts = zip(state.drivers, state.classes.values(), strict=True)
        paying, slope = (
            sum(each.pce * each.toll_weight * part.flow for each, part in parts),
            np.zeros(self._layout.size),
        )
        slope[self._tolls] = paying
        slope[self._layout.slices["open"]] = state.flow[self._layout.links["open"]]
        return Sample(value, state.beckmann + float(paying @ (toll - state.toll)), slope)

    def _without_flows(self, value: float) -> Sample:
        return Sample(value, 0.0, np.zeros(self._layout.size))

    def _ties_cost_alike(self, state: Equilibrium) -> bool:
        """Only the flows on links of constant time can vary, and what the drivers pay on all of those cannot."""
        cost, roads = self._cost, state.network
        level = ~roads.rising & np.isfinite(state.time)
        turns = roads.graph.turn_penalty
        time, toll = state.time[level], state.toll[level]
        leader = np.append(
            (cost.time + cost.more_time[level]) * time + cost.per_flow[level] + cost.per_toll[level] * toll,
            cost.time * turns,
        )
        drivers = np.append(time + roads.fixed_cost[level] + toll, turns)
        if (cost.rest and cost.in_rest[level].any()) or (
            self._traffic.has_classes and state.toll.any() and leader.any()
        ):
            return False
        return bool(np.allclose(leader, drivers * leader.sum() / (drivers.sum() or 1.0), rtol=1e-12, atol=0))


def _rise(roads: Any, before: Floats, after: Floats) -> float:
    """The change in the times, along the change in the flows."""
    rising = roads.rising
    return float((roads.time(after)[rising] - roads.time(before)[rising]) @ (after - before)[rising])


def _dual_value(state: Equilibrium, external: float) -> float:
    """A lower bound on the potential of drivers who count this share of the delay that they cause."""
    roads, flow = state.network, state.flow
    spent = weighted_sum(flow, state.time)
    value = (1 - external) * (float(roads.integral(flow).sum()) - spent) - external * float(
        flow @ roads.external_cost(flow)
    )
    for drivers in state.drivers:
        least = state.pair_cost[drivers.rows]
        trips = drivers.demand.trips_at(least)
        value += drivers.pce * (weighted_sum(trips, least) - float(drivers.demand.benefit(trips).sum()))
    return value if math.isfinite(value) else -math.inf
