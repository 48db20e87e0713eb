"""What a block must offer to be solved by descent."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, Self, runtime_checkable

from bilevel_toll.network.graph import Floats

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run


class Response(Protocol):
    """A block's reply, kept warm as its inputs move. Arrays follow the order of `inputs()` and `outputs()`."""

    @property
    def span(self) -> Floats:
        """For each input, a change that would alter every choice, such as a toll as dear as a whole trip."""

    @property
    def useful(self) -> Floats:
        """For each input, the size of an ordinary change."""

    def respond(self, inputs: Floats, gap: float, run: Run) -> Floats | None:
        """The outputs, to this relative gap. None if there is no reply, or the run stops first."""

    def pull_back(self, slope: Floats) -> Floats:
        """The gradient by the inputs, at the last reply, of a function with this gradient by the outputs."""

    def steps(self) -> Floats:
        """An ordinary step for each input at the last reply: shorter where the outputs move easily."""

    def suggestion(self, share: float) -> Floats:
        """Promising inputs, `share` of the way to the block's ideal ones. NaN where it has no opinion."""

    def copy(self) -> Self:
        """A response that starts from the same reply, and then goes its own way."""


@runtime_checkable
class Differentiable(Protocol):
    def response(self, run: Run) -> Response:
        """A fresh response, measured at the inputs that do not depend on the leader."""


@runtime_checkable
class HasIdeal(Protocol):
    """A response may offer this too."""

    def ideal(self, run: Run) -> Floats | None:
        """The inputs that are best for all if each may be chosen freely, as a start. NaN where it has no opinion."""


@runtime_checkable
class HandsOver(Protocol):
    """A response may offer this too, if its block's `reply` takes long from scratch."""

    def hand_over(self) -> None:
        """Let the block's next `reply` start from the last one here."""
