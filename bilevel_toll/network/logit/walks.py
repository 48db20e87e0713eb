"""Sums over all walks, which give the choices of recursive logit at fixed link costs.

Let M[i, j] be the sum of exp(−θ · cost) over the links from i to j. Then G = (I − M)⁻¹ sums the weights of all walks,
and those that end on first reaching d weigh G[o, d] / G[d, d]. So one factorisation serves every destination. A pair's
expected least cost is −log(that weight) / θ, and a link's flow is the derivative of those costs by its own.

Costs are reduced by the least cost to the nearest destination, which changes no choice. If weights still underflow,
the destinations are split into closer groups. If walks diverge beyond a destination, it gets a copy of the graph that
ends there.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bilevel_toll.network.graph import Floats, Graph, Indices, Integers
from bilevel_toll.network.logit.algebra import DivergenceError, along, factorise, solve, solve_transposed, spread

_FEW_COLUMNS, _COLUMNS = 6, 128  # destinations that share a factorisation
_LANDMARKS = 32  # origins from which the destinations' positions are judged
_COPIED_ARCS = 100_000  # in one factorisation of copies
_LEAST_WEIGHT = 1e-200
_MOST_RETURNS = 100.0  # to a destination: they are counted and then taken off, which costs digits


class Layout(NamedTuple):
    """A graph of states, each of which is a `node`, and arcs, each of which is a `link`.

    It serves some `pairs`. Each goes from its state in `origin` to the `target` of its `column`.
    """

    node: Integers
    link: Integers
    tail: Integers
    head: Integers
    pairs: Integers
    origin: Integers
    column: Integers
    target: Integers  # by pair


class Sums:
    """The walks of one layout. `cost` is each pair's expected least cost, unless it `underflows`."""

    def __init__(self, layout: Layout, link_cost: Floats, theta: float) -> None:
        size, cost = layout.node.size, link_cost[layout.link]
        least = _least_costs(layout, cost)
        self.layout, self._theta, self._links = layout, theta, link_cost.size
        self._weight = np.exp(-theta * np.maximum(cost + least[layout.head] - least[layout.tail], 0.0))
        place, self._factors = factorise(layout.node, layout.tail, layout.head, self._weight)
        self._tail, self._head = place[layout.tail], place[layout.head]
        columns = int(layout.column.max()) + 1
        self._origin, self._target = (place[end] * columns + layout.column for end in (layout.origin, layout.target))
        self._onward = np.zeros((size, columns))  # the weight of the walks from each state to each column's target
        self._onward.flat[self._target] = 1.0
        solve(self._factors, self._onward)
        self._whole, self._returns = self._onward.take(self._origin), self._onward.take(self._target)
        self.underflows, self.circles = self._whole.min() < _LEAST_WEIGHT, self._returns.max() > _MOST_RETURNS
        with np.errstate(divide="ignore"):
            self.cost = least[layout.origin] - np.log(self._whole / self._returns) / theta

    def load(self, trips: Floats) -> Floats:
        """Each link's flow."""
        self._trips, self._backward = trips, self._seeds(trips, trips)
        solve_transposed(self._factors, self._backward)
        self._flow = np.zeros(self._weight.size)
        along(self._tail, self._head, self._backward, self._onward, self._flow)
        self._flow *= self._weight
        return self._by_link(self._flow)

    def vary(self, d_link_cost: Floats, d_trips: Floats | float, loss: Floats) -> tuple[Floats, Floats]:
        """The changes in link flows and in `cost` since `load`, if a unit of cost also loses `loss` trips."""
        growth = -self._theta * d_link_cost[self.layout.link]
        d_weight, d_onward = growth * self._weight, np.zeros(self._onward.shape)
        spread(self._tail, self._head, d_weight, self._onward, d_onward)
        solve(self._factors, d_onward)
        whole, returns = d_onward.take(self._origin) / self._whole, d_onward.take(self._target) / self._returns
        d_cost = (returns - whole) / self._theta
        d_trips = d_trips - loss * d_cost
        d_backward = self._seeds(d_trips - self._trips * whole, d_trips - self._trips * returns)
        spread(self._head, self._tail, d_weight, self._backward, d_backward)
        solve_transposed(self._factors, d_backward)
        moved = np.zeros(growth.size)
        along(self._tail, self._head, d_backward, self._onward, moved)
        along(self._tail, self._head, self._backward, d_onward, moved)
        return self._by_link(growth * self._flow + self._weight * moved), d_cost

    def _by_link(self, by_arc: Floats) -> Floats:
        return np.asarray(np.bincount(self.layout.link, by_arc, self._links), float)

    def _seeds(self, leaving: Floats, returning: Floats) -> Floats:
        seeds = np.asarray(np.bincount(self._origin, leaving / self._whole, self._onward.size), float)
        np.subtract.at(seeds, self._target, returning / self._returns)
        return seeds.reshape(self._onward.shape)


