"""The carriers' network, in units in which tolerances mean the same whatever units the data has."""

import numpy as np

from bilevel_toll.core.abilities.carriers import CarrierNetwork
from bilevel_toll.followers.hazmat.shipping import Shipping, typical
from bilevel_toll.network.graph import Graph
from bilevel_toll.network.paths.acceptable import Pair, Roads

TYPICAL_TRIP = 10.0  # its cost, and its harm, in those units


def network_of(shipping: Shipping) -> CarrierNetwork:
    params, graph, materials = shipping.params, shipping.graph, shipping.moving_materials
    copies = len(materials)
    shifts = len(graph.nodes) * np.arange(copies, dtype=np.int32)[:, None]
    tail, head = (graph.tail + shifts).ravel(), (graph.head + shifts).ravel()
    roads = shipping.roads if copies == 1 else Roads(Graph(graph.nodes * copies, tuple(range(tail.size)), tail, head))

    ends = np.array([shipping.ends[row] for row in shipping.moving])
    ends += shifts[[materials.index(shipping.shipments[row].material) for row in shipping.moving]]
    positions: dict[Pair, int] = {}
    pair_of = np.array([positions.setdefault((o, d), len(positions)) for o, d in ends.tolist()])
    pairs, first_of = list(positions), np.unique(pair_of, return_index=True)[1]

    cost = np.tile(shipping.link_cost, copies)
    risk = np.concatenate([shipping.link_risk[material] for material in materials])
    length, harm = cost + params.beta * risk, risk + params.alpha * cost
    least_cost, least_harm = roads.between(length, pairs), roads.between(harm, pairs)
    cost_unit, harm_unit = typical(least_cost, length) / TYPICAL_TRIP, typical(least_harm, harm) / TYPICAL_TRIP
    epsilon, band, tie = shipping.tolerances[:, shipping.moving][:, first_of] / cost_unit
    return CarrierNetwork(
        roads=roads,
        copies=copies,
        pairs=pairs,
        pair_of=pair_of,
        first_of=first_of,
        cost_unit=cost_unit,
        harm_unit=harm_unit,
        length=length / cost_unit,
        harm=harm / harm_unit,
        alpha=params.alpha * cost_unit / harm_unit,
        untolled_cost=least_cost / cost_unit,
        least_harm=least_harm / harm_unit,
        pessimistic=params.pessimistic,
        epsilon=epsilon,
        band=band,
        tie=tie,
        strengthen=params.strengthen,
    )
