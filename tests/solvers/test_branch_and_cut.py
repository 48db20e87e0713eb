"""`branch-and-cut` against enumeration, on seeded random problems in many units. `ENUMERATION_SEEDS` runs more."""

import itertools
import os

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from tests.support.enumeration import draw, grid_optimum
from tests.support.games import assert_solved, conflicts, general, interdiction
from tests.support.restating import CHANGES, unchanged

SEEDS = range(int(os.environ.get("ENUMERATION_SEEDS", "12")))


@pytest.mark.parametrize("kind", [general, interdiction])
@pytest.mark.parametrize("seed", SEEDS)
def test_integer_games_in_any_units(kind, seed):
    rng = np.random.default_rng(seed)
    game = kind(rng)
    model, unit = game.model(rng)
    assert_solved(bt.solve(model, "branch-and-cut", gap=0), game.optimum(), unit)


@pytest.mark.parametrize("seed", SEEDS)
def test_several_followers_and_continuous_replies(seed):
    instance, integers = draw(seed, followers=1 + seed % 2, width=2), 1 + seed % 2
    if integers == 1:
        instance.coupling = instance.coupling[0][:0], instance.coupling[1][:0]
    model = instance.build(integer_x=True, integer_y=integers)
    assert_solved(bt.solve(model, "branch-and-cut", gap=0), grid_optimum(instance, integers))


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_hitting_sets_under_any_change(seed):
    game = conflicts(np.random.default_rng(seed))
    optimum = game.optimum()
    for change in (unchanged, *CHANGES[1 + seed // 3 % 3 :: 3]):
        model, unit = game.model(rng := np.random.default_rng(seed), spread=8 if change is unchanged else 0)
        factor, shift = change(model, rng)
        result = bt.solve(model, "branch-and-cut", gap=0)
        assert result.status == "optimal"
        assert (result.objective - shift) / factor / unit == pytest.approx(optimum, abs=1e-5)


def test_a_complete_graph_needs_as_many_cuts_as_turan_says():
    """No 4-clique is left of 9 nodes only once 9 edges have gone, and no triangle only once 16 have."""
    for budget, clique in ((8, 4), (9, 3), (16, 2)):
        model, edges = pyo.ConcreteModel(), list(itertools.combinations(range(9), 2))
        model.cut = pyo.Var(edges, domain=pyo.Binary)
        model.budget = pyo.Constraint(expr=sum(model.cut.values()) <= budget)
        model.follower = follower = bt.Follower()
        follower.y = y = pyo.Var(range(9), domain=pyo.Binary)
        follower.rows = pyo.Constraint(edges, rule=lambda b, i, j: b.y[i] + b.y[j] + b.model().cut[i, j] <= 2)
        follower.goal = pyo.Objective(expr=sum(y.values()), sense=pyo.maximize)
        model.goal = pyo.Objective(expr=sum(y.values()))
        result = bt.solve(model, "branch-and-cut")
        assert (result.status, result.objective, result.history[-1]["step"]) == ("optimal", clique, "hitting set")


def test_a_stopped_tree_has_an_answer_and_a_valid_bound():
    rng = np.random.default_rng(3)
    game = interdiction(rng)
    model, unit = game.model(rng)
    result = bt.solve(model, "branch-and-cut", callback=lambda _: True)
    assert (result.status, result.stop_reason) == ("feasible", "callback")
    assert result.bound / unit <= game.optimum() <= result.objective / unit + 1e-6


def test_what_the_tree_cannot_do_is_left_to_the_loop():
    model = draw(1).build(integer_x=False, integer_y=2)
    plan = bt.explain(model)
    assert "value-function" in (plan.strategy, *plan.fallbacks)
    assert "not an integer of the leader" in plan.refused["branch-and-cut"]


@pytest.mark.parametrize(("name", "optimum"), [("K5030W01", 2956), ("2AP05-1", -36), ("p0033-0.5", 3095)])
def test_published_optima(shared, name, optimum):
    result = bt.solve(bt.read_mps(shared / f"integer/{name}.mps", shared / f"integer/{name}.aux"), "branch-and-cut")
    assert (result.status, result.objective) == ("optimal", optimum)
