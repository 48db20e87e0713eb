"""Where two features of a block meet in a proof: each right value is worked out by hand, or found on a grid."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.followers.area_tariff.block import AreaTariff
from bilevel_toll.followers.area_tariff.paths import Area
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.network.roads import Network
from tests.support.tolling import fixed, linear_roads, pigou

BOXES = "branch-and-bound"


def parallel_roads(*times):
    """Ten trips. A road takes its free-flow time, and as much again for every ten cars."""
    links = pd.DataFrame({"from": "a", "to": "b", "free_flow_time": times, "capacity": 10, "b": 1, "power": 1})
    return bt.read_network(links), fixed()


def nine_node(link, most, **more):
    city, m = bt.read_study("nine-node-equilibrium").load(), pyo.ConcreteModel()
    m.fee = pyo.Var(bounds=(0, most))
    m.drivers = bt.TrafficEquilibrium(city.network, city.demand, toll={link: m.fee}, **more)
    return m


def weighted_streets(*values_of_time):
    classes = {f"class {k}": bt.UserClass(share=0.5, value_of_time=value) for k, value in enumerate(values_of_time)}
    m = nine_node(3, 10, classes=classes)
    m.goal = pyo.Objective(
        expr=m.drivers.total_travel_time + sum(m.drivers.flow[a] * m.drivers.time[a] for a in (11, 12))
    )
    return m


def cost_of_fee(m, fee):
    m.fee.fix(fee)
    return bt.solve(m).objective


def test_weights_on_links_have_no_bound_if_the_classes_weigh_a_toll_differently():
    m = weighted_streets(0.2, 0.5)
    assert "do not weigh a toll alike" in bt.explain(m).refused[BOXES]
    assert bt.solve(m, "sensitivity", starts=1).bound is None
    assert cost_of_fee(m, 0.95) == pytest.approx(2694.698, abs=1e-3)


def test_weights_on_links_are_proved_if_the_classes_weigh_a_toll_alike():
    """Drivers whose time is worth a fifth as much feel a fee five times as much."""
    poor, plain = (bt.solve(weighted_streets(worth, worth), BOXES, gap=1e-3) for worth in (0.2, 1))
    assert poor.status == plain.status == "optimal"
    assert poor.objective == pytest.approx(plain.objective, rel=1e-3)


def test_no_tangent_is_taken_beyond_the_bounds_within_which_a_cost_is_convex():
    m = nine_node(6, 22)
    m.drivers.flow[6].setub(11.88)
    x = m.drivers.flow[6] / 24
    m.goal = pyo.Objective(expr=m.drivers.total_travel_time + 3000 * (3 * x**2 - 2 * x**3))
    result = bt.solve(m, BOXES, callback=lambda record: record["boxes"] > 15)
    assert result.bound <= cost_of_fee(m, 19.6) == pytest.approx(3141.203, abs=1e-3)


def test_a_vertical_tangent_is_not_taken_for_a_level_one():
    """A toll t leaves road 2 the flow v = 10 − t. The cost 100 − 10 v + v² − 40 √v is least at v = 8.44."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 10), initialize=1)
    m.drivers = bt.TrafficEquilibrium(*pigou(), toll={2: m.toll})
    m.goal = pyo.Objective(expr=m.drivers.total_travel_time - 40 * pyo.sqrt(m.drivers.flow[2]))
    flow = np.linspace(0, 10, 10_001)
    least = (100 - 10 * flow + flow**2 - 40 * np.sqrt(flow)).min()
    result = bt.solve(m, "sensitivity", starts=1)
    assert result.objective == pytest.approx(least, rel=1e-3)
    assert not result.notes and (result.bound is None or result.bound <= least)


@pytest.mark.parametrize("with_rows", [False, True])
def test_a_subsidy_may_reach_the_free_flow_time_as_decided(with_rows):
    """At a time of 10 and a subsidy of 6, the roads cost 4 + v and 8 + 0.8 (10 − v). The first carries 20/3."""
    m = pyo.ConcreteModel()
    m.time, m.toll = pyo.Var(bounds=(1, 10)), pyo.Var(bounds=(-6, 0))
    m.drivers = bt.TrafficEquilibrium(*parallel_roads(10, 8), toll={1: m.toll}, free_flow_time={1: m.time})
    m.goal = pyo.Objective(expr=10 * m.drivers.flow[2] + 20 * (10 - m.time))
    if with_rows:
        m.slow, m.busy = pyo.Constraint(expr=m.time >= 8), pyo.Constraint(expr=m.drivers.flow[1] >= 6)
    result = bt.solve(m, "sos1")
    assert (result.status, result.objective) == ("optimal", pytest.approx(100 / 3, rel=1e-4))


