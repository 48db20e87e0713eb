"""`network-pricing` against enumeration of the followers' paths."""

import itertools
import os
from dataclasses import replace

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import bilevel_toll as bt
from bilevel_toll.solvers.strategies.path_pricing import strategy

SEEDS = range(int(os.environ.get("ENUMERATION_SEEDS", 6)))


def instance(seed):
    """A toll-free chain, with cheap tollable short cuts and a few other links."""
    rng = np.random.default_rng(seed)
    cost = {(node, node + 1): int(rng.integers(6, 14)) for node in range(4)}
    others = [link for link in itertools.permutations(range(5), 2) if link not in cost]
    drawn = [others[k] for k in rng.choice(len(others), 7, replace=False)]
    cost |= {link: int(rng.integers(0, 6 if k < 5 else 20)) for k, link in enumerate(drawn)}
    return cost, drawn[:5], [(0, 4, int(rng.integers(1, 9))), (0, 3, int(rng.integers(1, 9))), (1, 4, 2)]


def build(cost, tollable, trips, *, money=1.0, flow=1.0, cap=None, spelling="unit"):
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(tollable, bounds=(0, cap and cap * money))

    def paid(block):
        return sum(m.toll[link] * block.flow[link] for link in tollable)

    def trip(block, k):
        origin, destination, demand = trips[k]
        amount = demand * flow if spelling == "amount" else 1
        block.flow = pyo.Var(list(cost), domain=pyo.Binary if spelling == "binary" else pyo.NonNegativeReals)
        block.balance = pyo.ConstraintList()
        for node in range(spelling == "amount", 5):
            sent = sum(block.flow[link] * ((link[0] == node) - (link[1] == node)) for link in cost)
            factor = (-3) ** node if spelling == "amount" else 1
            block.balance.add(factor * sent == factor * amount * ((node == origin) - (node == destination)))
        block.cost = pyo.Objective(expr=sum(money * cost[link] * block.flow[link] for link in cost) + paid(block))

    m.trip = bt.Follower(range(len(trips)), rule=trip)
    weights = [1 if spelling == "amount" else demand * flow for *_, demand in trips]
    m.revenue = pyo.Objective(expr=sum(w * paid(m.trip[k]) for k, w in enumerate(weights)), sense=pyo.maximize)
    return m


def enumerated(cost, tollable, trips, cap=None, budget=1e6):
    """The best, over every choice of paths, of the tolls that keep those paths shortest."""
    options = []
    for origin, destination, _ in trips:
        paths = list(nx.all_simple_edge_paths(nx.DiGraph(list(cost)), origin, destination))
        options.append(np.array([[sum(map(cost.get, path)), *(link in path for link in tollable)] for path in paths]))
    best = 0.0
    for chosen in itertools.product(*options):
        rows = np.vstack([*(path - rivals for path, rivals in zip(chosen, options, strict=True)), [-budget, *[1] * 5]])
        gain = sum(demand * path[1:] for path, (*_, demand) in zip(chosen, trips, strict=True))
        if (rows[:, 0] + rows[:, 1:].clip(max=0).sum(axis=1) * 1e3 <= 0).all():
            found = linprog(-gain, rows[:, 1:], -rows[:, 0], bounds=(0, cap))
            best = max(best, -found.fun) if found.success else best
    return best


def assert_proved(model, best):
    result = bt.solve(model)
    assert (result.strategy, result.status) == ("network-pricing", "optimal")
    assert result.objective == pytest.approx(best, rel=1e-4, abs=0 if best else 1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_spelling_and_unit_gives_the_enumerated_optimum(seed):
    data, rng = instance(seed), np.random.default_rng(seed)
    best = enumerated(*data)
    for spelling in ("unit", "amount", "binary"):
        money, flow = 10.0 ** rng.integers(-8, 9, 2)
        assert_proved(build(*data, money=money, flow=flow, spelling=spelling), best * money * flow)


@pytest.mark.parametrize("seed", SEEDS[:3])
def test_caps_and_rows_of_the_leader_are_obeyed(seed):
    model = build(*instance(seed), cap=7)
    model.budget = pyo.Constraint(expr=sum(model.toll.values()) <= 12)
    assert_proved(model, enumerated(*instance(seed), cap=7, budget=12))


@pytest.mark.parametrize("seed", SEEDS[:3])
def test_a_commodity_with_too_many_paths_to_list_is_still_proved(seed, monkeypatch):
    monkeypatch.setattr(strategy, "SETTINGS", replace(strategy.SETTINGS, most_labels=2))
    assert_proved(build(*instance(seed)), enumerated(*instance(seed)))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda m: m.trip[0].add_component("cap", pyo.Constraint(expr=m.trip[0].flow[0, 1] <= 0.5)), "shortest-path"),
        (lambda m: m.add_component("quiet", pyo.Constraint(expr=m.trip[0].flow[0, 1] <= 0)), "'quiet'"),
        (lambda m: m.toll.setlb(-1) or [setattr(toll, "domain", pyo.Reals) for toll in m.toll.values()], "negative"),
        (lambda m: m.add_component("floor", pyo.Constraint(expr=sum(m.toll.values()) >= 500)), "no upper bound"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(change, reason):
    change(model := build(*instance(0)))
    assert reason in bt.explain(model).refused["network-pricing"]
