from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.core.algebra.expressions import bounds
from bilevel_toll.followers.traffic.expansion.limits import prove_limits
from bilevel_toll.io.study import read_study
from bilevel_toll.network.equilibrium import Assignment
from bilevel_toll.testing import assert_bilevel_feasible
from tests.support.tolling import fixed, leader, linear_roads, pigou, town

KINDS = ["fixed", "linear", "logit"]


@pytest.mark.parametrize("kind", KINDS)
def test_totals_match_the_engine(kind):
    network, demand = town(kind, distance_factor=0.5, length=np.ones(6))
    m = pyo.ConcreteModel()
    m.drivers = bt.TrafficEquilibrium(network, demand, toll={1: 2.0, "5": np.float32(0.5)})
    assert bt.solve(m, "sensitivity").verified
    expected = Assignment(network, demand).solve(np.array([2.0, 0, 0, 0, 0.5, 0]), gap=1e-13)
    for name in ("total_travel_time", "revenue", "social_surplus", "consumer_surplus"):
        assert pyo.value(getattr(m.drivers, name)) == pytest.approx(getattr(expected, name))
    assert pyo.value(m.drivers.demand["b", "d"]) == pytest.approx(expected.demand[1])


def test_a_clone_shares_the_network_and_a_fixed_demand_has_no_variables():
    city = read_study("nine-node-first-best").load()
    m = leader(city.network, city.demand, [6])
    twin = m.clone()
    assert twin.drivers.network is city.network and twin.drivers.trip_table is city.demand
    assert twin.drivers.toll[6].expr is twin.toll[6]
    assert len(list(m.component_data_objects(pyo.Var))) == 1 + 18
    assert m.drivers.demand[2, 4] == 40 and len(m.drivers.demand) == 4


@pytest.mark.parametrize(
    ("kind", "goal", "changes"),
    [
        ("fixed", "social_surplus", {}),
        ("linear", "revenue", {}),
        ("logit", "revenue", {}),
        ("linear", "social_surplus", {"closed": "b"}),
        ("fixed", "revenue", {"opposite_share": 0.5}),
    ],
)
def test_implicit_and_expanded_routes_agree(kind, goal, changes):
    m = leader(*town(kind, **changes), [2, 5], goal, (0, 8))
    proved, local = bt.solve(m, "sos1"), bt.solve(m.clone(), "scholtes", starts=2)
    m.toll.set_values({2: 0, 5: 0})
    implicit = bt.solve(m, "sensitivity", starts=4)
    assert proved.status == "optimal"
    assert [implicit.objective, local.objective] == pytest.approx([proved.objective] * 2, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_proved_limits_hold_at_random_tolls(kind):
    network, demand = town(kind)
    network, rng = replace(network, power=np.full(6, 2.0)), np.random.default_rng(0)
    lowest, highest = np.array([-0.5, 0, 0, 0, 1, 0]), np.array([3, 0, np.inf, 0, 6, 0])
    limits = prove_limits(bt.TrafficEquilibrium(network, demand).input_layout, lowest, highest)
    assignment, (drivers,) = Assignment(network, demand), limits.classes
    assert (limits.flow[1] < drivers.supply @ drivers.usable).any()
    for _ in range(30):
        state = assignment.solve(lowest + np.minimum(highest - lowest, 50) * rng.choice([0, 0.3, 1], 6), gap=1e-12)
        for value, (lower, upper) in (
            (state.flow, limits.flow),
            (state.demand, drivers.trips),
            (state.time, limits.time),
        ):
            assert (lower - 1e-7 <= value).all() and (value <= upper + 1e-7).all()


def test_expansion_keeps_the_users_bounds_and_model():
    m = leader(*pigou(), [2])
    m.drivers.flow[2].setub(3)
    assert bt.solve(m, "sos1").objective == pytest.approx(-79)
    assert bounds(m.drivers.flow[1]) == (0, np.inf) and not hasattr(m.drivers, "wardrop")
    m.drivers.flow[2].bounds = 11, None
    assert bt.solve(m, "sos1").status == "infeasible"


def test_the_certificate_rejects_flows_that_are_no_equilibrium():
    m = leader(*pigou(), [2])
    assert_bilevel_feasible(m, {"toll[2]": 4, "drivers.flow[1]": 4, "drivers.flow[2]": 6})
    for flows in ((4.01, 5.99), (5, 6)):
        with pytest.raises(AssertionError, match="not at equilibrium"):
            assert_bilevel_feasible(m, {"toll[2]": 4, "drivers.flow[1]": flows[0], "drivers.flow[2]": flows[1]})
    m.toll[2].setlb(None)
    with pytest.raises(AssertionError, match="toll_validity"):
        assert_bilevel_feasible(m, {"toll[2]": -1, "drivers.flow[1]": 0, "drivers.flow[2]": 10})


def test_among_tied_flows_the_leader_has_its_choice():
    m = leader(linear_roads(("a", "b", 5, 0), ("a", "b", 2, 0)), fixed(), [2], "revenue", (0, 9))
    m.limit = pyo.Constraint(expr=m.drivers.flow[2] <= 7)
    result = bt.solve(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(21))
    assert m.drivers.flow[1].value == pytest.approx(3)


def test_a_free_cycle_is_not_expanded():
    network = linear_roads(("a", "c", 0, 1), ("c", "e", 0, 0), ("e", "c", 0, 0), ("e", "b", 0, 0), ("a", "b", 10, 0))
    m = leader(network, fixed(), [1])
    with pytest.raises(bt.ModelError, match="links 2, 3 form a cycle"):
        bt.solve(m, "sos1")
    assert bt.solve(m, starts=2).objective == pytest.approx(-75)


def test_a_shut_link_carries_nothing():
    network = linear_roads(("a", "b", 10, 0), ("a", "b", 0, 1), ("a", "b", np.inf, 1))
    for strategy in ("sensitivity", "sos1"):
        assert bt.solve(leader(network, fixed(), [2, 3]), strategy, starts=2).objective == pytest.approx(-75)


@pytest.mark.parametrize(
    ("toll", "message"),
    [
        ({9: 1.0}, "no link with the id 9"),
        ({1: "high"}, "no finite number"),
        ([1], "must map"),
        ({1: 1, "1": 2}, "two"),
    ],
)
def test_bad_tolls_are_refused(toll, message):
    with pytest.raises(bt.ModelError, match=message):
        bt.TrafficEquilibrium(*pigou(), toll=toll)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda block: block.toll[1].set_value(block.flow[2]), r"depends on 'drivers.flow\[2\]'"),
        (lambda block: block.toll[1].set_value(-11), "cost of link 1 negative"),
        (lambda block: block.flow[1].fix(2), "write a constraint"),
    ],
)
def test_bad_models_are_refused(spoil, message):
    m = leader(*pigou(), [2])
    spoil(m.drivers)
    with pytest.raises(bt.ModelError, match=message):
        bt.solve(m)


def test_trips_without_a_path_are_named():
    for strategy in ("sensitivity", "sos1"):
        with pytest.raises(bt.DataError, match="from b to a"):
            bt.solve(leader(pigou()[0], fixed(1.0, "b", "a"), [2]), strategy)
