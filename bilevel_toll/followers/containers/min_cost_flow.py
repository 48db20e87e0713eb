"""One order at a time: a minimum-cost flow, by successive shortest paths."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bilevel_toll.errors import DataError
from bilevel_toll.followers.containers.space_time import SpaceTime
from bilevel_toll.followers.containers.timetable import Routing
from bilevel_toll.network.graph import Floats

_MOST_NAMED = 5


@dataclass(frozen=True)
class OrderFlow:
    """An order's cheapest routing, with the shadow prices of the full services, which prove that it is."""

    routing: Routing
    prices: dict[int, float]

    @property
    def sent(self) -> int:
        return sum(self.routing.values())


def route_alone(network: SpaceTime) -> list[OrderFlow]:
    """Each order's routing on the empty network. An order without one is an error."""
    orders = network.timetable.orders
    flows = [route(network, w, order.containers, network.capacity) for w, order in enumerate(orders)]
    if stuck := [w for w, order in enumerate(orders) if flows[w].sent < order.containers]:
        faults = [
            f"order '{orders[w].name}' cannot be delivered: {_obstacle(network, w, flows[w].sent)}"
            for w in stuck[:_MOST_NAMED]
        ]
        rest = [f"nor can {len(stuck) - _MOST_NAMED} more"] if len(stuck) > _MOST_NAMED else []
        raise DataError("; ".join(faults + rest))
    return flows


def route(network: SpaceTime, w: int, containers: int, room: Floats) -> OrderFlow:
    """The cheapest way to send `containers` of order w within `room`, or as many of them as fit."""
    residual, left = _Residual(network, w, room), int(containers)
    while left and (sent := residual.augment(left)):
        left -= sent
    rides = {arc: flow for arc, flow in residual.flow.items() if arc < network.end and flow}
    savings = {s: -residual.reduced_cost(s) for s in rides}
    return OrderFlow(
        network.straightened(network.routing(w, rides)), {s: saving for s, saving in savings.items() if saving > 0}
    )


class _Residual:
    """One order's residual network. Arc s rides service s, arc `end` + s waits after it, and node −1 is delivery.

    The potentials start as the distances to delivery, so Dijkstra's search looks only near the shortest paths.
    """

    def __init__(self, network: SpaceTime, w: int, room: Floats) -> None:
        self.flow: Counter[int] = Counter()
        self._start, self._end, self._room = network.start[w], network.end, room.tolist()
        self._head = np.where(network.delivers[:, w], -1, network.connection).tolist() + network.wait
        self._cost = network.leg_cost[:, w].tolist() + [0.0] * network.end
        self._potential = [*network.untolled.onward[:, w].tolist(), 0.0]
        self._entering: dict[int, set[int]] = defaultdict(set)

    def reduced_cost(self, arc: int) -> float:
        return self._cost[arc] + self._potential[self._head[arc]] - self._potential[arc % self._end]

    def augment(self, most: int) -> int:
        """Send up to `most` more containers along a shortest residual path, and say how many went."""
        steps = self._shortest_path()
        spare = [self.flow[arc] if sign < 0 else self._spare(arc) for arc, sign in steps]
        sent = int(min(most, *spare)) if steps else 0
        for arc, sign in steps:
            self.flow[arc] += sign * sent
            self._entering[self._head[arc]].add(arc)
        return sent

    def _spare(self, arc: int) -> float:
        return self._room[arc] - self.flow.get(arc, 0) if arc < self._end else math.inf

    def _moves(self, node: int) -> Iterator[tuple[int, int, int, float]]:
        """Each way on from a node: the arc, its direction, the next node and the reduced cost."""
        for arc in (self._end + node, node):
            if (cost := self.reduced_cost(arc)) < math.inf and self._spare(arc) > 0:
                yield arc, 1, self._head[arc], cost
        for arc in self._entering.get(node, ()):
            if self.flow[arc]:
                yield arc, -1, arc % self._end, -self.reduced_cost(arc)

    def _shortest_path(self) -> list[tuple[int, int]]:
        """The arcs and directions of a shortest path to delivery, if there is one. The potentials are updated."""
        settled: dict[int, tuple[float, int, int, int]] = {}
        frontier = [(0.0, 0, self._start, 0, 0, 0)] if self._potential[self._start] < math.inf else []
        while frontier and -1 not in settled:
            distance, _, node, before, arc, sign = heapq.heappop(frontier)
            if node not in settled:
                settled[node] = (distance, before, arc, sign)
                for arc, sign, after, cost in self._moves(node) if node >= 0 else ():
                    if after not in settled:
                        heapq.heappush(frontier, (distance + max(cost, 0.0), -len(settled), after, node, arc, sign))
        if -1 not in settled:
            return []
        for node, (distance, *_) in settled.items():
            self._potential[node] += settled[-1][0] - distance
        steps, node = [], -1
        while node != self._start:
            _, node, arc, sign = settled[node]
            steps.append((arc, sign))
        return steps


def _obstacle(network: SpaceTime, w: int, sent: int) -> str:
    order = network.timetable.orders[w]
    if sent:
        in_time = " by its deadline" if order.due < order.late_cost == math.inf else ""
        return f"even alone, there is room for only {sent} of its {order.containers} containers{in_time}"
    earliest = {order.origin: order.release}
    services = [network.timetable.services[s] for s in network.by_departure if network.capacity[s]]
    for service in services:
        if earliest.get(service.origin, math.inf) <= service.departure:
            earliest[service.destination] = min(earliest.get(service.destination, math.inf), service.arrival)
    if order.destination in earliest:
        arrival = earliest[order.destination]
        return f"it can arrive at {arrival:.10g} at best, but is due at {order.due:.10g} and has no late_cost"
    if all(service.destination != order.destination for service in services):
        return f"no service carries containers to '{order.destination}'"
    onward = "" if len(earliest) == 1 else f" on to '{order.destination}'"
    return f"no service carries containers from '{order.origin}'{onward} after its release at {order.release:.10g}"
