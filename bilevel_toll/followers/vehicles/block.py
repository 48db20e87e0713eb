"""The block of vehicles' schedules."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from bilevel_toll.core.abilities.priceable import Formulation
from bilevel_toll.errors import ModelError
from bilevel_toll.followers.choice import ChoiceBlock
from bilevel_toll.followers.vehicles.bids import Allocation, Bookings
from bilevel_toll.followers.vehicles.certificate import faults
from bilevel_toll.followers.vehicles.formulations import vehicle_rows
from bilevel_toll.followers.vehicles.graph import ConflictGraph
from bilevel_toll.followers.vehicles.pricing import SchedulePricing
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run

_FEW_BIDS = 40  # up to which the formulation is solved before the compiled kernels would have loaded
_FEW_DETAILS = 1000


class VehicleSchedules(ChoiceBlock):
    """Identical vehicles, each serving bids whose trips it can drive. A bidder wins at most one bid.

    The leader may use the binaries `wins[bidder, bid]` and `serves[bidder, bid, vehicle]`, with vehicles from 1.
    """

    kind, fault = "vehicle-schedule", "has winners that its vehicles cannot serve"
    public, on_demand = ("bids", "vehicles", "wins", "serves", "one_bid"), ("serves",)

    def __init__(self, bookings: Bookings) -> None:
        super().__init__()
        self._graph = ConflictGraph(bookings)
        self.bids = pyo.Set(initialize=[(bid.bidder, bid.name) for bid in bookings.bids], dimen=2)
        self.vehicles = pyo.RangeSet(self._graph.vehicles)
        self.wins = pyo.Var(self.bids, domain=pyo.Binary)
        offers = defaultdict(list)
        for (bidder, _), wins in self.wins.items():
            offers[bidder].append(wins)
        self.one_bid = pyo.Constraint(list(offers), rule=lambda _, bidder: sum(offers[bidder]) <= 1)
        if len(self.bids) * len(self.vehicles) <= _FEW_DETAILS:
            self.list_details()

    @property
    def bookings(self) -> Bookings:
        return self._graph.bookings

    def totals(self) -> list[Any]:
        return list(self.wins.values())

    def define_details(self) -> list[Any]:
        self.serves = pyo.Var(self.bids, self.vehicles, domain=pyo.Binary)
        return list(self.serves.values())

    def totals_of(self, reply: Allocation) -> Floats:
        return np.bincount([bid for schedule in reply for bid in schedule], minlength=len(self.bids)).astype(float)

    def details_of(self, reply: Allocation) -> Floats:
        serves = np.zeros((len(self.bids), len(self.vehicles)))
        for vehicle, schedule in enumerate(reply):
            serves[list(schedule), vehicle] = 1.0
        return serves.ravel()

    def reply_of(self, details: Floats) -> Allocation:
        return [tuple(np.flatnonzero(serves > 0.5).tolist()) for serves in details.reshape(len(self.bids), -1).T]

    def residuals(self, reply: Allocation) -> dict[str, float]:
        return {"allocation": float(bool(faults(self.bookings, [reply])))}

    def plain_reply(self) -> Allocation:
        return [()] * len(self.vehicles)

    def pricing(self, run: Run) -> SchedulePricing:
        return SchedulePricing(self, self._graph, run.options.seed)

    def prefers_formulation(self) -> bool:
        return self.bookings.formulation is not None or len(self.bids) <= _FEW_BIDS

    def formulation_refusal(self) -> str | None:
        try:
            vehicle_rows(self._graph)
        except ModelError as error:
            return str(error)
        return None

    def expanded_size(self) -> int:
        """About how many entries the formulation has."""
        return int(np.count_nonzero(self._graph.conflict)) * len(self.vehicles)

    def formulation(self) -> Formulation:
        return self.pricing(Run()).formulation(None)

    def tables(self) -> dict[str, pd.DataFrame]:
        bids = self.bookings.bids
        served = sorted((j, vehicle) for vehicle, schedule in enumerate(self.held() or (), 1) for j in schedule)
        winners = [(bids[j].bidder, bids[j].name, vehicle) for j, vehicle in served]
        rows = [
            (vehicle, bids[j].bidder, bids[j].name, trip.start, trip.end, trip.start_place, trip.end_place)
            for j, vehicle in served
            for trip in bids[j].trips
        ]
        trips = pd.DataFrame(rows, columns=["vehicle", "bidder", "bid", "start", "end", "start_place", "end_place"])
        return {
            "winners": pd.DataFrame(winners, columns=["bidder", "bid", "vehicle"]),
            "trips": trips.sort_values(["vehicle", "start"], ignore_index=True),
        }
