"""An optimist's carriers as complementarities, for a leader that is not linear.

With x a pair's flow on the link a from i to j, and π its least costs from the origin, in the network's units:

    0 <= x[a]  ⟂  length[a] + toll[a] + π[i] − π[j] >= 0,      x is one trip,      tolls paid = π[end] − length · x.

The leader picks among the cheapest paths. That is the reply when it prefers less harm, and a relaxation otherwise.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from bilevel_toll.core.abilities.carriers import CarrierNetwork
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.reformulation.cloning import add_block


def define_conditions(carriers: Any, network: CarrierNetwork) -> None:
    block, tolls, graph = add_block(carriers, "routes"), carriers.inputs(), network.roads.graph
    usable = np.isfinite(network.roads.through(network.length, network.pairs)) & (graph.tail != graph.head)
    links = {(s, a): (graph.tail.item(a), graph.head.item(a)) for s, a in np.argwhere(usable).tolist()}
    block.flow = pyo.Var(list(links), bounds=(0, 1))
    block.cost = pyo.Var(sorted({(s, i) for (s, _), ends in links.items() for i in ends}), within=pyo.NonNegativeReals)

    def cheapest(_: Any, s: int, a: int) -> Any:
        detour = network.length.item(a) + tolls[a] / network.cost_unit
        return complements(
            block.flow[s, a] >= 0, detour + block.cost[s, links[s, a][0]] >= block.cost[s, links[s, a][1]]
        )

    block.cheapest, block.rows = Complementarity(list(links), rule=cheapest), pyo.ConstraintList()
    sent: dict[tuple[int, int], Any] = defaultdict(int)
    harm = [network.alpha * block.cost[s, end] for s, (_, end) in enumerate(network.pairs)]
    for (s, a), (i, j) in links.items():
        sent[s, i] += block.flow[s, a]
        sent[s, j] -= block.flow[s, a]
        harm[s] += (network.harm.item(a) - network.alpha * network.length.item(a)) * block.flow[s, a]
    for (s, i), flow in sent.items():
        block.rows.add(flow == (i == network.pairs[s][0]) - (i == network.pairs[s][1]))
    for s, (origin, _) in enumerate(network.pairs):
        block.cost[s, origin].setub(0)
    for variable, s in zip(carriers.outputs(), network.pair_of.tolist(), strict=True):
        block.rows.add(variable / network.harm_unit == harm[s])
    for row in carriers.input_limits():
        block.rows.add(between(0, row.body, row.upper))
