"""The `TimeSlots` block."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from bilevel_toll.core.abilities.supportable import Proposal
from bilevel_toll.core.algebra.expressions import evaluate, is_constant
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import ModelError
from bilevel_toll.followers.time_slots import algebra
from bilevel_toll.followers.time_slots.certificate import residuals_of
from bilevel_toll.followers.time_slots.equilibrium import Pattern
from bilevel_toll.followers.time_slots.listing import Listing
from bilevel_toll.followers.time_slots.planner import SlotPlanner
from bilevel_toll.followers.time_slots.response import SlotResponse, SlotValue
from bilevel_toll.followers.time_slots.tables import pattern_tables
from bilevel_toll.followers.time_slots.toll_set import Preference, TollSet
from bilevel_toll.followers.total_cost import as_multiple
from bilevel_toll.followers.traffic.terms import total_time
from bilevel_toll.followers.usage import is_used
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run

_MOST_MOVING = 1500  # departures in a local solve, above which the pairs whose tolls are free are held still
_MOST_EXPANDED = 5000  # departures
_LOCAL_SECONDS = 60.0  # for that solve, without a time limit


class TimeSlots(FollowerBlock):
    """Travellers who choose a slot and a listed route. Any route that is not listed is taken to be priced out.

    The leader may use `flow` and `cost` by (slot, route), `shift` by (origin, destination, preferred slot, actual
    slot), `link_flow` by (link, slot), `travel_cost`, `transfer_cost` and `revenue`.

    Args:
        listing: The data, and the departures.
        toll: Each departure's toll, in the listing's order: a number, or an expression in the leader's variables.
        preference: Which tolls to choose, among those that produce the same flows.
        margin: By how much those tolls should deter a choice that is not to be made.
    """

    kind, fault = "route and slot choice", "is not at equilibrium"

    def __init__(
        self, listing: Listing, toll: Sequence[Any], preference: Preference = "marginal", margin: float | None = None
    ) -> None:
        super().__init__()
        horizon, travel = listing.horizon, listing.horizon.travel
        self.listing, self.preference, self.margin, self._toll = listing, preference, margin, list(toll)
        ends, slots = list(travel.pair_index), travel.slots
        choices = zip(*(index.tolist() for index in listing.shifts), strict=True)
        self.routes = pyo.Set(initialize=listing.names, dimen=2)
        self.shifts = pyo.Set(initialize=[(*ends[pair], slots[j], slots[i]) for pair, j, i in choices], dimen=4)
        self.links = pyo.Set(
            initialize=[(a, slot) for slot in horizon.slot_names for a in travel.network.links], dimen=2
        )
        self.transfer_cost = pyo.Var()
        self.link_flow, self.flow, self.shift = (
            pyo.Var(keys, domain=pyo.NonNegativeReals) for keys in (self.links, self.routes, self.shifts)
        )
        self.travel_cost = pyo.Expression(expr=total_time(horizon.network, list(self.link_flow.values())))
        times = [horizon.network.link_time(*link) for link in enumerate(self.link_flow.values())]
        self.link_cost = pyo.Expression(self.links, initialize=dict(zip(self.links, times, strict=True)))
        times, rows = list(self.link_cost.values()), range(len(listing.departures))
        costs = (sum(share * times[a] for a, share in algebra.row_of(listing.shares, row)) for row in rows)
        self.cost = pyo.Expression(self.routes, initialize=dict(zip(listing.names, costs, strict=True)))
        self.revenue = pyo.Expression(expr=sum(t * flow for t, flow in zip(toll, self.flow.values(), strict=True)))

    @property
    def tolls(self) -> Floats:
        """At the variables' present values."""
        return np.array([evaluate(toll) for toll in self._toll])

    @property
    def pattern(self) -> Pattern:
        """The flows at the variables' present values."""
        flow = np.array([variable.value for variable in self.flow.values()], dtype=float)
        if is_used(self.shift):
            shift = np.array([variable.value for variable in self.shift.values()], dtype=float)
            return self.listing.pattern(flow, shift)
        return self.listing.with_shifts(flow)

    def inputs(self) -> list[Any]:
        return [evaluate(toll) if is_constant(toll) else toll for toll in self._toll]

    def outputs(self) -> list[Any]:
        """A city has many shifts, so they count only if the model uses them. Otherwise `loaded` sets them."""
        parts = self.transfer_cost, self.link_flow, self.flow, *[self.shift] * is_used(self.shift)
        variables = [variable for part in parts for variable in part.values()]
        if fixed := [variable for variable in variables if variable.fixed]:
            raise ModelError(f"'{fixed[0].name}' is fixed, but the travellers decide it; write a constraint instead")
        return variables

    def sizes(self) -> list[tuple[Any, float]]:
        cost, trips = self.listing.untolled.trip_cost, self.listing.horizon.travel.trips
        (transfer, *flows), group = self.outputs(), float(trips[trips > 0].mean())
        return [*((toll, cost) for toll in self.inputs()), (transfer, cost * group), *((flow, group) for flow in flows)]

    def reply(self, run: Run) -> list[float] | None:
        if not np.isfinite(toll := self.tolls).all():
            return None
        return self._values(self.listing.equilibrium(toll, run).pattern()).tolist()

    def verify(self, run: Run) -> dict[str, float]:
        """Flows by departure need not be unique, so the claimed ones are kept, less a solver's noise."""
        if not np.isfinite(toll := self.tolls).all():
            return {"toll_validity": math.inf}
        listing, pattern = self.listing, self.pattern
        for variable, value in zip(self.outputs(), self._values(pattern).tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return residuals_of(pattern, listing.tolls(toll), None, listing.equilibrium(toll, run))

    def loaded(self, run: Run) -> None:
        for variable, value in zip(self.shift.values(), self.pattern.shifts[self.listing.shifts].tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def tables(self) -> dict[str, pd.DataFrame]:
        return pattern_tables(self.pattern, self.listing.tolls(self.tolls))

    def response(self, run: Run) -> SlotResponse:
        return SlotResponse(self.listing, is_used(self.shift), run)

    def value_function(self, cost: Any) -> SlotValue:
        return SlotValue(self.listing, *as_multiple(cost, self.travel_cost + self.transfer_cost, self.travel_cost))

    def proposals(self, lowest: Floats, highest: Floats, run: Run) -> Iterator[Proposal]:
        """The system optimum. If the ranges rule that out, tolls trimmed to them, then a local solve of the MPEC."""
        listing, ranges = self.listing, np.array([np.maximum(lowest, np.minimum(highest, 0.0)), highest])
        ideal = TollSet(listing.optimum, listing, lowest, highest, self.margin)
        if listing.optimum_gap <= TOLERANCE:
            yield self._proposal("system optimum", ideal)
        if listing.untolled_gap <= TOLERANCE:
            untolled = TollSet(listing.untolled, listing, lowest, highest, self.margin)
            yield self._proposal("no tolls", untolled)._replace(inputs=np.zeros(lowest.size))
        if not ideal.unsupported:
            return
        trimmed = listing.equilibrium(ideal.trimmed(), run).pattern()
        yield self._proposal("trimmed tolls", TollSet(trimmed, listing, lowest, highest, self.margin))
        pair = listing.place[0]
        moving, tied = set(pair.tolist()), set(pair[np.isfinite(highest)].tolist())
        if pair.size > _MOST_MOVING:
            moving = tied
        if np.isin(pair, list(moving)).sum() <= _MOST_EXPANDED:
            start = min(trimmed, listing.untolled, key=lambda pattern: pattern.cost)
            local = run.part(0.9, seconds=run.options.time_limit or _LOCAL_SECONDS, starts=run.options.starts or 2)
            if found := algebra.cheapest_supported(listing, start, moving, tied, ranges, local):
                yield self._proposal("scholtes", TollSet(found, listing, lowest, highest, self.margin))

    def planner(self, cost: Any) -> SlotPlanner | None:
        with suppress(ModelError):
            weight, constant = as_multiple(cost, self.travel_cost + self.transfer_cost, self.travel_cost)
            return SlotPlanner(self.listing, is_used(self.shift), weight, constant) if weight else None
        return None

    def reconsider(self, lowest: Floats, highest: Floats) -> Proposal:
        return self._proposal("toll set", TollSet(self.pattern, self.listing, lowest, highest, self.margin))

    def expanded_size(self) -> int:
        return len(self.routes)

    def expansion_refusal(self) -> str | None:
        if len(self.routes) > _MOST_EXPANDED:
            return f"'{self.name}' has {len(self.routes)} routes × slots, and expands up to {_MOST_EXPANDED}"
        return None

    def expansion_omits(self) -> str | None:
        return None if self.listing.complete else f"'{self.name}' lists only some of the routes"

    def expand(self) -> None:
        if reason := self.expansion_refusal():
            raise ModelError(reason)
        block, listing = add_block(self, "wardrop"), self.listing
        for variable, value in zip(self.outputs(), self._values(listing.optimum).tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        flow, shift, toll = (dict(enumerate(part)) for part in (self.flow.values(), self.shift.values(), self.inputs()))
        link_flow = algebra.define_flows(block, listing, listing.optimum, flow, shift)
        algebra.define_choices(block, listing, link_flow, flow, shift, toll)
        block.outputs = pyo.ConstraintList()
        for output, value in zip(self.outputs(), (block.transfer_cost, *link_flow), strict=False):
            block.outputs.add(output == value)
        self.travel_cost.set_value(block.travel_cost)

    def _values(self, pattern: Pattern) -> Floats:
        return self.listing.outputs(pattern, is_used(self.shift))

    def _proposal(self, step: str, tolls: TollSet) -> Proposal:
        preferred = None if tolls.unsupported else tolls.choose(self.preference)
        return Proposal(step, self._values(tolls.pattern), preferred, partial(tolls.moves, self.preference), tolls.rows)
