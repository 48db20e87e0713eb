"""The equilibrium of recursive logit route choice, by Newton's method.

Let y(c) be the classes' link flows when drivers choose at the link costs c. The equilibrium is the fixed point
x = y(c(x)). Each step solves (I − ∂y/∂x) dx = y − x by GMRES, whose products reuse the factors that gave y. It is
shortened until the function of Sheffi and Powell (1982) falls, which is convex in the link times. The adjoint solves
the transposed system, with the same products, since ∂y/∂c is symmetric.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from bilevel_toll.errors import DataError
from bilevel_toll.network.classes import Drivers
from bilevel_toll.network.demand import Demand
from bilevel_toll.network.graph import Floats, Graph
from bilevel_toll.network.logit.algebra import DivergenceError
from bilevel_toll.network.logit.walks import Walks
from bilevel_toll.network.roads import Network, weighted_sum
from bilevel_toll.network.route_choice import Flows

_FINEST_GAP = 1e-14
_SETTLED = 1e-9
_MOST_STEPS = 1000
_SHORTENINGS = 60
_ROUNDING = 1e-12  # of the total cost
_KRYLOV = 300  # products before a restart


class _Loading:
    """One class's choices at fixed link costs."""

    def __init__(self, walks: Walks, demand: Demand, cost: Floats, theta: float) -> None:
        self._sums, self.pair_cost = walks.sums(cost, theta), np.where(walks.unserved, np.inf, 0.0)
        for sums in self._sums:
            self.pair_cost[sums.layout.pairs] = sums.cost
        self.trips = np.array(demand.trips_at(self.pair_cost), dtype=float)
        self.flow = sum((sums.load(self.trips[sums.layout.pairs]) for sums in self._sums), np.zeros(cost.size))
        steepness = demand.steepness(self.trips)
        self.loss = np.divide(1.0, steepness, out=np.zeros(steepness.size), where=(steepness > 0) & (self.trips > 0))
        self.surplus = float(demand.benefit(self.trips).sum()) - weighted_sum(self.trips, self.pair_cost)

    def vary(self, d_cost: Floats, d_trips: Floats | None = None) -> tuple[Floats, Floats]:
        """The changes in the link flows and in the pairs' costs."""
        d_flow, d_pair_cost = np.zeros(d_cost.size), np.zeros(self.trips.size)
        for sums in self._sums:
            pairs = sums.layout.pairs
            moved, d_pair_cost[pairs] = sums.vary(d_cost, 0.0 if d_trips is None else d_trips[pairs], self.loss[pairs])
            d_flow += moved
        return d_flow, d_pair_cost


class _Point:
    """Flows by class and link, and the drivers' choices at the costs that they cause."""

    def __init__(self, choice: "LogitChoice", flow: Floats) -> None:
        self.flow, self.total, self._pce = flow, choice.pce @ flow, choice.pce
        self._roads = roads = choice.roads
        self.time, self.slope = roads.time(self.total), roads.slope(self.total)
        costs = np.maximum(self.time + choice.constant, 0.0)
        self.loadings = [_Loading(*own, choice.theta) for own in zip(choice.walks, choice.demands, costs, strict=True)]
        self.chosen = np.maximum([loading.flow for loading in self.loadings], 0.0)
        traffic = float(np.maximum(flow, self.chosen).sum())
        self.gap = float(abs(self.chosen - flow).sum()) / (traffic or 1.0)
        spent, surplus = weighted_sum(self.total, self.time), [loading.surplus for loading in self.loadings]
        self.value = spent - float(roads.integral(self.total).sum()) + float(choice.pce @ surplus)
        self.noise = _ROUNDING * (spent + float(choice.pce @ np.abs(surplus)))

    def d_time(self, d_flow: Floats) -> Floats:
        return self.slope * self._spilt(self._pce @ d_flow)

    def d_time_transposed(self, by_class: Floats) -> Floats:
        return np.outer(self._pce, self._spilt(self.slope * by_class.sum(axis=0)))

    def d_chosen(self, d_cost: Floats) -> Floats:
        costs = np.broadcast_to(d_cost, self.flow.shape)
        return np.array([loading.vary(cost)[0] for loading, cost in zip(self.loadings, costs, strict=True)])

    def _spilt(self, values: Floats) -> Floats:
        share = self._roads.opposite_share
        return values + share * (self._roads.opposite @ values) if share else values


