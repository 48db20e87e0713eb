"""Kernels for shortest-path trees, and for comparing the paths in use with them.

A tree is stored as its links, each after the link that leads to it. It is repaired for new costs rather than grown
again: near an equilibrium one pass over the links does that, and the queue is hardly used.

A path's key is the sum of its links' random 64-bit keys, so two paths are compared without reading their links.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import DataError
from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Graph, Indices, Integers, Positions

DOUBLINGS = 32  # the range of costs that the queue sorts; beyond it, a search is slower but still exact


class Star(NamedTuple):
    """A graph for kernels. The links out of node i are `link[start[i]:start[i + 1]]`, and they lead to `to`."""

    start: Positions
    link: Positions
    to: Positions
    tail: Positions
    head: Positions
    through: NDArray[np.bool_]
    key: Integers

    @classmethod
    def of(cls, graph: Graph, *, reverse: bool = False) -> "Star":
        if graph.turns:
            raise DataError("this method cannot use a network with turn penalties or bans")
        start, link = graph.backward_star if reverse else graph.forward_star
        tail, head = (graph.head, graph.tail) if reverse else (graph.tail, graph.head)
        key = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, tail.size)
        positions = [array.astype(np.uint32) for array in (start, link, head[link], tail, head)]
        return cls._make([*positions, graph.through, key])


class Labels(NamedTuple):
    """One thread's working arrays: each node's cost, last link, key and depth in the current tree, and a queue.

    The queue has buckets of costs that are nearly equal, whose width grows with the cost. Each is a ring of nodes,
    joined by `before` and `after`, and its own entry there follows those of the nodes.
    """

    cost: Floats
    last: Positions
    key: Integers
    depth: Positions
    pending: NDArray[np.bool_]
    stack: Positions
    before: Positions
    after: Positions
    shift: int

    @classmethod
    def of(cls, star: Star) -> "Labels":
        nodes = star.through.size
        fineness = nodes.bit_length() // 2 + 1
        ring = np.arange(nodes + (DOUBLINGS << fineness), dtype=np.uint32)
        last, depth, stack = np.empty((3, nodes), np.uint32)
        cost, key, pending = np.empty(nodes), np.empty(nodes, np.int64), np.empty(nodes, np.bool_)
        return cls(cost, last, key, depth, pending, stack, ring, ring.copy(), 52 - fineness)


class Forest(NamedTuple):
    """Tree i grows from `root[i]`, has the links `links[i, :size[i]]`, and serves the pairs from `first[i]` on."""

    root: Positions
    links: Positions
    size: Integers
    first: Integers
    destination: Positions

    @classmethod
    def of(cls, kind: Integers, origin: Indices, destination: Indices, nodes: int) -> "Forest":
        """Empty trees for pairs that are sorted by their kind and origin."""
        first = np.flatnonzero(np.diff(kind * nodes + origin, prepend=-1))
        links, size = np.empty((first.size, nodes), np.uint32), np.zeros(first.size, np.int64)
        return cls(
            origin[first].astype(np.uint32), links, size, np.append(first, kind.size), destination.astype(np.uint32)
        )


class Offers(NamedTuple):
    """For each pair, the tree's path: its cost, its key, and its number of links, or −1 if it is nothing new."""

    cost: Floats
    key: Integers
    length: Integers


@kernel(allocates=False, inline=True)
def _bits(cost: float) -> Any:
    """An integer that rises with the logarithm of a cost, by 2 ** 52 for each doubling."""
    return np.float64(cost).view(np.int64)


