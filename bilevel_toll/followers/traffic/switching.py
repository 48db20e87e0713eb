"""What the drivers tell a search over where to toll: how tolls bear on each other, and which of them work together.

With S = −d flow / d toll held fixed, and J the slopes of the link times, the Hessians by the tolls are about

    total time    Sᵀ (2J + flow · J′) S        revenue             −2S
    benefit       SᵀJS − S                     consumer surplus    S

With classes, these are put in money by the classes' mean figures.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bilevel_toll.core.abilities.layout import Change, Flags, Positions
from bilevel_toll.followers.traffic import switching_cuts as cuts
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import Network


class RoadLayout:
    """The first inputs are the links' tolls, and the first outputs their flows."""

    def __init__(self, network: Network, inputs: int) -> None:
        self._network, self._links, self._inputs = network, len(network.links), inputs

    def second_order(self, response: Any, inputs: Positions, slope: Floats) -> tuple[Floats, Floats] | None:
        if (inputs >= self._links).any():
            return None
        state, loss = response.state, response.assignment.response(inputs)
        roads, flow, drivers = state.network, state.flow, state.drivers
        shares = np.array([d.pce * state.demand[d.rows].sum() for d in drivers])
        shares = shares / (shares.sum() or 1.0)
        per_car = shares / [d.pce for d in drivers]

        def weight(kind: str, by_class: Floats) -> float:
            places, classes = response.outputs.places.get(kind, ([], []))
            return float(slope[places] @ by_class[classes])

        paid, valued = (per_car * [getattr(d, name) for d in drivers] for name in ("toll_factor", "value_of_time"))
        rise = weight("benefit", valued) * roads.slope(flow)
        if time := weight("time", per_car):
            step = 1e-4 * flow + 1e-12 * flow.max()
            rise += time * (roads.slope(flow) + (roads.external_cost(flow + step) - roads.external_cost(flow)) / step)
        direct = weight("consumer_surplus", paid) - weight("benefit", paid) - 2 * weight("revenue", paid)
        return -loss, direct * loss[inputs] + (loss.T @ (rise[:, None] * loss) if rise.any() else 0.0)

    def diversion(self, response: Any, inputs: Positions) -> Floats:
        tolls, lost = inputs < self._links, np.zeros(inputs.size)
        lost[tolls] = response.assignment.response(inputs[tolls])[inputs[tolls]].diagonal()
        return lost

    def partners(self, position: int) -> list[int]:
        graph = self._network.graph
        return graph.between(*graph.ends[position][::-1]) if position < self._links else []

    def changes(self, used: Flags) -> Iterator[Change]:
        return cuts.changes(self._network.graph, used[: self._links])

    def groups(self, random: np.random.Generator) -> Iterator[Flags]:
        others = np.zeros(self._inputs - self._links, dtype=bool)
        return (np.append(cut, others) for cut in cuts.random_cuts(self._network, random))