class LogitChoice:
    """Classes of drivers who take each walk in proportion to exp(−theta · cost)."""

    roads: Network
    constant: Floats
    demands: Sequence[Demand]

    def __init__(self, graph: Graph, classes: Sequence[Drivers], theta: float, threads: int = 1) -> None:
        self.graph, self.theta, self._classes = graph, float(theta), classes
        self.pce = np.array([drivers.pce for drivers in classes])
        self.walks: list[Walks] = []
        self._convergent = np.full(
            (len(classes), len(graph.routing.links)), np.inf
        )  # costs at which the walks converge
        self._point: _Point | None = None

    def solve(
        self,
        roads: Network,
        constant: Floats,
        demands: Sequence[Demand],
        gap: float,
        stop: Callable[[], bool] | None = None,
        watch: Callable[[float], object] | None = None,
    ) -> Flows:
        """The equilibrium, from the last one. Its gap is the share of the flow that choosing again would move."""
        empty = np.maximum(roads.empty_time + constant, 0.0)
        self._prepare(empty, demands)
        self.roads, self.constant, self.demands = roads, constant, demands
        point, target = self._start(np.isfinite(empty)), max(gap, _FINEST_GAP)
        for _ in range(_MOST_STEPS):
            if watch:
                watch(point.gap)
            if point.gap <= target or (stop and stop()) or (better := self._step(point, target)) is None:
                break
            point = better
        self._point = point
        if point.gap > max(target, _SETTLED):  # the drivers' choices carry all the demand, and unsettled flows may not
            point = self._visit(point.chosen) or point
        trips, cost = np.hstack([(own.trips, own.pair_cost) for own in point.loadings])
        return Flows(point.flow.copy(), trips, cost, point.gap)

    def adjoint(
        self,
        flow: Floats,
        class_flow: Floats | None = None,
        trips: Floats | None = None,
        pair_cost: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """A function's derivatives by the constants and by fixed trips, given those by what the last solve found."""
        point = self._settled()
        by_trips, by_cost = (np.zeros(self._classes[-1].rows.stop) if d is None else d for d in (trips, pair_cost))
        owners = list(zip(point.loadings, (drivers.rows for drivers in self._classes), strict=True))
        pushes = [by_cost[rows] - loading.loss * by_trips[rows] for loading, rows in owners]

        def respond(weights: Floats) -> tuple[Floats, Floats]:
            parts = [own.vary(*given) for own, *given in zip(point.loadings, weights, pushes, strict=True)]
            return np.array([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

        right = np.outer(self.pce, flow) + (0.0 if class_flow is None else class_flow)
        if any(push.any() for push in pushes):
            right += point.d_time_transposed(respond(np.zeros(right.shape))[0])
        by_constant, carried = respond(_settle(lambda x: point.d_time_transposed(point.d_chosen(x)), right, 1e-10))
        return by_constant, by_trips + carried

    def curvature(self) -> Floats:
        """An estimate of −d flow / d cost on each link, as if half of its drivers had an alternative."""
        point = self._settled()
        ease = self.theta * point.total / 2
        return ease / (1 + ease * point.slope)

    def copy(self) -> Self:
        """Arrays are replaced and never changed, so a copy is cheap and goes its own way."""
        return copy(self)

    def _settled(self) -> _Point:
        if self._point is None:
            raise RuntimeError("solve the assignment before asking for its sensitivities")
        return self._point

    def _prepare(self, empty: Floats, demands: Sequence[Demand]) -> None:
        """Lay out each class's walks, and see that they converge on the empty roads, and so at any flow."""
        walks = []
        for index, (drivers, demand, cost) in enumerate(zip(self._classes, demands, empty, strict=True)):
            usable = np.isfinite(cost)
            known = self.walks and np.array_equal(self.walks[index].usable, usable)
            walks.append(self.walks[index] if known else Walks(self.graph, usable, *demand.ends(self.graph)))
            drivers.require_paths(demand, np.where(walks[-1].unserved, np.inf, 0.0))
            if (cost < self._convergent[index]).any() and (node := _diverging(walks[-1], cost, self.theta)) is not None:
                raise DataError(self._divergence(drivers, walks[-1], cost, node))
        self.walks, self._convergent = walks, empty

    def _divergence(self, drivers: Drivers, walks: Walks, cost: Floats, node: int) -> str:
        whose = "" if drivers.name is None else f" for class '{drivers.name}'"
        low, high = self.theta, 50 / cost.min(initial=np.inf, where=cost > 0) or self.theta
        if (free := _diverging(walks, cost, high)) is not None:
            return (
                f"logit route choice diverges{whose} at every theta, because a cycle through node "
                f"'{self.graph.nodes[self.graph.site[free]]}' costs nothing; give its links a cost, or close the zones "
                "to through traffic with first_thru_node"
            )
        while high > 1.01 * low:
            middle = low * (high / low) ** 0.5
            low, high = (low, middle) if _diverging(walks, cost, middle) is None else (middle, high)
        return (
            f"theta is {self.theta:g}, which is too small{whose}: the sum over walks diverges, since drivers would "
            f"circle near node '{self.graph.nodes[self.graph.site[node]]}' for ever. On the empty roads it converges "
            f"from about {1.01 * high:.3g}"
        )

    def _start(self, usable: Floats) -> _Point:
        last = None if self._point is None else self._visit(self._point.flow * usable)
        return last or _Point(self, np.zeros(usable.shape))

    def _visit(self, flow: Floats) -> _Point | None:
        """None where the times overflow."""
        total = self.pce @ flow
        return _Point(self, flow) if np.isfinite(weighted_sum(total, self.roads.time(total))) else None

    def _step(self, point: _Point, target: float) -> _Point | None:
        """A better point along Newton's direction, or else towards the drivers' choices. None if there is neither."""
        wanted = point.chosen - point.flow
        accuracy = min(max(point.gap, target / point.gap / 10), 0.05)
        newton = _settle(lambda x: point.d_chosen(point.d_time(x)), wanted, accuracy)
        usable = np.isfinite(point.time)
        trips = sum(loading.trips.sum() for loading in point.loadings)
        trip_time = weighted_sum(point.chosen.sum(axis=0), point.time) / (trips or 1.0)
        for direction in (newton, wanted):
            length, tried = 1.0, 0
            for _ in range(_SHORTENINGS):
                flow = np.maximum(point.flow + length * direction, 0.0)
                rise = self.roads.time(self.pce @ flow)[usable] - point.time[usable]
                if rise.max(initial=0.0) <= max(trip_time, 1 / self.theta):
                    there, tried = _Point(self, flow), tried + 1
                    gain = point.value - there.value if not self.roads.opposite_share else 0.0
                    if gain > point.noise or (gain >= -point.noise and there.gap < (1 - length / 4) * point.gap):
                        return there
                    if tried > (12 if point.gap > _SETTLED else 1):
                        break
                length /= 2
        return None


def _diverging(walks: Walks, cost: Floats, theta: float) -> int | None:
    """A node at which the walks diverge, or None."""
    try:
        walks.sums(cost, theta)
    except DivergenceError as error:
        return error.args[0]
    return None


def _settle(feedback: Callable[[Floats], Floats], right: Floats, accuracy: float) -> Floats:
    """The x that equals right + feedback(x), for a linear feedback."""
    size = float(abs(right).max(initial=0.0)) or 1.0
    operator = LinearOperator((right.size,) * 2, lambda x: x - feedback(x.reshape(right.shape)).ravel(), dtype=float)
    return size * gmres(operator, right.ravel() / size, rtol=accuracy, restart=_KRYLOV, maxiter=3)[0].reshape(
        right.shape
    )
