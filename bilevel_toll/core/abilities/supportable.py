"""What a block must offer to propose replies, for which the leader then seeks inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from bilevel_toll.core.algebra.linear import LinearRows
from bilevel_toll.network.graph import Floats

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run


class Proposal(NamedTuple):
    """Values for a block's outputs, and the inputs that it prefers for them, if it knows any within their ranges.

    `moves()` gives a few changes to those inputs that leave the outputs alone, as columns, and the most of each that
    may be made. `support()` gives the rows that hold for all inputs which produce them. Free variables may follow the
    inputs there.
    """

    step: str
    outputs: Floats
    inputs: Floats | None
    moves: Callable[[], tuple[Floats, Floats]]
    support: Callable[[], LinearRows]


class Planner(Protocol):
    def least(self, prices: Floats, run: Run) -> tuple[Floats, float, float]:
        """The outputs with the least cost + prices · outputs, their cost alone, and a lower bound on that sum."""


@runtime_checkable
class Supportable(Protocol):
    """`lowest` and `highest` are the inputs' ranges."""

    def proposals(self, lowest: Floats, highest: Floats, run: Run) -> Iterator[Proposal]:
        """Promising replies, the quickest to find first."""

    def planner(self, cost: Any) -> Planner | None:
        """What minimises this expression over the outputs, whether they are a reply or not, if the block can."""

    def reconsider(self, lowest: Floats, highest: Floats) -> Proposal:
        """The outputs' present values as a proposal."""
