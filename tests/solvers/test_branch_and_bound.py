"""Bounds over an equilibrium, against dense grids and enumeration on seeded random networks."""

import itertools
import os

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.followers.traffic import bounding

SEEDS = range(int(os.environ.get("ENUMERATION_SEEDS", 1)))
NAME = "branch-and-bound"


def city(seed, elastic=False, time=1.0, flow=1.0):
    """A chain of five nodes, with six more links."""
    rng = np.random.default_rng(seed)
    ends = [(node, node + 1) for node in range(1, 5)] + [sorted(rng.choice(5, 2, replace=False) + 1) for _ in range(6)]
    links = pd.DataFrame(ends, columns=["from", "to"]).assign(b=0.15, power=4, capacity=flow * rng.uniform(2, 5, 10))
    links["free_flow_time"] = time * rng.uniform(2, 4, 10) * (links["to"] - links["from"])
    pairs, trips = pd.DataFrame({"origin": [1, 1, 2], "destination": [5, 4, 5]}), flow * rng.uniform(4, 8, 3)
    curves = {"intercept": 40 * time, "slope": 20 * time / trips} if elastic else {"demand": trips}
    return bt.read_network(links), bt.read_demand(pairs.assign(**curves))


COSTS = {
    "time": lambda d: d.total_travel_time,
    "surplus": lambda d: -d.social_surplus,
    "revenue": lambda d: -d.revenue,
    "drivers": lambda d: -d.consumer_surplus - 1.3 * d.revenue,
    "noise": lambda d: d.total_travel_time + 3 * (d.flow[2] + d.flow[3] - 2) ** 2 + 2 * d.flow[6],
    "weighted": lambda d: sum((1 + link % 3) * d.flow[link] * d.time[link] for link in d.links),
}


def priced(data, cost, fees=1, cap=6.0, **more):
    m = pyo.ConcreteModel()
    m.fee = pyo.Var(range(fees), bounds=(0, cap))
    m.drivers = bt.TrafficEquilibrium(*data, toll={link: m.fee[link % fees] for link in (2, 5, 7)}, **more)
    m.cost = pyo.Objective(expr=COSTS[cost](m.drivers))
    return m


def least_of(model, variables, points):
    """The least objective over some decisions, each with an equilibrium of its own."""
    costs, variables = [], list(variables)
    for point in points:
        for variable, value in zip(variables, point, strict=True):
            variable.value = value
        rows = model.component_data_objects(pyo.Constraint, active=True)
        if all(row.slack() >= -1e-9 for row in rows) and (reply := model.drivers.reply(bt.Run(threads=1))):
            for output, value in zip(model.drivers.outputs(), reply, strict=True):
                output.set_value(value, skip_validation=True)
            costs.append(pyo.value(model.cost))
    return min(costs)


def assert_proved(result, least, gap):
    assert result.status == "optimal", result.notes
    assert result.bound <= least + 1e-9 * abs(least)
    assert result.objective <= least + gap * abs(least)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("cost", COSTS)
