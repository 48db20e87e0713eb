"""Finds shortest-path followers, and a leader who collects their tolls, in a plain Pyomo model."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel_toll.core.algebra.expressions import bounds
from bilevel_toll.core.algebra.linear import Columns, Linear
from bilevel_toll.core.algebra.networks import network_factors
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.errors import ModelError
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.path_pricing.commodity import Commodity

_ALIKE = 1e-9


@dataclass(frozen=True, eq=False)
class Market:
    """Maximise the commodities' payments less `cost` · x + `constant`, over the leader's variables x and `rows`."""

    variables: list[Any]
    lower: Floats
    upper: Floats
    cost: Floats
    constant: float
    rows: sparse.csr_array
    floor: Floats
    ceiling: Floats
    commodities: list[Commodity]


def recognise(problem: Problem) -> Market:
    """Raises `ModelError`, which names the first part of the model that does not fit."""
    for part in (*problem.blocks, *problem.special_parts):
        raise ModelError(f"'{part.name}' is no part of a network pricing problem")
    for follower in problem.followers:
        if (
            follower.pessimistic
            or follower.duals
            or follower.cost_form.has_fixed_coefficients
            or not follower.is_linear
        ):
            raise ModelError(f"the follower '{follower.name}' is not an optimist who pays tolls on a shortest path")
    if not problem.followers:
        raise ModelError("there is no follower")
    leader = problem.leader
    column = Columns(leader.variables)
    cost, constant, earnings = _read_objective(problem, column)
    commodities = [found for follower in problem.followers for found in _commodities(follower, column, earnings)]
    for j in np.flatnonzero((sum(commodity.tolls.sum(axis=0) for commodity in commodities) > 0) & (leader.lower < 0)):
        raise ModelError(f"the toll '{leader.variables[j].name}' may be negative")
    for row in leader.own_linear.others:
        raise ModelError(f"'{row.name}' is not linear in the leader's own variables")
    return Market(leader.variables, leader.lower, leader.upper, cost, constant, *leader.own_linear.arrays, commodities)


def _linear(part: Any, expression: Any, column: Columns) -> Linear:
    if (found := column.linear(expression)) is None:
        raise ModelError(f"'{part.name}' is not linear in the leader's own variables")
    return found


def _read_objective(problem: Problem, column: Columns) -> tuple[Floats, float, dict[int, dict[int, float]]]:
    """The leader's own costs, and by each flow's `id`, what a unit of it earns per unit of each toll."""
    form, cost = generate_standard_repn(problem.leader.cost), np.zeros(len(column.variables))
    earnings: dict[int, dict[int, float]] = defaultdict(dict)
    products = [sorted(pair, key=lambda variable: variable in column) for pair in form.quadratic_vars]
    plain = form.nonlinear_expr is None and all(variable in column for variable in form.linear_vars)
    if not plain or any(flow in column or toll not in column for flow, toll in products):
        raise ModelError(f"'{getattr(problem.objective, 'name', '')}' is not the tolls paid, less the leader's costs")
    cost[[column[variable] for variable in form.linear_vars]] = form.linear_coefs
    for (flow, toll), weight in zip(products, form.quadratic_coefs, strict=True):
        earnings[id(flow)][column[toll]] = -weight
    return cost, form.constant, earnings


def _commodities(follower: FollowerProblem, column: Columns, earnings: dict[int, dict[int, float]]) -> list[Commodity]:
    """One for each connected network in the follower, or for each of its sinks, or each of its sources."""
    no_network = ModelError(f"the follower '{follower.name}' is not a shortest-path problem")
    if (network := _network(follower)) is None:
        raise no_network
    tail, head, supply = network
    prices = [_linear(follower.objective, follower.cost_form.linear.get(a, 0), column) for a in range(tail.size)]
    cost, tolls = np.array([level for _, level in prices], dtype=float), column.matrix([t for t, _ in prices])
    earned = column.matrix([earnings.get(id(flow), {}) for flow in follower.variables])
    least, most = np.array([bounds(flow) for flow in follower.variables]).T
    links = sparse.coo_array((np.ones(tail.size), (tail, head)), shape=(supply.size,) * 2)
    count, part_of = connected_components(links, directed=False)
    found = []
    for part in range(count):
        arcs, nodes = np.flatnonzero(part_of[tail] == part), np.flatnonzero(part_of == part)
        sources, sinks, total = np.flatnonzero(supply[nodes] > 0), np.flatnonzero(supply[nodes] < 0), supply[nodes]
        amount, own = total[sources].sum(), tolls[arcs]
        fits = min(sources.size, sinks.size) == 1 and abs(total.sum()) <= _ALIKE * amount
        whole = not follower.has_integers or (total == np.round(total)).all()
        if not (fits and whole) or least[arcs].any() or (most[arcs] < amount).any():
            raise no_network
        if (cost[arcs] < 0).any() or (own.data < 0).any():
            raise ModelError(f"a link of the follower '{follower.name}' may cost less than nothing")
        share = earned[arcs].sum() / (own.sum() or 1.0)
        if share < 0 or (abs(earned[arcs] - share * own) - _ALIKE * share * own).max() > 0:
            raise ModelError(f"the leader does not collect the tolls that the follower '{follower.name}' pays")
        ends = np.searchsorted(nodes, tail[arcs]), np.searchsorted(nodes, head[arcs])
        flows = [follower.variables[a] for a in arcs]
        for source in sources:
            for sink in sinks:
                size = min(total[source], -total[sink])
                found.append(Commodity(flows, *ends, cost[arcs], own, int(source), int(sink), size, share * size))
    return found


def _network(follower: FollowerProblem) -> tuple[Any, Any, Floats] | None:
    """Each variable's tail and head, and each node's supply, if the rows conserve flow in any sign and unit.

    A network may leave out one node's row, which the others imply.
    """
    signs, supply = [], []
    for row, form in follower.forms.items():
        sizes = [abs(value) for value in form.linear.values()] if form.is_numeric else []
        if not (row.is_equality and sizes) or max(sizes) - min(sizes) > _ALIKE * sizes[0]:
            return None
        signs.append({arc: math.copysign(1.0, value) for arc, value in form.linear.items()})
        supply.append((row.lower - form.constant) / sizes[0])
    matrix = Columns(follower.variables).matrix(signs)
    if (orientation := network_factors(matrix)) is None or not abs(matrix).sum(axis=0).all():
        return None

    # Each connected part gains a node for the row that it may have left out.
    count, part_of = connected_components(abs(matrix) @ abs(matrix).T, directed=False)
    known, entries = orientation * supply, matrix.tocoo()
    is_tail = orientation[entries.row] * entries.data > 0
    tail = np.zeros(matrix.shape[1], int)
    tail[entries.col] = known.size + part_of[entries.row]
    head = tail.copy()
    tail[entries.col[is_tail]], head[entries.col[~is_tail]] = entries.row[is_tail], entries.row[~is_tail]
    total = np.append(known, [-math.fsum(known[part_of == part]) for part in range(count)])

    in_use, ends = np.unique([tail, head], return_inverse=True)
    tail, head = ends.reshape(2, -1)
    return tail, head, np.where(abs(total) > _ALIKE * abs(known).max(), total, 0.0)[in_use]
