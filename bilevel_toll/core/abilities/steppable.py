"""What a block must offer to be solved by linear steps.

A step moves some amounts, such as link flows, of which the block's first outputs are smooth functions. Amounts and
outputs are in units of the block's choosing, in which they are about 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

import numpy as np

from bilevel_toll.network.graph import Floats

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run


class Iterate(Protocol):
    """The block's amounts at one step of a search. They are a true reply if they have no `excess`."""

    amounts: Floats
    outputs: Floats  # the smooth ones

    @property
    def excess(self) -> float:
        """By how much it breaks the block's own conditions."""

    def jacobian(self, radius: Floats) -> Any:
        """The sparse derivatives of the smooth outputs by the amounts, which will move by at most `radius`."""

    def step(
        self, program: Any, radius: Floats, penalty: float, run: Run, *, cautious: bool
    ) -> tuple[Self, Floats] | None:
        """Add the block's columns and rows to a program that maximises, and return where it leads, with its solution.

        The program's first columns are the amounts' shifts. Each unit of excess costs `penalty`. A `cautious` step aims
        well inside the conditions. None if the program could not be solved.
        """

    def values(self) -> Floats:
        """All the outputs, in the model's units, of a reply that is about to be checked."""


Slope = Callable[[Iterate], Floats]  # what the leader gains from each amount


class SearchSpace(Protocol):
    """A block's replies as one solve sees them: their units, their limits, and where a search may start."""

    sizes: Floats  # the unit of each smooth output
    reference_slope: Floats  # a slope by the amounts at `rest`, against which a penalty of 1 is mild
    usual_starts: int
    is_large: bool  # whether it pays more to loosen the incumbent again than to start afresh

    def limits(self) -> tuple[Floats, Floats]:
        """Proved limits on each smooth output over all replies."""

    def rest(self) -> Iterate:
        """The reply when the leader does nothing."""

    def held(self) -> Iterate | None:
        """The iterate at the outputs' present values, if there is one."""

    def guesses(self, slope: Slope) -> Iterator[Iterate]:
        """A few positions that cost little and are likely to be good replies."""

    def promising(self, slope: Slope) -> list[Iterate]:
        """Starts that suit this leader."""

    def at_random(self, rng: np.random.Generator) -> Iterate:
        """A fresh start."""


@runtime_checkable
class Steppable(Protocol):
    """A block among whose replies the leader chooses, and which can take a linear step towards a better one."""

    def totals(self) -> list[Any]:
        """The smooth outputs, with which `outputs()` begins."""

    def search_space(self, run: Run) -> SearchSpace:
        """The replies' limits and starting points, for one solve."""

    def proof_refusal(self) -> str | None:
        """Why the expansion is too large for a global solver, or None."""

    def proof_reservation(self) -> str | None:
        """Why a global solver should be used only on request, or None."""

    def strengthen(self) -> None:
        """After `expand`, add rows that every reply meets, and that help a global solver."""
