"""From a function of flows, trips and pair costs to its derivatives by each class's costs and by fixed trips."""

import numpy as np

from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.network.wardrop.path_set import PathSet
from bilevel_toll.network.wardrop.sensitivity import Sensitivity


def pull_back(
    system: Sensitivity,
    paths: PathSet,
    kind: Integers,
    by_flow: Floats,
    by_trips: Floats | None,
    by_pair_cost: Floats | None,
) -> tuple[Floats, Floats]:
    """The derivatives by each class's cost on each link, and by each pair's trips through the flows that they cause.

    Pair w is of class `kind[w]`, which is sorted, and `by_flow` has a row for each class. A pair costs what its main
    path does, and that path takes any trips that are added to it.
    """
    swaps, main, (classes, links) = system.swaps, paths.main(), by_flow.shape
    of_swap, by_swap, direct = kind[swaps.pair], np.zeros(swaps.pair.size), np.zeros(by_flow.shape)
    if by_pair_cost is not None:
        weighted, first = paths._replace(flow=np.zeros(paths.flow.size)), np.searchsorted(kind, np.arange(classes + 1))
        weighted.flow[main[main >= 0]] = by_pair_cost[main >= 0]
        direct = np.array([weighted.load(first[k], first[k + 1], links) for k in range(classes)])
    if by_trips is not None:
        by_swap += np.where(swaps.source < 0, by_trips[swaps.pair], 0.0)
    if (own := by_flow - by_flow[0]).any():
        by_swap += system.consistent(swaps.charged(kind, own).constant)
    moves = system.adjoint(by_flow[0] + system.by_flow(direct.sum(axis=0)), by_swap)
    by_cost = direct - [swaps.scatter(moves * (of_swap == k), links) for k in range(classes)]
    return by_cost, paths.sums(main, kind, by_flow + system.by_flow(by_cost.sum(axis=0)))
