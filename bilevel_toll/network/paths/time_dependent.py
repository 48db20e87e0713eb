"""The exact cheapest route when a link's cost depends on when the route reaches it, and some routes are barred.

The least cost from a node to the destination is a piecewise-linear function of the clock, and correcting labels finds
it exactly if a route may visit a node twice. That bound guides a depth-first search over simple paths, which goes
straight to the answer unless the best way is barred, or wastes time in a loop.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.network.paths.trees import Star

MOST_STEPS = 20_000_000
_MOST_POINTS = 5000  # a longer profile is replaced by its least value, which is still a bound
_NOISE = 1e-13
_TIE = 1e-11  # costs within this share are equal, lest rounding make the search try every tied route


class Timetable(NamedTuple):
    """Link a costs `cost[a, s]` to a route whose clock reads s, and moves that clock on by `lag[a]`.

    Between two slots the cost is interpolated, and after the last it stays the same.
    """

    cost: Floats
    lag: Floats
    slots: Floats  # 0, 1, 2 and so on


class Profiles(NamedTuple):
    """The cost from node i to the destination joins the points (`clock`, `cost`) from `start[i]` to `start[i + 1]`."""

    start: Integers
    clock: Floats
    cost: Floats
    destination: int


class Trips(NamedTuple):
    """Trip k wants a route below its `ceiling`, other than those with the barred keys from `first[k]` to `last[k]`."""

    origin: Integers
    slot: Integers
    ceiling: Floats
    first: Integers
    last: Integers


@kernel(allocates=False)
def _at(clock: Floats, cost: Floats, time: float) -> float:
    low, high = 0, clock.size - 1
    if time >= clock[high]:
        return cost[high]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if clock[middle] <= time else (low, middle)
    return cost[low] + (time - clock[low]) / (clock[high] - clock[low]) * (cost[high] - cost[low])


@kernel(allocates=False)
def _extend(profile: Floats, size: int, time: float, cost: float) -> int:
    """Append a point, in place of the last if that is no corner, and return the new size."""
    if size > 1:
        share = (profile[0, size - 1] - profile[0, size - 2]) / (time - profile[0, size - 2])
        straight = profile[1, size - 2] + share * (cost - profile[1, size - 2])
        size -= abs(straight - profile[1, size - 1]) <= _NOISE * straight
    profile[0, size], profile[1, size] = time, cost
    return size + 1


@kernel
def _relax(own: Floats, onward: Floats, table: Timetable, link: int, between: bool) -> tuple[Floats, float]:
    """The lower envelope of a profile and the way by this link, and the least cost at which that way is better.

    A profile's rows are its clocks and its costs. Without `between`, it need be right only at whole slots.
    """
    lag, last, known = table.lag[link], table.slots[-1], own[1, 0] < np.inf
    merged = np.empty((2, 2 * (own.shape[1] + onward.shape[1] + table.slots.size)))
    size = mine = theirs = 0
    time, gained, before, lead, old_before = 0.0, np.inf, 0.0, 0.0, 0.0
    while True:
        old = _at(own[0], own[1], time) if known else np.inf
        new = _at(table.slots, table.cost[link], time) + _at(onward[0], onward[1], time + lag)
        if known and between and lead * (old - new) < 0:
            share = lead / (lead - old + new)
            if before < before + share * (time - before) < time:
                size = _extend(merged, size, before + share * (time - before), old_before + share * (old - old_before))
        size = _extend(merged, size, time, min(old, new))
        gained = min(gained, new) if new < old * (1 - 10 * _NOISE) else gained
        if time >= last:
            return merged[:, :size].copy(), gained
        before, lead, old_before = time, old - new, old
        while mine < own.shape[1] and own[0, mine] <= before:
            mine += 1
        while theirs < onward.shape[1] and onward[0, theirs] - lag <= before:
            theirs += 1
        time = min(np.floor(before) + 1, own[0, mine] if mine < own.shape[1] else last)
        time = min(time, onward[0, theirs] - lag if theirs < onward.shape[1] else last)


@kernel
def profiles_to(backward: Star, table: Timetable, destination: int, between: bool) -> Profiles:
    """Each node's least cost to the destination. `between` says whether a clock can stand between two slots."""
    nodes, unreached = backward.through.size, np.zeros((2, 1))
    unreached[1, 0] = np.inf
    profiles, pending = [unreached for _ in range(nodes)], np.zeros(nodes, np.bool_)
    profiles[destination], pending[destination] = np.zeros((2, 1)), True
    heap: list[Any] = [(0.0, destination)]
    while heap:
        node = heapq.heappop(heap)[1]
        if not pending[node]:
            continue
        pending[node] = False
        for entry in range(backward.start[node], backward.start[node + 1]):
            link, tail = np.int64(backward.link[entry]), np.int64(backward.to[entry])
            if backward.through[tail] and table.cost[link, 0] < np.inf:
                profile, gained = _relax(profiles[tail], profiles[node], table, link, between)
                if gained < np.inf:
                    if profile.shape[1] > _MOST_POINTS:
                        least, profile = profile[1].min(), np.zeros((2, 1))
                        profile[1, 0] = least
                    profiles[tail], pending[tail] = profile, True
                    heapq.heappush(heap, (gained, tail))
    start = np.zeros(nodes + 1, np.int64)
    for node in range(nodes):
        start[node + 1] = start[node] + profiles[node].shape[1]
    clock, cost = np.empty(start[-1]), np.empty(start[-1])
    for node in range(nodes):
        for point in range(profiles[node].shape[1]):
            clock[start[node] + point], cost[start[node] + point] = profiles[node][0, point], profiles[node][1, point]
    return Profiles(start, clock, cost, destination)


