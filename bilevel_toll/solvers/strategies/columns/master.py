"""The linear master problem: the leader's rows, and a row for each group, over the columns found so far."""

import math
from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bilevel_toll.core.abilities.priceable import Column, ColumnCounts, Pricing
from bilevel_toll.core.leader.activity import RowActivity
from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import MatrixSolution
from bilevel_toll.solvers.strategies.columns.own_variables import own_program

NOISE = 1e-9  # of a column's scaled cost, relative to its size
WHOLE = 1e-6  # how near a value must be to a whole number to count as one


class Prices(NamedTuple):
    """What some duals make each output `cost`, and the `ceilings` below which a group's column improves the master.

    `constant` is the part of the Lagrangian bound that the columns have no share in.
    """

    cost: Floats
    ceilings: Floats
    constant: float


class Master:
    """Its first columns are the leader's own variables. The next are artificial, and make up what a row lacks.

    While it is `seeking` feasibility, as in phase one of the simplex method, it minimises their sum. Else they are 0.
    """

    def __init__(self, leader: ScaledLeader, pricing: Pricing) -> None:
        self.leader, self.pricing, self.seeking = leader, pricing, False
        self.columns: list[Column] = []
        self.program = own_program(leader, relaxed=True)
        self._least, self._most = np.array([group[1:] for group in pricing.groups], dtype=float).reshape(-1, 2).T
        self.program.add_rows(
            sparse.csr_array((self._most.size, 0)), np.where(self._least, self._least, -np.inf), self._most
        )
        own = slice(leader.outputs, None)
        at_rest = leader.by_own @ np.clip(0.0, leader.lower[own], leader.upper[own])
        lack = np.append((at_rest < leader.row_lower).astype(float) - (at_rest > leader.row_upper), self._least > 0)
        self._lacking = np.flatnonzero(lack)
        artificials = sparse.diags_array(lack, format="csc")[:, self._lacking]
        self._artificials = self.program.add_columns(np.zeros(self._lacking.size), upper=0.0, matrix=artificials)
        self.first = self.program.shape[1]
        self._entries = [sparse.csc_array((leader.outputs, 0))]
        self.position: dict[Column, int] = {}  # in `columns`

    @property
    def entries(self) -> Any:
        """What each column adds to each output."""
        if len(self._entries) > 1:
            self._entries = [sparse.hstack(self._entries, format="csc")]
        return self._entries[0]

    def add(self, columns: Iterable[Column]) -> int:
        """Add the columns that are new, and count them."""
        new = [column for column in dict.fromkeys(columns) if column not in self.position]
        if new:
            entries = sparse.csc_array(self.pricing.entries(new))
            matrix = sparse.vstack([self.leader.by_output @ entries, membership(new, self._most.size)], format="csc")
            self.program.add_columns(self._cost[: self.leader.outputs] @ entries, matrix=matrix)
            self._entries.append(entries)
            self.position.update(zip(new, count(len(self.columns)), strict=False))
            self.columns += new
        return len(new)

    def aim(self, leader: ScaledLeader, *, seeking: bool = False) -> None:
        """Take the objective of a leader with the same rows, or start or stop seeking."""
        self.leader, self.seeking = leader, seeking
        on_outputs, on_own = np.split(self._cost, [leader.outputs])
        costs = np.concatenate([on_own, np.full(self._lacking.size, float(seeking)), on_outputs @ self.entries])
        self.program.set_costs(np.arange(costs.size), costs)
        self.program.set_bounds(self._artificials, 0.0, math.inf if seeking else 0.0)

    def relax(self, run: Run) -> MatrixSolution | None:
        found = self.program.solve(run)
        return found if found.status == "optimal" else None

    def prices(self, duals: Floats) -> Prices:
        leader, own = self.leader, slice(self.leader.outputs, None)
        by_row, by_group = duals[: leader.row_lower.size], duals[leader.row_lower.size :]
        side = np.where(by_row > 0, leader.row_lower, leader.row_upper)
        by_row, side = (np.where(np.isfinite(side), each, 0.0) for each in (by_row, side))
        reduced = self._cost - by_row @ leader.matrix
        ends = np.where(reduced[own] > 0, leader.lower[own], leader.upper[own])
        ends[abs(reduced[own]) <= np.where(np.isfinite(ends), 0.0, 1e-7)] = 0.0
        ceilings = np.where(self._least > 0, by_group, np.minimum(by_group, 0.0))
        return Prices(reduced[: own.start], ceilings - NOISE * (1 + abs(ceilings)), by_row @ side + reduced[own] @ ends)

    def bound(self, prices: Prices, least: Floats) -> float:
        """The Lagrangian bound, given a cost that no column of each group is below."""
        members = self._least + (least < 0) * (self._most - self._least)
        return prices.constant + float(members @ np.where(members > 0, least, 0.0))

    def lack(self, relaxed: MatrixSolution) -> list[tuple[str, float]]:
        """The rows that have a price in a seeking master, and the groups that fall short, with what each lacks."""
        short, rows = np.zeros(relaxed.duals.size), len(self.leader.sources)
        short[self._lacking] = relaxed.values[self._artificials]
        at_fault = np.flatnonzero((short > WHOLE) | ((abs(relaxed.duals) > WHOLE) & (np.arange(short.size) < rows)))
        parts = [*self.leader.sources, *self.pricing.groups]
        return [(parts[row].name, float(short[row])) for row in at_fault]

    def round(self, values: Floats) -> ColumnCounts:
        """A solution rounded down, and then up again, from its largest fraction on, wherever the rows leave room."""
        used = np.flatnonzero(values[self.first :] > WHOLE)
        amounts, columns = values[self.first :][used], [self.columns[index] for index in used]
        copies, pieces = np.floor(amounts + WHOLE), (self.leader.by_output @ self.entries[:, used]).tocsc()
        rows, spare = RowActivity(self.leader), self._most - membership(columns, self._most.size) @ copies
        rows.activity += pieces @ copies
        for index in np.argsort(copies - amounts, kind="stable")[: np.count_nonzero(amounts - copies > WHOLE)]:
            if spare[columns[index].group] >= 1 and rows.take(pieces, index):
                spare[columns[index].group] -= 1
                copies[index] += 1
        return {column: int(taken) for column, taken in zip(columns, copies, strict=True) if taken}

    @property
    def _cost(self) -> Floats:
        return np.zeros(self.leader.cost.size) if self.seeking else self.leader.cost


def membership(columns: Sequence[Column], groups: int) -> sparse.csc_array:
    """A one for each column, in the row of its group."""
    rows = np.array([column.group for column in columns], dtype=np.int32)
    return sparse.csc_array((np.ones(rows.size), rows, np.arange(rows.size + 1)), shape=(groups, rows.size))
