"""Shortest paths for any non-negative link costs, and the check of an equilibrium that rests on them alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bilevel_toll.errors import DataError
from bilevel_toll.network.demand import Demand
from bilevel_toll.network.graph import Floats, Graph, Indices
from bilevel_toll.network.paths.trees import Labels, Star, grow
from bilevel_toll.network.roads import weighted_sum


@dataclass(frozen=True, eq=False)
class Trees:
    """Row i has each node's least cost from root i, and the link that reaches it, or −1.

    If `reverse`, it has each node's least cost to the root, and the link that leaves it. With turns, `link` is that of
    `graph.routing`.
    """

    graph: Graph
    cost: Floats
    link: Indices
    reverse: bool

    def path(self, row: int, node: int) -> list[int]:
        """The positions of the links between root `row` and a node, in driving order. Empty if there is no path."""
        towards_root = self.graph.routing.head if self.reverse else self.graph.routing.tail
        links = []
        while (link := int(self.link[row, node])) >= 0:
            links += [link] * (link < len(self.graph.links))
            node = towards_root[link]
        return links if self.reverse else links[::-1]


def shortest_trees(graph: Graph, cost: Floats, roots: ArrayLike, *, reverse: bool = False) -> Trees:
    """The shortest paths from, or to, the nodes at these positions. They obey the turns and the closed nodes."""
    cost = np.array(cost, dtype=float)
    if cost.shape != graph.tail.shape or not (cost >= 0).all():
        raise DataError("shortest paths need one cost for each link, and none may be negative")
    star, cost = Star.of(graph.routing, reverse=reverse), np.append(cost, graph.turn_penalty)
    labels, tree = Labels.of(star), np.empty(star.through.size, np.uint32)
    starts = np.arange(len(graph.nodes), dtype=np.uint32)[np.asarray(roots, dtype=int)]
    reach = np.empty((starts.size, len(graph.nodes)))
    last = np.full((starts.size, tree.size), -1, np.int32)
    for row, root in enumerate(starts):
        links = tree[: grow(star, cost, root, tree, 0, labels)]
        reach[row], last[row, star.head[links]] = labels.cost[: len(graph.nodes)], links
    return Trees(graph, reach, last, reverse)


def pair_costs(graph: Graph, cost: Floats, demand: Demand) -> Floats:
    """The cost of each pair's cheapest path, which is infinite where there is none."""
    origin, destination = demand.ends(graph)
    roots, row = np.unique(origin, return_inverse=True)
    return shortest_trees(graph, cost, roots).cost[row, destination]


def equilibrium_residuals(
    graph: Graph,
    demand: Demand,
    cost: Floats,
    flow: Floats,
    trips: Floats,
    least: Floats | None = None,
    turn_flow: Floats | None = None,
) -> dict[str, float]:
    """How far link flows and trips are from an equilibrium at these link costs, as relative residuals.

    `relative_gap` is the share of the total cost that cheapest paths would save, `demand` the share of the trips
    that are off the demand curve, and `conservation` the largest share that is lost or gained at a node. `least`
    is the `pair_costs`, if the caller has them. A graph with turns needs the `turn_flow` on the links that its
    `routing` adds.
    """
    least = pair_costs(graph, cost, demand) if least is None else least
    if graph.turn_penalty.size:
        if turn_flow is None:
            raise DataError("link flows alone cannot be checked on a network with turn penalties or bans")
        graph, cost, flow = graph.routing, np.append(cost, graph.turn_penalty), np.append(flow, turn_flow)
    paid, needed = weighted_sum(flow, cost), weighted_sum(trips, least)
    origin, destination = demand.ends(graph)
    nodes, moving = len(graph.nodes), np.where(origin == destination, 0.0, trips)
    passing_in = np.bincount(graph.head, flow, nodes) - np.bincount(destination, moving, nodes)
    passing_out = np.bincount(graph.tail, flow, nodes) - np.bincount(origin, moving, nodes)
    faults = np.concatenate([abs(passing_in - passing_out), -passing_in, passing_in[~graph.through], -flow])
    return {
        "relative_gap": abs(paid - needed) / (max(paid, needed) or 1.0) if np.isfinite(paid + needed) else 1.0,
        "demand": demand.mismatch(trips, least),
        "conservation": float(faults.max(initial=0.0) / (moving.sum() or 1.0)),
    }
