"""Small models on which a guess, or a flawed argument, would give a false verdict. The values are closed forms."""

import math
import pickle

import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.core.algebra.lattice import lattice_step
from bilevel_toll.core.refusal import Declined, Refusal
from bilevel_toll.testing import assert_bilevel_feasible


def pair(leader, follower):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=leader), bt.Follower()
    m.f.y = pyo.Var(bounds=follower)
    return m, m.x, m.f.y


def assert_optimal(model, optimum, **options):
    result = bt.solve(model, time_limit=30, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=2e-4, abs=1e-5))
    return result


@pytest.mark.parametrize(("far", "unit"), [(1e4, 1), (1e9, 1), (1e4, 1e-12)])
def test_a_far_bound_does_not_hide_a_gap(far, unit):
    m, x, y = pair((0, far), (0, far))
    m.f.row, m.f.cost = pyo.Constraint(expr=y >= x), pyo.Objective(expr=y)
    m.least = pyo.Constraint(expr=x + y >= 2)
    m.goal = pyo.Objective(expr=unit * y**3)
    result = bt.solve(m, time_limit=30)
    assert (result.status, result.objective / unit) == ("optimal", pytest.approx(1, rel=2e-4))


@pytest.mark.parametrize("unit", [1, 1e-8])
def test_a_far_bound_does_not_excuse_a_row(unit):
    m, x, y = pair((0, 1e9 * unit), (0, 1e9 * unit))
    m.f.row, m.f.cost = pyo.Constraint(expr=y <= x), pyo.Objective(expr=y)
    m.enough, m.goal = pyo.Constraint(expr=y >= 3 * unit), pyo.Objective(expr=x)
    assert bt.solve(m).status == "infeasible"
    with pytest.raises(AssertionError, match="'enough' is violated"):
        assert_bilevel_feasible(m, {"x": 0, "f.y": 0})


@pytest.mark.parametrize("ends", [(1e7, 1e7 + 10), (1e7, None), (-1e7 - 10, -1e7)])
def test_a_far_origin_does_not_excuse_a_row(ends):
    m, x, y = pair(ends, ends)
    m.f.row, m.f.cost = pyo.Constraint(expr=y >= x + 0.5), pyo.Objective(expr=y)
    m.apart, m.goal = pyo.Constraint(expr=y >= x + 1), pyo.Objective(expr=x - y)
    assert bt.solve(m).status == "infeasible"


def exact_sum(weights, total):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 20)), bt.Follower()
    m.f.y = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 20))
    units = [*m.x.values(), *m.f.y.values()]
    m.f.row = pyo.Constraint(expr=sum(weight * unit for weight, unit in zip(weights, units, strict=True)) == total)
    m.f.cost, m.goal = pyo.Objective(expr=sum(units[2:])), pyo.Objective(expr=sum(units))
    return m


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize(
    ("weights", "total"), [([4992383, 3188131, 7206817, 8953298], 254879255), ([29, 9000, 21000000, 7], 294063236)]
)
def test_long_integers_are_met_exactly(weights, total, unit):
    assert_optimal(exact_sum([weight * unit for weight in weights], total * unit), 39)


def test_a_sum_that_no_solver_resolves_proves_nothing():
    weights = [math.pi * 1e6, math.e * 1e6, math.sqrt(2) * 1e6, math.sqrt(3) * 1e6]
    result = bt.solve(exact_sum(weights, 19 * weights[0] + 3 * weights[1] + weights[2] + 16 * weights[3]))
    assert result.status in ("feasible", "no_solution") and result.bound is None
    assert any("'f.row'" in note for note in result.notes)


def test_common_steps():
    assert lattice_step([6, 10, -4]) == 2
    assert lattice_step([0.25, 1.15]) == pytest.approx(0.05)
    assert lattice_step([3 * math.pi, 7 * math.pi]) == pytest.approx(math.pi)
    assert lattice_step([1, math.pi]) == lattice_step([1, 10**7]) == 0