def test_one_fee_against_a_dense_grid(cost, seed):
    model = priced(city(seed, elastic=(seed + len(cost)) % 2), cost)
    result = bt.solve(model, NAME, gap=1e-3, threads=1)
    assert_proved(result, least_of(model, [model.fee[0]], np.linspace(0, 6, 61)[:, None]), 1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_two_fees_and_a_row_against_a_grid(seed):
    model = priced(city(seed), "time", fees=2)
    model.spread = pyo.Constraint(expr=model.fee[0] >= model.fee[1] + 1)
    result = bt.solve(model, NAME, gap=1e-3, threads=1)
    assert_proved(result, least_of(model, model.fee.values(), itertools.product(np.linspace(0, 6, 13), repeat=2)), 1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_bound_holds_however_rough_the_solves(seed, monkeypatch):
    model = priced(city(seed, elastic=seed % 2), "surplus")
    least = least_of(model, [model.fee[0]], np.linspace(0, 6, 61)[:, None])
    monkeypatch.setattr(bounding, "REPLY_GAP", 0.02)
    monkeypatch.setattr(bounding, "_ROUGHEST", 0.02)
    monkeypatch.setattr(bounding.TrafficValue, "_ties_cost_alike", lambda *_: False)
    bounds = []
    bt.solve(model, NAME, gap=0, callback=lambda record: bounds.append(record["bound"]) or record["boxes"] > 60)
    assert len(bounds) > 3 and max(bounds) <= least + 1e-9 * abs(least)


@pytest.mark.parametrize(("time", "flow"), [(1e-8, 1e8), (1e8, 1e8), (1e-8, 1e-8)])
def test_no_unit_changes_the_proof(time, flow):
    usual = bt.solve(priced(city(0), "time"), NAME, gap=1e-3)
    scaled = bt.solve(priced(city(0, time=time, flow=flow), "time", cap=6 * time), NAME, gap=1e-3)
    assert scaled.status == "optimal"
    assert scaled.objective / (time * flow) == pytest.approx(usual.objective, rel=1e-3)


def test_a_fee_with_no_cap_is_proved_once_it_empties_its_links():
    model = priced(city(1, elastic=True), "surplus", cap=None)
    result = bt.solve(model, NAME, gap=1e-3)
    assert_proved(result, least_of(model, [model.fee[0]], np.linspace(0, 50, 101)[:, None]), 1e-3)


def test_classes_of_equal_vehicles():
    classes = {"low": bt.UserClass(0.6, value_of_time=0.5), "high": bt.UserClass(0.4, value_of_time=2)}
    model = priced(city(0), "time", classes=classes)
    result = bt.solve(model, NAME, gap=1e-3)
    assert_proved(result, least_of(model, [model.fee[0]], np.linspace(0, 6, 61)[:, None]), 1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_links_to_build_against_enumeration(seed):
    m = pyo.ConcreteModel()
    m.build = pyo.Var([1, 5, 6, 7, 8, 9], within=pyo.Binary)
    m.budget = pyo.Constraint(expr=sum(link * built for link, built in m.build.items()) <= 17)
    m.drivers = bt.TrafficEquilibrium(*city(seed), open=m.build)
    m.cost = pyo.Objective(expr=m.drivers.total_travel_time + 2 * sum(m.build.values()))
    result = bt.solve(m, NAME, threads=1)
    assert_proved(result, least_of(m, m.build.values(), itertools.product((0, 1), repeat=6)), 1e-4)


@pytest.mark.parametrize("spelling", ["row", "product"])
def test_one_booth_among_candidates(spelling):
    m, links = pyo.ConcreteModel(), [2, 3, 5, 7]
    m.fee, m.booth = pyo.Var(links, bounds=(0, 6)), pyo.Var(links, within=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.booth.values()) <= 1)
    if spelling == "row":
        m.needs_booth = pyo.Constraint(links, rule=lambda m, link: m.fee[link] <= 6 * m.booth[link])
    toll = m.fee if spelling == "row" else {link: m.fee[link] * m.booth[link] for link in links}
    m.drivers = bt.TrafficEquilibrium(*city(0), toll=toll)
    m.cost = pyo.Objective(expr=m.drivers.total_travel_time + 0.2 * sum(m.booth.values()))
    result = bt.solve(m, NAME, gap=1e-3, threads=1)
    designs = [np.append(fee * own, own * (fee > 0)) for own in np.eye(4) for fee in np.linspace(0, 6, 25)]
    assert_proved(result, least_of(m, [*m.fee.values(), *m.booth.values()], designs), 1e-3)


def test_a_binding_row_on_the_flows_leaves_a_valid_bound_and_says_so():
    model = priced(city(0), "time")
    free = bt.solve(model, NAME)
    model.quiet = pyo.Constraint(expr=model.drivers.revenue <= 0.5 * pyo.value(model.drivers.revenue))
    held = bt.solve(model, NAME)
    assert free.objective < held.objective and held.bound <= free.objective
    assert "takes no account of 'quiet'" in " ".join(held.notes)


def test_a_local_search_reports_the_first_best():
    network, demand = city(0)
    result = bt.solve(priced((network, demand), "time"), "sensitivity", starts=1)
    assert result.bound == pytest.approx(bt.Assignment(network, demand, objective="system").solve().total_travel_time)
    assert "first best" in result.provenance["bound"]


def test_what_has_no_bound_is_refused_by_name():
    model = priced(city(0), "time")
    model.cost.expr = -(model.drivers.flow[2] ** 2)
    assert "not proved smooth and convex" in bt.explain(model).refused[NAME]
    assert "logit" in bt.explain(priced(city(0), "time", route_choice=bt.Logit(1))).refused[NAME]
