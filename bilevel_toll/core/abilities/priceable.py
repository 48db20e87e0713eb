"""What a block must offer to be solved by column generation.

A reply is a whole number of copies of some columns, such as vehicles' schedules or containers' paths. Each column adds
an amount that is never negative to each of the block's outputs. Arrays follow the order of `outputs()`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.network.graph import Floats

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run


class Group(NamedTuple):
    """Interchangeable members, such as an order's containers. From `least` to `most` of them take a column each."""

    name: str
    least: int
    most: int


class Column(NamedTuple):
    """The position of a group, and the `items` that tell one of its columns from the others."""

    group: int
    items: tuple[int, ...]


ColumnCounts = dict[Column, int]  # a reply, as the copies of each column


class Priced(NamedTuple):
    """Some columns, and for each group a cost that none of its columns is below, which is −inf if that is unknown.

    `effort` is the work done, in about twentieths of a second. It limits a search that has no time limit.
    """

    columns: list[Column]
    least: Floats
    effort: int = 0


@dataclass(frozen=True)
class Formulation:
    """Replies as the points z of `lower <= matrix @ z <= upper` and `0 <= z <= most`, with the `outputs @ z`.

    `start` is the point of the reply that was asked for, with NaN where the solver may work a value out.
    """

    matrix: Any
    lower: Floats
    upper: Floats
    most: Floats
    integer: np.ndarray
    outputs: Any
    reply: Callable[[Floats], ColumnCounts]
    start: Floats | None = None


class Pricing:
    """A block's oracle for one solve. A subclass sets `groups`, and defines `entries` and `cheapest`.

    The rest is optional, and makes the search quicker or its proof stronger.

    Attributes:
        groups: Who takes the columns.
        most: The most that each output can be in any reply. A variable's bound that is no tighter needs no row.
        dives: Whether fixing one column after another finds good replies sooner than an integer master does.
        relaxes_well: Whether the bound from `valid_rows` is worth having before any column is generated.
    """

    groups: Sequence[Group]
    most: Floats | float = math.inf
    dives = False
    relaxes_well = False

    def entries(self, columns: Sequence[Column]) -> Any:
        """The matrix, dense or sparse, of what each of the columns adds to each output (rows)."""
        raise NotImplementedError

    def cheapest(self, cost: Floats, ceilings: Floats, run: Run) -> Priced:
        """Each group's cheapest column at this cost per output, if it is below the group's ceiling, and any others."""
        raise NotImplementedError

    def observe(self, leader: ScaledLeader) -> None:
        """See the leader before any column is asked for. Columns that exceed `leader.ceiling` may be left out."""

    def values(self, reply: ColumnCounts) -> Floats:
        """The outputs of a reply that is about to be checked."""
        return self.entries(list(reply)) @ np.fromiter(reply.values(), float)

    def held(self) -> ColumnCounts | None:
        """The reply behind the outputs' present values, if it is known."""
        return None

    def keep(self, columns: Sequence[Column]) -> None:
        """See the master's list of columns, which grows as it is solved. A block may keep it for a later oracle."""

    def kept(self) -> Sequence[Column]:
        """The columns of the block's last solve, from which a solve for another objective starts."""
        return ()

    def suggest(self, cost: Floats, ceilings: Floats, *, quick: bool) -> list[Column] | None:
        """Columns below the ceilings that a heuristic finds, or None if there is no heuristic."""
        return None

    def repair(self, reply: ColumnCounts, leader: ScaledLeader, run: Run) -> ColumnCounts:
        """A good and whole reply that is close to this one, which may be partial or empty."""
        return reply

    def all_below(
        self, cost: Floats, ceilings: Floats, most: int, leader: ScaledLeader, run: Run
    ) -> list[Column] | None:
        """Every column below its group's ceiling that the leader may want, or None if they are over `most` or hard."""
        return None

    def formulation(self, start: ColumnCounts | None) -> Formulation:
        """A formulation of all the replies. A `Formulated` block defines it."""
        raise NotImplementedError

    def formulation_below(self, cost: Floats, ceilings: Floats, start: ColumnCounts | None) -> Formulation | None:
        """A formulation of at least `start` and the replies whose columns are below the ceilings, or None."""
        return None

    def valid_rows(self, run: Run) -> tuple[Any, Floats] | None:
        """A and b of rows A · outputs <= b that every reply meets."""
        return None

    def approximate(self, outputs: Floats) -> ColumnCounts:
        """A reply close to outputs that meet the `valid_rows`."""
        return {}


@runtime_checkable
class Priceable(Protocol):
    """A block among whose replies the leader chooses, and which can find a good column for the master's duals."""

    def pricing(self, run: Run) -> Pricing:
        """A fresh oracle."""


@runtime_checkable
class Formulated(Priceable, Protocol):
    """A `Priceable` block whose oracle has a `formulation`, which `expand` writes in Pyomo."""

    def formulation_refusal(self) -> str | None:
        """Why the formulation is too large to build, or None."""

    def prefers_formulation(self) -> bool:
        """Whether `auto` should solve the formulation, and generate no columns."""

    def expand_within(self, run: Run) -> None:
        """`expand`, which raises `OutOfTime` once the run has stopped."""

    def adopt(self, twin: Any) -> None:
        """Take note of the reply that an expanded copy of the block holds, so that `verify` can check its outputs."""
