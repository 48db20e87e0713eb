"""`improving-steps` against enumeration, on seeded random problems. `ENUMERATION_SEEDS` runs more."""

import math
import os

import numpy as np
import pytest

import bilevel_toll as bt
from tests.support.enumeration import draw, grid_optimum
from tests.support.games import assert_solved, general, interdiction, split
from tests.support.restating import CHANGES

SEEDS = range(int(os.environ.get("ENUMERATION_SEEDS", "5")))


@pytest.mark.parametrize("kind", [general, interdiction, split])
@pytest.mark.parametrize("seed", SEEDS)
def test_integer_games_in_any_units(kind, seed):
    rng = np.random.default_rng(seed)
    game = kind(rng)
    model, unit = game.model(rng)
    assert_solved(bt.solve(model, "improving-steps", gap=0), game.optimum(), unit)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_change_keeps_the_verdict(seed):
    """Each problem has one or two followers."""
    instance = draw(seed, followers=1 + seed % 2)
    optimum = grid_optimum(instance, 2)
    for change in CHANGES[seed % 3 :: 3]:
        model = instance.build(integer_x=True, integer_y=2)
        factor, shift = change(model, np.random.default_rng(seed))
        if "is not an integer" in bt.explain(model).refused.get("improving-steps", ""):
            continue  # the change has brought in a continuous variable
        result = bt.solve(model, "improving-steps", gap=0)
        assert result.status == ("optimal" if optimum < math.inf else "infeasible")
        assert optimum == math.inf or (result.objective - shift) / factor == pytest.approx(optimum, abs=1e-4)


def test_a_follower_with_a_continuous_variable_is_refused():
    with pytest.raises(bt.ModelError, match="is not an integer"):
        bt.solve(draw(1).build(integer_x=True, integer_y=1), "improving-steps")


def test_auto_proves_a_problem_on_which_the_tree_stalls(shared):
    result = bt.solve(bt.read_mps(shared / "hard/p0201-0.1.mps.gz", shared / "hard/p0201-0.1.aux"), time_limit=60)
    assert (result.strategy, result.status, result.objective) == ("improving-steps", "optimal", 12225)
