"""What a block of carriers must offer to have its tolls found by the hazmat cutting planes."""

from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

from numpy.typing import NDArray

from bilevel_toll.core.abilities.separable import Cuttable
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.acceptable import Pair, Roads


@dataclass(frozen=True, eq=False)
class CarrierNetwork:
    """Under tolls t, a link costs a carrier `length` + t, and does the harm `harm` + `alpha`·t.

    Materials share no toll, so each has its own copy of the roads, and the copies make one network. The block's inputs
    are the links' tolls, and its outputs the shipments' harms. Shipments with the same ends and material are one pair.

    Attributes:
        copies: How many copies of the roads there are.
        pairs: Each pair's origin and destination.
        pair_of: The pair of each output.
        first_of: The first output of each pair.
        cost_unit: What a length, toll or tolerance of 1 is in the model's units.
        harm_unit: The same for a harm.
        untolled_cost: Each pair's least cost without tolls.
        least_harm: Each pair's least harm over all paths.
        pessimistic: Whether a pair takes its most harmful acceptable path, or else its least harmful cheapest one.
        epsilon: For each pair, the excess over the least cost that surely deters it from a path.
        band: The excess below which a path is acceptable, which is a hair less than `epsilon`.
        tie: The excess that counts as none.
        strengthen: Whether the search may add its own rows, bounds and heuristics to the paper's master.
    """

    roads: Roads
    copies: int
    pairs: list[Pair]
    pair_of: NDArray[Any]
    first_of: NDArray[Any]
    cost_unit: float
    harm_unit: float
    length: Floats
    harm: Floats
    alpha: float
    untolled_cost: Floats
    least_harm: Floats
    pessimistic: bool
    epsilon: Floats
    band: Floats
    tie: Floats
    strengthen: bool

    def __deepcopy__(self, _: Any) -> Self:
        return self


@runtime_checkable
class HasCarriers(Cuttable, Protocol):
    """A block whose outputs are the harms that carriers do on nearly cheapest paths under tolls."""

    def carrier_network(self) -> CarrierNetwork:
        """The network, in the block's `units`."""