def test_a_knapsack_that_nothing_forbids():
    m, x, y = pair((1, 5), (0, 1))
    x.domain = y.domain = pyo.Integers
    m.f.room, m.f.gain = pyo.Constraint(expr=y <= 2), pyo.Objective(expr=y, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=20 * y - x)
    assert_optimal(m, 15)


def test_a_varying_exponent_keeps_the_reply_at_zero():
    m, x, y = pair((0.5, 0.8), (0, 1))
    m.f.cost, m.goal = pyo.Objective(expr=y**x), pyo.Objective(expr=y - x)
    result = bt.solve(m, starts=1)
    assert (result.objective, result.provenance["bound"]) == (pytest.approx(-0.8), "the range of the objective")
    assert "'f.cost' has an exponent that varies" in str(bt.explain(m))


def test_a_concave_cost_is_not_convex_in_large_units():
    m, x, y = pair((0, 1), (0, 1e8))
    share = y / 1e8
    m.f.cost = pyo.Objective(expr=(share + 5) * pyo.log(share + 1) - (4.2 + 0.5 * x) * share)
    m.goal = pyo.Objective(expr=share + 0.01 * x)
    assert_optimal(m, 1)


def test_the_reply_lies_in_the_deeper_of_two_narrow_wells():
    m, x, y = pair((0, 1), (0, 100))
    x.domain = pyo.Binary
    wells = pyo.exp(-1e6 * (y - 31.2) ** 2) + 2 * pyo.exp(-1e6 * (y - 86.9) ** 2)
    m.f.cost, m.goal = pyo.Objective(expr=1e-5 * x * y - wells), pyo.Objective(expr=x + y)
    result = bt.solve(m, time_limit=30)
    assert result.objective == pytest.approx(86.9, rel=1e-4) and (result.bound or 0) <= 86.91


@pytest.mark.parametrize("is_expanded", [False, True])
def test_the_logarithm_of_one_plus_a_square_has_no_edge(is_expanded):
    m, x, y = pair((-2, 2), (-2, 2))
    m.f.cost = pyo.Objective(expr=pyo.log(1 + (y**2 - 2 * x * y + x**2 if is_expanded else (y - x) ** 2)))
    m.goal = pyo.Objective(expr=(x - 1) ** 2 + (y - 1) ** 2)
    result = bt.solve(m, time_limit=30, callback=lambda record: record["incumbent"] < 1e-3)
    assert result.verified and result.objective < 1e-3


def test_a_follower_may_divide_by_a_decision_that_can_be_zero():
    """The reply is y = 1 wherever x > 0."""
    m, x, y = pair((0, 2), (0, 3))
    m.f.cost = pyo.Objective(expr=pyo.exp((y - 1) ** 2) / x)
    m.goal = pyo.Objective(expr=(x - 1) ** 2 + y)
    assert bt.solve(m, starts=2).objective == pytest.approx(1, abs=1e-2)


def market():
    m, x, y = pair((0, 3), (0, None))
    m.f.rival = pyo.Var(bounds=(0, 20))
    m.f.offer, m.f.cost = pyo.Constraint(expr=y <= x), pyo.Objective(expr=5 * m.f.rival)
    return m, x, y


def test_the_price_keeps_its_sign_beside_mutable_parameters():
    m, x, y = market()
    m.homes, m.firms = pyo.Param(initialize=6, mutable=True), pyo.Param(initialize=4, mutable=True)
    m.f.balance = pyo.Constraint(expr=y + m.f.rival == m.homes + m.firms)
    m.goal = pyo.Objective(expr=x - m.f.dual(m.f.balance) * y)
    assert_optimal(m, -12)


