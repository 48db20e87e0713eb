"""Each general method against enumeration, under changes of unit, origin and spelling.

`ENUMERATION_SEEDS` runs more problems. Each seed takes every method through one of the changes, or `ALL_CHANGES` all.
"""

import os
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.core.analysis import analyse
from bilevel_toll.solvers.strategies.enumeration import pool
from bilevel_toll.solvers.strategies.kkt.multiplier_bounds import prove_multiplier_bounds
from tests.solvers.test_invariance import assert_verdict
from tests.support import classics, restating

SEEDS = range(int(os.environ.get("FIRST_SEED", "0")), int(os.environ.get("ENUMERATION_SEEDS", "3")))
METHODS = [
    (classics.interdiction, "dualisation"),
    (classics.interdiction, "enumeration"),
    (classics.interdiction, "strong-duality"),
    (classics.network_attack, "dualisation"),
    (classics.knockouts, "enumeration"),
    (classics.outbreak, "enumeration"),
    (classics.patrol, "strong-duality"),
    (classics.taxed_rivals, "enumeration"),
]
MARKETS = [
    (classics.producer, "sos1"),
    (classics.producer, "big-m"),
    (classics.planner, "enumeration"),
    (classics.planner, "strong-duality"),
]


@pytest.fixture(autouse=True)
def pool_from_the_start(monkeypatch):
    monkeypatch.setattr(pool, "SETTINGS", replace(pool.SETTINGS, work_before_pool=1))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("case", range(len(METHODS)), ids=[f"{family.__name__}-{name}" for family, name in METHODS])
def test_a_method_gives_the_enumerated_optimum(case, seed):
    (family, strategy), changes = METHODS[case], restating.CHANGES
    build, optimum = family(seed)
    for change in changes if os.environ.get("ALL_CHANGES") else [changes[(3 * case + seed) % len(changes)]]:
        model = build()
        factor, shift = change(model, np.random.default_rng(seed))
        has_uncertain_row = change is restating.objective_in_a_variable and "pessimistic" in analyse(model).describe()
        assert_verdict(
            bt.solve(model, "auto" if has_uncertain_row else strategy, time_limit=30), optimum, factor, shift
        )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("family", "strategy"), MARKETS)
def test_a_leader_that_uses_prices_in_any_units(family, strategy, seed):
    (build, optimum), rng = family(seed), np.random.default_rng(seed)
    money, power = 10 ** rng.uniform(-6, 6, 2)
    model = build(money, power)
    change = (restating.copied_decisions, restating.mirrored_decisions, restating.objective_in_a_variable)[seed % 3]
    change(model, rng)
    assert_verdict(bt.solve(model, strategy, time_limit=30), optimum, money)


@pytest.mark.parametrize(
    ("family", "strategy"),
    [(classics.network_attack, "dualisation"), (classics.patrol, "strong-duality"), (classics.producer, "big-m")],
)
def test_the_single_level_model_is_linear_and_has_the_same_optimum(family, strategy):
    build, optimum = family(0)
    single = bt.reformulate(build(), strategy)
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(single))
    assert pyo.value(single.goal) == pytest.approx(optimum, abs=1e-5)


def test_a_cut_arc_is_proved_to_cost_no_more_than_one_unit_of_flow():
    model = classics.network_attack(0)[0]()
    restating.other_units(model, np.random.default_rng(0))
    problem = analyse(model)
    (follower,), last = problem.followers, len(model.follower.rows)
    form, row = list(follower.forms.values())[-1], follower.rows[-1]
    proved = prove_multiplier_bounds(follower, problem.box)[model.follower.rows[last]]
    assert proved.reason == "stationarity" and len(form.linear) == 1
    per_unit = proved.upper * follower.cost_form.scale / row.scale * next(iter(form.linear.values()))
    source_arc = abs(follower.cost_form.linear[0]) * model.follower.y[0].ub  # what a full arc out of the source earns
    assert per_unit * follower.variables[next(iter(form.linear))].ub == pytest.approx(source_arc)


def test_the_tree_skips_the_decisions_that_leave_a_reply_open():
    """The follower takes the best of twenty items, so only the best that is left is ever worth removing."""
    m, x = classics.attacker(20, 3)
    m.follower.y = y = pyo.Var(range(20), bounds=(0, 1))
    m.follower.rows.add(sum(y.values()) <= 1)
    for j in y:
        m.follower.rows.add(y[j] <= 1 - x[j])
    m.follower.gain = pyo.Objective(expr=sum(j * y[j] for j in y), sense=pyo.maximize)
    m.goal = pyo.Objective(expr=sum(j**2 * y[j] for j in y))
    result = bt.solve(m, "enumeration")
    assert (result.status, result.objective, result.summary["nodes"]) == ("optimal", pytest.approx(16**2), 4)


def test_a_row_on_the_followers_cost_is_dualised_too():
    """The fewest delays that make both roads take at least 8: one on the first, and two on the second."""
    m, x = classics.attacker(4, 4)
    m.follower.y = y = pyo.Var(range(2), bounds=(0, 1))
    m.follower.rows.add(y[0] + y[1] == 1)
    m.follower.time = pyo.Objective(expr=(5 + 3 * x[0] + x[1]) * y[0] + (4 + 2 * x[2] + 2 * x[3]) * y[1])
    m.slow = pyo.Constraint(expr=m.follower.time.expr >= 8)
    m.goal = pyo.Objective(expr=sum(x))
    result = bt.solve(m, "dualisation")
    assert (result.status, result.objective) == ("optimal", 3)


def test_the_relaxed_followers_suggest_a_decision_but_give_no_bound():
    build, optimum = classics.outbreak(0)
    result = bt.solve(build(), "relaxation", time_limit=30)
    assert result.verified and result.bound is None and optimum <= result.objective < 1.5 * optimum


def test_a_product_with_no_bound_does_not_pass_for_an_unbounded_ray():
    """The follower's y is free only while x is 0, and the leader gains from it only while x is 1."""
    m, (x,) = classics.attacker(1, 1)
    m.follower.y, m.follower.z = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1))
    m.follower.rows.add(x * m.follower.y <= 3)
    m.follower.cost = pyo.Objective(expr=m.follower.z)
    m.goal = pyo.Objective(expr=-x * m.follower.y)
    for strategy in ("sos1", "strong-duality"):
        assert_verdict(bt.solve(m, strategy), -3)
