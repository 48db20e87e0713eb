"""Each reduction finds its spelling, and leaves alone what only looks like it."""

import pyomo.environ as pyo
import pytest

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
