"""Followers with `abs` and norms, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap

import bilevel_toll as bt
from bilevel_toll.core.algebra.convexity import Convexity
from bilevel_toll.core.algebra.forms import Viewpoint
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.reductions.presolve import Presolve
from tests.support.restating import CHANGES


def model(cost, goal, row=None, *, x=(0, 4), y=(-5, 5), domain=pyo.Reals, **stance):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=x)
    m.f = bt.Follower(**stance)
    m.f.y = pyo.Var(range(2), bounds=y, domain=domain)
    parts = m.x, *m.f.y.values()
    m.f.cost, m.goal = pyo.Objective(expr=cost(*parts)), pyo.Objective(expr=goal(*parts))
    if row:
        m.f.row = pyo.Constraint(expr=row(*parts))
    return m


def distance(a, b):
    return ((a - 3) ** 2 + (b + 1) ** 2) / 2


def lasso(**options):
    """The reply is (3 − x, 0) for x in [1, 3], so the leader's best is 1.5 at x = 1.5."""
    return model(
        lambda x, a, b: distance(a, b) + x * (abs(a) + abs(b)),
        lambda x, a, b: (a - 1) ** 2 + b**2 + x - 0.25,
        **options,
    )


def cone(**options):
    """The reply is x·(3, 4)/5, so the leader's best is −0.09 at x = 0.3."""
    return model(
        lambda x, a, b: -3 * a - 4 * b,
        lambda x, a, b: x**2 - a,
        lambda x, a, b: 2 * pyo.sqrt(a**2 + b**2) <= 2 * x,
        **{"x": (0.1, 4)} | options,
    )


def assert_proved(m, optimum, factor=1.0, shift=0.0):
    result = bt.solve(m, time_limit=20)
    assert result.status == "optimal", result.notes
    assert (result.objective - shift) / factor == pytest.approx(optimum, abs=2e-4 * max(1, abs(optimum + shift)))
    return result


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(("build", "optimum"), [(lasso, 1.5), (cone, -0.09)])
def test_a_change_keeps_the_verdict(build, optimum, change):
    m = build()
    assert_proved(m, optimum, *change(m, np.random.default_rng(0)))


def test_a_lasso_needs_no_bounds_and_has_a_kkt_model():
    m = lasso(y=(None, None))
    assert list(assert_proved(m, 1.5).tables["variables"]["variable"]) == ["f.y[0]", "f.y[1]", "x"]
    assert bt.audit(m).worst_objective == pytest.approx(1.5, abs=1e-4)
    assert bt.solve(bt.reformulate(m, "kkt")).objective == pytest.approx(1.5, abs=1e-4)
    with pytest.raises(AssertionError, match="better reply"):
        bt.testing.assert_bilevel_feasible(m, {"f.y[1]": -0.1})


@pytest.mark.parametrize("budget", [lambda x, total: total <= x, lambda x, total: (total + 1) ** 2 <= (x + 1) ** 2])
def test_an_l1_budget(budget):
    """Up to x = 2 the reply is (x, 0), and then ((x + 2)/2, (2 − x)/2)."""
    m = model(
        lambda x, a, b: distance(a, b),
        lambda x, a, b: (b + 0.5) ** 2 + a,
        lambda x, a, b: budget(x, abs(a) + abs(b)),
        x=(2.5, 4),
        y=(None, None),
    )
    assert_proved(m, 0.25**2 + 2.25)


def test_a_squared_hinge():
    """The reply is a = (3 + 2·x)/(1 + 2·x), and it is 1.5 at x = 1.5."""
    m = model(
        lambda x, a, b: distance(a, b) + x * ((a - 1 + abs(a - 1)) / 2) ** 2,
        lambda x, a, b: (a - 1.5) ** 2 + 1,
        y=(None, None),
    )
    assert_proved(m, 1)
    assert m.x.value == pytest.approx(1.5, abs=1e-2)


def test_an_integer_follower_becomes_linear():
    m = model(lambda x, a, b: 2 * abs(a - x) + abs(a + b - 1) + a, lambda x, a, b: 2 * b + x, domain=pyo.Integers)
    m.x.domain = pyo.Integers
    assert Presolve(analyse(m)).conditioned.followers[0].kind == "MILP"
    assert_proved(m, -2)


def test_an_abs_that_the_follower_gains_from_stays():
    """For x > 0 the follower goes to a = −5, which lifting would let it fake."""
    m = model(lambda x, a, b: a / 10 - x * abs(a) + b**2, lambda x, a, b: (a - x) ** 2, x=(1, 2))
    assert not Presolve(analyse(m)).conditioned.is_rewritten
    assert_proved(m, 36)


def test_a_radius_is_never_negative():
    """The leader's cost x + (0.6·x − 3)² is least at x = 65/18. With a reply at x = −4, it would be far less."""
    m = cone(x=(-4, 4))
    m.goal.set_value(m.x + (m.f.y[0] - 3) ** 2)
    assert bt.solve(m, time_limit=20).objective == pytest.approx(155 / 36, abs=1e-3)


def test_the_dual_of_a_norm_is_that_of_the_row_as_written():
    m = cone()
    bt.solve(m)
    assert m.f.dual(m.f.row).value == pytest.approx(2.5, rel=1e-5)
    m.goal.set_value(m.goal.expr + m.f.dual(m.f.row))
    assert bt.solve(m, "scholtes", starts=1).objective == pytest.approx(2.41, abs=1e-4)


def test_a_group_lasso_is_convex_without_bounds():
    """The reply is (3, −1)·(1 − x/√10), until that reaches the apex."""
    m = model(
        lambda x, a, b: distance(a, b) + x * pyo.sqrt(a**2 + b**2),
        lambda x, a, b: (a - 1.5) ** 2 + 1,
        y=(None, None),
    )
    result = bt.solve(m, "sensitivity", starts=2)
    assert result.verified and m.x.value == pytest.approx(10**0.5 / 2, abs=1e-3)
    bt.testing.assert_bilevel_feasible(m, {"x": 4, "f.y[0]": 0, "f.y[1]": 0})
    with pytest.raises(AssertionError, match="better reply"):
        bt.testing.assert_bilevel_feasible(m, {"x": 3, "f.y[0]": 0, "f.y[1]": 0})


@pytest.mark.parametrize(
    ("is_norm", "square"),
    [
        (True, lambda x, a, b: (a - x) ** 2 + 3 * (a + b) ** 2 + x),
        (True, lambda x, a, b: 2 * a * a - 2 * a * b + b * b),
        (True, lambda x, a, b: x * (a**2 + b**2)),
        (False, lambda x, a, b: a**2 - 1),  # which is positive throughout the box
        (False, lambda x, a, b: a**2 + b),
        (False, lambda x, a, b: a * b),
    ],
)
def test_which_roots_are_convex(is_norm, square):
    m = lasso(y=(2, 5))
    convexity = Convexity(Viewpoint(list(m.f.y.values()), [m.x]), ComponentMap())
    assert convexity.is_squared_norm(square(m.x, *m.f.y.values())) == is_norm
    assert convexity.holds(pyo.sqrt(square(m.x, *m.f.y.values()))) == is_norm
