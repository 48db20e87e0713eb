"""Declared followers as oracles, and the searches that serve any mixture of followers."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import bilevel_toll as bt
from bilevel_toll.core.analysis import analyse
from bilevel_toll.solvers.oracles.programs import WarmPrograms
from bilevel_toll.solvers.oracles.replies import with_replies
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from tests.support.enumeration import draw, value_at


def dispatch(m, demand, curvature):
    """Two plants meet a demand, of which the first can make at most 2."""
    f = m.grid = bt.Follower()
    f.made = pyo.Var(range(2), bounds=(0, None))
    f.cap, f.balance = pyo.Constraint(expr=f.made[0] <= 2), pyo.Constraint(expr=f.made[0] + f.made[1] - demand == 0)
    f.cost = pyo.Objective(expr=m.x[1] * f.made[0] + 9 * f.made[1] + curvature(f.made[1]))
    return f


def two_roads(toll):
    """The first carries (6 − toll) / 1.8 of the 10 trips."""
    links = pd.DataFrame({"from": "a", "to": "b", "free_flow_time": [10, 8], "capacity": 10, "b": 1, "power": 1})
    demand = pd.DataFrame({"origin": ["a"], "destination": ["b"], "demand": [10]})
    return bt.TrafficEquilibrium(bt.read_network(links), bt.read_demand(demand), toll={1: toll})


def leader(count=2, most=5):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, most))
    return m


def priced(curvature):
    m = leader()
    f = dispatch(m, 3 + m.x[0] ** 2, curvature)
    m.goal = pyo.Objective(expr=f.dual(f.balance) * f.made[1] + m.x[0] * f.dual(f.cap))
    return m


def chained():
    m = leader()
    m.drivers = two_roads(m.x[0])
    f = dispatch(m, 2 + m.drivers.flow[1], lambda made: made**2)
    m.goal = pyo.Objective(expr=f.dual(f.balance) * m.drivers.flow[2])
    return m


def duopoly():
    m = leader()
    m.firm = bt.Follower(range(2))
    for firm in m.firm.values():
        firm.made = pyo.Var(bounds=(0, None))
    for k, firm in m.firm.items():
        price = 20 - m.firm[0].made - m.firm[1].made
        firm.profit = pyo.Objective(expr=(price - m.x[k]) * firm.made, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=-m.x[0] * m.firm[0].made - m.x[1] * m.firm[1].made)
    return m


@pytest.mark.parametrize(
    "build",
    [lambda: priced(lambda _: 0), lambda: priced(lambda made: made**2), lambda: priced(pyo.exp), chained, duopoly],
    ids=["LP", "QP", "NLP", "chained", "cycle"],
)
def test_gradients_match_finite_differences(build):
    reduced, point = ReducedProblem(analyse(build()).leader, bt.Run()), np.array([1.3, 2.1])
    differences = [(reduced.values(point + h)[0] - reduced.values(point - h)[0]) / 2e-3 for h in 1e-3 * np.eye(2)]
    reduced.values(point)
    assert reduced.gradient(np.ones(1)) == pytest.approx(differences, rel=1e-4, abs=1e-5)


def test_followers_who_see_each_other_reach_their_equilibrium():
    """Under taxes t, each firm makes (20 − 2·own + other) / 3, so the most revenue is 50 at t = 5."""
    result = bt.solve(duopoly(), "sensitivity", starts=2)
    assert result.objective == pytest.approx(-50)


@pytest.mark.parametrize(("integers", "epsilon"), [(0, None), (1, None), (2, None), (0, 0), (0, 1.5), (2, 1.5)])
@pytest.mark.parametrize("seed", range(3))
def test_ties_go_by_the_stance_as_in_enumeration(seed, integers, epsilon):
    instance = draw(seed, followers=2)
    instance.coupling = instance.coupling[0][:0], instance.coupling[1][:0]
    instance.followers[0][0][1] = 0.0  # the first follower is indifferent to its second variable
    stance = {} if epsilon is None else {"stance": "pessimistic", "epsilon": epsilon}
    problem = analyse(instance.build(integer_x=True, integer_y=integers, **stance))
    reduced = ReducedProblem(problem.leader, bt.Run())
    order = [variable.index() for variable in problem.leader_variables]
    for x in map(np.array, itertools.product([0.0, 1.0, 3.0], repeat=2)):
        values = reduced.values(x[order])
        found = np.inf if values is None else values[0]
        assert found == pytest.approx(value_at(instance, x, integers, epsilon), abs=1e-4)


def shoppers(domain=pyo.Binary, complement=False):
    """Each of three shoppers takes the cheapest of six goods that is not withdrawn. Two may be withdrawn."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(4)
    prices = rng.permuted(np.tile(np.arange(1.0, 7), (3, 1)), axis=1)
    m.x = pyo.Var(range(6), domain=pyo.Binary)
    gone = [1 - x if complement else x for x in m.x.values()]
    m.count = pyo.Constraint(expr=sum(gone) == 2)
    m.shopper = bt.Follower(range(3))
    for k, shopper in m.shopper.items():
        shopper.takes = pyo.Var(range(6), domain=domain, bounds=(0, 1))
        shopper.one = pyo.Constraint(expr=sum(shopper.takes.values()) == 1)
        shopper.left = pyo.Constraint(range(6), rule=lambda own, j: own.takes[j] <= 1 - gone[j])
        shopper.cost = pyo.Objective(expr=sum(prices[k, j] * shopper.takes[j] for j in range(6)))
    m.goal = pyo.Objective(expr=sum(shopper.cost.expr for shopper in m.shopper.values()), sense=pyo.maximize)
    return m, max(np.delete(prices, list(two), axis=1).min(axis=1).sum() for two in itertools.combinations(range(6), 2))


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Binary])
@pytest.mark.parametrize("complement", [False, True])
def test_the_discrete_search_keeps_a_count_whatever_one_means(domain, complement):
    model, optimum = shoppers(domain, complement)
    assert bt.solve(model, "neighbourhood").objective == pytest.approx(optimum)


