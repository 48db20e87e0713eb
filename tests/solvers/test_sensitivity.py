import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, minimize

import bilevel_toll as bt
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.solvers.numerics.quasi_newton import descend
from bilevel_toll.solvers.numerics.region import Region
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from tests.support.tolling import fixed, leader, linear_roads, pigou, town


def solve(m, **options):
    return bt.solve(m, "sensitivity", **{"starts": 2} | options)


@pytest.mark.parametrize("factor", [1e-8, 1.0, 1e8])
def test_descent_follows_a_ridge_to_a_bound(factor):
    def ridge(x):
        side = math.copysign(10, x[0] - 2 * x[1])
        return factor * (side * (x[0] - 2 * x[1]) - x[1]), factor * np.array([side, -2 * side - 1])

    point, _ = descend(
        ridge, np.array([1.0, 0.0]), Region.box(np.zeros(2), np.array([np.inf, 3.0])), lambda: np.ones(2)
    )
    assert point == pytest.approx([6, 3], abs=1e-4)


@pytest.mark.parametrize("kind", ["fixed", "linear", "logit"])
def test_the_gradient_matches_finite_differences(kind):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 2))
    m.drivers = d = bt.TrafficEquilibrium(*town(kind), toll={1: m.x[0] ** 2, 5: m.x[0] * m.x[1], 6: pyo.exp(m.x[1])})
    m.goal = pyo.Objective(expr=d.consumer_surplus + d.flow[2] ** 2 * m.x[1] + pyo.log(d.demand["a", "d"]))
    m.cap = pyo.Constraint(expr=d.revenue <= 5)
    reduced, point, weights = (
        ReducedProblem(Presolve(analyse(m)).reduced.leader, bt.Run()),
        np.array([0.7, 0.4]),
        np.array([1.0, 3.0]),
    )
    differences = [weights @ (reduced.values(point + h) - reduced.values(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    reduced.values(point)
    assert reduced.gradient(weights) == pytest.approx(differences, rel=1e-4)


@pytest.mark.parametrize(
    ("row", "toll"),
    [
        (lambda m: m.drivers.revenue <= 16, 2),
        (lambda m: 1e-6 * m.drivers.flow[2] <= 3e-6, 7),
        (lambda m: 1e6 * m.drivers.flow[1] == 4e6, 4),
        (lambda m: m.toll[2] ** 2 <= 9, 3),
        (lambda m: (1, m.drivers.flow[1], 8), 5),
    ],
)
def test_rows_hold_at_the_known_optimum(row, toll):
    m = leader(*pigou(), [2], bounds=(0, 7.5))
    m.row = pyo.Constraint(expr=row(m))
    assert solve(m).verified
    assert m.toll[2].value == pytest.approx(toll, rel=1e-5)


def test_a_bound_on_a_flow_is_a_row():
    m = leader(*pigou(), [2])
    m.drivers.flow[2].setub(3)
    assert solve(m).objective == pytest.approx(-79)


def test_free_tolls_can_be_revenue_neutral():
    m = leader(*pigou(), [1, 2], bounds=(None, None))
    m.neutral = pyo.Constraint(expr=m.drivers.revenue == 0)
    assert solve(m).objective == pytest.approx(-75)
    assert [m.toll[1].value, m.toll[2].value] == pytest.approx([-2.5, 2.5], abs=1e-3)


@pytest.mark.parametrize("strategy", ["sensitivity", "sos1"])
def test_a_subsidy_stops_at_the_cost_of_the_empty_link(strategy):
    m = pyo.ConcreteModel()
    m.grant, m.bonus = pyo.Var(), pyo.Var(bounds=(0, 1))
    network = linear_roads(("a", "b", 3, 1), ("a", "b", 3, 1))
    m.drivers = bt.TrafficEquilibrium(network, fixed(), toll={1: -m.grant - m.bonus})
    m.goal = pyo.Objective(expr=m.drivers.flow[1], sense=pyo.maximize)
    assert bt.solve(m, strategy, starts=2).objective == pytest.approx(6.5)


def test_a_variable_that_sets_no_toll():
    m = leader(linear_roads(("a", "b", 4, 1), ("a", "b", 0, 1)), fixed(), [2])
    m.peak = pyo.Var()
    m.below = pyo.Constraint([1, 2], rule=lambda m, link: m.drivers.flow[link] <= m.peak)
    m.goal.set_value(-m.peak)
    assert solve(m).objective == pytest.approx(-5)


def test_one_fee_over_two_periods():
    m, (network, _) = pyo.ConcreteModel(), pigou()
    m.fee, m.weight = pyo.Var(bounds=(0, 4)), pyo.Param(initialize=1.0, mutable=True)
    m.peak = bt.TrafficEquilibrium(network, fixed(20.0), toll={2: 2 * m.fee})
    m.night = bt.TrafficEquilibrium(network, fixed(10.0), toll={2: m.fee})
    m.goal = pyo.Objective(expr=m.peak.revenue + m.weight * m.night.revenue, sense=pyo.maximize)
    result = solve(m)
    assert (m.fee.value, result.objective) == pytest.approx((3, 45))
    assert result.tables["peak.links"].flow.tolist() == pytest.approx([16, 4])
    m.weight = 4
    assert solve(m).objective == pytest.approx(112.5)


def test_impossible_rows_are_named_and_nothing_is_claimed():
    m = leader(*pigou(), [2])
    m.impossible = pyo.Constraint(expr=m.drivers.flow[2] >= 11)
    result = solve(m)
    assert result.status == "no_solution" and "'impossible'" in str(result.certificate)
    assert bt.solve(m, starts=1).status == "infeasible"


def test_an_objective_without_limit_is_flagged():
    result = solve(leader(*pigou(), [1, 2], "revenue"), starts=1)
    assert result.status == "feasible" and "no limit" in result.notes[0]


def test_a_stopped_run_returns_a_verified_answer():
    result = solve(leader(*town(), [2, 5], "revenue", (0, 5)), starts=50, callback=lambda _: True)
    assert (result.verified, result.stop_reason, len(result.history)) == (True, "callback", 1)


def test_a_seed_gives_one_answer():
    first, second = (solve(leader(*town("linear"), [1, 5], "revenue"), starts=4, seed=3) for _ in range(2))
    assert first.tables["links"].equals(second.tables["links"])


def test_auto_has_an_incumbent_before_it_tries_a_proof():
    m = leader(*pigou(), [2])
    plan = bt.explain(m)
    assert plan.strategy == "sensitivity" and "sos1" in plan.fallbacks
    m.toll[2].domain, m.toll[2].bounds = pyo.Integers, (0, 4)
    assert "'toll[2]' is discrete" in bt.explain(m).refused["sensitivity"]
    assert bt.solve(m).objective == pytest.approx(-76)


@pytest.mark.parametrize("seed", range(20))
def test_the_nearest_point_of_a_region_against_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    matrix, inside, point, steps = (
        rng.normal(size=(4, 6)),
        rng.uniform(size=6),
        rng.normal(0, 3, 6),
        rng.uniform(1, 5, 6),
    )
    floor, ceiling = matrix @ inside - [0, 0.1, np.inf, 1], matrix @ inside + [0, 0.1, 0.2, np.inf]
    found = Region(np.zeros(6), np.ones(6), sparse.csr_array(matrix), floor, ceiling).nearest(point, steps)
    rows = [LinearConstraint(matrix[part], floor[part], ceiling[part]) for part in (slice(1), slice(1, 4))]
    wanted = minimize(
        lambda x: sum(((x - point) / steps) ** 2), inside, bounds=[(0, 1)] * 6, constraints=rows, tol=1e-12
    )
    assert found == pytest.approx(wanted.x, abs=1e-4)


@pytest.mark.parametrize(
    "row",
    [lambda t: sum(t.values()) <= 2, lambda t: sum(t.values()) == 9, lambda t: t[1] >= t[2] + t[5] + 1],
    ids=["cap", "total", "order"],
)
def test_linear_rows_are_never_broken_on_the_way(row, monkeypatch):
    m = leader(*town("linear"), [1, 2, 5], bounds=(0, 10))
    m.row = pyo.Constraint(expr=row(m.toll))
    violations, values = [], ReducedProblem.values

    def watched(reduced, point):
        violations.append(abs(reduced.region.excess(point)).max())
        return values(reduced, point)

    monkeypatch.setattr(ReducedProblem, "values", watched)
    assert solve(m).objective == pytest.approx(bt.solve(m, "sos1", gap=1e-6).objective, rel=1e-5)
    assert 0 < len(violations) < 150 and max(violations) < 1e-9


def test_a_row_that_cuts_off_nothing_costs_next_to_nothing():
    m = leader(*town("linear"), [1, 2, 5])
    plain = solve(m)
    m.toll.set_values(dict.fromkeys(m.toll, 0))
    m.harmless = pyo.Constraint(m.drivers.links, rule=lambda m, link: m.drivers.flow[link] <= 1000)
    slack = solve(m)
    assert slack.objective == pytest.approx(plain.objective, rel=1e-7)
    assert slack.history[-1]["evaluations"] <= 1.2 * plain.history[-1]["evaluations"] + 6


def test_many_rows_on_outputs_share_their_adjoint_solves(monkeypatch):
    m, count = leader(*pigou(), [2]), 300
    m.rows = pyo.Constraint(range(count), rule=lambda m, k: m.drivers.flow[2] >= 7 - k * 1e-7)
    calls, gradient = [], ReducedProblem.gradient
    monkeypatch.setattr(ReducedProblem, "gradient", lambda *arguments: calls.append(1) or gradient(*arguments))
    assert solve(m).objective == pytest.approx(-79)
    assert len(calls) < count / 2


def test_variables_that_equalities_define():
    m = leader(*pigou(), [2], bounds=(None, None))
    m.rate, m.takings, m.taxed = pyo.Var(bounds=(0, 3)), pyo.Var(), pyo.Var(bounds=(None, 8))
    m.tax = pyo.Constraint(expr=2 * m.taxed == m.takings)
    m.charge = pyo.Constraint(expr=m.toll[2] == m.rate**2)
    m.count = pyo.Constraint(expr=m.takings == m.drivers.revenue)
    m.toll[2].setub(7)
    assert [variable.name for variable in ReducedProblem(Presolve(analyse(m)).reduced.leader, bt.Run()).variables] == [
        "rate"
    ]
    assert solve(m).verified
    assert (m.toll[2].value, m.rate.value, m.takings.value, m.taxed.value) == pytest.approx(
        (2, 2**0.5, 16, 8), rel=1e-5
    )
