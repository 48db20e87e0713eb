"""The drivers' conditions as algebra, which is written into their block."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from bilevel_toll.core.algebra.expressions import set_size
from bilevel_toll.followers.satisficing.game import Game
from bilevel_toll.followers.satisficing.routes import usable_links
from bilevel_toll.network.paths import shortest_trees


def define_conditions(block: Any, game: Game) -> None:
    """Expand a block whose details are listed."""
    define_links(block, game)
    if game.perceived:
        define_pair_flows(block, game)
        define_perception(block, game)
    else:
        define_path_flows(block)
        define_acceptance(block, game)
    for name in ("arrival", "excess", "delay", "error"):
        for variable in getattr(block.component(name), "values", tuple)():
            set_size(variable, 2.0 ** round(np.log2(game.units[1])))


def define_links(block: Any, game: Game) -> None:
    """The open links' costs. `link_load` is in ordinary flows, to keep its powers near 1."""
    network, start, most = game.network, game.rational_flow, float(game.demand.trips.sum())
    ids, unit = network.links, float(start[start > 0].mean())
    base, delay, capacity, power = network.terms
    empty, steepness = (base + network.fixed_cost).tolist(), (delay * (unit / capacity) ** power).tolist()
    position = {ids[a]: a for a in game.open_links}
    load = network.load(start) / unit
    block.link_load = pyo.Var(block.links, bounds=(0, None), initialize=lambda _, a: float(load[position[a]]))
    for link in block.links:
        _cap(block.link_flow[link], most)
        set_size(block.link_load[link])

    def loading(block: Any, link: Any) -> Any:
        tail, head = network.graph.ends[position[link]]
        facing = network.graph.between(head, tail) if network.opposite_share else []
        oncoming = sum(block.link_flow[ids[b]] for b in facing if ids[b] in position)
        return unit * block.link_load[link] == block.link_flow[link] + network.opposite_share * oncoming

    def congestion(block: Any, link: Any) -> Any:
        a = position[link]
        return block.link_cost[link] == empty[a] + steepness[a] * block.link_load[link] ** float(power[a])

    def spending(link: Any) -> Any:
        """Flow times cost, in a form that a solver can see to be convex where it is."""
        a = position[link]
        if not game.separable:
            return block.link_flow[link] * block.link_cost[link]
        return empty[a] * block.link_flow[link] + unit * steepness[a] * block.link_load[link] ** float(power[a] + 1)

    block.loading = pyo.Constraint(block.links, rule=loading)
    block.congestion = pyo.Constraint(block.links, rule=congestion)
    block.spending = pyo.Constraint(expr=block.relative_cost == sum(map(spending, block.links)) / game.rational_cost)


def define_path_flows(block: Any) -> None:
    of_pair, on_link = defaultdict(list), defaultdict(list)
    for p, flow in block.path_flow.items():
        of_pair[block.path_pair[p]].append(flow)
        _cap(flow, block.trips[block.path_pair[p]])
        for link in block.path_links[p]:
            on_link[link].append(flow)
    block.carrying = pyo.Constraint(block.pairs, rule=lambda block, *w: sum(of_pair[w]) == block.trips[w])
    block.link_total = pyo.Constraint(block.links, rule=lambda block, a: block.link_flow[a] == sum(on_link[a]))


def define_acceptance(block: Any, game: Game) -> None:
    """The definition (4.9). `arrival[origin, node]` is at most the cost of the cheapest path there, listed or not."""
    graph, roots = game.network.graph, np.unique(game.ends[0])
    cheapest = shortest_trees(graph, game.cost(game.rational_flow), roots).cost
    reached = {
        (graph.nodes[roots[row]], graph.nodes[node]): float(cheapest[row, node])
        for row, node in np.argwhere(np.isfinite(cheapest))
    }
    block.arrival = pyo.Var(list(reached), bounds=lambda _, o, i: (0, 0 if o == i else None), initialize=reached)
    block.no_shortcut = pyo.ConstraintList()
    for origin in (graph.nodes[root] for root in roots):
        for link, (tail, head) in zip(graph.links, graph.ends, strict=True):
            if link in block.links and (origin, tail) in reached and (tail == origin or tail not in graph.closed):
                block.no_shortcut.add(
                    block.arrival[origin, head] <= block.arrival[origin, tail] + block.link_cost[link]
                )
    block.threshold = pyo.Expression(
        block.pairs, rule=lambda block, *w: (1 + block.kappa[w]) * block.arrival[w] + block.band[w]
    )

    def overshoot(p: int) -> Any:
        return sum(block.link_cost[link] for link in block.path_links[p]) - block.threshold[block.path_pair[p]]

    block.excess = pyo.Var(block.paths, bounds=(0, None), initialize=lambda _, p: max(pyo.value(overshoot(p)), 0.0))
    block.excess_floor = pyo.Constraint(block.paths, rule=lambda block, p: block.excess[p] >= overshoot(p))
    block.acceptance = Complementarity(
        block.paths, rule=lambda block, p: complements(block.path_flow[p] >= 0, block.excess[p] >= 0)
    )


