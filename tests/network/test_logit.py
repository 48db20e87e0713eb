from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bilevel_toll as bt
from bilevel_toll.network.classes import UserClass, resolve_classes
from bilevel_toll.network.demand import FixedDemand, LinearDemand, LogitDemand, NoRouteError
from bilevel_toll.network.logit.newton import LogitChoice

ENDS = ("1", "1", "7", "5", "2", "4"), ("9", "5", "3", "1", "8", "4")
DEMANDS = {
    "fixed": FixedDemand(*ENDS, np.array([30.0, 10, 25, 8, 0, 3])),
    "linear": LinearDemand(*ENDS, np.array([60.0, 40, 55, 2, 30, 5]), np.array([1.0, 2, 1, 1, 0.5, 1])),
    "logit": LogitDemand(*ENDS, np.array([60.0, 20, 40, 10, 30, 4]), np.array([25.0, 9, 30, 12, 8, 1]), 0.2),
}
CLASSES = {"car": UserClass(share=0.8), "truck": UserClass(share=0.2, pce=2.5, banned=[4, 9])}


def roads(*links):
    return bt.read_network(pd.DataFrame(links, columns=["from", "to", "free_flow_time", "slope"]).assign(power=1))


def grid(kind="plain"):
    """Two-way streets on a 3 × 3 grid, with a parallel link, a shut one and a closed zone."""
    rng = np.random.default_rng(0)
    streets = [(n, n + 1) for n in range(1, 10) if n % 3] + [(n, n + 3) for n in range(1, 7)]
    links = pd.DataFrame([*streets, *(street[::-1] for street in streets), (4, 5), (1, 9)], columns=["from", "to"])
    links = links.assign(free_flow_time=[*rng.uniform(2, 5, 25), np.inf], capacity=20, b=0.5, power=4)
    network = bt.read_network(links, first_thru_node=2)
    if kind == "turns":
        return network.with_turns({(3, 4): 2.0, (3, 15): np.inf, (8, 11): np.inf, (2, 9): 0.7})
    if kind == "curves":
        forms = np.array(["conical", "akcelik"] * 13)
        return replace(network, cost_function=forms, alpha=np.full(26, 4.0), beta=np.full(26, 1.1), preload=[3.0] * 26)
    return replace(network, opposite_share=0.4) if kind == "two-way" else network


class Drivers:
    def __init__(self, network, demand, theta, classes=None):
        self.network, self.classes = network, resolve_classes(network, demand, classes)
        self.choice = LogitChoice(network.graph, self.classes, theta)
        self.constant = network.graph.on_arcs(np.where([own.allowed for own in self.classes], 0.0, np.inf))

    def solve(self, extra=0.0, demands=None, gap=1e-12, stop=None):
        demands = demands or [own.demand for own in self.classes]
        return self.choice.solve(self.network.routing, self.constant + extra, demands, gap, stop, None)


def chosen(network, demand, cost, theta):
    """Flows and expected costs from a dense Markov chain whose states are the links, as in the paper."""
    graph, flow, costs = network.graph, np.zeros(cost.size), np.zeros(len(demand))
    turn = np.where((graph.head[:, None] == graph.tail) & graph.through[graph.tail], 0.0, np.inf)
    for (one, other), penalty in network.turns.items():
        turn[one - 1, other - 1] += penalty
    for pair, (origin, destination) in enumerate(zip(*demand.ends(graph), strict=True)):
        if origin != destination:
            arrives, first = graph.head == destination, np.exp(-theta * cost) * (graph.tail == origin)
            visits = np.linalg.inv(np.eye(cost.size) - np.exp(-theta * (turn + cost)) * ~arrives[:, None])
            whole = first @ visits @ arrives
            costs[pair] = -np.log(whole) / theta
            flow += demand.trips_at(costs)[pair] * (first @ visits) * (visits @ arrives) / whole
    return flow, costs


@pytest.mark.parametrize("demand", DEMANDS)
@pytest.mark.parametrize("kind", ["plain", "turns", "curves", "two-way"])
def test_the_equilibrium_is_a_fixed_point_of_the_chain_over_links(kind, demand):
    network = grid(kind)
    drivers = Drivers(network, DEMANDS[demand], 0.6, CLASSES)
    found = drivers.solve()
    time = network.time(np.array([1, 2.5]) @ found.class_flow[:, :26])
    assert found.gap <= 1e-12
    for own, flow in zip(drivers.classes, found.class_flow, strict=True):
        expected, costs = chosen(network, own.demand, np.where(own.allowed, time, np.inf), 0.6)
        assert flow[:26] == pytest.approx(expected, abs=1e-8)
        assert found.pair_cost[own.rows] == pytest.approx(costs)
        assert found.trips[own.rows] == pytest.approx(own.demand.trips_at(costs))