class Walks:
    """The walks between pairs of nodes over the `usable` links of `graph.routing`. `unserved` pairs have none."""

    def __init__(self, graph: Graph, usable: NDArray[np.bool_], origin: Indices, destination: Indices) -> None:
        self.usable, self._site, graph = usable, graph.site, graph.routing
        nodes = len(graph.nodes)
        source = np.arange(nodes) + nodes * ~graph.through  # a closed node is left from a state of its own
        self._link, self._size = np.flatnonzero(usable), 2 * nodes
        self._tail, self._head = source[graph.tail[self._link]], graph.head[self._link].astype(np.int64)
        self._origin, self._destination = source[origin], destination.astype(np.int64)
        roots, row = np.unique(self._origin, return_inverse=True)
        hops = dijkstra(_adjacency(self._tail, self._head, self._size), indices=roots, unweighted=True)
        self.unserved = np.isinf(hops[row, destination]) & (origin != destination)
        self._hops = np.minimum(hops[:: -(-roots.size // _LANDMARKS) or 1], self._size)
        served = np.flatnonzero(~self.unserved & (origin != destination))
        served = served[np.argsort(destination[served], kind="stable")]
        ends, first = np.unique(destination[served], return_index=True)
        pairs, split = np.split(served, first[1:]), np.bincount(self._site)[ends] > 1
        self._copies = max(_COPIED_ARCS // (self._link.size + 1), 1)
        whole, junctions = ([pairs[end] for end in np.flatnonzero(among)] for among in (~split, split))
        self._groups = [_Group(self, *group) for group in ((whole, True), (junctions, False)) if group[0]]

    def sums(self, link_cost: Floats, theta: float) -> list[Sums]:
        """Sums that cover all the pairs which travel. Raises `DivergenceError`."""
        return [sums for group in self._groups for sums in group.sums(link_cost, theta)]

    def halves(self, by_destination: list[Integers]) -> list[list[Integers]]:
        """The destinations that are nearer to an origin and those that are farther, for whichever parts them best."""
        hops = self._hops[:, self._destination[[own[0] for own in by_destination]]]
        order = np.argsort(
            hops[np.median(abs(hops - np.median(hops, axis=1)[:, None]), axis=1).argmax()], kind="stable"
        )
        return [[by_destination[end] for end in half] for half in np.array_split(order, 2)]

    def together(self, by_destination: list[Integers]) -> Layout:
        """The graph itself, with a column for each destination's pairs."""
        pairs = np.concatenate(by_destination)
        column = np.repeat(np.arange(len(by_destination)), [own.size for own in by_destination])
        node, ends = np.arange(self._size) % self._site.size, (self._origin[pairs], column, self._destination[pairs])
        return _trimmed(Layout(node, self._link, self._tail, self._head, pairs, *ends))

    def apart(self, by_destination: list[Integers]) -> list[Layout]:
        """Unconnected copies of the graph, each without the arcs that go on from its destination."""
        layouts, nodes = [], self._site.size
        for start in range(0, len(by_destination), self._copies):
            whole = by_destination[start : start + self._copies]
            pairs, end = np.concatenate(whole), self._destination[[own[0] for own in whole]][:, None]
            arrives = (self._head == end) & (self._tail % nodes != end)
            copy, arc = np.nonzero((self._site[self._tail % nodes] != end) | arrives)
            shift = self._size * np.repeat(np.arange(len(whole)), [own.size for own in whole])
            arcs = self._link[arc], self._tail[arc] + self._size * copy, self._head[arc] + self._size * copy
            ends = self._origin[pairs] + shift, 0 * shift, self._destination[pairs] + shift
            layouts.append(_trimmed(Layout(np.arange(self._size * len(whole)) % nodes, *arcs, pairs, *ends)))
        return layouts


class _Group:
    """The pairs bound for some destinations. A node that is split for its turns cannot be `shared`."""

    def __init__(self, walks: Walks, by_destination: list[Integers], shared: bool) -> None:
        self._walks, self._by_destination, self._shared = walks, by_destination, shared

    @cached_property
    def _together(self) -> Layout:
        return self._walks.together(self._by_destination)

    @cached_property
    def _halves(self) -> list["_Group"]:
        return [_Group(self._walks, half, shared=True) for half in self._walks.halves(self._by_destination)]

    @cached_property
    def _apart(self) -> list[Layout]:
        return self._walks.apart(self._by_destination)

    def sums(self, link_cost: Floats, theta: float) -> list[Sums]:
        shared, count = self._shared, len(self._by_destination)
        if shared and count <= _COLUMNS:
            try:
                sums = Sums(self._together, link_cost, theta)
            except DivergenceError:
                shared = False
            else:
                if not (sums.underflows or sums.circles):
                    return [sums]
                shared = not sums.circles and count > _FEW_COLUMNS
        if shared:
            return [sums for half in self._halves for sums in half.sums(link_cost, theta)]
        return [Sums(layout, link_cost, theta) for layout in self._apart]


def _adjacency(tail: Integers, head: Integers, size: int, cost: Floats | None = None) -> sparse.csr_array:
    """Parallel arcs and those of no cost stay as entries of their own."""
    order, start = np.argsort(tail, kind="stable"), np.append(0, np.cumsum(np.bincount(tail, minlength=size)))
    entries = np.ones(tail.size) if cost is None else cost[order]
    return sparse.csr_array((entries, head[order].astype(np.int32), start.astype(np.int32)), shape=(size, size))


def _least_costs(layout: Layout, cost: Floats | None = None) -> Floats:
    """From each state to the nearest target."""
    backward = _adjacency(layout.head, layout.tail, layout.node.size, cost)
    return dijkstra(backward, indices=np.unique(layout.target), min_only=True)


def _trimmed(layout: Layout) -> Layout:
    """Without the states that no walk visits, whose cycles do not matter."""
    reach = _least_costs(layout._replace(tail=layout.head, head=layout.tail, target=layout.origin))
    visited = np.isfinite(reach + _least_costs(layout))
    kept, place = visited[layout.tail] & visited[layout.head], np.cumsum(visited) - 1
    arcs = layout.link[kept], place[layout.tail[kept]], place[layout.head[kept]]
    return Layout(layout.node[visited], *arcs, layout.pairs, place[layout.origin], layout.column, place[layout.target])
