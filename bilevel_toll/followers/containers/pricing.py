"""The oracle of the containers. A column is one container's path, and a group is an order."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bilevel_toll.core.abilities.priceable import Column, ColumnCounts, Formulation, Group, Priced, Pricing
from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.followers.choice import ChoiceBlock
from bilevel_toll.followers.containers.arcs import Arcs
from bilevel_toll.followers.containers.min_cost_flow import route
from bilevel_toll.followers.containers.space_time import SpaceTime
from bilevel_toll.followers.containers.timetable import Assignment, loads
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run

_TIGHT = 2.0  # a limit on an order's cost below this multiple of its solo cost gives it first choice in a repair


class PathPricing(Pricing):
    """Shortest paths for all orders at once. Its matrices have a row for each service and a column for each order."""

    def __init__(self, block: ChoiceBlock, network: SpaceTime, unit: float, *, whole: bool) -> None:
        """The block counts costs in multiples of `unit`, which may make them all `whole` numbers."""
        self._block, self._network, self._listed = block, network, block.is_listed
        useful = network.useful
        self.groups = [
            Group(f"order '{o.name}'", int(o.containers), int(o.containers)) for o in network.timetable.orders
        ]
        self._orders, self._totals = len(self.groups), len(self.groups) + network.end
        self._spending = np.where(useful, network.leg_cost, 0.0) / unit
        if whole:
            self._spending = self._spending.round()
        flows = np.repeat(network.demand, useful.sum(axis=0)) if self._listed else ()
        self.most = np.append(np.full(self._totals, math.inf), flows)
        self._flow_output = self._spread(np.arange(self.most.size), 0) if self._listed else None
        self._open = useful

    def observe(self, leader: ScaledLeader) -> None:
        self._room = np.clip(leader.ceiling[self._orders : self._totals], 0.0, self._network.demand.sum())
        self._own_room = self._spread(leader.ceiling, 0.0) if self._listed else None
        self._open = self._network.useful & (self._room[:, None] > 0) & (self._own_room is None or self._own_room > 0)
        solo_costs = self._block.totals_of(self._block.plain_reply())[: self._orders]
        free = leader.ceiling[: self._orders] >= _TIGHT * solo_costs
        self._turns = sorted(range(self._orders), key=lambda w: (free[w], self._network.timetable.orders[w].release))

    def entries(self, columns: Sequence[Column]) -> Any:
        lengths = [len(path) for _, path in columns]
        services = np.fromiter(chain.from_iterable(path for _, path in columns), dtype=np.int64)
        orders = np.repeat(np.array([w for w, _ in columns], dtype=np.int64), lengths)
        return self._outputs(orders, services, np.repeat(np.arange(len(columns)), lengths), len(columns))

    def values(self, reply: ColumnCounts) -> Floats:
        return self._block.remember(self._assignment(reply))

    def held(self) -> ColumnCounts | None:
        assignment = self._block.held()
        return None if assignment is None else _reply(assignment)

    def cheapest(self, cost: Floats, ceilings: Floats, run: Run) -> Priced:
        network, legs, columns = self._network, self._leg_costs(cost), []
        distances = network.distances(legs)
        least = distances.onward[network.start, np.arange(self._orders)]
        for w in np.flatnonzero(least < ceilings).tolist():
            path = network.shortest_path(w, distances)
            straight = network.without_loops(path)
            pays = straight != path and legs[sorted({*path} - {*straight}), w].sum() < 0
            columns.append(Column(w, path if pays else straight))
        return Priced(columns, least)

    def repair(self, reply: ColumnCounts, leader: ScaledLeader, run: Run) -> ColumnCounts:
        """Send the containers that a partial reply leaves behind, in order of release, the cheapest way left."""
        network, room = self._network, self._room.copy()
        assignment = list(map(network.straightened, self._assignment(reply)))
        for s, load in loads(*assignment).items():
            room[s] -= load
        for w in self._turns:
            if reply and run.stopped:
                break
            if (left := int(network.demand[w]) - sum(assignment[w].values())) > 0:
                rest = route(network, w, left, self._room_for(w, room, assignment)).routing
                assignment[w] = dict(Counter(assignment[w]) + Counter(rest))
                for s, load in loads(rest).items():
                    room[s] -= load
        return _reply(assignment)

    def formulation(self, start: ColumnCounts | None) -> Formulation:
        return self._arcs(self._open.copy(), start)

    def formulation_below(self, cost: Floats, ceilings: Floats, start: ColumnCounts | None) -> Formulation:
        """An order keeps the services that lie on one of its paths below the ceiling."""
        legs = self._leg_costs(cost)
        through = self._network.approach(legs) + self._network.distances(legs).riding
        return self._arcs(np.isfinite(through) & (through <= ceilings), start)

    def _arcs(self, allowed: NDArray[np.bool_], start: ColumnCounts | None) -> Formulation:
        given = np.zeros(allowed.shape)
        for (w, path), flow in (start or {}).items():
            given[list(path), w] += flow
        arcs = Arcs(self._network, allowed | (given > 0))
        rides = arcs.order.size
        return Formulation(
            arcs.balance,
            arcs.supply,
            arcs.supply,
            arcs.most,
            np.arange(2 * rides) < rides,
            self._outputs(arcs.order, arcs.service, np.arange(rides), 2 * rides),
            lambda flows: _reply(self._network.assignment(arcs.order, arcs.service, flows[:rides])),
            None if start is None else np.append(given[arcs.service, arcs.order], np.full(rides, math.nan)),
        )

    def _outputs(self, orders: np.ndarray, services: np.ndarray, columns: np.ndarray, count: int) -> Any:
        """The outputs of `count` columns, which are made of these rides."""
        rows = [orders, self._orders + services]
        rows += [] if self._flow_output is None else [self._flow_output[services, orders]]
        amounts = np.append(self._spending[services, orders], np.ones((len(rows) - 1) * orders.size))
        places = np.concatenate(rows), np.tile(columns, len(rows))
        matrix = sparse.csc_array((amounts, places), shape=(np.size(self.most), count))
        matrix.eliminate_zeros()
        return matrix

    def _leg_costs(self, cost: Floats) -> Floats:
        legs = self._spending * cost[: self._orders] + cost[self._orders : self._totals, None]
        return np.where(self._open, legs + self._spread(cost, 0.0) if self._listed else legs, math.inf)

    def _spread(self, by_output: np.ndarray, missing: float) -> np.ndarray:
        """The part for `flow` of a figure for each output, as a matrix."""
        matrix = np.full(self._network.useful.T.shape, missing, dtype=by_output.dtype)
        matrix[self._network.useful.T] = by_output[self._totals :]
        return matrix.T

    def _room_for(self, w: int, room: Floats, assignment: Assignment) -> Floats:
        if self._own_room is None:
            return room
        own, load = self._own_room[:, w].copy(), loads(assignment[w])
        own[list(load)] -= list(load.values())
        return np.minimum(room, own)

    def _assignment(self, reply: ColumnCounts) -> Assignment:
        assignment: Assignment = [{} for _ in self.groups]
        for (w, path), flow in reply.items():
            assignment[w][path] = flow
        return assignment


def _reply(assignment: Assignment) -> ColumnCounts:
    return {Column(w, path): flow for w, routing in enumerate(assignment) for path, flow in routing.items()}
