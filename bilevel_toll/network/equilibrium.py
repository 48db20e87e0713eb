"""Traffic assignment: from tolls, roads and trips to an equilibrium, and back again by derivatives."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bilevel_toll.errors import DataError
from bilevel_toll.network.classes import Drivers, Logit, UserClass, resolve_classes
from bilevel_toll.network.demand import Demand, FixedDemand, NoRouteError
from bilevel_toll.network.graph import Floats, Indices
from bilevel_toll.network.outcome import Equilibrium, account
from bilevel_toll.network.roads import Network
from bilevel_toll.network.route_choice import RouteChoice
from bilevel_toll.network.wardrop.path_generation import WardropChoice

__all__ = ["FINEST_GAP", "Assignment", "Equilibrium", "Gradient", "NoRouteError", "UsedPath"]

FINEST_GAP = 1e-14  # rounding hides anything smaller


class _Path(NamedTuple):
    pair: int
    links: Indices
    flow: float


class UsedPath(_Path):
    """A pair, the positions of its path's links, and its vehicles. `arcs` has its links in `network.routing`."""

    arcs: Indices


class _Gradient(NamedTuple):
    toll: Floats
    capacity: Floats
    free_flow_time: Floats
    trips: Floats


class Gradient(_Gradient):
    """A function's derivatives by the inputs of `Assignment.solve`. By an elastic pair's trips it is 0.

    It unpacks as `toll, capacity, free_flow_time, trips`. `class_toll` has a row for each class.
    """

    class_toll: Floats


