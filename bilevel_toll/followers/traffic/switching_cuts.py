"""Cordons: sets of tolled links that cut the network apart."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.core.abilities.layout import Change, Flags
from bilevel_toll.network.graph import Graph, Indices
from bilevel_toll.network.paths import shortest_trees
from bilevel_toll.network.roads import Network

_NARROWS = 3  # cuts from one order of the nodes


def on_closed_cordon(network: Network, tolled: Flags) -> Flags:
    """Which tolled links have no toll-free way round.

    The nodes that can be reached for nothing from such a link's start form an area whose every exit is tolled.
    """
    graph, closed = network.graph, tolled.copy()
    cost = np.where(tolled | np.isinf(network.free_flow_time), np.inf, 1.0)
    roots, row = np.unique(graph.tail[tolled], return_inverse=True)
    closed[tolled] = np.isinf(shortest_trees(graph, cost, roots).cost[row, graph.head[tolled]])
    return closed


def zones(graph: Graph, tolled: Flags) -> Indices:
    """Number each node by its zone. Within a zone, one can drive anywhere and back without paying."""
    from scipy.sparse.csgraph import connected_components

    free = ~tolled & graph.through[graph.tail]
    joined = sparse.csr_array((np.ones(free.sum()), (graph.tail[free], graph.head[free])), (len(graph.nodes),) * 2)
    return connected_components(joined, connection="strong")[1]


def changes(graph: Graph, tolled: Flags) -> Iterator[Change]:
    """Carry the tolls across a node, in one direction or both; move a node to the next zone; merge two zones."""
    zone, tail, head = zones(graph, tolled), graph.tail, graph.head

    def change(dropped: Flags, added: Any) -> Change:
        return frozenset(np.flatnonzero(dropped & tolled).tolist()), frozenset(np.flatnonzero(added & ~tolled).tolist())

    for node in np.union1d(tail[tolled], head[tolled]):
        into, out = head == node, tail == node
        yield from (change(into, out), change(out, into), change(into | out, into | out))
        for other in np.union1d(zone[tail[into]], zone[head[out]]):
            if other != zone[node]:
                towards = (into & (zone[tail] == other)) | (out & (zone[head] == other))
                yield change(towards, (into | out) & ~towards)
    for pair in set(zip(zone[tail[tolled]], zone[head[tolled]], strict=True)):
        inside = np.isin(zone, pair)
        yield change(inside[tail] & inside[head], False)


def random_cuts(network: Network, random: np.random.Generator) -> Iterator[Flags]:
    """The links out of a region, and then those into it, drawn without end.

    The nodes are put in order by a blend of their distances from a few random ones, under shaken link times. A region
    is the start of that order, up to a place where few links are cut.
    """
    graph, size = network.graph, len(network.graph.nodes)
    while True:
        time = network.empty_time * random.lognormal(0, 0.7, len(network.links))
        distance = shortest_trees(graph, time, random.choice(size, 4, replace=size < 4)).cost
        distance = np.minimum(distance, 2 * distance[np.isfinite(distance)].max())
        for lead in (distance[0], *(distance[:3] - distance[1:]), distance[:2].min(axis=0) - distance[2:].min(axis=0)):
            rank = np.argsort(np.argsort(lead, kind="stable"))
            tail, head = rank[graph.tail], rank[graph.head]
            opened, closed = (np.bincount(end(tail, head), minlength=size) for end in (np.minimum, np.maximum))
            severed = np.append(np.inf, np.cumsum(opened - closed))
            narrow = np.flatnonzero(severed[1:-1] <= severed[:-2])
            for place in random.permutation(narrow)[:_NARROWS]:
                yield from ((tail <= place) & (place < head), (head <= place) & (place < tail))
