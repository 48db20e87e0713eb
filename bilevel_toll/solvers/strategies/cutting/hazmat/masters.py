"""The masters that a block of carriers can have."""

from bilevel_toll.core.abilities.carriers import HasCarriers
from bilevel_toll.core.abilities.separable import Separator
from bilevel_toll.solvers.strategies.cutting.block_master import BlockMaster
from bilevel_toll.solvers.strategies.cutting.hazmat.disjunctive import DisjunctiveSeparator
from bilevel_toll.solvers.strategies.cutting.hazmat.oracle import CarrierOracle
from bilevel_toll.solvers.strategies.cutting.hazmat.ranked import RankedSeparator


class CarrierMasters:
    """A block that `HasCarriers`, made `Separable`."""

    def __init__(self, block: HasCarriers) -> None:
        self.units, self._oracle = block.units, CarrierOracle(**vars(block.carrier_network()))

    def formulations(self) -> dict[str, str | None]:
        plain = None if self._oracle.strengthen else "strengthen = false asks for the paper's master"
        return {"ranked": plain, "big-m": None, "balas": None}

    def separator(self, master: BlockMaster, formulation: str | None) -> Separator:
        if formulation in ("ranked", None) and self._oracle.strengthen:
            return RankedSeparator(master, self._oracle)
        return DisjunctiveSeparator(master, self._oracle, hull=formulation == "balas")
