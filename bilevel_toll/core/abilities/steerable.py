"""What a block must offer to be steered to its system optimum."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from bilevel_toll.network.graph import Floats

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run


class Target(NamedTuple):
    """The system optimum: its welfare, inputs that bring it about, and the size below which an input counts as 0."""

    welfare: float
    size: float  # of the welfare's terms
    inputs: Floats
    least_input: float
    converged: bool
    caveat: str | None  # why it is not proved the best, or None if it is


class TollRows(Protocol):
    def separate(self) -> int:
        """Add the rows of the toll set that the inputs' present values break, and return how many."""

    def needs(self) -> tuple[list[list[int]], dict[int, float]]:
        """If no input is negative: sets of inputs of which one must be positive, and upper limits on some inputs."""


class SystemOptimum(Protocol):
    def measures(self) -> list[tuple[Any, float]]:
        """The block's named expressions that are multiples of its welfare, each with its multiple."""

    def refusal(self) -> str | None:
        """Why the toll set cannot be written, or None."""

    def target(self, run: Run | None) -> Target: ...

    def stands_for_all(self, expressions: list[Any], run: Run) -> bool:
        """Whether no other optimum than the target allows other inputs, or gives these expressions other values."""

    def restrict(self, margin: float) -> TollRows:
        """Hold the outputs at the optimum. Called on a copy. A `margin` keeps unused choices dearer by that share."""


@runtime_checkable
class Steerable(Protocol):
    def system_optimum(self) -> SystemOptimum:
        """It solves nothing yet."""
