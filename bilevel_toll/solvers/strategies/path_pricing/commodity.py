"""One follower's trip: its shortest paths, its undominated paths, and proved limits on the tolls that it pays.

A path is dominated if another costs no more without tolls, and has only some of its tolled links. Under tolls that are
not negative, an optimist needs none but the undominated (Bui, Gendron and Carvalho, 2022).
"""

import heapq
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.multigraph import Multigraph
from bilevel_toll.solvers.run import Run

Path = tuple[int, ...]  # positions of links

FAVOUR = 1e-9  # the discount on tolls that breaks a tie the leader's way
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Commodity:
    """Link a is the variable `flows[a]`, and costs `cost[a]` + `tolls[a]` · x.

    `amount` goes from the origin to the destination, and the leader earns `weight` times the tolls on its path.
    """

    flows: list[Any]
    tail: Any
    head: Any
    cost: Floats
    tolls: sparse.csr_array
    origin: int
    destination: int
    amount: float
    weight: float

    @cached_property
    def nodes(self) -> int:
        return int(max(self.tail.max(), self.head.max())) + 1

    @cached_property
    def tolled(self) -> Any:
        return np.diff(self.tolls.indptr) > 0

    @cached_property
    def _leaving(self) -> list[list[tuple[int, int]]]:
        leaving: list[list[tuple[int, int]]] = [[] for _ in range(self.nodes)]
        for link, (start, end) in enumerate(zip(self.tail.tolist(), self.head.tolist(), strict=True)):
            leaving[start].append((link, end))
        return leaving

    @cached_property
    def _graph(self) -> Multigraph:
        return Multigraph(self.tail, self.head, self.nodes)

    def _tree(self, cost: Floats, roots: Any, *, backwards: bool = False) -> tuple[Floats, Any, Any]:
        """Distances, predecessors, and the links that count: of parallel ones, only the cheapest."""
        graph = self._graph.reversed if backwards else self._graph
        distance, previous = graph.search(cost, roots, predecessors=True)
        return distance, previous, graph.cheapest_links(cost)

    def distances(self, cost: Floats) -> tuple[Floats, Floats]:
        """From the origin to each node, and from each node to the destination."""
        return self._tree(cost, self.origin)[0], self._tree(cost, self.destination, backwards=True)[0]

    def path(self, cost: Floats) -> Path | None:
        distance, previous, links = self._tree(cost, self.origin)
        if math.isinf(distance[self.destination]):
            return None
        into = np.zeros(self.nodes, int)
        on_tree = links[previous[self.head[links]] == self.tail[links]]
        into[self.head[on_tree]] = on_tree
        node, path = self.destination, []
        while node != self.origin:
            path.append(int(into[node]))
            node = previous[node]
        return tuple(path[::-1])

    def reply(self, decision: Floats) -> Path | None:
        return self.path(self.cost + (1 - FAVOUR) * (self.tolls @ decision))

    def undominated(self, upper: Floats, most_labels: int, run: Run) -> tuple[list[Path], bool]:
        """The cheapest undominated paths that tolls up to `upper` could make shortest, and whether that is all.

        Labels are settled cheapest first, each with its tolled links as the bits of `gates`. One is dominated if a
        label that is settled at its node, or at the destination, has no tolled link that it lacks.
        """
        ahead = self.distances(self.cost)[1].tolist()
        limit = self.distances(self.cost + self.tolls @ upper)[1][self.origin] * (1 + _ROUNDING)
        cost = self.cost.tolist()
        bit = [
            1 << rank if tolled else 0
            for rank, tolled in zip(np.cumsum(self.tolled).tolist(), self.tolled, strict=True)
        ]
        settled: list[list[int]] = [[] for _ in range(self.nodes)]
        arrived, found = settled[self.destination], []
        waiting = [(ahead[self.origin], 0, 0.0, self.origin, tuple[int, ...]())]
        while waiting and most_labels > 0 and (most_labels % 256 or not run.stopped):
            _, gates, length, node, path = heapq.heappop(waiting)
            others = ~gates
            if not (all(map(others.__and__, settled[node])) and all(map(others.__and__, arrived))):
                continue
            settled[node].append(gates)
            most_labels -= 1
            if node == self.destination:
                found.append(path)
                continue
            for link, end in self._leaving[node]:
                if (estimate := length + cost[link] + ahead[end]) <= limit and estimate < math.inf:
                    heapq.heappush(waiting, (estimate, gates | bit[link], length + cost[link], end, (*path, link)))
        return found, not waiting

    def toll_limits(self, paths: list[Path] | None, *, thorough: bool = True) -> Floats:
        """For each link, a toll above which a detour is cheaper. `paths` are all the undominated ones, if known.

        Without them, the detours are toll-free paths around the link (Dewez, Labbé, Marcotte and Savard, 2008).
        Unless `thorough`, only those that begin at the origin or end at the destination are tried.
        """
        free, links = np.where(self.tolled, math.inf, self.cost), np.flatnonzero(self.tolled)
        (near, ahead), (near_free, ahead_free) = self.distances(self.cost), self.distances(free)
        start, end = self.tail[links], self.head[links]
        with np.errstate(invalid="ignore"):
            around = np.full(links.size, math.inf)
            if links.size and thorough:
                around = self._tree(free, start)[0][np.arange(links.size), end]
            whole = near_free[self.destination] - near[start] - ahead[end]
            detours = np.fmin.reduce([around, near_free[end] - near[start], ahead_free[start] - ahead[end], whole])
        limits = np.zeros(self.cost.size)
        limits[links] = np.where(
            np.isfinite(near[start] + ahead[end]), np.maximum(detours - self.cost[links], 0.0), 0.0
        )
        if paths is not None:
            uses = incidence(paths, self.cost.size)
            length, gates, most = uses @ self.cost, uses[:, links].toarray() > 0, np.zeros(links.size)
            for own, cost in zip(gates, length, strict=True):
                within = ~gates[:, ~own].any(axis=1)
                without = np.where(gates[within][:, own], math.inf, length[within, None]).min(axis=0)
                most[own] = np.maximum(most[own], without - cost)
            limits[links] = np.minimum(limits[links], most)
        return limits


def incidence(paths: list[Path], links: int) -> sparse.csr_array:
    columns = np.array([link for path in paths for link in path], dtype=int)
    return sparse.csr_array((np.ones(columns.size), columns, np.cumsum([0, *map(len, paths)])), (len(paths), links))
