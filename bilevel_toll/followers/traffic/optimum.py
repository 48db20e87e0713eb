"""The system optimum, as the equilibrium under marginal-cost tolls.

If the classes value a car equivalent's time alike and see a toll alike, the optimum is a convex problem, which the
engine solves. Otherwise, and under logit choice, the tolls are adjusted until they equal the external costs that they
bring about. With unlike classes, that is not proved to be the best that tolls can do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import DataError, listing
from bilevel_toll.followers.traffic.certificate import excess_at
from bilevel_toll.followers.traffic.scenario import REPLY_GAP, Traffic
from bilevel_toll.network.analyses.arcs import arc_flows
from bilevel_toll.network.equilibrium import Assignment, Equilibrium
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.outcome import account
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.network.route_choice import Flows
from bilevel_toll.solvers.run import Run

_MOST_ADJUSTMENTS = 450
_BOLD_ADJUSTMENTS = 250  # these keep a least step, so that classes which tie on a route can be parted
_SETTLED = 1e-9  # of the revenue


class Optimum(NamedTuple):
    """The equilibrium under marginal-cost tolls, with the `assignment` that holds its paths.

    No tolls give a social surplus above `bound`. Where there is none, `caveat` says why.
    """

    state: Equilibrium
    assignment: Assignment
    bound: float | None
    converged: bool
    caveat: str | None = None


def optimum_of(traffic: Traffic, run: Run | None = None) -> Optimum:
    """It is solved on first use, and again only if it was cut short and there is a new `run`."""
    known = traffic.kept.get("optimum")
    if known is None or (run is not None and not known.converged and not run.stopped):
        limit = run or Run()
        known = traffic.kept["optimum"] = Planner(traffic, limit).solve(REPLY_GAP, lambda: limit.stopped)
    return known


def marginal_tolls(state: Equilibrium) -> Floats:
    """The money that one more car equivalent costs the others, as a toll that the mean vehicle's factor multiplies."""
    trips = np.array([state.demand[drivers.rows].sum() for drivers in state.drivers])
    pce, factor = np.array([(drivers.pce, drivers.toll_factor) for drivers in state.drivers]).T
    return external_money(state) * (trips @ pce / (trips @ factor) if trips @ factor else 1.0)


def external_money(state: Equilibrium) -> Floats:
    """The money that one more car equivalent on each link costs the others."""
    network, worth = state.network, np.array([drivers.value_of_time for drivers in state.drivers])
    own = worth @ arc_flows(state)[:, : state.flow.size] * network.slope(state.flow)
    external = own + network.opposite_share * (network.opposite @ own) if network.opposite_share else own
    return np.maximum(external, 0.0)


class Planner:
    """Solves for the optimum, each time from the last answer."""

    def __init__(self, traffic: Traffic, run: Run) -> None:
        if traffic.network.opposite_share:
            raise DataError("the system optimum is not a convex problem when opposite_share is positive")
        if not any(drivers.toll_factor for drivers in traffic.drivers):
            raise DataError("no class pays tolls, so none can bring about the system optimum")
        self._traffic, self._toll = traffic, np.zeros(len(traffic.network.links))
        self._weight = traffic.common(lambda drivers: drivers.toll_weight)
        self.worth = traffic.common(lambda drivers: drivers.value_of_time / drivers.pce) if self._weight else None
        self._direct = self.worth is not None and traffic.route_choice is None
        self.assignment = traffic.assignment(run, "system" if self._direct else "user")

    def solve(self, gap: float, stop: Callable[[], bool], watch: Callable[[float], object] | None = None) -> Optimum:
        if not self._direct:
            return self._adjust(gap, stop, watch)
        assert self.worth is not None and self._weight is not None
        best = self.assignment.solve(gap=gap, stop=stop, watch=watch)
        with np.errstate(all="ignore"):
            toll = best.network.external_cost(best.flow) / self._weight
            flows = Flows(arc_flows(best), best.demand, best.pair_cost, best.relative_gap)
            state = account(best.network, best.drivers, toll, flows, None)
            bound = state.social_surplus + self.worth * excess_at(state, state.pair_cost)
        return Optimum(state, self.assignment, bound, state.relative_gap <= TOLERANCE / 100)

    def _adjust(self, gap: float, stop: Callable[[], bool], watch: Callable[[float], object] | None) -> Optimum:
        """Move each toll part of the way to the external cost: less when that overshoots, and more when not."""
        step, last, error = np.full(self._toll.size, 0.25), np.zeros(self._toll.size), 1.0
        for count in range(_MOST_ADJUSTMENTS):
            close_enough = max(min(1e-4 * error**2, 1e-6), min(gap, REPLY_GAP))
            state = self.assignment.solve(self._toll, gap=close_enough, stop=stop)
            wanted = marginal_tolls(state)
            change = wanted - self._toll
            missed = weighted_sum(state.flow, abs(change))
            error = missed / (weighted_sum(state.flow, wanted) or 1.0)
            if watch:
                watch(max(error, state.relative_gap))
            if max(error, state.relative_gap) <= max(gap, _SETTLED) or stop() or not math.isfinite(error):
                break
            step = np.clip(step * np.where(change * last >= 0, 1.1, 0.5), 0.05 * (count < _BOLD_ADJUSTMENTS), 1.0)
            self._toll, last = self._toll + step * change, change
        if not stop():
            state = self.assignment.solve(state.toll, gap=min(gap, REPLY_GAP), stop=stop)
        converged = state.relative_gap <= TOLERANCE / 100 and (error <= TOLERANCE or not stop())
        if self.worth is None or not (converged and error <= TOLERANCE):
            return Optimum(state, self.assignment, None, converged, self._caveat(error))
        assert self._weight is not None
        return Optimum(state, self.assignment, state.social_surplus + 2 * self.worth * self._weight * missed, converged)

    def _caveat(self, error: float) -> str:
        drivers, parts = self._traffic.drivers, []
        if self._traffic.common(lambda each: each.toll_factor / each.pce) is None:
            paying = listing(f"{each.name} {each.toll_factor / each.pce:g}" for each in drivers)
            parts.append(
                f"The classes pay unlike tolls for each car equivalent ({paying}), so other tolls may gain more."
            )
        elif self.worth is None:
            parts.append("The classes value time differently, so the system optimum is only a local one.")
        if not error <= TOLERANCE:
            parts.append(f"The tolls differ from the external costs by {error:.1e} of the revenue.")
        return " ".join(parts)