def define_pair_flows(block: Any, game: Game) -> None:
    """`pair_flow` is conserved as in (4.37). Of the `usable` links, only the `offered` ones may carry any."""
    graph = game.network.graph
    usable = [(*game.pairs[w], graph.links[a]) for w, links in enumerate(usable_links(game)) for a in links]
    block.usable = pyo.Set(initialize=usable, dimen=3)
    outflow, on_link = defaultdict(list), defaultdict(list)
    for (origin, destination, link), flow in block.pair_flow.items():
        tail, head = graph.ends[graph.link_index(link)]
        outflow[origin, destination, tail].append(flow)
        outflow[origin, destination, head].append(-flow)
        on_link[link].append(flow)
        _cap(flow, block.trips[origin, destination])
    block.conservation = pyo.Constraint(
        [(o, d, i) for o, d, i in outflow if i != d],
        rule=lambda block, o, d, i: sum(outflow[o, d, i]) == (block.trips[o, d] if i == o else 0),
    )
    block.link_total = pyo.Constraint(block.links, rule=lambda block, a: block.link_flow[a] == sum(on_link[a]))


def define_perception(block: Any, game: Game) -> None:
    """The conditions (4.34)–(4.36), with the perception `error` and the perceived cost of `arrival` at each node.

    The paper has no band here. With one, a pair may also overlook a `delay` of up to band / (1 + kappa) at each node.
    """
    graph, cost = game.network.graph, game.cost(game.rational_flow)
    ends = dict(zip(graph.links, graph.ends, strict=True))
    cheapest = dict(zip(game.pairs, shortest_trees(graph, cost, game.ends[0]).cost.tolist(), strict=True))
    banded = {pair for pair, band in zip(game.pairs, game.band, strict=True) if band}
    nodes = {(o, d, i): cheapest[o, d][graph.node_index[i]] for o, d, link in block.usable for i in ends[link]}
    block.arrival = pyo.Var(list(nodes), bounds=lambda _, o, d, i: (0, 0 if o == i else None), initialize=nodes)
    block.delay = pyo.Var(
        [(o, d, i) for o, d, i in nodes if (o, d) in banded],
        bounds=lambda block, o, d, _: (0, block.band[o, d] / (1 + block.kappa[o, d])),
        initialize=0.0,
    )

    def slack(o: str, d: str, link: Any) -> Any:
        return block.link_cost[link] + block.arrival[o, d, ends[link][0]] - block.arrival[o, d, ends[link][1]]

    def overshoot(o: str, d: str, link: Any) -> Any:
        tail, head = ends[link]
        overlooked = block.delay[o, d, head] - block.delay[o, d, tail] if (o, d) in banded else 0
        return slack(o, d, link) - block.error[o, d, link] - overlooked

    def equilibrium(block: Any, *key: Any) -> Any:
        regret = block.excess[key] if key in block.banded else overshoot(*key)
        return complements(block.pair_flow[key] >= 0, regret >= 0)

    block.error_limit = pyo.Constraint(
        block.offered,
        rule=lambda block, o, d, a: (
            (1 + block.kappa[o, d]) * block.error[o, d, a] <= block.kappa[o, d] * block.link_cost[a]
        ),
    )
    block.no_shortcut = pyo.Constraint(
        [key for key in block.usable if key[:2] in banded or key not in block.offered],
        rule=lambda _, o, d, link: slack(o, d, link) >= 0,
    )
    block.banded = pyo.Set(initialize=[key for key in block.offered if key[:2] in banded], dimen=3)
    block.excess = pyo.Var(block.banded, bounds=(0, None), initialize=0.0)
    block.excess_floor = pyo.Constraint(block.banded, rule=lambda block, *key: block.excess[key] >= overshoot(*key))
    block.acceptance = Complementarity(block.offered, rule=equilibrium)
    block.threshold = pyo.Expression(
        block.pairs, rule=lambda block, o, d: (1 + block.kappa[o, d]) * block.arrival[o, d, d] + block.band[o, d]
    )


def _cap(variable: Any, most: float) -> None:
    if variable.ub is None or variable.ub > most:
        variable.setub(most)
