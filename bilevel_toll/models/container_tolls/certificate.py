"""The check of the tolls. It works from the timetable, and shares no search with the methods."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bilevel_toll.core.result import Certificate
from bilevel_toll.followers.containers.certificate import routing_faults
from bilevel_toll.followers.containers.min_cost_flow import OrderFlow
from bilevel_toll.followers.containers.timetable import Assignment, Order, Path, Routing, Timetable, loads
from bilevel_toll.models.container_tolls.tolls import Tariff


def certify(
    timetable: Timetable,
    assignment: Assignment,
    solos: Sequence[OrderFlow],
    groups: Sequence[Sequence[int]],
    tariffs: Sequence[Tariff],
    scheme: str,
) -> Certificate:
    """Residuals are relative to the costs that they concern. Each scheme is held to what it promises."""
    orders, alone = timetable.orders, [solo.routing for solo in solos]
    if faults := assignment_faults(timetable, assignment):
        return Certificate({"assignment": 1.0}, faults=tuple(faults[:5]))
    boards = _Boards(timetable)
    costs, solo_costs = np.array(timetable.order_costs(assignment)), np.array(timetable.order_costs(alone))
    scale = np.where(costs > 0, costs, costs.max() or 1.0)
    unit_scale = scale / [order.containers for order in orders]
    tolls = np.array([tariff.charge(routing) for tariff, routing in zip(tariffs, assignment, strict=True)])
    lowest = [
        min(timetable.path_cost(order, path) + toll for path, toll in tariff.listed.items())
        for order, tariff in zip(orders, tariffs, strict=True)
    ]
    residuals = {
        "solo_cost": max(np.array(list(map(boards.solo_error, orders, solos))) / scale),
        "budget": max(abs(tolls[group].sum()) / scale[group].sum() for group in map(list, groups)),
        "negative_cost": max(0.0, *(-np.array(lowest) / unit_scale)),
    }
    if scheme != "path":
        ratios = (costs + tolls) / solo_costs
        residuals["equal_ratios"] = max(np.ptp(ratios[group]) / ratios[group].max() for group in map(list, groups))
    if scheme != "order":
        savings = np.array(list(map(boards.best_saving, orders, assignment, tariffs)))
        residuals["cheaper_path"] = max(savings / unit_scale)
    return Certificate({name: float(residual) for name, residual in residuals.items()})


def assignment_faults(timetable: Timetable, assignment: Assignment, orders: Sequence[Order] | None = None) -> list[str]:
    """What keeps an assignment of `orders`, or of all of them, from being carried out."""
    overloaded = [
        timetable.services[s] for s, load in loads(*assignment).items() if load > timetable.services[s].capacity
    ]
    faults = routing_faults(timetable, assignment, orders or timetable.orders)
    return faults + [f"service '{service.name}' is over capacity" for service in overloaded]


class _Boards:
    """Each terminal's departures, and shortest paths over them for one order at a time."""

    def __init__(self, timetable: Timetable) -> None:
        self.timetable = timetable
        running = [s for s, service in enumerate(timetable.services) if service.capacity > 0]
        self._latest_first = sorted(running, key=lambda s: timetable.services[s].departure)[::-1]
        self._board: dict[str, list[int]] = defaultdict(list)
        self._times: dict[str, list[float]] = defaultdict(list)
        for s in reversed(self._latest_first):
            self._board[timetable.services[s].origin].append(s)
            self._times[timetable.services[s].origin].append(timetable.services[s].departure)

    def solo_error(self, order: Order, solo: OrderFlow) -> float:
        """How far the solo routing's cost is above the bound that its shadow prices give, by weak duality."""
        if assignment_faults(self.timetable, [solo.routing], [order]) or min(solo.prices.values(), default=0) < 0:
            return math.inf
        shortest = self._onward(order, solo.prices)[order.origin][bisect_left(self._times[order.origin], order.release)]
        rent = sum(
            price * min(self.timetable.services[s].capacity, order.containers) for s, price in solo.prices.items()
        )
        return abs(self.timetable.routing_cost(order, solo.routing) - (order.containers * shortest - rent))

    def best_saving(self, order: Order, routing: Routing, tariff: Tariff) -> float:
        """The most that one container could save, after tolls, on any other path, listed or not."""
        tolled = {path: self.timetable.path_cost(order, path) + toll for path, toll in tariff.listed.items()}
        paid = max(tolled[path] for path in routing)
        limit = paid * (1 - 1e-9)
        cheaper = self._paths_below(order, limit) if tariff.minimum < limit else ()
        unlisted = (max(cost, tariff.minimum) for cost, path in cheaper if path not in tolled)
        return paid - min([*tolled.values(), *unlisted])

    def _onward(self, order: Order, prices: Mapping[int, float]) -> dict[str, list[float]]:
        """For each terminal and position on its board, the least cost of delivery by that departure or a later one."""
        onward: dict[str, list[float]] = defaultdict(lambda: [math.inf])
        onward |= {terminal: [math.inf] * (len(board) + 1) for terminal, board in self._board.items()}
        position = {terminal: len(board) for terminal, board in self._board.items()}
        for s in self._latest_first:
            service = self.timetable.services[s]
            if service.departure < order.release:
                break
            position[service.origin] -= 1
            here, at = onward[service.origin], position[service.origin]
            cost = service.cost + prices.get(s, 0.0) + self._after(order, s, onward)
            here[at] = min(here[at + 1], math.inf if service.destination == order.origin else cost)
        return onward

    def _after(self, order: Order, s: int, onward: Mapping[str, list[float]]) -> float:
        service = self.timetable.services[s]
        if service.destination == order.destination:
            return self.timetable.delivery_cost(order, service.arrival)
        return onward[service.destination][bisect_left(self._times[service.destination], service.arrival)]

    def _paths_below(self, order: Order, limit: float) -> Iterator[tuple[float, Path]]:
        """Every path that costs less than `limit`, by depth-first search pruned by the shortest way onward."""
        onward = self._onward(order, {})
        stack: list[tuple[Path, float, float, tuple[str, ...]]] = [((), 0.0, order.release, (order.origin,))]
        while stack:
            path, cost, time, visited = stack.pop()
            board, least = self._board[visited[-1]], onward[visited[-1]]
            for at in range(bisect_left(self._times[visited[-1]], time), len(board)):
                if cost + least[at] >= limit:
                    break
                service = self.timetable.services[board[at]]
                final = cost + service.cost + self._after(order, board[at], onward)
                if final >= limit or service.destination in visited:
                    continue
                if service.destination == order.destination:
                    yield final, (*path, board[at])
                else:
                    stack.append(
                        ((*path, board[at]), cost + service.cost, service.arrival, (*visited, service.destination))
                    )
