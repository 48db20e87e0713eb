"""Logit route choice at given costs, by one sparse factorisation for each destination.

With W the weights exp(−theta · cost) of the arcs between the nodes, the weights z of all the walks to a destination
solve (I − W) z = e. It shares nothing with the equilibrium's solver, so it also serves to check it.
"""

from collections.abc import Iterator

import numpy as np

from bilevel_toll.network.analyses.arcs import arc_costs
from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import Floats, Graph, Indices, Integers
from bilevel_toll.network.paths import shortest_trees


class _Walks:
    """The walks to one node. Costs are measured above the `least` ones, so that no weight underflows."""

    def __init__(self, graph: Graph, cost: Floats, theta: float, end: int, least: Floats) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        routing, nodes = graph.routing, least.size
        arrives = (routing.head == end) & (routing.tail != end)
        goes_on = (graph.site[routing.tail] != end) & routing.through[routing.head]
        self.arcs = np.flatnonzero((arrives | goes_on) & np.isfinite(cost + least[routing.head]))
        self.tail, self.head = routing.tail[self.arcs], routing.head[self.arcs]
        self.weight = np.exp(-theta * (cost[self.arcs] + least[self.head] - least[self.tail]))
        steps = sparse.csc_array((self.weight, (self.tail, self.head)), shape=(nodes, nodes))
        self.system = splu(sparse.csc_array(sparse.eye_array(nodes) - steps))
        self.total = np.where(np.isfinite(least), self.system.solve(np.eye(1, nodes, end)[0]), 1.0)
        with np.errstate(invalid="ignore", divide="ignore"):
            self.cost = least - np.log(self.total) / theta

    def means(self, values: Floats) -> Floats:
        first = np.bincount(self.tail, self.weight * values[self.arcs] * self.total[self.head], self.total.size)
        return self.system.solve(first.astype(float)) / np.where(np.isfinite(self.cost), self.total, np.nan)

    def reached_from(self, origin: Indices) -> Integers:
        reached = np.isin(range(self.total.size), origin)
        while not reached[ahead := self.head[reached[self.tail]]].all():
            reached[ahead] = True
        return self.arcs[reached[self.tail]]

    def load(self, origin: Indices, trips: Floats) -> Floats:
        visits = self.system.solve(np.bincount(origin, trips / self.total[origin], self.total.size), "T")
        return visits[self.tail] * self.weight * self.total[self.head]


class LogitWalks:
    """The routes that drivers take at an equilibrium's link costs."""

    def __init__(self, state: Equilibrium) -> None:
        assert state.route_choice is not None
        self._graph, self._drivers, self._trips = state.network.graph, state.drivers, state.demand
        self._theta, self._costs = state.route_choice.theta, arc_costs(state)

    def means(self, index: int, values: Floats, origin: Indices, destination: Indices) -> Floats:
        """For each row of values by arc, the mean sum along the walks of one class between some nodes."""
        found = np.empty((len(values), origin.size))
        for walks, rows in self._by_destination(index, destination):
            found[:, rows] = [walks.means(row)[origin[rows]] for row in values]
        return found

    def pair_costs(self, index: int, origin: Indices, destination: Indices) -> Floats:
        """The expected least costs."""
        found = np.empty(origin.size)
        for walks, rows in self._by_destination(index, destination):
            found[rows] = walks.cost[origin[rows]]
        return found

    def load(self, index: int) -> tuple[Floats, Floats]:
        """The flow of one class's trips on each arc, and its pairs' expected least costs."""
        drivers = self._drivers[index]
        origin, destination = drivers.demand.ends(self._graph)
        flow, cost, trips = np.zeros(self._costs.shape[1]), np.empty(origin.size), self._trips[drivers.rows]
        for walks, rows in self._by_destination(index, destination):
            flow[walks.arcs] += walks.load(origin[rows], trips[rows])
            cost[rows] = walks.cost[origin[rows]]
        return flow, cost

    def arcs_in_use(self, index: int) -> Iterator[tuple[int, Integers, Integers]]:
        """Each destination of one class, with the arcs that carry its trips, and its pairs."""
        drivers = self._drivers[index]
        (origin, destination), trips = drivers.demand.ends(self._graph), self._trips[drivers.rows]
        for walks, rows in self._by_destination(index, destination):
            yield int(destination[rows[0]]), walks.reached_from(origin[rows][trips[rows] > 0]), rows

    def _by_destination(self, index: int, destination: Indices) -> Iterator[tuple[_Walks, Integers]]:
        graph, cost, order = self._graph, self._costs[index], np.argsort(destination, kind="stable")
        ends, first = np.unique(destination[order], return_index=True)
        least = shortest_trees(graph.routing, cost, ends, reverse=True).cost
        for end, reach, rows in zip(ends.tolist(), least, np.split(order, first[1:]), strict=False):
            yield _Walks(graph, cost, self._theta, end, reach), rows