def test_a_follower_that_a_move_cannot_affect_is_not_solved_again(monkeypatch):
    problem, solves = analyse(shoppers(pyo.Reals)[0]), []
    reduced, solve = ReducedProblem(problem.leader, bt.Run()), WarmPrograms.solve
    reduced.values(np.zeros(6))
    taken = {v.index() for v, x in zip(problem.leader.outputs, reduced.state[6:], strict=True) if x > 0.5}
    monkeypatch.setattr(WarmPrograms, "solve", lambda *args: solves.append(1) or solve(*args))
    unused = np.array([float(variable.index() not in taken) for variable in problem.leader_variables])
    reduced.values(unused)
    assert not solves
    reduced.values(1 - unused)
    assert solves


def test_a_small_lp_beside_traffic_leaves_the_descent_on():
    """The revenue t·(6 − t)/1.8 peaks at t = 3, and the shipper adds 1 only while t <= 2.5."""
    m = leader(1, 6)
    m.drivers, m.shipper = two_roads(m.x[0]), bt.Follower()
    m.shipper.road = pyo.Var(bounds=(0, 1))
    m.shipper.cost = pyo.Objective(expr=(m.x[0] - 2.5) * m.shipper.road)
    m.goal = pyo.Objective(expr=m.drivers.revenue + m.shipper.road, sense=pyo.maximize)
    assert bt.solve(m, "sensitivity").objective == pytest.approx(2.5 * 3.5 / 1.8 + 1, rel=1e-3)


def test_a_leader_with_a_complementarity_over_traffic():
    """A toll may be charged only if exactly 2 trips take the road, which a toll of 2.4 brings about."""
    m = leader(1, 6)
    m.drivers = two_roads(m.x[0])
    m.market = Complementarity(expr=complements(m.x[0] >= 0, m.drivers.flow[1] >= 2))
    m.goal = pyo.Objective(expr=m.drivers.revenue, sense=pyo.maximize)
    assert bt.solve(m, "neighbourhood", starts=6).objective == pytest.approx(4.8, rel=1e-5)


def test_replies_come_with_their_duals():
    m = priced(lambda made: made**2)
    problem = analyse(m)
    values = with_replies(problem, [{0: 1.0, 1: 4.0}[v.index()] for v in problem.leader_variables], bt.Run())
    assert [values[m.grid.dual(row)] for row in (m.grid.balance, m.grid.cap)] == pytest.approx([13, 9])


def test_the_present_values_are_an_answer_before_any_search():
    model, optimum = shoppers()
    bt.solve(model)
    first = []
    bt.solve(model, callback=lambda record: first.append(record["incumbent"]) or True)
    assert first[0] == pytest.approx(optimum)
