"""Exchanges of flow between classes, which leave every link's flow as it is.

Let two classes choose between the same two stretches of road, and let a move from the first to the second cost class k
the constant c[k] beside the links' common costs. If c[i] < c[j], then moving δ of class i forwards and δ of class j
backwards saves δ · (c[j] − c[i]). Where the constants are nearly equal, sweeps would need thousands of steps for that.
"""

from typing import NamedTuple

import numpy as np

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.network.wardrop.swaps import Swaps


class Exchanges(NamedTuple):
    """Moves from path `source[i]` to `target[i]`. Those from `first[g]` to `first[g + 1]` have the same links.

    They are sorted by the `constant` that the move costs beside those links.
    """

    first: Integers
    source: Integers
    target: Integers
    constant: Floats

    @classmethod
    def of(cls, swaps: Swaps, path_key: Integers) -> "Exchanges":
        """The exchanges among these swaps. One whose constant is 0 for every class has nothing to gain."""
        key = path_key[swaps.target] - path_key[swaps.source]
        wanted = np.zeros(8 << key.size.bit_length(), bool)  # a hash table, in which a collision does no harm
        slot = abs(key) & (wanted.size - 1)
        wanted[slot[swaps.constant != 0]] = True
        chosen = np.flatnonzero(wanted[slot] & (swaps.source >= 0))
        forward, ends = key[chosen] > 0, (swaps.source[chosen], swaps.target[chosen])
        key, constant = abs(key[chosen]), np.where(forward, 1, -1) * swaps.constant[chosen]
        order = np.lexsort((constant, key))
        source, target = np.where(forward, ends, ends[::-1])[:, order].copy()
        key = np.concatenate([[-1], key[order], [-1]])
        return cls(np.flatnonzero(key[1:] != key[:-1]), source, target, constant[order])


@kernel(allocates=False)
def exchange(exchanges: Exchanges, flow: Floats) -> None:
    """In each group, pair the cheapest move forwards with the dearest one backwards, until no pair saves anything."""
    for group in range(exchanges.first.size - 1):
        cheap, dear = exchanges.first[group], exchanges.first[group + 1] - 1
        while cheap < dear and exchanges.constant[cheap] < exchanges.constant[dear]:
            offered, returned = flow[exchanges.source[cheap]], flow[exchanges.target[dear]]
            amount = min(offered, returned)
            flow[exchanges.source[cheap]] -= amount
            flow[exchanges.target[cheap]] += amount
            flow[exchanges.target[dear]] -= amount
            flow[exchanges.source[dear]] += amount
            if offered <= returned:
                cheap += 1
            else:
                dear -= 1
