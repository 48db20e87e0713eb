"""The general scripts in models/, each against a search of its own."""

import itertools
import runpy
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

import bilevel_toll as bt

MODELS = Path(__file__).parents[1] / "models"


def run(name, status="optimal"):
    script = SimpleNamespace(**runpy.run_path(str(MODELS / f"{name}.py")))
    assert script.result.status in (status, "optimal")
    return script


def subsets(items, most):
    return [set(chosen) for size in range(most + 1) for chosen in itertools.combinations(items, size)]


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.py")), ids=lambda path: path.name)
def test_scripts_are_short_and_have_a_title(path):
    lines = path.read_text(encoding="utf-8").splitlines()
    assert len(lines) < 60 and lines[0].startswith('"""') and len(lines[0]) < 80 and not lines[1]


def test_network_tolls():
    s = run("network_tolls")
    routes = {pair: list(nx.all_simple_edge_paths(nx.DiGraph(list(s.COST)), *pair)) for pair in s.TRAVELLERS}

    def revenue(tolls):
        paid = {link: dict(zip(s.TOLLED, tolls, strict=True)).get(link, 0) for link in s.COST}
        choices = {
            pair: min((sum(s.COST[a] + paid[a] for a in route), -sum(paid[a] for a in route)) for route in options)
            for pair, options in routes.items()
        }
        return -sum(count * choices[pair][1] for pair, count in s.TRAVELLERS.items())

    assert s.result.objective == pytest.approx(max(map(revenue, itertools.product(range(31), repeat=2))))


def test_knapsack_interdiction():
    s = run("knapsack_interdiction")
    everything = subsets(s.ITEMS, len(s.ITEMS))
    packs = [pack for pack in everything if sum(s.WEIGHT[i] for i in pack) <= s.CAPACITY]
    bans = [ban for ban in everything if sum(s.PRICE[i] for i in ban) <= s.BUDGET]
    assert s.result.objective == min(max(sum(s.PROFIT[i] for i in p) for p in packs if not p & ban) for ban in bans)


def test_road_closure():
    s = run("road_closure")

    def worst_risk(pair, closed):
        routes = [r for r in nx.all_simple_edge_paths(nx.DiGraph(list(s.ROADS)), *pair) if not closed & set(r)]
        totals = [[sum(s.ROADS[road][k] for road in route) for k in (0, 1)] for route in routes]
        return max((risk for cost, risk in totals if cost < min(totals)[0] + 1), default=float("inf"))

    risks = [sum(n * worst_risk(pair, c) for pair, n in s.TRUCKS.items()) for c in subsets(s.ROADS, s.MOST_CLOSED)]
    assert s.result.objective == min(risks) < risks[0]


def test_market_price():
    """Gas sets the price of 45 while the producer sells at most 110 - 30 - 40."""
    s = run("market_price")
    assert (s.result.objective, s.price.value) == (pytest.approx((45 - 10) * 40), pytest.approx(45))


def test_capacity_design():
    """The best known design."""
    assert run("capacity_design", "feasible").result.objective == pytest.approx(199.62526, rel=1e-5)


def test_new_roads():
    s = run("new_roads", "feasible")
    assignment = bt.Assignment(s.network, s.demand)
    designs = (built for built in subsets(s.ROADS, 6) if sum(s.ROADS[road][1] for road in built) <= s.BUDGET)
    opened = ([link not in s.road_of or s.road_of[link] in built for link in s.network.links] for built in designs)
    assert s.result.objective == pytest.approx(min(assignment.solve(open=each).total_travel_time for each in opened))


def test_equitable_tolls():
    s = run("equitable_tolls", "feasible")
    assignment = bt.Assignment(s.network, s.demand, classes=s.CLASSES)
    before, after = assignment.solve(), assignment.solve(s.result.tables["links"].toll)
    rise = after.classes["low"].pair_cost / before.classes["low"].pair_cost - 1
    assert np.max(rise) == pytest.approx(s.MOST_RISE, abs=1e-4)
    assert after.social_surplus - before.social_surplus == pytest.approx(s.result.objective - s.untolled, rel=1e-5)
    assert after.social_surplus > before.social_surplus


def test_demand_estimation():
    s = run("demand_estimation", "feasible")
    assert s.m.growth.extract_values() == pytest.approx(s.GROWTH, abs=0.005)


