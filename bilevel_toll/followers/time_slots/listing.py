"""The departures that a model gives a toll and a flow of their own, and the two patterns that it lies between."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.followers.time_slots.equilibrium import ROUGH_GAP, Pattern, SlotChoice, no_shifts, places
from bilevel_toll.followers.time_slots.horizon import Horizon
from bilevel_toll.followers.time_slots.travel import Departure
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.routes import route_name
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import SHARP_HIGHS, LinearProgram

_NOISE = 1e-8  # a flow below this share of its trips is a solver's zero
_REMEMBERED = 4


class Listing:
    """Every departure if they are few. Otherwise those that are `wanted`, and some routes in every slot.

    Those are the routes in use with no tolls or at the system optimum, and the quickest at that optimum. `shifts` has
    the pair, the preferred slot and the actual slot of each possible choice of slot. No pattern over any routes costs
    less than `least_cost`. Every clone of a model shares the listing.
    """

    def __init__(self, horizon: Horizon, wanted: Iterable[Departure], run: Run) -> None:
        travel, free = horizon.travel, np.zeros(len(horizon.network.links))
        drivers = SlotChoice(horizon, {}, free).solve(run.overtime(1.0))
        planner = SlotChoice(horizon, {}, free, system=True).solve(run.part(0.5))
        self.horizon, self.untolled, self.optimum = horizon, drivers.pattern(), planner.pattern()
        self.untolled_gap, self.optimum_gap = drivers.gap, planner.gap
        self.least_cost = -np.inf
        if planner.gap <= ROUGH_GAP:  # the cost is convex, so no pattern saves more than its tangent promises
            paid = weighted_sum(planner.link_flow, planner.link_cost) + self.optimum.transfer_cost
            self.least_cost = self.optimum.cost - planner.gap * paid
        self.complete = horizon.every_departure is not None
        self.departures = horizon.every_departure or sorted({*wanted, *self._in_use()})
        self.shares, self.place = horizon.incidence(self.departures), places(self.departures)
        self.shifts = np.nonzero((travel.trips > 0)[:, :, None] & np.isfinite(travel.transfer_cost))
        self._patterns: dict[bytes, Pattern] = {}
        self._last: tuple[bytes, SlotChoice] | None = None

    def __deepcopy__(self, _: Any) -> Self:
        return self

    @cached_property
    def names(self) -> list[tuple[str, str]]:
        """Each one's (slot, route). Routes that are spelt alike are told apart by their links, as in "a-c-e (2, 7)"."""
        graph, slots = self.horizon.travel.network.graph, self.horizon.travel.slots
        names = {route: route_name(graph, route) for route in {departure.route for departure in self.departures}}
        alike = Counter(names.values())
        for route, name in names.items():
            names[route] += f" ({', '.join(str(graph.links[a]) for a in route)})" if alike[name] > 1 else ""
        return [(slots[departure.slot], names[departure.route]) for departure in self.departures]

    def tolls(self, toll: Floats) -> dict[Departure, float]:
        return dict(zip(self.departures, toll.tolist(), strict=True))

    def flows(self, pattern: Pattern) -> Floats:
        return np.array([pattern.flows.get(departure, 0.0) for departure in self.departures])

    def outputs(self, pattern: Pattern, with_shifts: bool) -> Floats:
        """The transfer cost, then the flows by link and slot, by departure, and perhaps by shift.

        For a while, `with_shifts` will know the pattern by its flows.
        """
        flow, shifts = self.flows(pattern), pattern.shifts[self.shifts] if with_shifts else ()
        self._patterns = dict([*self._patterns.items(), (flow.tobytes(), pattern)][-_REMEMBERED:])
        return np.concatenate([[pattern.transfer_cost], pattern.link_flow, flow, shifts])

    def with_shifts(self, flow: Floats) -> Pattern:
        """The cheapest shifts that fill these departures. If any shifts make them an equilibrium, these do."""
        if (known := self._patterns.get(flow.tobytes())) is not None:
            return known
        travel, (pair, preferred, actual) = self.horizon.travel, self.shifts
        size, slots, trips = travel.trips.size, len(travel.slots), travel.pairs.trips[:, None]
        leaving = self._leaving(np.maximum(flow, 0.0))
        shares = np.append(travel.trips / trips, _ratio(leaving, leaving.sum(axis=1, keepdims=True)))
        places = np.append(pair * slots + preferred, size + pair * slots + actual), np.tile(np.arange(pair.size), 2)
        program = LinearProgram(tuning=SHARP_HIGHS)
        program.add_columns(travel.transfer_cost[preferred, actual])
        slack = _NOISE / 2 * (np.arange(2 * size) >= size)
        matrix = sparse.csr_array((np.ones(2 * pair.size), places), shape=(2 * size, pair.size))
        program.add_rows(matrix, shares - slack, shares + slack)
        found = program.solve(Run())
        return self.pattern(flow, found.values * trips[pair, 0] if found.found else np.zeros(pair.size))

    def pattern(self, flow: Floats, shift: Floats) -> Pattern:
        """The pattern of these values, less a solver's noise, and made to carry the demand."""
        travel, shifts = self.horizon.travel, no_shifts(self.horizon.travel)
        flow = np.where(flow > _NOISE * travel.pairs.trips[self.place[0]], flow, 0.0)
        leaving = self._leaving(flow)
        shifts[self.shifts] = np.where(shift > 2 * _NOISE * travel.pairs.trips[self.shifts[0]], shift, 0.0)
        shifts *= leaving[:, None, :] > 0
        shifts *= _ratio(travel.trips, shifts.sum(axis=2))[:, :, None]
        flow *= _ratio(shifts.sum(axis=1), leaving)[tuple(self.place)]
        return Pattern(self.horizon, {self.departures[i]: float(flow[i]) for i in np.flatnonzero(flow)}, shifts)

    def least_by_slot(self, values: Floats) -> Floats:
        least = np.full(self.horizon.travel.trips.shape, np.inf)
        np.minimum.at(least, tuple(self.place), values)
        return least

    def equilibrium(self, toll: Floats, run: Run) -> SlotChoice:
        """Solved from nothing, unless that has just been done. Change only a copy of it."""
        last = self._last
        if last is None or last[0] != toll.tobytes() or last[1].gap > TOLERANCE / 10:
            last = self._last = toll.tobytes(), SlotChoice(self.horizon, self.tolls(toll)).solve(run)
        return last[1]

    def _leaving(self, flow: Floats) -> Floats:
        leaving = np.zeros(self.horizon.travel.trips.shape)
        np.add.at(leaving, tuple(self.place), flow)
        return leaving

    def _in_use(self) -> list[Departure]:
        trips = self.horizon.travel.trips
        quickest = self.horizon.cheapest(self.optimum.link_cost, np.full(trips.shape, np.inf), exact=False)
        routes = {(used.pair, used.route) for used in (*self.untolled.flows, *self.optimum.flows)}
        return quickest + [Departure(pair, slot, route) for pair, route in routes for slot in range(trips.shape[1])]


def _ratio(wanted: Floats, found: Floats) -> Floats:
    return np.divide(wanted, found, out=np.zeros(wanted.shape), where=found > 0)