def test_a_dual_whose_sides_python_may_have_swapped_is_refused():
    m, x, y = market()
    m.f.balance = pyo.Constraint(expr=(1 + x) * y + m.f.rival == x + 10)
    m.goal = pyo.Objective(expr=m.f.dual(m.f.balance))
    with pytest.raises(bt.ModelError, match=r"'f\.balance' has no known sign.*a - b == 0"):
        bt.solve(m)
    m.f.balance.set_value((1 + x) * y + m.f.rival - x - 10 == 0)
    m.goal.sense = pyo.maximize
    assert_optimal(m, 5)


def test_independent_parts_stay_epsilon_optimal():
    m, copies = pyo.ConcreteModel(), range(13)
    m.x, m.f = pyo.Var(copies, bounds=(0, 2)), bt.Follower()
    m.f.y = pyo.Var(copies, domain=pyo.Binary)
    m.f.row = pyo.Constraint(copies, rule=lambda f, i: f.y[i] <= m.x[i])
    m.f.gain = pyo.Objective(expr=sum(m.f.y.values()), sense=pyo.maximize)
    m.goal = pyo.Objective(expr=sum(5 * m.f.y[i] - m.x[i] for i in copies))
    assert assert_optimal(m, -13).summary["epsilon_optimal"]


def test_the_flexibility_index_of_a_plant():
    """Bansal, Perkins and Pistikopoulos (2002) give 0.3036."""
    m = pyo.ConcreteModel()
    m.delta, m.t = pyo.Var(bounds=(0, 10)), pyo.Var(range(3), bounds=dict(enumerate([(4, 44), (2, 22), (4, 44)])))
    f = m.f = bt.Follower()
    f.z, f.s, f.u = pyo.Var(range(4), bounds=(0, 1000)), pyo.Var(range(7), bounds=(0, 100)), pyo.Var(bounds=(-100, 100))
    z, s, u, t = f.z, f.s, f.u, m.t
    m.rows, f.rows = pyo.ConstraintList(), pyo.ConstraintList()
    for k, (mean, step) in enumerate([(24, 4), (12, 2), (24, 4)]):
        m.rows.add(t[k] - mean <= step * m.delta)
        m.rows.add(mean - t[k] <= step * m.delta)
    for k, (gain, half) in enumerate([(18, 20), (20, 21), (15, 26)]):
        f.rows.add(s[k + 1] - gain * pyo.log(1 + z[k] / half) == 0)
    for balance in (s[0] - z[0] - z[1] - z[2], s[4] - s[1] - s[2] - s[3], s[5] - s[4] - z[3], s[6] - 0.9 * s[5]):
        f.rows.add(balance == 0)
    for excess in (s[0] - t[0], z[0] - 8, z[1] - 12, z[2] - 12, z[3] - t[1], t[2] - s[6]):
        f.rows.add(excess <= u)
    m.rows.add(u == 0)
    f.cost, m.goal = pyo.Objective(expr=u), pyo.Objective(expr=m.delta)
    assert_optimal(m, 0.30356)


class Overclaiming(bt.Strategy):
    name, summary = "overclaiming", "calls its first point optimal"

    def refusal(self, problem):
        return None

    def solve(self, problem, attempt):
        attempt.tighten(attempt.submit(pyo.ComponentMap((v, 0.0) for v in problem.variables)).objective)


def test_a_nonlinear_proof_is_challenged(monkeypatch):
    monkeypatch.setattr("bilevel_toll.solvers.challenge._LEAST_SECONDS", 2.0)
    m, x, y = pair((0, 2), (0, 2))
    m.f.cost, m.goal = pyo.Objective(expr=(y - x) ** 2), pyo.Objective(expr=(y - 1) ** 4)
    result = bt.solve(m, Overclaiming())
    assert (result.status, result.bound) == ("feasible", None) and result.objective < 0.5
    assert any("has beaten what overclaiming proved" in note for note in result.notes)


def test_a_refusal_crosses_to_another_process_as_a_model_error():
    m, x, _ = pair((0, 1), (0, 1))
    error = pickle.loads(pickle.dumps(Declined(Refusal("no bound", x))))
    assert isinstance(error, bt.ModelError) and str(error) == "no bound" and m.x is x
