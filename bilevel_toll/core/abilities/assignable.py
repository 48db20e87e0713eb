"""What a block must offer to be assigned directly."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, runtime_checkable

from bilevel_toll.network.graph import Floats

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run


DEFAULT_GAP = 1e-10  # of an assignment, unless the user sets `gap`

Principle = Literal["user", "system"]  # flows that the followers choose, or that are best for all


class Assigned(NamedTuple):
    """Flows that may not have converged yet. Arrays follow the order of `inputs()` and `outputs()`."""

    inputs: Floats
    outputs: Floats
    gap: float  # by the block's own measure
    checked_gap: float  # by a check that does not use the solver
    rated: tuple[str, ...]  # the kinds of residual for which `bound` can stand, since the flows are feasible
    bound: float | None  # on the function that the principle minimises
    size: float  # of that function's terms
    note: str | None = None


class Assigner(Protocol):
    def principle(self, cost: Any) -> Principle | None:
        """The principle whose flows minimise this expression, if there is one."""

    def is_unique(self) -> bool:
        """Whether the reply to the inputs' present values is known to be the only one."""

    def assign(
        self, principle: Principle, gap: float, stop: Callable[[], bool], watch: Callable[[float], object], run: Run
    ) -> Assigned | None:
        """Carry on to a gap, and tell `watch` that of each round. None if the present inputs have no reply.

        The block's `verify` must judge these very outputs, and not solve for others.
        """


@runtime_checkable
class Assignable(Protocol):
    def assigner(self) -> Assigner:
        """It solves nothing yet."""
