"""What a block must offer to be solved by branch and bound.

Its reply v to inputs u minimises a potential B(v, u), and V(u) is that minimum. The leader pays G(v, u) for it. Since
B = V at a reply, for any weight λ >= 0 the leader pays at least W(u) − λ·V(u), where W(u) is the least G + λ·B over
all v that are feasible, whether they are replies or not. Where G and B are linear in u, both W and V are concave.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.network.graph import Floats

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run


class Sample(NamedTuple):
    """A value, and the feasible v behind it. For the linear inputs, V(u′) <= potential + slope · (u′ − u)."""

    value: float
    potential: float  # B(v, u)
    slope: Floats  # for an input that is not linear, how much v relies on it
    settled: bool = False  # whether v is a reply as exact as the certificate's, and all replies cost the leader alike


class ValueFunction(Protocol):
    """Arrays follow the order of `inputs()`. Each solve aims to be within `error` of the true value.

    A lower bound must hold however roughly it was solved. It is inf if nothing is feasible, and -inf if it is unknown.
    """

    linear: NDArray[np.bool_]  # the inputs in which G and B are linear. B does not fall as one of them rises
    span: Floats  # for each of those, a change that would alter every choice

    def sample(self, inputs: Floats, error: float, run: Run) -> Sample | None:
        """G at the reply to these inputs, or None if there is none. The error is that of the potential."""

    def penalised(self, inputs: Floats, weight: float, error: float, run: Run) -> Sample:
        """A lower bound on W, at inputs near the last sample's. It is -inf if W can fall as a linear input rises."""

    def ideal(self, lowest: Floats, highest: Floats, error: float, run: Run) -> Sample:
        """A lower bound on G over all feasible v, and all inputs in a range that may be unlimited: the first best."""


@runtime_checkable
class Boundable(Protocol):
    def value_function(self, cost: Any) -> ValueFunction:
        """For G, an expression in the block's components. It solves nothing yet.

        Raises:
            ModelError: If G is not of a form that the block can bound. The message says why.
        """


@runtime_checkable
class SlowToBound(Protocol):
    """A `Boundable` block may offer this too, so that its boxes are searched only on request."""

    def bounding_reservation(self) -> str:
        """Why."""
