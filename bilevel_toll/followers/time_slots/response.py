"""The equilibrium as a function of the tolls: its gradient, and its bound."""

from copy import copy
from typing import Self

import numpy as np

from bilevel_toll.core.abilities.boundable import Sample
from bilevel_toll.followers.time_slots.equilibrium import no_shifts
from bilevel_toll.followers.time_slots.listing import Listing
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.solvers.run import Run

_FARTHEST = 1e5  # times a trip's cost; beyond it, costs are lost in the rounding of tolls


class SlotResponse:
    """An ordinary toll is half the mean delay that an untolled trip causes others."""

    def __init__(self, listing: Listing, with_shifts: bool, run: Run) -> None:
        self._shifts = tuple(index[: index.size * with_shifts] for index in listing.shifts)
        untolled, count = listing.untolled, len(listing.departures)
        self._listing, self._choice = listing, listing.equilibrium(np.zeros(count), run).copy()
        harm = weighted_sum(untolled.link_flow, untolled.link_toll) / listing.horizon.travel.pairs.most_trips
        self.span = np.full(count, untolled.trip_cost)
        self.useful = np.clip(harm / 2, self.span / 1000, self.span)

    def respond(self, inputs: Floats, gap: float, run: Run) -> Floats | None:
        choice, shifts = self._choice, no_shifts(self._listing.horizon.travel)
        if (abs(inputs) > _FARTHEST * self.span).any():
            return None
        choice.charge(inputs)
        if choice.solve(run, gap).gap > gap and run.stopped:
            return None
        np.add.at(shifts, choice.shift, choice.flow)
        totals = [choice.flow @ choice.transfer]
        flow = np.bincount(choice.taken, choice.flow, inputs.size)
        return np.concatenate([totals, choice.link_flow, flow, shifts[self._shifts]])

    def pull_back(self, slope: Floats) -> Floats:
        choice, by_shift = self._choice, no_shifts(self._listing.horizon.travel)
        cuts = np.cumsum([1, choice.link_flow.size, self.span.size])
        transfer, by_link, by_departure, by_shift[self._shifts] = np.split(slope, cuts)
        by_column = transfer * choice.transfer + by_departure[choice.taken] + by_shift[choice.shift]
        by_constant = choice.pull_back(link_flow=by_link, flow=by_column)
        return np.asarray(np.bincount(choice.taken, by_constant, self.span.size), float)

    def steps(self) -> Floats:
        return self.useful

    def suggestion(self, share: float) -> Floats:
        return share * (self._listing.shares @ self._listing.optimum.link_toll)

    def ideal(self, run: Run) -> Floats:
        return self.suggestion(1.0)

    def copy(self) -> Self:
        twin = copy(self)
        twin._choice = self._choice.copy()
        return twin


class SlotValue:
    """The leader pays `weight` times the total cost, and a `constant`. Its one bound is the system optimum."""

    def __init__(self, listing: Listing, weight: float, constant: float) -> None:
        self._listing, self._weight, self._constant = listing, weight, constant
        self.span = np.full(len(listing.departures), listing.untolled.trip_cost)
        self.linear = np.zeros(self.span.size, dtype=bool)

    def sample(self, inputs: Floats, error: float, run: Run) -> Sample:
        return self._sample(self._listing.equilibrium(inputs, run).pattern().cost)

    def penalised(self, inputs: Floats, weight: float, error: float, run: Run) -> Sample:
        return self._sample(-np.inf)

    def ideal(self, lowest: Floats, highest: Floats, error: float, run: Run) -> Sample:
        return self._sample(self._listing.least_cost)

    def _sample(self, cost: float) -> Sample:
        value = self._constant + self._weight * cost if np.isfinite(cost) else cost
        return Sample(value, 0.0, np.ones(self.span.size))
