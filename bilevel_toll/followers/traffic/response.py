"""The drivers' equilibrium as a differentiable function of the block's inputs."""

from copy import copy
from typing import Self

import numpy as np

from bilevel_toll.errors import DataError
from bilevel_toll.followers.traffic.inputs import InputLayout
from bilevel_toll.followers.traffic.optimum import external_money, marginal_tolls, optimum_of
from bilevel_toll.followers.traffic.outputs import Outputs
from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.solvers.numerics.quasi_newton import toll_steps
from bilevel_toll.solvers.run import Run

_FARTHEST = 1e5  # times an input's span; beyond it, times are lost in the rounding of tolls
_USEFUL_SHARE = 0.25  # of a capacity, or of a pair's trips


class TrafficResponse:
    """Sizes come from the equilibrium at the inputs nearest to the data's own. `state` is the last equilibrium."""

    def __init__(self, layout: InputLayout, outputs: Outputs, lowest: Floats, highest: Floats, run: Run) -> None:
        self._layout, self.outputs, traffic = layout, outputs, layout.traffic
        self._inputs = self._reference = layout.nearest_valid(np.clip(layout.own_values(), lowest, highest))[0]
        settings = layout.settings(self._reference)
        if known := traffic.known(settings):
            self.assignment, self.state = known.assignment.copy(), known.state
        else:
            self.assignment = traffic.assignment(run)
            self.state = settings.solve(self.assignment, 1e-6, lambda: run.stopped)
        self._acts, self._solved = np.ones(layout.size, dtype=bool), True
        with np.errstate(over="ignore", invalid="ignore"):
            self._measure()

    def _measure(self) -> None:
        state, layout = self.state, self._layout
        tolls, capacities, times, _, trips, class_tolls = layout.slices.values()
        trip_cost = weighted_sum(state.demand, state.pair_cost) / (state.demand.sum() or 1.0)
        trip_cost = max(trip_cost, state.total_travel_time / (state.demand.sum() or 1.0)) or 1.0
        external = state.network.external_cost(state.flow)
        usual = weighted_sum(state.flow, external) / (state.flow.sum() or 1.0)
        weights = [drivers.toll_weight for drivers in state.drivers if drivers.toll_weight] or [1.0]
        self.span, self.useful, self._change = np.ones(layout.size), np.ones(layout.size), np.full(layout.size, np.nan)
        self.span[times], self.useful[times] = trip_cost, np.clip(usual, trip_cost / 1000, trip_cost)
        self.span[tolls] = trip_cost / min(weights)
        self.useful[tolls] = np.clip(usual, trip_cost / 1000, trip_cost) / np.mean(weights)
        self.span[class_tolls] = trip_cost * layout.of_payers("value_of_time")
        self.useful[class_tolls] = np.clip(usual, trip_cost / 1000, trip_cost) * layout.of_payers("value_of_time")
        self.span[capacities] = np.maximum(self._reference[capacities], state.flow[layout.links["capacity"]])
        self.span[trips] = np.maximum(self._reference[trips], state.demand.sum() / (state.demand.size or 1) or 1.0)
        for part in (capacities, trips):
            self.useful[part] = _USEFUL_SHARE * self.span[part]
        self._change[tolls] = marginal_tolls(state) - self._reference[tolls]
        self._change[times] = external[layout.links["free_flow_time"]]
        self._change[class_tolls] = self._marginal_class_tolls(state) - self._reference[class_tolls]

    def _marginal_class_tolls(self, state: Equilibrium) -> Floats:
        return self._layout.of_payers("pce") * external_money(state)[self._layout.links["class_toll"]]

    def respond(self, inputs: Floats, gap: float, run: Run) -> Floats | None:
        if not (abs(inputs - self._reference) <= _FARTHEST * self.span).all():
            return None
        self._inputs, faulty = self._layout.nearest_valid(inputs)
        if faulty[self._layout.slices["capacity"]].any() or faulty[self._layout.slices["open"]].any():
            return None
        try:
            self.state = self._layout.settings(self._inputs).solve(self.assignment, gap, lambda: run.stopped)
        except DataError:  # the decision strands some trips, or makes logit walks diverge
            self._solved = False
            return None
        self._acts, self._solved = ~faulty, True
        if not np.isfinite(self.state.relative_gap) or (self.state.relative_gap > gap and run.stopped):
            return None
        return self.outputs.values(self.state)

    def pull_back(self, slope: Floats) -> Floats:
        if self._layout.tolls_only and not slope[self.state.flow.size :].any():
            return self.assignment.gradient(slope[: self.state.flow.size]) * self._acts
        return self._layout.gradient(self.outputs.pull_back(self.assignment, self.state, slope)) * self._acts

    def steps(self) -> Floats:
        if not self._solved:
            return self.useful
        layout, steps, by_link = self._layout, self.useful.copy(), toll_steps(self.assignment.curvature())
        for kind in ("toll", "free_flow_time", "class_toll"):
            steps[layout.slices[kind]] *= by_link[layout.links[kind]]
        steps[layout.slices["capacity"]] = _USEFUL_SHARE * self._inputs[layout.slices["capacity"]]
        return steps

    def suggestion(self, share: float) -> Floats:
        """A congestion charge, paid in tolls or in time."""
        return self._reference + share * self._change

    def ideal(self, run: Run) -> Floats | None:
        traffic = self._layout.traffic
        if traffic.network.opposite_share or not any(drivers.toll_factor for drivers in traffic.drivers):
            return None
        ideal = np.full(self._layout.size, np.nan)
        best = optimum_of(traffic, run).state
        ideal[self._layout.slices["toll"]] = best.toll
        ideal[self._layout.slices["class_toll"]] = self._marginal_class_tolls(best)
        return None if run.stopped else ideal

    def hand_over(self) -> None:
        """Let the next reply start from these paths, since a city may leave no time to solve it from scratch."""
        self._layout.traffic.kept["start"] = self.assignment.copy()

    def copy(self) -> Self:
        twin = copy(self)
        twin.assignment = self.assignment.copy()
        return twin
