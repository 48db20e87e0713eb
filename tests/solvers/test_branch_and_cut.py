"""`branch-and-cut` against enumeration, on seeded random problems in many units. `ENUMERATION_SEEDS` runs more."""

import os

import numpy as np
import pytest

import bilevel_toll as bt
from tests.support.enumeration import draw, grid_optimum
from tests.support.games import assert_solved, general, interdiction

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
