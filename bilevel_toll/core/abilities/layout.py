"""What a `Differentiable` block may offer to speed up the search over which of its inputs to use.

Without it, the search takes second derivatives by differences, and adds, drops and swaps switches one by one.
"""

from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.network.graph import Floats

Flags = NDArray[np.bool_]
Positions = NDArray[np.intp]
Change = tuple[frozenset[int], frozenset[int]]  # positions to drop, and positions to add


class Layout(Protocol):
    """How a block's inputs bear on each other. Positions and flags follow the order of `inputs()`."""

    def second_order(self, response: Any, inputs: Positions, slope: Floats) -> tuple[Floats, Floats] | None:
        """Estimates at the response's last reply, or None if it has none for these inputs.

        The first is the derivative of the leading outputs, by these inputs. The second is the Hessian, by the same
        inputs, of the other outputs' sum with the weights in `slope`.
        """

    def diversion(self, response: Any, inputs: Positions) -> Floats:
        """How much of the demand that each of these inputs acts on is lost for each unit of it, or 0 if unknown."""

    def partners(self, position: int) -> list[int]:
        """The inputs that are often best switched together with this one, such as a road's other direction."""

    def changes(self, used: Flags) -> Iterator[Change]:
        """Changes of several inputs at once that are worth a try, given those in use."""

    def groups(self, random: np.random.Generator) -> Iterator[Flags]:
        """Sets of inputs that may work only as a whole, such as the links across a river, drawn without end."""


@runtime_checkable
class HasLayout(Protocol):
    def layout(self) -> Layout:
        """It solves nothing."""


@runtime_checkable
class HasDiscreteInputs(Protocol):
    def discrete_inputs(self) -> list[int]:
        """The positions of the inputs that must be 0 or 1, and have no gradient. A 1 never takes a reply away."""
