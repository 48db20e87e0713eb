"""Equivalent spellings of a leader over drivers get the same answer and the same proof."""

import pandas as pd
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt

SPELLINGS = ["plain", "named", "epigraph", "copied", "mirrored"]


def decide(m, spelling, keys, least, most, domain=pyo.Reals):
    m.x = pyo.Var(keys, bounds=(least, most), domain=domain)
    if spelling == "mirrored":
        return {key: least + most - m.x[key] for key in keys}
    if spelling == "copied":
        m.seen = pyo.Var(keys)
        m.copies = pyo.Constraint(keys, rule=lambda m, key: m.seen[key] == m.x[key])
        return dict(m.seen.items())
    return dict(m.x.items())


def aim(m, spelling, cost):
    if spelling in ("named", "epigraph"):
        m.cost = pyo.Var()
        m.defines_cost = pyo.Constraint(expr=m.cost == cost if spelling == "named" else m.cost >= cost)
        cost = m.cost
    m.goal = pyo.Objective(expr=cost)


def assert_proved(result, strategy, objective):
    assert (result.status, result.strategy) == ("optimal", strategy)
    assert result.objective == pytest.approx(objective, rel=2e-4, abs=1e-6)


def two_roads():
    """Ten trips, and times of 10 + flow and 8 + flow. The equilibrium has flows of 4 and 6, and takes 140.

    The optimum has 4.5 and 5.5, takes 139.5, and needs a toll on road 2 that is higher by 1.
    """
    links = pd.DataFrame({"from": "a", "to": "b", "free_flow_time": [10, 8], "capacity": [10, 8], "b": 1, "power": 1})
    trips = pd.DataFrame({"origin": ["a"], "destination": ["b"], "trips": [10]})
    return bt.read_network(links), bt.read_demand(trips)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_boxes_prove_the_most_revenue(spelling):
    """A toll t on road 2 leaves it 6 − t/2, so t = 6 raises 18."""
    m = pyo.ConcreteModel()
    toll = decide(m, spelling, [2], 0, 10)
    m.drivers = bt.TrafficEquilibrium(*two_roads(), toll=toll)
    aim(m, spelling, -toll[2] * m.drivers.flow[2] if spelling == "copied" else -m.drivers.revenue)
    assert_proved(bt.solve(m, "branch-and-bound"), "branch-and-bound", -18)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_boxes_prove_which_road_to_build(spelling):
    """Road 1 alone takes 200."""
    m = pyo.ConcreteModel()
    built = decide(m, spelling, [2], 0, 1, pyo.Binary)
    m.drivers = bt.TrafficEquilibrium(*two_roads(), open=built)
    aim(m, spelling, m.drivers.total_travel_time + 50 * built[2])
    assert_proved(bt.solve(m, "branch-and-bound"), "branch-and-bound", 190)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_toll_set_proves_the_least_revenue_at_the_optimum(spelling):
    m = pyo.ConcreteModel()
    m.drivers = bt.TrafficEquilibrium(*two_roads(), toll=decide(m, spelling, [1, 2], 0, 10))
    m.optimum = pyo.Constraint(expr=m.drivers.total_travel_time <= 139.5)
    aim(m, spelling, m.drivers.revenue)
    assert_proved(bt.solve(m), "toll-set", 5.5)


def neutral_tolls(spelling, most):
    m = pyo.ConcreteModel()
    m.drivers = bt.TrafficEquilibrium(*two_roads(), toll=decide(m, spelling, [1, 2], -most, most))
    m.neutral = pyo.Constraint(expr=m.drivers.revenue == 0)
    aim(m, spelling, m.drivers.total_travel_time)
    return m


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_toll_set_reaches_the_optimum_within_the_rows(spelling):
    assert_proved(bt.solve(neutral_tolls(spelling, 5)), "toll-set", 139.5)


def test_others_run_if_no_tolls_reach_the_optimum():
    """With a subsidy of 0.2 on road 1 and flows f and 10 − f, a neutral toll is 0.2·f / (10 − f), and f = 4.17157."""
    result, flow = bt.solve(neutral_tolls("plain", 0.2), time_limit=20, starts=2), 7 - 8**0.5
    assert result.verified
    assert result.objective == pytest.approx(flow * (10 + flow) + (10 - flow) * (18 - flow), rel=1e-5)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_one_assignment_is_the_optimum_under_free_tolls(spelling):
    m = pyo.ConcreteModel()
    m.drivers = bt.TrafficEquilibrium(*two_roads(), toll=decide(m, spelling, [1, 2], 0, 10))
    aim(m, spelling, m.drivers.total_cost)
    assert_proved(bt.solve(m, "path-generation"), "path-generation", 139.5)
    assert pyo.value(m.drivers.toll[2] - m.drivers.toll[1]) == pytest.approx(1)