@kernel
def cheapest_routes(
    star: Star, table: Timetable, to_go: Profiles, trips: Trips, barred: Integers, effort: int
) -> tuple[Integers, Integers, Any]:
    """(start, links, done): trip k's route is `links[start[k]:start[k + 1]]`, and `done[k]` if it is proved."""
    count = trips.origin.size
    start, done = np.zeros(count + 1, np.int64), np.zeros(count, np.bool_)
    links = np.empty(count * star.through.size, np.int64)
    for k in range(count):
        own = barred[trips.first[k] : trips.last[k]]
        route, done[k] = _cheapest_route(
            star, table, to_go, trips.origin[k], trips.slot[k], trips.ceiling[k], own, effort
        )
        start[k + 1] = start[k] + route.size
        for step in range(route.size):
            links[start[k] + step] = route[step]
    return start, links, done


@kernel
def _cheapest_route(
    star: Star, table: Timetable, to_go: Profiles, origin: int, slot: int, ceiling: float, barred: Integers, effort: int
) -> tuple[Integers, bool]:
    """The links of the cheapest route below the ceiling, or none, and whether the search was finished.

    `barred` holds the keys of routes to pass over. A route's key is the sum of its links' keys. The search gives
    up after `effort` steps, unless it has neither a route nor a finite ceiling.
    """
    route, visited = np.empty(star.through.size, np.int64), np.zeros(star.through.size, np.bool_)
    best, depth = route[:0].copy(), 0
    stack: list[Any] = [(0.0, 0.0, float(slot), np.int64(0), -1, 0)]
    visited[origin] = True
    for step in range(MOST_STEPS):
        if not stack or (step > effort and ceiling < np.inf):
            break
        promise, spent, clock, key, link, length = stack.pop()
        if promise * (1 + _TIE) >= ceiling:
            continue
        node: Any = origin
        if length:
            while depth >= length:
                depth -= 1
                visited[star.head[route[depth]]] = False
            node, route[depth], depth = np.int64(star.head[link]), link, length
            visited[node] = True
        if node == to_go.destination:
            if not (barred == key).any():
                best, ceiling = route[:depth].copy(), spent
            continue
        siblings = len(stack)
        for entry in range(star.start[node], star.start[node + 1]):
            link, head = np.int64(star.link[entry]), np.int64(star.to[entry])
            if visited[head] or np.isinf(table.cost[link, 0]):
                continue
            total, later = spent + _at(table.slots, table.cost[link], clock), clock + table.lag[link]
            first, last = to_go.start[head], to_go.start[head + 1]
            promise = total + _at(to_go.clock[first:last], to_go.cost[first:last], later)
            stack.append((promise, total, later, key + star.key[link], link, length + 1))
            place = len(stack) - 1
            while place > siblings and stack[place - 1][0] < promise:
                stack[place - 1], stack[place] = stack[place], stack[place - 1]
                place -= 1
    return best, len(stack) == 0