class Assignment:
    """Assigns a demand to a network, again and again as tolls, roads and trips change, each time from the last answer.

    Arrays by link follow `network.links`. Arrays by pair follow the demand, and list the classes' pairs end to end.

    Args:
        network: The roads.
        demand: The trips, which the classes share. It may be None if each class has its own.
        objective: "user" for the drivers' equilibrium, or "system" for the flows of least total cost in time, with
            each vehicle counted as its car equivalents.
        threads: The most threads to use. The answer is the same to the last bit for any number.
        classes: Kinds of driver, by name.
        route_choice: `Logit(theta)`, or None for drivers who each take a cheapest path.

    Raises:
        DataError: If the network, the demand or a class is not valid.
    """

    def __init__(
        self,
        network: Network,
        demand: Demand,
        *,
        objective: Literal["user", "system"] = "user",
        threads: int = 1,
        classes: Mapping[str, UserClass] | None = None,
        route_choice: Logit | None = None,
    ) -> None:
        if objective not in ("user", "system"):
            raise DataError(f"the objective is {objective!r}, but it should be 'user' or 'system'")
        if route_choice is not None and not isinstance(route_choice, Logit):
            raise DataError(f"route_choice is {route_choice!r}, but it should be Logit(theta) or None")
        network.check()
        self.network, self.demand, self.objective, self.route_choice = network, demand, objective, route_choice
        self.classes = resolve_classes(network, demand, classes)
        self._toll_weight = np.array([drivers.toll_weight for drivers in self.classes])
        self._value_of_time = np.array([[drivers.value_of_time] for drivers in self.classes])
        self._fixed_cost = np.array([np.where(each.allowed, each.fixed_cost, np.inf) for each in self.classes])
        self._last: Equilibrium | None = None
        self._choice: RouteChoice
        if route_choice is None:
            self._choice = WardropChoice(network.graph.routing, self.classes, threads)
        else:
            from bilevel_toll.network.logit.newton import LogitChoice

            self._choice = LogitChoice(network.graph, self.classes, route_choice.theta, threads)
        self._count_external_cost(None)

    def solve(
        self,
        toll: ArrayLike | None = None,
        *,
        class_toll: ArrayLike | None = None,
        capacity: ArrayLike | None = None,
        free_flow_time: ArrayLike | None = None,
        open: ArrayLike | None = None,
        trips: ArrayLike | None = None,
        external: float | None = None,
        gap: float = 1e-10,
        stop: Callable[[], bool] | None = None,
        watch: Callable[[float], object] | None = None,
    ) -> Equilibrium:
        """Find the equilibrium. An input that is left out has the data's own value, whatever the last solve had.

        Args:
            toll: Each link's toll, in money. A subsidy may not exceed the cost of the empty link.
            class_toll: What each class pays on each link on top of that, in money, with a row for each class.
            capacity: Each link's capacity.
            free_flow_time: Each link's free-flow time.
            open: For each link, whether it exists.
            trips: Each pair's vehicles. The entries of elastic pairs are ignored.
            external: The share of the delay to others that a driver counts, in place of the objective's 0 or 1.
            gap: The relative gap to reach.
            stop: Asked after each round. If it says so, or the gap stalls, the flows are returned as they are: they
                carry all the demand, and `relative_gap` says how good they are.
            watch: Told each round's gap.

        Raises:
            NoRouteError: If some trips have no route. The assignment can still be solved with other inputs.
            DataError: If an input is not valid.
        """
        network = self.network.changed(capacity, free_flow_time, open)
        if network is not self.network:
            network.check()
        toll = np.zeros(len(network.links)) if toll is None else np.array(toll, dtype=float)
        class_toll = None if class_toll is None else np.array(class_toll, dtype=float)
        constant, classes = self._constant(network, toll, class_toll), self._with_trips(trips)
        demands = [drivers.demand for drivers in classes]
        self._count_external_cost(external)
        self._last = None
        with np.errstate(over="ignore", invalid="ignore"):  # costs that overflow give an infinite gap
            flows = self._choice.solve(network.routing, constant, demands, max(gap, FINEST_GAP), stop, watch)
            self._last = account(network, classes, toll, flows, self.route_choice, class_toll)
        return self._last

    def pull_back(
        self,
        *,
        flow: ArrayLike | None = None,
        time: ArrayLike | None = None,
        trips: ArrayLike | None = None,
        pair_cost: ArrayLike | None = None,
        class_flow: ArrayLike | None = None,
    ) -> Gradient:
        """The gradient by every input of a function F of the last solve's results, from one adjoint solve.

        Where a path is about to enter or leave use, F has a kink, and this is the derivative on one side of it. Where
        several classes could be the first to leave a link, it lies between the two sides.

        Args:
            flow: F's derivative by each link's flow. It may go on to those by `turn_flow`.
            time: By each link's time.
            trips: By each pair's trips.
            pair_cost: By each pair's cost.
            class_flow: By each class's vehicles on each link, with a row for each class. It too may go on to turns.
        """
        last, on_arcs = self._solved(), self.network.graph.on_arcs
        network, links = last.network, last.flow.size
        by_flow, by_time = (np.zeros(links) if each is None else np.array(each, dtype=float) for each in (flow, time))
        if time is not None:
            by_load = by_time * network.slope(last.flow)
            by_flow[:links] += by_load
            if network.opposite_share:
                by_flow[:links] += network.opposite_share * (network.opposite @ by_load)
        by_class = None if class_flow is None else on_arcs(np.array(class_flow, dtype=float, ndmin=2))
        by_pair = (None if each is None else np.array(each, dtype=float) for each in (trips, pair_cost))
        by_constant, by_trips = self._choice.adjoint(on_arcs(by_flow), by_class, *by_pair)
        by_cost = by_constant[:, :links].sum(axis=0)
        for drivers in self.classes:
            by_trips[drivers.rows] *= isinstance(drivers.demand, FixedDemand)

        def through(effect: Callable[[Floats], Floats]) -> Floats:
            """Through an input's effect on the times, and on the external costs as far as drivers count them."""
            total = (by_cost + by_time) * effect(last.flow)
            if self._external:
                total += self._external * by_cost * (effect(1.00001 * last.flow) - effect(0.99999 * last.flow)) / 2e-5
            return total

        by_toll = self._toll_weight @ by_constant[:, :links]
        gradient = Gradient(by_toll, through(network.by_capacity), through(network.by_free_flow_time), by_trips)
        gradient.class_toll = by_constant[:, :links] / self._value_of_time
        return gradient

    def gradient(self, d_flow: Floats, d_demand: Floats | None = None) -> Floats:
        """The part of `pull_back` that is by the tolls, given F's derivatives by the flows and by the trips."""
        links = self._solved().flow.size
        by_flow = self.network.graph.on_arcs(np.array(d_flow, dtype=float))
        by_trips = None if d_demand is None else np.array(d_demand, dtype=float)
        return self._toll_weight @ self._choice.adjoint(by_flow, None, by_trips, None)[0][:, :links]

    def response(self, links: ArrayLike) -> Floats:
        """The matrix −d flow / d toll at the last solve: a row for every link, and a column for each one given."""
        size, chosen = self._solved().flow.size, np.asarray(links, dtype=np.int64)
        if isinstance(self._choice, WardropChoice):
            return self._choice.response(chosen, self._toll_weight)[:size]
        # The effect of one cost on another flow is mutual, so each column is a gradient.
        arcs, result = len(self.network.graph.routing.links), np.empty((size, chosen.size))
        for column, link in enumerate(chosen):
            by_class = np.zeros((len(self.classes), arcs))
            by_class[:, link] = [drivers.toll_weight * drivers.pce for drivers in self.classes]
            result[:, column] = -self._choice.adjoint(np.zeros(arcs), by_class, None, None)[0][:, :size].sum(axis=0)
        return result

    def curvature(self) -> Floats:
        """An estimate of −d flow[a] / d toll[a] at the last solve. It is 0 where no driver has an alternative."""
        last = self._solved()
        traffic = np.array([drivers.pce * last.demand[drivers.rows].sum() for drivers in self.classes])
        return self._choice.curvature()[: last.flow.size] * (traffic @ self._toll_weight / (traffic.sum() or 1.0))

    def copy(self) -> "Assignment":
        """An assignment that starts from the same flows and then goes its own way."""
        twin = copy(self)
        twin._choice = self._choice.copy()
        return twin

    def paths(self) -> list[UsedPath]:
        """The paths that carry flow, in the order of the pairs. A trip within one zone has a path of no links."""
        if not isinstance(self._choice, WardropChoice):
            raise DataError("under logit route choice every walk carries flow, so there is no list of paths")
        paths = []
        for pair, arcs, flow in self._choice.used():
            paths.append(UsedPath(pair, arcs[arcs < len(self.network.links)] if self.network.turns else arcs, flow))
            paths[-1].arcs = arcs
        return paths

    def _count_external_cost(self, share: float | None) -> None:
        share = float(self.objective == "system") if share is None else float(share)
        if not 0 <= share < np.inf:
            raise DataError(f"the share of the external cost is {share}, but it should be 0 or more")
        if share and self.network.opposite_share:
            raise DataError("the system optimum is not a convex problem when opposite_share is positive")
        if isinstance(self._choice, WardropChoice):
            self._choice.external = share
        elif share:
            raise DataError("drivers with logit route choice have no system optimum; charge marginal-cost tolls")
        self._external = share

    def _constant(self, network: Network, toll: Floats, class_toll: Floats | None) -> Floats:
        """What each arc costs each class, beside its time."""
        own_cost = self._fixed_cost
        if class_toll is not None:
            if class_toll.shape != own_cost.shape or not np.isfinite(class_toll).all():
                raise DataError(
                    "class_toll must be finite numbers in {} rows of {}: classes by links".format(*own_cost.shape)
                )
            own_cost = own_cost + class_toll / self._value_of_time
        for cost, weight in zip(own_cost, self._toll_weight, strict=True):
            network.check_tolls(toll, network.empty_time + cost, weight)
        constant = np.maximum(own_cost + self._toll_weight[:, None] * toll, -network.empty_time)
        constant[:, np.isinf(network.empty_time)] = np.inf
        return network.graph.on_arcs(constant)

    def _with_trips(self, trips: ArrayLike | None) -> list[Drivers]:
        classes = list(self.classes)
        if trips is None:
            return classes
        given = np.array(trips, dtype=float)
        if given.shape != (self.classes[-1].rows.stop,):
            raise DataError(f"the trips must be {self.classes[-1].rows.stop} numbers, one for each pair")
        for index, drivers in enumerate(self.classes):
            if isinstance(drivers.demand, FixedDemand):
                classes[index] = replace(drivers, demand=replace(drivers.demand, trips=given[drivers.rows]))
                classes[index].demand.check()
        return classes

    def _solved(self) -> Equilibrium:
        if self._last is None:
            raise RuntimeError("solve the assignment before asking for its sensitivities")
        return self._last
