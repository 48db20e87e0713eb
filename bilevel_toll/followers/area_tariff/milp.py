"""Lawphongpanich and Yin's (2012) mixed-integer program for a pair's cheapest path: a cross-check on the labels."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel_toll.followers.area_tariff.paths import Area, AreaPaths
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.network.paths import shortest_trees
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import SHARP_HIGHS, LinearModel


class MilpPaths(AreaPaths):
    """Goes on from the paths of `start`. The smallest of several pieces takes one program for each."""

    def __init__(self, start: AreaPaths, run: Run) -> None:
        super().__init__(start.area)
        self.add(start.group, start.incidence, start.constant)
        self.load(start.flow)
        self._run = run

    def _offers(self, link_cost: Floats, ceiling: Floats) -> Iterator[tuple[Integers, Integers, Integers]]:
        graph, pieces = self.network.graph, self.tariff.pieces
        for charged in [pieces] if self.tariff.combine == "max" else [[piece] for piece in pieces]:
            model = _define_path_choice(self.area, link_cost, charged)
            program = LinearModel(model, SHARP_HIGHS)
            for pair, (origin, destination) in enumerate(zip(*self.demand.ends(graph), strict=True)):
                if self._run.stopped:
                    return
                _set_trip(model, self.area, origin, destination)
                if not (found := program.solve(self._run, gap=0.0)).found:
                    continue
                chosen = [link for link, uses in model.uses.items() if found.values.get(uses, 0.0) > 0.5]
                within = np.where(np.isin(np.arange(link_cost.size), chosen), link_cost, np.inf)  # drops free cycles
                links = np.array(shortest_trees(graph, within, [origin]).path(0, destination), dtype=np.int64)
                if link_cost[links].sum() + self.tariff.toll(self.area.length[links].sum()) < ceiling[pair]:
                    yield np.array([pair]), np.array([links.size]), links


def _define_path_choice(area: Area, link_cost: Floats, pieces: Sequence[tuple[float, float]]) -> Any:
    graph, length = area.network.graph, area.length.tolist()
    links = np.flatnonzero(np.isfinite(link_cost) & (graph.tail != graph.head)).tolist()
    charged = [link for link in links if length[link]]
    model = pyo.ConcreteModel()
    model.uses, model.enters = pyo.Var(links, domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    model.supply, model.toll = pyo.Var(range(len(graph.nodes))), pyo.Var()
    model.rows, net = pyo.ConstraintList(), [0] * len(graph.nodes)
    for link in links:
        net[graph.tail[link]] += model.uses[link]
        net[graph.head[link]] -= model.uses[link]
    for node, outflow in enumerate(net):
        model.rows.add(outflow == model.supply[node])
    inside, distance = sum(model.uses[a] for a in charged), sum(length[a] * model.uses[a] for a in charged)
    model.rows.add(inside <= max(len(charged), 1) * model.enters)
    model.rows.add(model.enters <= inside)  # or a negative access charge could be had for nothing
    for access, rate in pieces:
        model.rows.add(access * model.enters + rate * distance <= model.toll)
    model.cost = pyo.Objective(expr=sum(float(link_cost[a]) * model.uses[a] for a in links) + model.toll)
    return model


def _set_trip(model: Any, area: Area, origin: int, destination: int) -> None:
    graph = area.network.graph
    for node, supply in model.supply.items():
        supply.bounds = (int(node == origin) - int(node == destination),) * 2
    for link, uses in model.uses.items():
        uses.setub(int(graph.through[graph.tail[link]] or graph.tail[link] == origin))
