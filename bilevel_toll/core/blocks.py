"""The protocol of a follower that brings its own solver, such as a road network's drivers."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base.block import ScalarBlock

from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.guard import Guarded
from bilevel_toll.errors import ModelError

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run


class FollowerBlock(Guarded, ScalarBlock):
    """A block whose variables are set by a solver of its own, once the leader's are known.

    A subclass defines `inputs`, `outputs` and `reply`. All else is optional. A strategy that needs more of a block asks
    for an ability, such as `Differentiable`, and never for its type.
    """

    kind: str = "implicit"  # how `explain` describes it
    fault: str = "does not hold a true reply"  # what the certificate says of it when `verify` fails

    def __init__(self) -> None:
        super().__init__(concrete=True)

    def inputs(self) -> list[Any]:
        """The numbers and the expressions in the leader's variables that the reply depends on."""
        raise NotImplementedError

    def outputs(self) -> list[Any]:
        """Every variable that the reply determines."""
        raise NotImplementedError

    def reply(self, run: "Run") -> Sequence[float] | None:
        """Values for the outputs at the inputs' present values, solved from scratch, or None if there is no reply."""
        raise NotImplementedError

    def verify(self, run: "Run") -> dict[str, float]:
        """Check the outputs' present values, replace them by the true reply, and return relative residuals.

        Override it if a reply need not be unique, or can be tested without the code that found it.
        """
        outputs, reply = self.outputs(), self.reply(run)
        if reply is None:
            return {"reply_distance": math.inf}
        true, claimed = np.array(reply, dtype=float), np.array([variable.value for variable in outputs], dtype=float)
        for variable, value in zip(outputs, true.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return {"reply_distance": float(abs(claimed - true).max(initial=0.0) / (abs(true).max(initial=0.0) or 1.0))}

    def check_inputs(self, inputs: list[Any]) -> None:
        """Raise `ModelError` if `inputs()` can have no meaning. Here each defined variable has become its formula."""

    def input_limits(self) -> list[Row]:
        """Rows in the leader's variables outside which there is no reply."""
        return []

    def sizes(self) -> list[tuple[Any, float]]:
        """The ordinary size of any inputs and outputs that have one, such as a link's capacity for its flow.

        Tolerances are measured against these. Without them, sizes are found from the bounds and the leader's rows.
        """
        return []

    def loaded(self, run: "Run") -> None:
        """Called once a verified answer has been loaded into the model."""

    def tables(self) -> dict[str, Any]:
        """DataFrames for the result, from the variables' present values."""
        return {}

    def reservation(self, strategy: str) -> str | None:
        """Why `auto` should pass over the strategy of this name for this block, or None. It still runs on request."""
        return None

    def expanded_size(self) -> int:
        """About how many complementarity pairs or binaries `expand` would add."""
        return 0

    def expansion_refusal(self) -> str | None:
        """Why `expand` cannot describe the replies exactly, or None."""
        return f"'{self.name}' has no algebraic form" if type(self).expand is FollowerBlock.expand else None

    def expansion_omits(self) -> str | None:
        """What `expand` leaves out, such as routes that were never listed, or None. Such algebra proves no bound."""
        return None

    def expand(self) -> None:
        """Add constraints and `pyomo.mpec` complementarities that hold exactly at a reply. Called on a copy."""
        raise ModelError(self.expansion_refusal())
