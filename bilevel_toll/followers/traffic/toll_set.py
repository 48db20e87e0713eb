"""The toll set: the tolls under which the drivers choose the system optimum, as rows on a copy of the block.

Each row compares a path with a reference: one that its pair uses if the demand is fixed, and not travelling if it is
elastic. Used paths cost the same as the reference. Others must cost no less, and get a row once they are found to be
cheaper. Only the links in which the two differ enter a row, so the pairs that face one choice share it. Under logit
every walk is used, so tolls may differ from the marginal-cost ones only by the same amount on all of a pair's walks.

With a `margin`, each unused path must stay dearer by that share of its excess under marginal-cost tolls. That breaks
ties on links of constant cost, which would leave the drivers other equilibria beside the optimum.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from bilevel_toll.core.abilities.steerable import Target
from bilevel_toll.core.algebra.expressions import bounds, is_number, substitute, variables_in
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.followers.traffic.features import Proof, uncovered
from bilevel_toll.followers.traffic.optimum import Optimum, optimum_of
from bilevel_toll.followers.traffic.outputs import Outputs
from bilevel_toll.followers.traffic.ties import equilibria_agree
from bilevel_toll.network.analyses.arcs import arc_costs
from bilevel_toll.network.analyses.walks import LogitWalks
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths import Trees, shortest_trees
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.solvers.run import Run

_CHEAPER = 1e-9  # of a pair's cost
_LEAST_TOLL = 1e-8  # of a trip's cost: anything smaller is a solver's zero
_CLEAR = 1e-5  # of a trip's cost: a difference that no solver's tolerance explains
_MOST_NEW_PATHS = 5000


class TrafficOptimum:
    def __init__(self, block: Any) -> None:
        self._block, self._traffic = block, block.traffic

    def measures(self) -> list[tuple[Any, float]]:
        traffic, multiples = self._traffic, {"social_surplus": 1.0, "total_cost": -1.0}
        worth = traffic.common(lambda drivers: drivers.value_of_time)
        if worth and not (traffic.is_elastic or traffic.route_choice or traffic.network.fixed_cost.any()):
            multiples["total_travel_time"] = -1 / worth
        found = ((self._block.component(name), multiple) for name, multiple in multiples.items())
        usable = not uncovered(self._block, Proof.FIRST_BEST) and any(each.toll_factor for each in traffic.drivers)
        return [(total, multiple) for total, multiple in found if usable and total is not None]

    def refusal(self) -> str | None:
        for (kind, position), variable in self._block.figures().items():
            unused = kind == "pair_cost" and not self._traffic.most_trips[position]
            if kind == "beckmann" or unused or (kind == "pair_cost" and self._traffic.is_elastic):
                return f"'{variable.name}' need not be linear in first-best tolls"
        return None

    def target(self, run: Run | None) -> Target:
        state, _, _, converged, caveat = optimum_of(self._traffic, run)
        worth = max(drivers.value_of_time for drivers in state.drivers)
        size = abs(state.social_surplus) + worth * state.total_travel_time
        least = _LEAST_TOLL * _trip_cost(state) / max(drivers.toll_weight for drivers in state.drivers)
        return Target(state.social_surplus, size, state.toll, least, converged, caveat)

    def stands_for_all(self, expressions: list[Any], run: Run) -> bool:
        """Tolls that bring about one optimum bring about any other that has the same flows on the tolled links."""
        block, state = self._block, optimum_of(self._traffic).state
        if self._traffic.route_choice:
            return True
        totals = [block.component("revenue"), *(total for total, _ in self.measures())]
        without_totals = (substitute(each, {id(total): 0.0 for total in totals}) for each in expressions)
        read = {id(variable) for variable in variables_in(without_totals)}

        def matters(output: Any) -> bool:
            return id(output) in read or bounds(output) not in ((0.0, math.inf), (-math.inf, math.inf))

        tolled = np.array([not is_number(toll) or toll != 0 for toll in block.inputs()])
        watched = np.array([matters(flow) for flow in block.flow.values()])
        return equilibria_agree(state, tolled | watched | any(map(matters, block.figures().values())), run.remaining)

    def restrict(self, margin: float) -> "PathRows":
        return (WalkRows if self._traffic.route_choice else PathRows)(self._block, optimum_of(self._traffic), margin)


class _Choice(NamedTuple):
    """A class takes some arcs and leaves others, on a trip whose `worth` counts if the demand is elastic."""

    drivers: int
    taken: frozenset[int]
    left: frozenset[int]
    worth: float

    def extra(self, cost: Floats) -> float:
        return float(cost[list(self.taken)].sum() - cost[list(self.left)].sum() - self.worth)


class PathRows:
    def __init__(self, block: Any, optimum: Optimum, margin: float) -> None:
        self._block, self._state, self._margin = block, optimum.state, margin
        state, graph = optimum.state, optimum.state.network.graph
        self._graph, self._tolls = graph.routing, block.inputs() + [0.0] * graph.turn_penalty.size
        self._weight = np.array([drivers.toll_weight for drivers in state.drivers])
        self._marginal, self._unit = arc_costs(state), _trip_cost(state)
        self._untolled = self._marginal - np.outer(self._weight, graph.on_arcs(state.toll))
        self._class = np.repeat(range(self._weight.size), [len(drivers.demand) for drivers in state.drivers])
        self._elastic = np.array([not isinstance(drivers.demand, FixedDemand) for drivers in state.drivers])[
            self._class
        ]
        self._choices: dict[_Choice, bool] = {}  # whether the optimum uses each
        self._rows = add_block(block, "toll_set").rows = pyo.ConstraintList()
        self._hold_outputs(self._define_used(optimum))

    def _define_used(self, optimum: Optimum) -> dict[int, list[int]]:
        """Add the rows of the used paths, and return the busiest of each pair."""
        state, used = self._state, sorted(optimum.assignment.paths(), key=lambda path: path.flow)
        last = np.concatenate([drivers.demand.inverse(state.demand[drivers.rows]) for drivers in state.drivers])
        self._worth = np.where(state.demand > 0, state.pair_cost, np.minimum(last, state.pair_cost))
        self._worth[~self._elastic] = 0.0
        busiest = {path.pair: path.arcs.tolist() for path in used}
        self._reference = {pair: arcs for pair, arcs in busiest.items() if not self._elastic[pair]}
        entries = np.array([(w, a) for w, arcs in self._reference.items() for a in arcs], dtype=int).reshape(-1, 2)
        shape = state.demand.size, len(self._tolls)
        self._on_reference = sparse.csr_array((np.ones(len(entries)), entries.T), shape=shape)
        for path in used:
            self._compare(path.pair, path.arcs.tolist(), used=True)
        return busiest

    def _hold_outputs(self, paths: dict[int, list[int]]) -> None:
        """The flows are fixed, and the tolls only move money."""
        block, figures = self._block, [*[("flow", a) for a in range(self._state.flow.size)], *self._block.figures()]
        outputs = Outputs(block.traffic, list(block.figures()))
        state = outputs.settled(self._state)
        for row in block.input_limits():
            self._rows.add(row.relation())

        def more_paid(weights: Iterable[tuple[int, float]]) -> Any:
            return sum(weight * (self._tolls[a] - float(state.toll[a])) for a, weight in weights if a < state.toll.size)

        for (kind, at), variable, value in zip(figures, block.outputs(), outputs.values(state).tolist(), strict=True):
            if kind in ("revenue", "consumer_surplus"):
                drivers = state.drivers[at]
                paid = more_paid(enumerate((drivers.toll_factor * state.classes[drivers.name].flow).tolist()))
                self._rows.add(variable == value + (paid if kind == "revenue" else -paid))
            elif kind == "pair_cost":
                self._rows.add(
                    variable == value + more_paid((a, float(self._weight[self._class[at]])) for a in paths[at])
                )
            else:
                if variable.lb or variable.ub is not None or (variable.lb == 0 and value < 0):
                    self._rows.add((variable.lb, variable, variable.ub))
                variable.fix(value, skip_validation=True)

    def _compare(self, pair: int, arcs: Iterable[int], *, used: bool) -> bool:
        path, reference = frozenset(arcs), frozenset(self._reference.get(pair, ()))
        choice = _Choice(int(self._class[pair]), path - reference, reference - path, float(self._worth[pair]))
        excess = choice.extra(self._marginal[choice.drivers])
        least, most = (min(excess, 0.0), max(excess, 0.0)) if used else (min(excess, self._margin * excess), math.inf)
        if used and most - least <= _CHEAPER * self._state.pair_cost[pair]:
            least = most = excess
        return self._add(choice, least, most)

    def _add(self, choice: _Choice, least: float, most: float) -> bool:
        """The limits admit the marginal-cost tolls exactly, whatever rounding is left in the optimum."""
        weight = float(self._weight[choice.drivers])
        if choice in self._choices or not (choice.taken or choice.left) or not weight:
            return False
        self._choices[choice], extra = most < math.inf, choice.extra(self._untolled[choice.drivers])
        paid = sum(self._tolls[a] for a in choice.taken) - sum(self._tolls[a] for a in choice.left)
        self._rows.add(between((least - extra) / weight, paid, (most - extra) / weight))
        return True

    def _present_tolls(self) -> Floats:
        return self._state.network.graph.on_arcs(self._block.input_values())

    def separate(self) -> int:
        toll, marginal, added = self._present_tolls(), self._state.network.graph.on_arcs(self._state.toll), 0
        for index, drivers in enumerate(self._state.drivers):
            cost = (1 - self._margin) * self._untolled[index] + self._weight[index] * (toll - self._margin * marginal)
            origin, destination = drivers.demand.ends(self._graph)
            roots, row = np.unique(origin, return_inverse=True)
            trees = shortest_trees(self._graph, cost := np.maximum(cost, 0.0), roots)
            needed = self._on_reference[drivers.rows] @ cost + (1 - self._margin) * self._worth[drivers.rows]
            saving = needed * (1 - _CHEAPER) - trees.cost[row, destination]
            for w in np.argsort(-saving, kind="stable")[: min(int((saving > 0).sum()), _MOST_NEW_PATHS)].tolist():
                added += self._compare(drivers.rows.start + w, trees.path(row[w], destination[w]), used=False)
        return added

    def needs(self) -> tuple[list[list[int]], dict[int, float]]:
        """Of two paths that the tolls must level, the quicker has a toll where they differ.

        With elastic demand, no toll on a used path exceeds what the trip is worth beyond the path's own cost.
        """
        clear, covers, limits = _CLEAR * self._unit, [], dict[int, float]()
        for choice, used in self._choices.items():
            extra = self._shortfall(choice)
            if extra < -clear or (used and extra > clear):
                covers.append(sorted(choice.taken if extra < 0 else choice.left))
            if used and not choice.left:
                most = (clear - extra) / float(self._weight[choice.drivers])
                limits |= {a: min(limits.get(a, math.inf), most) for a in choice.taken}
        return covers, limits

    def _shortfall(self, choice: _Choice) -> float:
        """The untolled cost of a choice above that which the tolls must give it."""
        return choice.extra(self._untolled[choice.drivers])


class WalkRows(PathRows):
    """A tree of walks to each destination is the reference. Every other arc closes one loop with it."""

    def _define_used(self, optimum: Optimum) -> dict[int, list[int]]:
        self._trees: list[tuple[int, Trees, Any]] = []
        walks, paths = LogitWalks(self._state), {}
        for index, drivers in enumerate(self._state.drivers):
            origin = drivers.demand.ends(self._graph)[0].tolist()
            for end, arcs, rows in walks.arcs_in_use(index):
                cost = np.full(len(self._tolls), np.inf)
                cost[arcs] = self._marginal[index, arcs]
                self._trees.append((index, tree := shortest_trees(self._graph, cost, [end], reverse=True), arcs))
                for w in (rows + drivers.rows.start).tolist():
                    if self._elastic[w] or ("pair_cost", w) in self._block.figures():
                        paths[w] = tree.path(0, origin[w - drivers.rows.start])
                    if self._elastic[w] and self._state.demand[w] > 0:
                        self._keep(index, paths[w], [])
        return paths

    def _keep(self, index: int, walk: list[int], other: list[int]) -> bool:
        choice = _Choice(index, frozenset(walk) - frozenset(other), frozenset(other) - frozenset(walk), 0.0)
        return self._add(choice, *[choice.extra(self._marginal[index])] * 2)

    def separate(self) -> int:
        graph, added = self._graph, 0
        change = self._present_tolls() - self._state.network.graph.on_arcs(self._state.toll)
        for index, tree, arcs in self._trees:
            onward = tree.link[0]
            total, ahead = (
                np.where(onward >= 0, change[onward], 0.0),
                np.where(onward >= 0, graph.head[onward], range(onward.size)),
            )
            for _ in range(onward.size.bit_length()):
                total, ahead = total + total[ahead], ahead[ahead]
            loop = self._weight[index] * abs(change[arcs] + total[graph.head[arcs]] - total[graph.tail[arcs]])
            for arc in arcs[loop > _CHEAPER * self._unit].tolist() if added < _MOST_NEW_PATHS else ():
                added += self._keep(index, [arc, *tree.path(0, graph.head[arc])], tree.path(0, graph.tail[arc]))
        return added

    def _shortfall(self, choice: _Choice) -> float:
        return super()._shortfall(choice) - choice.extra(self._marginal[choice.drivers])


def _trip_cost(state: Any) -> float:
    return (
        max(weighted_sum(state.demand, state.pair_cost), state.total_travel_time) / (state.demand.sum() or 1.0) or 1.0
    )