def test_grid_attack():
    s = run("grid_attack")
    buses, place = s.BUSES, np.eye(len(s.BUSES))
    supply, load = ([given.get(bus, 0) for bus in buses] for given in (s.SUPPLY, s.LOAD))

    def shed(cut):
        """Over the angles, then what each bus makes, and then what it sheds."""
        lines = {line: data for line, data in s.LINES.items() if line not in cut}
        ends = np.array([place[buses.index(i)] - place[buses.index(j)] for i, j in lines])
        flows = np.pad(ends * [[100 / x] for x, _ in lines.values()], [(0, 0), (0, 2 * len(buses))])
        balance = np.hstack([0 * place, place, place]) - ends.T @ flows
        box = [(-1, 1)] * len(buses) + [(0, most) for most in (*supply, *load)]
        limits = [limit for _, limit in lines.values()] * 2
        return linprog(np.repeat([0, 0, 1], len(buses)), np.vstack([flows, -flows]), limits, balance, load, box).fun

    assert s.result.objective == pytest.approx(max(map(shed, subsets(s.LINES, s.CUTS))))


def test_market_storage():
    """With each period's price chosen, the trades that keep those prices make a linear program."""
    s = run("market_storage")
    (cost, size), load = np.array(list(s.PLANTS.values())).T, np.array(list(s.LOAD.values()))
    sold = np.hstack([-np.eye(4), np.eye(4)])
    stored = np.tri(4) @ np.hstack([s.EFFICIENCY * np.eye(4), -np.eye(4)])
    profits = []
    reached = np.cumsum(size)
    within_reach = [np.flatnonzero((reached >= n - s.POWER) & (reached - size <= n + s.POWER)) for n in load]
    for marginal in map(list, itertools.product(*within_reach)):
        limits = [*(load - (reached - size)[marginal]), *(reached[marginal] - load), *[s.ENERGY] * 4, *[0] * 4]
        best = linprog(-cost[marginal] @ sold, np.vstack([sold, -sold, stored, -stored]), limits, bounds=(0, s.POWER))
        profits += [-best.fun] if best.success else []
    assert s.result.objective == pytest.approx(max(profits))


def test_lasso_penalty():
    s = run("lasso_penalty", "feasible")
    (x, y), weights, errors = (s.FEATURES[s.TRAINING], s.TARGET[s.TRAINING]), np.zeros(8), []
    step = 1 / np.linalg.norm(x, 2) ** 2
    for penalty in np.linspace(40, 0, 201):
        for _ in range(100):  # proximal gradient steps, from the last penalty's weights
            moved = weights - step * x.T @ (x @ weights - y)
            weights = np.sign(moved) * np.maximum(abs(moved) - step * penalty, 0)
        errors.append(np.mean((s.TARGET - s.FEATURES @ weights)[s.HELD_OUT] ** 2))
    assert 0.998 * min(errors) < s.result.objective < 1.0001 * min(errors) < 0.95 * errors[-1]


def test_network_fortification():
    s = run("network_fortification")
    routes = list(nx.all_simple_edge_paths(nx.DiGraph(list(s.ROADS)), "base", "town"))

    def time(damaged):
        return min(sum(s.ROADS[road][0] + s.ROADS[road][1] * (road in damaged) for road in route) for route in routes)

    attacks = [(attack, time(attack)) for attack in subsets(s.ROADS, s.ATTACKS)]
    worst = [max(harm for attack, harm in attacks if not attack & forts) for forts in subsets(s.ROADS, s.FORTS)]
    assert s.result.objective == pytest.approx(min(worst))


def test_rival_toll_roads():
    """While all three roads are used, a road's flow is linear in both tolls, and so is each best reply."""
    s = run("rival_toll_roads")
    empty, conductance = np.array([12, 8, 30]), np.array([1, 1, 1 / 6])
    by_toll = np.outer(conductance, conductance) / conductance.sum() - np.diag(conductance)
    untolled = 24 * conductance / conductance.sum() + by_toll @ empty
    tolls = np.linalg.solve(-(by_toll + np.diag(by_toll.diagonal()))[:2, :2], untolled[:2])
    assert [operator.toll.value for operator in s.m.operator.values()] == pytest.approx(tolls, rel=2e-3)
    assert s.result.plot().axes[0].get_title("left") == "Best replies"
