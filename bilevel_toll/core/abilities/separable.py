"""What a block must offer to be solved by cutting planes."""

from typing import Any, Protocol, runtime_checkable

from bilevel_toll.network.graph import Floats


class Separator:
    """A block's side of one search. A subclass defines `reply` and `cut`, and may do more to save time.

    A point holds a value for each column of `master.program`. The inputs come first and the outputs next, each divided
    by its unit. The rows that a separator adds must hold wherever the outputs are the true reply to the inputs. Any
    method may raise `OutOfTime`.

    Attributes:
        master: The leader, the program and the best answer so far.
        cuts_fractions: Whether to cut the linear relaxation first, until that gains nothing.
        condition: What the program's rows take on trust, as a sentence. Its bound is then not claimed.
    """

    cuts_fractions = False
    condition: str | None = None

    def __init__(self, master: Any) -> None:
        self.master = master

    def reply(self, inputs: Floats) -> Floats:
        """The outputs that the leader must plan for."""
        raise NotImplementedError

    def cut(self, point: Floats) -> int:
        """Add rows that exclude a point whose outputs are not the reply, and return how many changes were made."""
        raise NotImplementedError

    def warm_up(self) -> None:
        """Pass good answers to `master.offer`, and limits that the outputs never fall below to `master.raise_floor`."""

    def relax(self) -> None:
        """Add the program's first columns and rows. They may leave out answers that are worse than the best."""

    def start(self, point: Floats) -> None:
        """Write the best answer's values of the separator's own integer columns into a point."""

    def finish(self) -> None:
        """Tidy the best answer."""


@runtime_checkable
class Cuttable(Protocol):
    """A block over whose inputs and outputs a linear master can be built."""

    def units(self) -> tuple[Floats, Floats]:
        """An ordinary size for each input, and for each output."""


@runtime_checkable
class Separable(Cuttable, Protocol):
    """A block that can give its worst reply, and the cuts from it."""

    def formulations(self) -> dict[str, str | None]:
        """Which of `ranked`, `big-m` and `balas` it has, if any, each with why it cannot be used, or None."""

    def separator(self, master: Any, formulation: str | None) -> Separator:
        """A fresh separator, in the block's usual formulation unless one is named."""
