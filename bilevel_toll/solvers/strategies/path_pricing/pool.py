"""The known paths of all commodities, as arrays."""

import numpy as np
from scipy import sparse

from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.solvers.strategies.path_pricing.commodity import FAVOUR, Commodity, Path, incidence


class PathPool:
    """Path p costs `length[p]` + `tolls[p]` · x, and is the commodity `owner[p]`'s. Those of k start at `first[k]`."""

    def __init__(self, commodities: list[Commodity], paths: list[list[Path]]) -> None:
        uses = [
            (incidence(own, commodity.cost.size), commodity) for commodity, own in zip(commodities, paths, strict=True)
        ]
        self.paths = [path for own in paths for path in own]
        self.first = np.cumsum([0, *map(len, paths)])
        self.owner = np.repeat(np.arange(len(paths)), np.diff(self.first))
        self.weight = np.array([commodity.weight for commodity in commodities])
        self.length = np.concatenate([used @ commodity.cost for used, commodity in uses])
        self.tolls = sparse.vstack([used @ commodity.tolls for used, commodity in uses], format="csr")
        self.by_toll = self.tolls.T.tocsr()

    def choices(self, decision: Floats) -> Integers:
        """Each commodity's cheapest path."""
        cost = self.length + (1 - FAVOUR) * (self.tolls @ decision)
        cheapest = np.flatnonzero(cost == np.minimum.reduceat(cost, self.first[:-1])[self.owner])
        return cheapest[np.searchsorted(cheapest, self.first[:-1])]
