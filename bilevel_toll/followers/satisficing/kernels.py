"""The compiled searches behind `Acceptance`. `least[i, j]` is the cost of the cheapest path from node i to node j."""

from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Indices

_MOST_LABELS = 20_000  # for one pair; the longest detours are lost beyond it


class Roads(NamedTuple):
    """A graph, with its forward star, at fixed link costs."""

    tail: Indices
    head: Indices
    start: Indices
    leaving: Indices
    through: NDArray[np.bool_]
    cost: Floats
    least: Floats


@kernel
def worst_stretches(
    roads: Roads, start: Indices, links: Indices, kappa: Floats, band: Floats, whole: bool
) -> tuple[Floats, Indices, Indices]:
    """(excess, first, end): each path's stretch `links[first:end]` that most exceeds its threshold, and by how much.

    With `whole`, the only stretch is the path itself.
    """
    excess = np.full(kappa.size, -np.inf)
    first, end = start[:-1].copy(), start[1:].copy()
    for path in range(kappa.size):
        for i in range(start[path], start[path] + 1 if whole else start[path + 1]):
            spent = 0.0
            for j in range(i, start[path + 1]):
                spent += roads.cost[links[j]]
                over = spent - (1 + kappa[path]) * roads.least[roads.tail[links[i]], roads.head[links[j]]] - band[path]
                if over > excess[path] and (j + 1 == start[path + 1] or not whole):
                    excess[path], first[path], end[path] = over, i, j + 1
    return excess, first, end


@kernel
def contradiction(roads: Roads, links: Indices, kappa: float, band: float) -> list[tuple[int, int, int]]:
    """A proof that no perception makes all of a pair's `links` lie on cheapest paths, or an empty list.

    The perceived times of arrival obey difference constraints, which fail exactly when some cycle is negative (Bellman
    and Ford). Each (from, to, link) of the cycle goes back along a used link and gains its cost, or has the link −1
    and goes forward by a cheapest path, at (1 + kappa) times its cost plus the band.
    """
    count = roads.through.size
    label, before, by = np.zeros(count), np.full(count, -1), np.full(count, -1)
    touched = np.zeros(count, np.bool_)
    for link in links:
        touched[roads.tail[link]] = touched[roads.head[link]] = True
    nodes: Any = np.nonzero(touched)[0]
    cycle = [(0, 0, 0) for _ in range(0)]
    for _ in range(nodes.size + 1):
        changed = -1
        for link in links[::-1]:
            head, tail = roads.head[link], roads.tail[link]
            if label[head] - roads.cost[link] < label[tail]:
                label[tail], before[tail], by[tail], changed = label[head] - roads.cost[link], head, link, tail
        for i in nodes:
            for j in nodes:
                arrival = label[i] + (1 + kappa) * roads.least[i, j] + band
                if arrival < label[j]:
                    label[j], before[j], by[j], changed = arrival, i, -1, j
        if changed < 0:
            return cycle
    for _ in range(nodes.size):
        changed = before[changed]
    node = changed
    while not cycle or node != changed:
        cycle.append((before[node], node, by[node]))
        node = before[node]
    return cycle


@kernel
def richest_path(
    roads: Roads,
    origin: int,
    destination: int,
    kappa: float,
    band: float,
    whole: bool,
    reward: Floats,
    penalty: float,
    leeway: float,
    floor: float,
) -> list[int]:
    """The links, last first, of a simple path whose rewards, less `penalty` times its excess, exceed `floor`.

    The excess is that of `worst_stretches`, and may be at most `leeway`. Labels are settled from the cheapest up, and
    one is dropped when a cheaper one at its node scores as much. That ignores which nodes each has passed, so the path
    is good but not always the best. The list is empty if none is found.
    """
    limit = (1 + kappa) * roads.least[origin, destination] + band
    record = np.full(roads.through.size, -np.inf)
    record[destination], best = floor, 0
    labels: list[Any] = [(origin, -1, -1, 0.0, 0.0, 0.0)]  # node, parent, link, cost, reward, excess
    waiting = [(0.0, 0)]
    while waiting:
        index = heappop(waiting)[1]
        node, _, _, spent, earned, excess = labels[index]
        if earned - penalty * excess <= record[node]:
            continue
        record[node] = earned - penalty * excess
        if node == destination:
            best = index
        elif (index == 0 or roads.through[node]) and len(labels) < _MOST_LABELS:
            for link in roads.leaving[roads.start[node] : roads.start[node + 1]]:
                head, cost, total = np.int64(roads.head[link]), spent + roads.cost[link], earned + reward[link]
                outlook = cost + roads.least[head, destination]
                over, earlier = max(excess, outlook - limit), index
                while earlier >= 0 and over <= leeway and labels[earlier][0] != head:
                    if not whole:
                        allowed = (1 + kappa) * roads.least[labels[earlier][0], head] + band
                        over = max(over, cost - labels[earlier][3] - allowed)
                    earlier = labels[earlier][1]
                if earlier < 0 and over <= leeway and total - penalty * over > record[head]:
                    heappush(waiting, (outlook, len(labels)))
                    labels.append((head, index, np.int64(link), cost, total, over))
    links = []
    while best > 0:
        links.append(labels[best][2])
        best = labels[best][1]
    return links