@pytest.mark.parametrize(
    ("subsidy", "strategy"),
    [("bounded", "sos1"), ("bounded", BOXES), ("fixed", "sos1"), ("fixed", BOXES), ("limited by a row", "sos1")],
)
def test_a_road_that_is_closed_sets_no_limit_on_a_subsidy(subsidy, strategy):
    """Without road 1, a subsidy of 6 on roads 1 and 2 leaves road 3 a flow of 10/3. With it, 2 is the limit."""
    m = pyo.ConcreteModel()
    m.built, m.toll = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(-6 if subsidy == "bounded" else None, 0))
    m.budget = pyo.Constraint(expr=m.toll >= -6)
    toll = dict.fromkeys((1, 2), -6 if subsidy == "fixed" else m.toll)
    m.drivers = bt.TrafficEquilibrium(*parallel_roads(2, 10, 8), toll=toll, open={1: m.built})
    m.goal = pyo.Objective(expr=10 * m.drivers.flow[3] + 200 * m.built)
    result = bt.solve(m, strategy, gap=1e-3)
    assert (result.status, result.objective) == ("optimal", pytest.approx(100 / 3, rel=1e-3))


def test_trips_with_a_bound_far_beyond_the_roads_are_not_expanded():
    m = pyo.ConcreteModel()
    m.trips = pyo.Var(bounds=(0, 1e8))
    m.drivers = bt.TrafficEquilibrium(*parallel_roads(10, 8), trips={("a", "b"): m.trips})
    m.goal = pyo.Objective(expr=m.drivers.total_travel_time - 20 * m.trips)
    assert "too large for a solver to resolve" in bt.explain(m).refused["sos1"]


def tied_optima(tolled):
    """Roads 1 and 2 take 10, and road 3 its flow. Any split of five trips between the first two is a system optimum."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(tolled, bounds=(0, 8))
    roads = linear_roads(("a", "b", 10, 0), ("a", "b", 10, 0), ("a", "b", 0, 1))
    m.drivers = bt.TrafficEquilibrium(roads, fixed(), toll=m.toll)
    m.first_best = pyo.Constraint(expr=m.drivers.total_travel_time <= 75)
    return m


@pytest.mark.parametrize("link", [1, 2])
def test_the_toll_set_of_one_system_optimum_is_no_proof_for_another(link):
    """A toll of 8 on either road sends its share to the other, and is first best beside a toll of 5 on road 3."""
    m = tied_optima([link, 3])
    m.goal = pyo.Objective(expr=m.toll[3] - 2 * m.toll[link])
    result = bt.solve(m, "toll-set")
    assert result.verified
    assert result.bound is None or result.bound <= -11 + 1e-6
    assert "several system optima" in " ".join(result.notes)


def test_the_toll_set_is_a_proof_if_the_leader_neither_tolls_nor_reads_the_tied_links():
    m = tied_optima([3])
    m.goal = pyo.Objective(expr=m.drivers.revenue)
    result = bt.solve(m, "toll-set")
    assert (result.status, result.objective) == ("optimal", pytest.approx(25))


def test_the_toll_set_is_a_proof_if_links_of_constant_cost_do_not_tie():
    m = pyo.ConcreteModel()
    m.toll = pyo.Var([1, 2, 3], bounds=(0, 8))
    roads = linear_roads(("a", "b", 10, 0), ("a", "b", 11, 0), ("a", "b", 0, 1))
    m.drivers = bt.TrafficEquilibrium(roads, fixed(), toll=m.toll)
    m.first_best = pyo.Constraint(expr=m.drivers.total_travel_time <= 75)
    m.goal = pyo.Objective(expr=m.drivers.revenue)
    result = bt.solve(m, "toll-set")
    assert (result.status, result.objective) == ("optimal", pytest.approx(25))


@pytest.mark.parametrize(("slope", "status"), [(0, "feasible"), (1, "optimal")])
def test_one_equilibrium_under_a_tariff_settles_the_objective_only_if_it_is_the_only_one(slope, status):
    """A charge of 2 ties the roads. With constant times, any revenue from 0 to 20 is that of an equilibrium."""
    roads = replace(linear_roads(("a", "b", 5, slope), ("a", "b", 3, slope)), length=np.ones(2))
    m = pyo.ConcreteModel()
    m.drivers = AreaTariff(Area.of(roads, fixed(), [2]), [(2.0, 0.0)])
    m.goal = pyo.Objective(expr=m.drivers.revenue)
    assert bt.solve(m, "column-generation").status == status


class OtherDemand(FixedDemand):
    pass


@dataclass(frozen=True, eq=False)
class OtherNetwork(Network):
    spillback: float = 0.0


@dataclass(frozen=True, eq=False)
class OtherClass(bt.UserClass):
    patience: float | None = None


@pytest.mark.parametrize("feature", ["OtherDemand", "spillback", "patience"])
def test_every_proof_refuses_a_feature_that_it_does_not_list(feature):
    network, demand = pigou()
    fields = {name: getattr(network, name) for name in network.__dataclass_fields__}
    network = OtherNetwork(**fields, spillback=0.5 * (feature == "spillback"))
    demand = OtherDemand(demand.origins, demand.destinations, demand.trips) if feature == "OtherDemand" else demand
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 10))
    classes = {"all": OtherClass(patience=1.0 if feature == "patience" else None)}
    m.drivers = bt.TrafficEquilibrium(network, demand, toll={2: m.toll}, classes=classes)
    m.first_best = pyo.Constraint(expr=m.drivers.social_surplus >= -75)
    m.goal = pyo.Objective(expr=m.drivers.social_surplus, sense=pyo.maximize)
    refused = bt.explain(m).refused
    assert feature in refused[BOXES] and feature in refused["sos1"]
    result = bt.solve(m, starts=1)
    assert (result.status, result.bound) == ("feasible", None)
