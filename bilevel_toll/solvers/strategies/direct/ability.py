"""What a block must offer to be assigned directly, or to be steered to its system optimum."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run

Principle = Literal["user", "system"]  # flows that the followers choose, or that are best for all


class Assigned(NamedTuple):
    """Flows that may not have converged yet. Arrays follow the order of `inputs()` and `outputs()`."""

    inputs: Floats
    outputs: Floats
    gap: float  # by the block's own measure
    residuals: dict[str, float]  # from a check that does not use the solver
    feasibility: dict[str, float] | None  # the residuals that suffice for flows which `bound` rates, if any do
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
        """Carry on to a gap, and tell `watch` that of each round. None if the present inputs have no reply."""


@runtime_checkable
class Assignable(Protocol):
    def assigner(self) -> Assigner:
        """It solves nothing yet."""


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
