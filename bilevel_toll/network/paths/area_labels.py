"""The exact cheapest paths when the toll is any rising function of the distance driven within an area.

A label is a path from the origin, with its cost and its distance in the area. The toll's slope lies between a least
and a greatest rate, so of two paths that have entered the area, one can be dropped when the other is no dearer at
both rates. Labels are settled in order of their cost at the least rate, which leaves one number to compare at each
node. With a single rate, a node gets two labels: one that has entered the area, and one that has not.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.network.paths.trees import Star


class AreaLabels(NamedTuple):
    """Label i extends label `parent[i]` by `link[i]` to `node[i]`. Label 0 is the origin, and has neither."""

    node: Integers
    link: Integers
    parent: Integers
    cost: Floats
    distance: Floats


@kernel
def settle(star: Star, cost: Floats, length: Floats, origin: int, least_rate: float, most_rate: float) -> AreaLabels:
    """Every path from the origin that some such toll makes the cheapest. `length` is 0 outside the area."""
    outside = np.full(star.through.size, np.inf)  # the cost of the path that has not entered
    inside = np.full(star.through.size, np.inf)  # the least cost at the greatest rate among those that have
    heap: list[Any] = [(0.0, 0.0, 0.0, origin, -1, -1)]
    settled = heap[:0]
    while heap:
        label = heapq.heappop(heap)
        _, distance, spent, node, _, parent = label
        if spent >= outside[node] or (distance > 0 and spent + most_rate * distance >= inside[node]):
            continue
        if distance > 0:
            inside[node] = spent + most_rate * distance
        else:
            outside[node] = spent
        settled.append(label)
        if parent >= 0 and not star.through[node]:
            continue
        for entry in range(star.start[node], star.start[node + 1]):
            link, head = np.int64(star.link[entry]), np.int64(star.to[entry])
            total, further = spent + cost[link], distance + length[link]
            if total < outside[head] and (further == 0 or total + most_rate * further < inside[head]):
                heapq.heappush(heap, (total + least_rate * further, further, total, head, link, len(settled) - 1))
    size = len(settled)
    found = AreaLabels(
        np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size), np.empty(size)
    )
    for index in range(size):
        _, found.distance[index], found.cost[index], found.node[index], link, parent = settled[index]
        found.link[index], found.parent[index] = link, parent
    return found


@kernel
def trace(labels: AreaLabels, ends: Integers) -> tuple[Integers, Integers]:
    """(start, links): the path of label `ends[i]` is `links[start[i]:start[i + 1]]`, in driving order."""
    start = np.zeros(ends.size + 1, np.int64)
    for index in range(ends.size):
        start[index + 1], label = start[index], ends[index]
        while label:
            start[index + 1] += 1
            label = labels.parent[label]
    links = np.empty(start[-1], np.int64)
    for index in range(ends.size):
        place, label = start[index + 1], ends[index]
        while label:
            place -= 1
            links[place], label = labels.link[label], labels.parent[label]
    return start, links
