"""Links of constant cost, on which an equilibrium's flows need not be unique."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bilevel_toll.network.analyses.arcs import arc_costs, with_arc_flows
from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import Floats, Graph, Indices
from bilevel_toll.network.paths import shortest_trees
from bilevel_toll.network.roads import Network

_TIE = 1e-7  # paths are tied if their costs differ by this share


def links_open_to(graph: Graph, roots: Indices) -> NDArray[np.bool_]:
    """For each root and link, whether a simple path from the root is allowed to use the link."""
    leaves = graph.through[graph.tail] | (graph.tail == roots[:, None])
    return leaves & (graph.head != roots[:, None]) & (graph.tail != graph.head)


def free_cycle_links(roads: Network, empty_cost: Floats) -> NDArray[np.intp]:
    """The links on cycles that traffic could go round for nothing, given the links' costs when they are empty."""
    graph = roads.graph
    free = ~roads.rising & (empty_cost <= 0) & graph.through[graph.tail] & (graph.tail != graph.head)
    if not free.any():
        return np.flatnonzero(free)
    _, component = _components(graph.tail[free], graph.head[free], len(graph.nodes), "strong")
    return np.flatnonzero(free & (component[graph.tail] == component[graph.head]))


def flows_are_unique(network: Network) -> bool:
    """True if the links of constant cost form no loop, in either direction, round which flow could be shifted."""
    graph, constant = network.graph, ~network.rising & np.isfinite(network.empty_time)
    nodes = len(graph.nodes)
    arrival = np.where(graph.through[graph.head], graph.head, graph.head + nodes)  # a closed node joins nothing up
    parts, _ = _components(graph.tail[constant], arrival[constant], 2 * nodes, "weak")
    return not network.opposite_share and int(constant.sum()) == 2 * nodes - parts


def _components(tail: Indices, head: Indices, nodes: int, connection: str) -> tuple[int, Indices]:
    from scipy.sparse.csgraph import connected_components

    return connected_components(sparse.csr_array((np.ones(tail.size), (tail, head)), (nodes, nodes)), True, connection)


def nearest_equilibrium(state: Equilibrium, wanted: Floats, seconds: float) -> Equilibrium:
    """The equilibrium whose flows are nearest to `wanted`, among those with the same costs and trips as `state`.

    A linear program sends each origin's trips over its shortest paths, and keeps the flow of every link whose cost
    rises. If it cannot tell in time, or because a free cycle could fake a flow, `state` itself is returned.
    """
    from scipy.optimize import linprog

    roads, costs, links = state.network.routing, arc_costs(state), state.flow.size
    if not np.isfinite(wanted).all() or any(free_cycle_links(roads, cost).size for cost in costs):
        return state
    size, constant = state.flow.max(initial=0.0) or 1.0, ~state.network.rising
    balance, arrivals, loads, total = _tied_flows(state)
    miss = sparse.eye_array(links, format="csc")[:, constant]
    found = linprog(
        np.concatenate([np.zeros(total.shape[1]), np.ones(2 * miss.shape[1])]),
        A_eq=sparse.block_array([[balance, None, None], [total, miss, -miss]]),
        b_eq=np.concatenate([arrivals, np.where(constant, wanted, state.flow)]) / size,
        options={"primal_feasibility_tolerance": 1e-9, "time_limit": seconds},
    )
    if not found.success:
        return state
    flows = loads @ found.x[: total.shape[1]]
    return with_arc_flows(state, size * flows.reshape(costs.shape))


def equilibria_agree(state: Equilibrium, links: NDArray[np.bool_], seconds: float) -> bool:
    """True if it is shown in time that all equilibria with the costs and trips of `state` load these links alike.

    They form a polyhedron, over which a random sum of those links' flows is constant only if each flow is.
    """
    from scipy.optimize import linprog

    rising, size = state.network.rising, state.flow.max(initial=0.0) or 1.0
    doubtful = links & ~rising & ~_spurs(state.network.graph)
    if not doubtful.any() or flows_are_unique(state.network):
        return True
    balance, arrivals, _, total = _tied_flows(state)
    weights = doubtful * np.random.default_rng(0).uniform(1.0, 2.0, doubtful.size)
    rows, levels = sparse.vstack([balance, total[rising]]), np.append(arrivals, state.flow[rising]) / size
    options = {"primal_feasibility_tolerance": 1e-9, "time_limit": seconds / 2}
    least, most = (linprog(sign * weights @ total, A_eq=rows, b_eq=levels, options=options) for sign in (1, -1))
    return bool(least.success and most.success and -most.fun - least.fun <= _TIE)


def _spurs(graph: Graph) -> NDArray[np.bool_]:
    """The only links into and out of a dead end, which carry its trips and no others."""
    nodes, ends = len(graph.nodes), np.unique(np.sort([graph.tail, graph.head], axis=0), axis=1)
    neighbours = np.bincount(ends.ravel(), minlength=nodes)
    most_links = np.maximum(np.bincount(graph.tail, minlength=nodes), np.bincount(graph.head, minlength=nodes))
    dead_end = (neighbours == 1) & (most_links == 1)
    return (dead_end[graph.tail] | dead_end[graph.head]) & (not graph.turns)  # a dead end may serve to turn round


def _tied_flows(state: Equilibrium) -> tuple[Any, Floats, Any, Any]:
    """For the flows of all classes on cheapest paths: their balance, what it must be, and their sums.

    The sums are in vehicles by class and arc, and in car equivalents by link.
    """
    by_class = (_cheapest_flows(state, index, cost) for index, cost in enumerate(arc_costs(state)))
    balances, arrivals, loads = zip(*by_class, strict=True)
    total = [drivers.pce * load[: state.flow.size] for drivers, load in zip(state.drivers, loads, strict=True)]
    return sparse.block_diag(balances), np.concatenate(arrivals), sparse.block_diag(loads), sparse.hstack(total, "csr")


def _cheapest_flows(state: Equilibrium, index: int, cost: Floats) -> tuple[sparse.csr_array, Floats, sparse.csr_array]:
    """For one class's flows by origin on its cheapest paths: their balance, what it must be, and their sum by arc."""
    graph, drivers = state.network.graph.routing, state.drivers[index]
    origin, destination = drivers.demand.ends(graph)
    roots, row = np.unique(origin, return_inverse=True)
    least = shortest_trees(graph, cost, roots).cost
    arrival = least[:, graph.tail] + cost
    root, arc = np.nonzero(
        links_open_to(graph, roots) & (arrival < np.inf) & (arrival <= least[:, graph.head] * (1 + _TIE))
    )

    def incidence(rows: NDArray[np.integer], count: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(arc.size), (rows, np.arange(arc.size))), shape=(count, arc.size))

    entering, leaving = (incidence(root * len(graph.nodes) + end[arc], least.size) for end in (graph.head, graph.tail))
    arriving = np.zeros(least.shape)
    np.add.at(arriving, (row, destination), state.demand[drivers.rows])
    np.add.at(arriving, (row, origin), -state.demand[drivers.rows])
    return entering - leaving, arriving.ravel(), incidence(arc, cost.size)