@kernel(allocates=False, inline=True)
def _least_bits(cost: Floats) -> int:
    """Those of the first bucket: half of a typical link's cost."""
    total = count = 0
    for link in range(0, cost.size, cost.size // 32 + 1):
        if 0 < cost[link] < np.inf:
            total, count = total + (_bits(cost[link]) >> 52), count + 1
    return max(total // max(count, 1) - 1, 0) << 52


@kernel(allocates=False, inline=True)
def _unlink(labels: Labels, node: int) -> None:
    before, after = labels.before[node], labels.after[node]
    labels.after[before], labels.before[after] = after, before
    labels.before[node] = labels.after[node] = node


@kernel(allocates=False, inline=True)
def _enqueue(labels: Labels, node: int, least_bits: int) -> np.int64:
    """Move a node to the end of its cost's bucket, and return that."""
    _unlink(labels, node)
    level = max(_bits(labels.cost[node]) - least_bits, 0) >> labels.shift
    bucket = np.uint32(min(labels.cost.size + level, labels.after.size - 1))
    before = labels.before[bucket]
    labels.before[node], labels.after[node] = before, bucket
    labels.after[before] = labels.before[bucket] = node
    return np.int64(bucket)


@kernel(allocates=False)
def _repair(star: Star, cost: Floats, root: int, tree: Positions, size: int, labels: Labels) -> bool:
    """Label the nodes along the old tree, scan each once in its order, and then those in the queue."""
    reach, last, pending = labels.cost, labels.last, labels.pending
    for node in range(reach.size):
        reach[node], pending[node] = np.inf, False
    reach[root] = 0.0
    for index in range(size):
        link = tree[index]
        head = star.head[link]
        reach[head], last[head], pending[head] = reach[star.tail[link]] + cost[link], link, True
    changed, index, tail = False, 0, np.uint32(root)
    least_bits, lowest, highest = _least_bits(cost), np.int64(labels.after.size), np.int64(0)
    while True:
        pending[tail] = False
        if star.through[tail] or tail == root:
            here = reach[tail]
            for out in range(star.start[tail], star.start[tail + 1]):
                link, head = star.link[np.uint32(out)], star.to[np.uint32(out)]
                if here + cost[link] < reach[head]:
                    reach[head], last[head], changed = here + cost[link], link, True
                    if not pending[head] and star.through[head]:
                        bucket = _enqueue(labels, head, least_bits)
                        lowest, highest = min(lowest, bucket), max(highest, bucket)
        if index < size:
            tail = star.head[tree[index]]
            index += 1
            continue
        while lowest <= highest and labels.after[np.uint32(lowest)] == lowest:
            lowest += 1
        if lowest > highest:
            return changed
        tail = labels.after[np.uint32(lowest)]
        _unlink(labels, tail)


@kernel(allocates=False)
def _store(star: Star, root: int, tree: Positions, size: int, labels: Labels) -> int:
    """Write the labels' tree over the old one, in the old order as far as that is still valid."""
    placed, stack, order = labels.pending, labels.stack, labels.depth
    placed[root] = True
    for index in range(size):
        order[index] = star.head[tree[index]]
    if not size:
        for node in range(placed.size):
            if labels.cost[node] < np.inf:
                order[size] = node
                size += 1
    stored = 0
    for index in range(size):
        above, count = order[index], 0
        while not placed[above]:
            placed[above], stack[count] = True, labels.last[above]
            above = star.tail[labels.last[above]]
            count += 1
        while count:
            count -= 1
            tree[stored] = stack[count]
            stored += 1
    return stored


@kernel(allocates=False)
def grow(star: Star, cost: Floats, root: int, tree: Positions, size: int, labels: Labels) -> int:
    """Make `tree[:size]` a shortest-path tree, label its nodes, and return its size. Shut links must stay shut."""
    if _repair(star, cost, root, tree, size, labels):
        size = _store(star, root, tree, size, labels)
    labels.key[root], labels.depth[root] = 0, 0
    for index in range(size):
        link = tree[index]
        tail, head = star.tail[link], star.head[link]
        labels.key[head], labels.depth[head] = labels.key[tail] + star.key[link], labels.depth[tail] + 1
    return size


@kernel(allocates=False)
def price(
    star: Star, cost: Floats, forest: Forest, begin: int, end: int, paths: Any, labels: Labels, offers: Offers
) -> float:
    """Renew trees `begin` to `end` and their offers. Return what their drivers pay above the cheapest paths."""
    excess = 0.0
    for tree in range(begin, end):
        forest.size[tree] = grow(star, cost, forest.root[tree], forest.links[tree], forest.size[tree], labels)
        for pair in range(forest.first[tree], forest.first[tree + 1]):
            node = forest.destination[pair]
            least, key, known = labels.cost[node], labels.key[node], np.inf
            for path in range(paths.first[pair], paths.first[pair + 1]):
                if paths.key[path] == key and least < np.inf:
                    paths.excess[path], known = 0.0, least
                    continue
                paid = 0.0
                for entry in range(paths.begin[path], paths.end[path]):
                    paid += cost[paths.links[np.uint64(entry)]]
                paths.excess[path], known = paid - least if paid < np.inf else paid, min(known, paid)
                excess += paths.flow[path] * (paid - least)
            offers.cost[pair], offers.key[pair] = least, key
            offers.length[pair] = np.int64(labels.depth[node]) if least < known * (1 - 1e-15) else -1
    return excess


@kernel(allocates=False)
def trace(star: Star, forest: Forest, begin: int, end: int, paths: Any, labels: Labels, offers: Offers) -> None:
    """Write the links of each offered path of trees `begin` to `end`. It has become its pair's last path."""
    last, parent = labels.last, labels.depth
    for tree in range(begin, end):
        labelled, links = False, forest.links[tree]
        for pair in range(forest.first[tree], forest.first[tree + 1]):
            if offers.length[pair] <= 0:
                continue
            if not labelled:
                for index in range(forest.size[tree]):
                    link = links[index]
                    last[star.head[link]], parent[star.head[link]] = link, star.tail[link]
                labelled = True
            node, path = forest.destination[pair], paths.first[pair + 1] - 1
            for entry in range(paths.end[path] - 1, paths.begin[path] - 1, -1):
                paths.links[np.uint64(entry)], node = last[node], parent[node]
