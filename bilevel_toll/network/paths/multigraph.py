"""SciPy's Dijkstra on a graph with parallel links.

It needs no compiled kernel, so a small study starts at once. Unlike `shortest_trees`, it ignores turns and closed
nodes.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bilevel_toll.network.graph import Floats, Indices, Integers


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
        matrix = copy(self._pattern)  # a new one would take longer to check than to search
        matrix.data = np.minimum.reduceat(cost[self._by_arc], self._first)
        return dijkstra(matrix, indices=roots, return_predecessors=predecessors)

    def cheapest_links(self, cost: Floats) -> Integers:
        """The link that each arc stands for at these costs: of equally cheap ones, the first."""
        return np.lexsort((cost, self._arc))[self._first]
