"""Bushes: the acyclic graphs of an origin's cheapest paths, with a weight exp(−Σ price) on each path.

A bush numbers its nodes so that every arc runs upwards, and lists its arcs by their heads. So one pass over the list
visits a node's incoming arcs before its outgoing ones, and several bushes can be laid end to end as one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Graph, Integers

Marks = NDArray[np.bool_]


class Bush(NamedTuple):
    """`slot` says where an arc's price and flow are kept. `demand` is what ends at each node."""

    tail: Integers
    head: Integers
    slot: Integers
    demand: Floats

    @classmethod
    def grow(cls, graph: Graph, cost: Floats, least: Floats, root: int, slack: float) -> tuple["Bush", Integers]:
        """The bush of the arcs within `slack` of a cheapest path, and each node's number in it, or −1."""
        with np.errstate(invalid="ignore"):
            tight = least[graph.tail] + cost <= least[graph.head] + slack
        tight &= np.isfinite(cost) & (graph.through[graph.tail] | (graph.tail == root))
        number = _upward_numbers(*graph.forward_star, graph.head, tight, root)
        tail, head = number[graph.tail], number[graph.head]
        arcs = np.flatnonzero(tight & (tail >= 0) & (tail < head))
        arcs = arcs[np.argsort(head[arcs], kind="stable")]
        return cls(tail[arcs], head[arcs], arcs, np.zeros(number.max() + 1)), number

    @classmethod
    def joined(cls, bushes: list["Bush"]) -> "Bush":
        first = np.cumsum([0, *(bush.demand.size for bush in bushes)])
        parts = [(b.tail + at, b.head + at, b.slot, b.demand) for b, at in zip(bushes, first, strict=False)]
        empty = (*np.zeros((3, 0), np.int64), np.zeros(0))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def choices(self, forced: Floats) -> "Bush":
        """The part in which the trips have a choice. The flows on all other arcs are added to `forced`."""
        demand = self.demand.copy()
        kept = _find_choices(self.tail, self.head, self.slot, demand, forced)
        nodes, ends = np.unique(np.append(self.tail[kept], self.head[kept]), return_inverse=True)
        return Bush(ends[: ends.size // 2], ends[ends.size // 2 :], self.slot[kept], demand[nodes])

    def shares(self, price: Floats) -> tuple[Floats, Floats]:
        """Each arc's share of the flow into its head, and the logarithm of the weight of the paths to each node."""
        return _shares(self.tail, self.head, price[self.slot], self.demand.size)

    def means(self, share: Floats, values: Floats) -> Floats:
        """For each node, the mean over its paths of the sum of some values."""
        return _means(self.tail, self.head, share, values[self.slot], self.demand.size)

    def load(self, share: Floats) -> Floats:
        """Each arc's flow."""
        return _load(self.tail, self.head, share, np.zeros(share.size), self.demand.copy())

    def covariance(self, share: Floats, flow: Floats, values: Floats) -> Floats:
        """How fast each arc's flow falls as the prices move in the direction of these values."""
        values = values[self.slot]
        mean = _means(self.tail, self.head, share, values, self.demand.size)
        extra = flow * (mean[self.tail] + values - mean[self.head])
        return _load(self.tail, self.head, share, extra, np.zeros(self.demand.size))


@kernel
def _upward_numbers(start: Integers, leaving: Integers, head: Integers, tight: Marks, root: int) -> Integers:
    """The reverse of the order in which a depth-first search leaves the nodes. Only cycles then run downwards."""
    nodes = start.size - 1
    left, position, stack = np.full(nodes, -1), np.full(nodes, -1), np.full(nodes, root)
    position[root], depth, count = start[root], 0, 0
    while depth >= 0:
        node = stack[depth]
        if position[node] == start[node + 1]:
            left[node], count, depth = count, count + 1, depth - 1
            continue
        arc = leaving[position[node]]
        position[node] += 1
        if tight[arc] and position[head[arc]] < 0:
            depth += 1
            stack[depth], position[head[arc]] = head[arc], start[head[arc]]
    for node in range(nodes):
        if left[node] >= 0:
            left[node] = count - 1 - left[node]
    return left


@kernel
def _find_choices(tail: Integers, head: Integers, slot: Integers, demand: Floats, forced: Floats) -> Marks:
    """Mark the arcs that lie between two routes to one node. What any other arc carries is made to end at its tail."""
    wanted, parent, kept = np.zeros(demand.size, np.bool_), np.full(demand.size, -1), np.zeros(tail.size, np.bool_)
    for arc in range(tail.size - 1, -1, -1):
        if wanted[head[arc]] or demand[head[arc]] > 0:
            wanted[head[arc]] = wanted[tail[arc]] = True
            parent[head[arc]] = arc
    for arc in range(tail.size):
        if wanted[head[arc]] and parent[head[arc]] != arc:
            kept[arc], one, other = True, tail[arc], head[arc]
            while one != other:
                one, other = min(one, other), max(one, other)
                kept[parent[other]], other = True, tail[parent[other]]
    beyond = demand.copy()
    for node in range(demand.size - 1, 0, -1):
        arc = parent[node]
        if arc >= 0:
            beyond[tail[arc]] += beyond[node]
            if not kept[arc]:
                forced[slot[arc]] += beyond[node]
                demand[tail[arc]] += beyond[node]
    return kept


@kernel
def _shares(tail: Integers, head: Integers, price: Floats, nodes: int) -> tuple[Floats, Floats]:
    share, weight, first = np.zeros(tail.size), np.zeros(nodes), 0
    for last in range(tail.size):
        if last + 1 == tail.size or head[last + 1] != head[last]:
            largest, total = -np.inf, 0.0
            for arc in range(first, last + 1):
                largest = max(largest, weight[tail[arc]] - price[arc])
            for arc in range(first, last + 1):
                share[arc] = np.exp(weight[tail[arc]] - price[arc] - largest)
                total += share[arc]
            for arc in range(first, last + 1):
                share[arc] /= total
            weight[head[last]], first = largest + np.log(total), last + 1
    return share, weight


@kernel
def _means(tail: Integers, head: Integers, share: Floats, values: Floats, nodes: int) -> Floats:
    mean = np.zeros(nodes)
    for arc in range(tail.size):
        mean[head[arc]] += share[arc] * (mean[tail[arc]] + values[arc])
    return mean


@kernel
def _load(tail: Integers, head: Integers, share: Floats, flow: Floats, arriving: Floats) -> Floats:
    for arc in range(tail.size - 1, -1, -1):
        flow[arc] += share[arc] * arriving[head[arc]]
        arriving[tail[arc]] += flow[arc]
    return flow
