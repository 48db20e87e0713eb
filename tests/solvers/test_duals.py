"""Duals after a solve, against Pyomo's own and against finite differences."""

import pyomo.environ as pyo
import pytest

import bilevel_toll as bt

SPELLINGS = [
    lambda m, y: y <= 4,
    lambda m, y: -y >= -4,
    lambda m, y: m.four >= y,
    lambda m, y: 2 * y - 4 <= y,
    lambda m, y: -m.four <= -y,
    lambda m, y: (1, y, 4),
    lambda m, y: y == 4,
    lambda m, y: m.four == y,
    lambda m, y: 2 * y == y + 4,
    lambda m, y: y + 4 == 2 * y,
    lambda m, y: 2 * y == y**1 + 4,
    lambda m, y: 2 * y - 4 == y + m.four**2 - 16,
    lambda m, y: y + m.four**2 - 16 == 2 * y - 4,
    lambda m, y: y <= 9,
]


def capped(row, sense, block):
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.four = pyo.Var(initialize=4)
    m.four.fix()
    m.f = block
    m.f.y = pyo.Var(bounds=(0, 8))
    m.f.cap = pyo.Constraint(expr=row(m, m.f.y))
    m.f.goal = pyo.Objective(expr=-3 * sense * m.f.y, sense=sense)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_suffix_has_pyomos_signs(sense):
    for row in SPELLINGS:
        pyo.SolverFactory("highs").solve(plain := capped(row, sense, pyo.Block()))
        for block in (bt.Follower(), pyo.Block()):
            bt.solve(m := capped(row, sense, block))
            assert m.dual[m.f.cap] == pytest.approx(plain.dual[plain.f.cap]), m.f.cap.expr


def market(floor=6.0):
    """The follower buys up to 12 − x, and would take 10 − x/2."""
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.x = pyo.Var(bounds=(0, 10))
    m.f = bt.Follower()
    m.f.y = pyo.Var(bounds=(0, 20))
    m.f.rest = pyo.Constraint(expr=m.f.y <= 12 - m.x)
    m.f.loose = pyo.Constraint(expr=m.f.y >= 1)
    m.f.cost = pyo.Objective(expr=(m.f.y - 10) ** 2 + m.x * m.f.y)
    m.floor = pyo.Constraint(expr=m.x >= floor)
    m.goal = pyo.Objective(expr=(m.f.y - 7) ** 2 + m.x)
    return m


@pytest.mark.parametrize("uses_dual", [False, True])
@pytest.mark.parametrize("floor", [1.0, 6.0])
def test_the_leaders_dual_counts_the_reply(floor, uses_dual):
    def solved(floor):
        m = market(floor)
        if uses_dual:
            m.goal.set_value(m.goal.expr + m.f.dual(m.f.rest) / 2)
        return m, bt.solve(m).objective

    slope = (solved(floor + 0.01)[1] - solved(floor - 0.01)[1]) / 0.02
    m, _ = solved(floor)
    assert m.dual[m.floor] == pytest.approx(slope, abs=1e-4)


def test_a_dual_that_is_first_asked_for_after_the_solve():
    bt.solve(m := market())
    assert [m.f.dual(row).value for row in (m.f.rest, m.f.loose)] == pytest.approx([2, 0], abs=1e-6)
    assert m.dual[m.f.rest] == pytest.approx(-2, abs=1e-6)


def test_late_duals_agree_with_the_one_that_the_leader_chose():
    m = market()
    m.f.twin = pyo.Constraint(expr=m.f.y + m.x <= 12)
    m.goal.set_value(m.goal.expr + (m.f.dual(m.f.twin) - 0.5) ** 2)
    bt.solve(m)
    assert m.f.dual(m.f.rest).value == pytest.approx(1.5, abs=1e-4)


def test_an_integer_follower_has_no_duals_and_says_so():
    m = market()
    m.x.domain = m.f.y.domain = pyo.Integers
    m.dual[m.floor] = 99
    assert "No duals are given for the rows of 'f'" in " ".join(bt.solve(m).notes) and not len(m.dual)
    with pytest.warns(UserWarning, match=r"f\.rest"):
        assert m.f.dual(m.f.rest).value is None


def test_duals_wait_in_the_results_until_they_are_loaded():
    m = market()
    results = pyo.SolverFactory("bilevel_toll").solve(m, load_solutions=False, suffixes=["dual"])
    assert not len(m.dual)
    m.solutions.load_from(results)
    assert m.dual[m.floor] == pytest.approx(3, abs=1e-5)