@pytest.mark.parametrize(("kind", "demand"), [("turns", "fixed"), ("curves", "linear"), ("two-way", "logit")])
def test_the_adjoint_agrees_with_finite_differences(kind, demand):
    drivers, rng = Drivers(grid(kind), DEMANDS[demand], 0.6, CLASSES), np.random.default_rng(1)
    drivers.solve()
    flow, by_class, trips, cost = (
        rng.normal(size=drivers.constant.shape[1]),
        *map(rng.standard_normal, (drivers.constant.shape, 12, 12)),
    )
    by_constant, by_trips = drivers.choice.adjoint(flow, by_class, trips, cost)
    d_constant, d_trips = rng.normal(size=by_constant.shape), rng.normal(size=12) * (demand == "fixed")
    d_constant[:, 26:] = 0.0

    def value(step):
        own = [each.demand for each in drivers.classes]
        if demand == "fixed":
            own = [replace(d, trips=d.trips + step * part) for d, part in zip(own, d_trips.reshape(2, 6), strict=True)]
        found = drivers.solve(step * d_constant, own)
        by_flow = ((np.outer([1, 2.5], flow) + by_class) * found.class_flow).sum()
        return by_flow + trips @ found.trips + cost @ found.pair_cost

    expected = (value(1e-5) - value(-1e-5)) / 2e-5
    assert (by_constant * d_constant).sum() + by_trips @ d_trips == pytest.approx(expected, rel=1e-5)


def test_an_assignment_pulls_back_to_every_input():
    network, rng = grid("turns"), np.random.default_rng(2)
    assignment = bt.Assignment(network, DEMANDS["fixed"], route_choice=bt.Logit(0.6))
    inputs = {"toll": rng.random(26), "capacity": network.capacity, "free_flow_time": network.free_flow_time}
    inputs["trips"] = DEMANDS["fixed"].trips + 1
    weights = {name: rng.normal(size=size) for name, size in (("flow", 26), ("time", 26), ("pair_cost", 6))}
    weights["time"][25] = 0.0  # the shut link

    def value(**changed):
        found = assignment.solve(**inputs | changed, gap=1e-13)
        return sum(weight @ np.nan_to_num(getattr(found, name)) for name, weight in weights.items())

    value()
    gradient = assignment.pull_back(**weights)
    for name, level in inputs.items():
        step = 1e-5 * rng.normal(size=level.size) * np.isfinite(level)
        expected = (value(**{name: level + step}) - value(**{name: level - step})) / 2
        assert getattr(gradient, name) @ step == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("time", "trips"), [(1e-8, 1e8), (1e8, 1e-8), (1e8, 1e8), (1e-8, 1e-8)])
def test_no_unit_matters(time, trips):
    network, demand = grid(), DEMANDS["fixed"]
    changed = network.changed(capacity=trips * network.capacity, free_flow_time=time * network.free_flow_time)
    found, expected = Drivers(changed, demand.scaled(trips), 0.6 / time).solve(), Drivers(network, demand, 0.6).solve()
    assert found.class_flow / trips == pytest.approx(expected.class_flow, abs=1e-8)
    assert found.pair_cost / time == pytest.approx(expected.pair_cost)


def test_a_large_theta_gives_wardrops_flows_although_every_weight_underflows():
    network, demand = grid(), DEMANDS["fixed"]
    found = Drivers(network, demand, 2000).solve(gap=1e-9)
    assert found.gap <= 1e-9
    assert found.class_flow[0] == pytest.approx(bt.Assignment(network, demand).solve().flow, abs=0.02)


def test_only_cycles_that_a_walk_can_take_must_converge():
    free_cycles = [("b", "c", 0, 0), ("c", "b", 0, 0), ("a", "x", 1, 0), ("x", "y", 0, 0), ("y", "x", 0, 0)]
    network = roads(("a", "b", 1, 0), ("a", "b", 2, 0), *free_cycles)
    found = Drivers(network, FixedDemand(("a",), ("b",), np.array([1.0])), 1).solve()
    assert found.class_flow[0] == pytest.approx(np.array([np.e, 1, 0, 0, 0, 0, 0]) / (1 + np.e))
    with pytest.raises(bt.DataError, match=r"every theta.* node '[bc]' costs nothing"):
        Drivers(
            roads(("a", "b", 1, 0), ("c", "d", 1, 0), *free_cycles), FixedDemand(("a",), ("d",), np.ones(1)), 1
        ).solve()


def test_a_theta_that_is_too_small_is_named_with_the_least_that_would_do():
    network = roads(("a", "b", 1, 1), ("a", "b", 1, 1), ("b", "a", 1, 1), ("b", "c", 1, 1))
    demand = FixedDemand(("a",), ("c",), np.ones(1))
    with pytest.raises(bt.DataError, match=r"theta is 0.34, which is too small.* about 0.35"):  # 2 exp(−2θ) < 1
        Drivers(network, demand, 0.34).solve()
    assert Drivers(network, demand, 0.35).solve().gap <= 1e-12


def test_a_warm_start_survives_shut_roads_and_leaves_its_copy_alone():
    drivers = Drivers(grid(), DEMANDS["fixed"], 0.6)
    first, twin = drivers.solve(), drivers.choice.copy()
    slope = twin.adjoint(np.arange(26.0))[0]
    with pytest.raises(NoRouteError, match="from 1 to 9"):
        drivers.solve(np.where(drivers.network.graph.tail == 0, np.inf, 0.0))
    shut = np.where(np.arange(26) == 3, np.inf, 0.0)
    expected = Drivers(grid(), DEMANDS["fixed"], 0.6).solve(shut)
    assert drivers.solve(shut).class_flow == pytest.approx(expected.class_flow, abs=1e-8)
    assert first.class_flow[0, 3] > 1
    assert np.array_equal(twin.adjoint(np.arange(26.0))[0], slope)


def test_a_stopped_solve_carries_the_demand():
    network = grid()
    found = Drivers(network, DEMANDS["fixed"], 0.6).solve(stop=lambda: True)
    assert found.gap > 1e-3
    assert found.class_flow[0, network.graph.tail == 0].sum() == pytest.approx(40)
