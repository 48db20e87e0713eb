"""The vehicles' oracle. A column is a schedule, and a group is those that the leader treats alike."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.core.abilities.priceable import Column, ColumnCounts, Formulation, Group, Priced, Pricing
from bilevel_toll.core.leader.activity import RowActivity
from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.followers.choice import ChoiceBlock
from bilevel_toll.followers.vehicles.bids import Allocation, Schedule
from bilevel_toll.followers.vehicles.cliques import incidence
from bilevel_toll.followers.vehicles.formulations import vehicle_rows
from bilevel_toll.followers.vehicles.graph import ConflictGraph
from bilevel_toll.followers.vehicles.schedules import Heaviest, Scheduler, heavier
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run

_SWEEPS = 10  # of annealing, when the greedy search finds little
_FEW_FOUND = 10
_SMOOTHING = 0.6
_SPARSE = 0.4  # share of the pairs of bids in conflict, below which schedules are long and the cliques bound well
_CLIQUES_PER_BID = 3


class SchedulePricing(Pricing):
    """A bid's weight is what serving it saves. In the master, a group's first vehicle stands for all of them."""

    dives = True

    def __init__(self, block: ChoiceBlock, graph: ConflictGraph, seed: int) -> None:
        self._block, self._graph, self._seed, self._scheduler = block, graph, seed, Scheduler(graph, seed)
        self._bids, self._listed = graph.owner.size, block.is_listed
        self.most = np.append(np.full(self._bids, np.inf), np.ones(self._bids * graph.vehicles * self._listed))
        self.relaxes_well = bool(graph.conflict.mean() < _SPARSE)
        self._members = [list(range(graph.vehicles))]
        self._smooth: Floats | None = None
        self._rows: tuple[Any, Floats] | None = None

    def observe(self, leader: ScaledLeader) -> None:
        alike, open_to = defaultdict(list), {}
        for vehicle in range(self._graph.vehicles):
            serves, signature = self._serves(vehicle), b""
            open_to[vehicle] = (leader.ceiling[: self._bids] > 0) & (leader.ceiling[serves] > 0)
            if self._listed:
                part = leader.by_output[:, serves[open_to[vehicle]]].sorted_indices()
                arrays = open_to[vehicle], leader.cost[serves], part.indptr, part.indices, part.data
                signature = b"".join(array.tobytes() for array in arrays)
            alike[signature].append(vehicle)
        self._members = list(alike.values())
        self.groups = [Group(f"vehicle {members[0] + 1}", 0, len(members)) for members in self._members]
        self._open = np.array([open_to[members[0]] for members in self._members])
        self._group_of = np.zeros(self._graph.vehicles, dtype=int)
        for group, members in enumerate(self._members):
            self._group_of[members] = group
        singles = [Column(group, (bid,)) for group in range(len(self.groups)) for bid in range(self._bids)]
        self._singles = self.entries(singles)
        self._pieces = (leader.by_output @ self._singles).tocsc()

    def entries(self, columns: Sequence[Column]) -> Any:
        outputs: list[Sequence[int]] = [bids for _, bids in columns]
        if self._listed:
            firsts, vehicles = [self._bids + self._members[group][0] for group, _ in columns], self._graph.vehicles
            outputs = [[*own, *(first + vehicles * j for j in own)] for own, first in zip(outputs, firsts, strict=True)]
        return incidence(outputs, np.size(self.most)).T

    def values(self, reply: ColumnCounts) -> Floats:
        return self._block.remember(self._allocation(reply))

    def keep(self, columns: Sequence[Column]) -> None:
        self._block.pool.columns = columns

    def kept(self) -> Sequence[Column]:
        return self._block.pool.columns

    def held(self) -> ColumnCounts | None:
        allocation = self._block.held()
        return None if allocation is None else self._reply(allocation)

    def suggest(self, cost: Floats, ceilings: Floats, *, quick: bool) -> list[Column]:
        """The duals swing from round to round, so schedules are sought first under their running average."""
        weights = self._weights(cost)
        columns: list[Column] = []
        if not quick:
            self._smooth = _SMOOTHING * (weights if self._smooth is None else self._smooth) + (1 - _SMOOTHING) * weights
        tried: dict[tuple[int, bytes], list[Schedule]] = {}
        for sweeps in (0,) if quick else (0, _SWEEPS):
            for guide in [weights] if quick or self._smooth is None else [self._smooth, weights]:
                for group in range(len(self.groups) if len(columns) < _FEW_FOUND else 0):
                    if (key := (sweeps, guide[group].tobytes())) not in tried:
                        tried[key] = self._scheduler.promising(guide[group], 0.0, sweeps)
                    found = heavier(tried[key], weights[group], -ceilings[group])
                    columns += [Column(group, schedule) for schedule in found]
                columns = list(dict.fromkeys(columns))
        return columns

    def cheapest(self, cost: Floats, ceilings: Floats, run: Run) -> Priced:
        effort, columns, least = self._scheduler.effort, [], np.zeros(ceilings.size)
        tried: dict[bytes, Heaviest] = {}
        weights = self._weights(cost)
        for group in np.argsort(-ceilings, kind="stable").tolist():
            if (key := weights[group].tobytes()) not in tried:
                tried[key] = self._scheduler.heaviest(weights[group], max(-ceilings[group], 0.0), run)
            columns += [Column(group, each) for each in heavier(tried[key].schedules, weights[group], -ceilings[group])]
            least[group] = -tried[key].bound
        return Priced(columns, least, self._scheduler.effort - effort)

    def all_below(
        self, cost: Floats, ceilings: Floats, most: int, leader: ScaledLeader, run: Run
    ) -> list[Column] | None:
        """Part of a schedule is a schedule, so a bid that neither gains nor helps a row can be left out."""
        entries = self._pieces.tocoo()
        helps = np.isfinite(np.where(entries.data > 0, leader.row_lower[entries.row], leader.row_upper[entries.row]))
        useful = np.bincount(entries.col, helps, self._open.size).reshape(self._open.shape) > 0
        wanted = self._open & (useful | (self._weights(leader.cost[: leader.outputs]) > 0))
        columns: list[Column] = []
        for group, weight in enumerate(self._weights(cost)):
            bids, room = np.flatnonzero(wanted[group]), most - len(columns)
            if not self._scheduler.branches:
                return None
            if (schedules := self._scheduler.all_above(weight, bids, -ceilings[group], room, run)) is None:
                return None
            columns += [Column(group, schedule) for schedule in schedules]
        return columns

    def repair(self, reply: ColumnCounts, leader: ScaledLeader, run: Run) -> ColumnCounts:
        """Keep what is worth keeping and the rows allow, and then add the best bids that fit."""
        rows, weights = RowActivity(leader), self._weights(leader.cost[: leader.outputs])
        needed = self._needed(rows)
        worth = np.where(self._open & (needed | (weights > 0)), weights + needed * np.ptp(weights), -np.inf)
        seats = [(bid, vehicle) for vehicle, schedule in enumerate(self._allocation(reply)) for bid in schedule]
        seats = [(bid, vehicle) for bid, vehicle in seats if worth[self._group_of[vehicle], bid] > -np.inf]
        seats.sort(key=lambda seat: -worth[self._group_of[seat[1]], seat[0]])
        pieces = [self._group_of[vehicle] * self._bids + bid for bid, vehicle in seats]
        if not rows.take_all(self._pieces[:, pieces]):
            seats = [seat for seat, piece in zip(seats, pieces, strict=True) if rows.take(self._pieces, piece)]
        best = worth.max(axis=0)
        order = np.argsort(-best, kind="stable")[: np.count_nonzero(best > -np.inf)]
        return self._fill(seats, order.tolist(), worth > -np.inf, rows)

    def valid_rows(self, run: Run) -> tuple[Any, Floats]:
        """The relaxation R: at most one bid for each vehicle from each clique, random or of one moment."""
        cliques = self._graph.cliques
        pool = [*map(cliques.grow, self._graph.trips.under_way())]
        pool += cliques.at_random(np.random.default_rng(self._seed), _CLIQUES_PER_BID, run)
        matrix = incidence(list(dict.fromkeys(pool)), np.size(self.most))
        return matrix, np.full(matrix.shape[0], float(self._graph.vehicles))

    def approximate(self, outputs: Floats) -> ColumnCounts:
        """Seat the winners in order of their first trip. For bids of one trip and no repositioning, that is optimal."""
        return self._fill([], (bid for bid in self._graph.trips.bid.tolist() if outputs[bid] > 0.5), self._open, None)

    def formulation(self, start: ColumnCounts | None) -> Formulation:
        """Its variables are `serves`, in that order."""
        matrix, limits = self._rows = self._rows or vehicle_rows(self._graph)
        vehicles, size = self._graph.vehicles, self._bids * self._graph.vehicles
        wins = sparse.kron(sparse.eye_array(self._bids), np.ones((1, vehicles)))
        return Formulation(
            sparse.kron(matrix, sparse.eye_array(vehicles), format="csr"),
            np.full(limits.size * vehicles, -np.inf),
            np.repeat(limits, vehicles),
            np.ones(size),
            np.ones(size, dtype=bool),
            sparse.vstack([wins, *[sparse.eye_array(size)] * self._listed], format="csc"),
            lambda serves: self._reply(self._block.reply_of(serves) or []),
            None if start is None else self._block.details_of(self._allocation(start)),
        )

    def _serves(self, vehicle: int) -> np.ndarray:
        """The outputs for a vehicle's bids, or for the bids themselves while the vehicles have none."""
        bids = np.arange(self._bids)
        return self._bids + self._graph.vehicles * bids + vehicle if self._listed else bids

    def _weights(self, cost: Floats) -> Floats:
        """For each group (rows) and bid. A bid that is barred has a weight that keeps it out."""
        return np.where(self._open, -(cost @ self._singles).reshape(self._open.shape), -1.0)

    def _needed(self, rows: RowActivity) -> np.ndarray:
        return (rows.needed @ self._singles).reshape(self._open.shape) > 0

    def _fill(
        self, seats: list[tuple[int, int]], bids: Iterable[int], allowed: np.ndarray, rows: RowActivity | None
    ) -> ColumnCounts:
        """Add to some (bid, vehicle) `seats` each of `bids` in turn, on the first vehicle that can take it."""
        graph, owner = self._graph, self._graph.owner.tolist()
        schedules: list[list[int]] = [[] for _ in range(graph.vehicles)]
        fits, served = allowed[self._group_of], set()

        def seat(bid: int, vehicle: int) -> None:
            schedules[vehicle].append(bid)
            fits[vehicle] &= ~graph.conflict[bid]
            served.add(owner[bid])

        for bid, vehicle in seats:
            seat(bid, vehicle)
        for bid in bids:
            vehicles = [] if owner[bid] in served else np.flatnonzero(fits[:, bid])[::-1].tolist()
            for group, vehicle in sorted({self._group_of[vehicle]: vehicle for vehicle in vehicles}.items()):
                if rows is None or rows.take(self._pieces, group * self._bids + bid):
                    seat(bid, vehicle)
                    break
        return self._reply([tuple(sorted(schedule)) for schedule in schedules])

    def _reply(self, allocation: Allocation) -> ColumnCounts:
        return {Column(int(self._group_of[vehicle]), bids): 1 for vehicle, bids in enumerate(allocation) if bids}

    def _allocation(self, reply: ColumnCounts) -> Allocation:
        allocation: Allocation = [()] * self._graph.vehicles
        for group, members in enumerate(self._members):
            for vehicle, column in zip(members, (column for column in reply if column.group == group), strict=False):
                allocation[vehicle] = column.items
        return allocation
