"""SciPy's Dijkstra on a graph with parallel links.

It needs no compiled kernel, so a small study starts at once. Unlike `shortest_trees`, it ignores turns and closed
nodes.
"""

import heapq
import math
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bilevel_toll.network.graph import Floats, Indices, Integers

_TINY = 200  # roots times arcs, up to which Python searches in less time than SciPy takes to check its input


class Multigraph:
    """Link a runs from node `tail[a]` to `head[a]`. An arc stands for parallel links, and costs the least of them."""

    def __init__(self, tail: Indices, head: Indices, nodes: int) -> None:
        self._tail, self._head, self._nodes = tail, head, nodes
        self._arc = tail.astype(np.int64) * nodes + head
        self._by_arc = np.argsort(self._arc, kind="stable")
        self._first = np.flatnonzero(np.diff(self._arc[self._by_arc], prepend=-1))  # of each arc's links, in that order
        links = self._by_arc[self._first]
        starts = np.searchsorted(tail[links], np.arange(nodes + 1))
        pattern = np.ones(links.size), head[links].astype(np.int32), starts.astype(np.int32)
        self._pattern = sparse.csr_array(pattern, shape=(nodes, nodes))

    @cached_property
    def reversed(self) -> "Multigraph":
        """The graph whose distances from a node are this one's distances to it."""
        return Multigraph(self._head, self._tail, self._nodes)

    def search(self, cost: Floats, roots: ArrayLike, *, predecessors: bool = False) -> Any:
        """The distances from the roots at these link costs, and on request the node before each, as SciPy has them."""
        by_arc = np.minimum.reduceat(cost[self._by_arc], self._first)
        if isinstance(roots, list) and len(roots) * by_arc.size <= _TINY and not predecessors:
            return np.array([self._distances_from(root, by_arc.tolist()) for root in roots])
        matrix = copy(self._pattern)  # a new one would take longer to check than to search
        matrix.data = by_arc
        return dijkstra(matrix, indices=roots, return_predecessors=predecessors)

    def _distances_from(self, root: int, by_arc: list[float]) -> list[float]:
        starts, heads = self._pattern.indptr.tolist(), self._pattern.indices.tolist()
        distance, waiting = [math.inf] * self._nodes, [(0.0, root)]
        while waiting:
            length, node = heapq.heappop(waiting)
            if length < distance[node]:
                distance[node] = length
                for arc in range(starts[node], starts[node + 1]):
                    heapq.heappush(waiting, (length + by_arc[arc], heads[arc]))
        return distance

    def cheapest_links(self, cost: Floats) -> Integers:
        """The link that each arc stands for at these costs: of equally cheap ones, the first."""
        return np.lexsort((cost, self._arc))[self._first]
