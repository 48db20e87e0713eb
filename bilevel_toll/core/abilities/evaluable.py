"""What a block must offer to find its reply to fixed inputs in several ways, each a check on the others."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Evaluable(Protocol):
    """Each way is like `reply`. It takes the solve's `Search`, keeps to its run, and may end its rounds."""

    def evaluation_refusal(self) -> str | None:
        """Why a reply would not settle the model, or None."""

    def link_model_refusal(self) -> str | None:
        """Why `reply_by_links` does not apply, or None."""

    def replies_cost_alike(self, cost: Any) -> bool:
        """Whether this expression is known to have one value at all replies to the inputs' present values."""

    def reply_by_labels(self, search: Any) -> Sequence[float] | None:
        """Over paths that a labelling algorithm generates."""

    def reply_by_milp(self, search: Any) -> Sequence[float] | None:
        """Over paths that a mixed-integer program generates."""

    def reply_by_links(self, search: Any) -> Sequence[float] | None:
        """From a convex program that has no paths."""
