"""Each reduction finds its spelling, and leaves alone what only looks like it."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import bilevel_toll as bt
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.reductions.presolve import Presolve


def model(seen=lambda m: m.x, **stance):
    """The follower replies y = the decision that it sees."""
    m = pyo.ConcreteModel()
    m.x, m.w, m.f = pyo.Var(bounds=(0, 4)), pyo.Var(), bt.Follower(**stance)
    m.f.y = pyo.Var(bounds=(0, 9))
    m.f.row, m.f.cost = pyo.Constraint(expr=m.f.y >= seen(m)), pyo.Objective(expr=m.f.y)
    return m


def left(m):
    return sorted(variable.name for variable in Presolve(analyse(m)).reduced.leader_variables)


def test_a_defined_variable_goes_and_comes_back_within_its_bounds():
    m = model()
    m.w.setub(5)
    m.defines, m.goal = pyo.Constraint(expr=2 * m.w == m.x + 3 * m.f.y + 2), pyo.Objective(expr=-m.w)
    assert left(m) == ["x"]
    result = bt.solve(m)
    assert (result.status, m.w.value, m.x.value) == ("optimal", pytest.approx(5), pytest.approx(2))
    assert set(result.tables["variables"]["variable"]) == {"x", "w", "f.y"}


def test_a_reply_does_not_define_what_a_follower_sees():
    m = model(lambda m: m.w)
    m.loop, m.goal = pyo.Constraint(expr=m.w == 1 + m.f.y / 2), pyo.Objective(expr=m.f.y)
    assert left(m) == ["w"]
    assert bt.solve(m).objective == pytest.approx(2)


@pytest.mark.parametrize(("lower", "kept", "optimum"), [(None, [], -3), (-50, [], -3), (-1, ["w"], -1)])
def test_an_epigraph_closes_unless_its_own_bound_may_bind(lower, kept, optimum):
    m = model()
    m.w.setlb(lower)
    m.covers, m.goal = pyo.Constraint(expr=m.w >= 1 + m.x - 2 * m.f.y), pyo.Objective(expr=m.w)
    assert left(m) == [*kept, "x"]
    assert bt.solve(m).objective == pytest.approx(optimum)


def test_an_inequality_that_the_objective_pulls_away_from_stays():
    m = model()
    m.w.setlb(-7)
    m.covers, m.goal = pyo.Constraint(expr=m.w <= m.f.y), pyo.Objective(expr=m.w + m.x)
    assert left(m) == ["w", "x"]


def test_a_row_on_a_pessimist_stays():
    m = model(stance="pessimistic", epsilon=0.5)
    m.covers, m.goal = pyo.Constraint(expr=m.w >= m.f.y), pyo.Objective(expr=m.w)
    assert left(m) == ["w", "x"]
    assert bt.solve(m).objective == pytest.approx(0.5, abs=1e-4)


def test_a_discount_is_priced_as_a_toll():
    """The tolled road costs 1 + (10 − discount), and the free one 7."""
    m = pyo.ConcreteModel()
    m.discount, m.f = pyo.Var(bounds=(0, 10)), bt.Follower()
    m.f.flow = pyo.Var(range(2), bounds=(0, None))
    m.f.trip = pyo.Constraint(expr=m.f.flow[0] + m.f.flow[1] == 1)
    paid = (10 - m.discount) * m.f.flow[0]
    m.f.cost = pyo.Objective(expr=m.f.flow[0] + paid + 7 * m.f.flow[1])
    m.goal = pyo.Objective(expr=paid, sense=pyo.maximize)
    result = bt.solve(m)
    assert (result.strategy, result.status, m.discount.value) == ("network-pricing", "optimal", pytest.approx(4))


def test_a_reformulation_keeps_the_users_components():
    m = model(lambda m: m.w)
    m.copies, m.goal = pyo.Constraint(expr=m.w == m.x), pyo.Objective(expr=-m.f.y)
    assert bt.reformulate(m, "sos1").copies.active


def test_a_variable_whose_bounds_make_a_follower_convex_stays():
    m = model()
    m.z, m.w.bounds = pyo.Var(bounds=(0, 4)), (1, 3)
    m.f.cost.set_value(m.w * (m.f.y - 2) ** 2)
    m.defines, m.goal = pyo.Constraint(expr=m.w == m.x - m.z), pyo.Objective(expr=m.f.y + m.w)
    result = bt.solve(m)
    assert (result.strategy, result.status, result.objective) == ("sos1", "optimal", pytest.approx(3))


def test_a_complementarity_in_a_defined_variable():
    """Either x = 0 or w = x − 1 = 0, and w may not be negative."""
    m = model()
    m.defines, m.goal = pyo.Constraint(expr=m.w == m.x - 1), pyo.Objective(expr=-m.f.y)
    m.either = Complementarity(expr=complements(m.x >= 0, m.w >= 0))
    result = bt.solve(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1))


def test_a_wide_window_on_a_sum_of_integers_keeps_its_proof():
    m = model(lambda m: 1)
    m.n = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 9))
    weight = math.pi * m.n[0] + math.e * m.n[1]
    m.light, m.heavy = pyo.Constraint(expr=weight <= 12), pyo.Constraint(expr=weight >= 9)
    m.goal = pyo.Objective(expr=m.n[0] + 2 * m.n[1] + m.f.y)
    result = bt.solve(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(4))
