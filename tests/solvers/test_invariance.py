"""No verdict depends on a unit, an origin, a loose bound, a slack row, a constant or a spelling.

`ENUMERATION_SEEDS` runs more problems. Each seed takes every family through a few of the changes.
"""

import math
import os

import numpy as np
import pytest

import bilevel_toll as bt
from tests.support.families import FAMILIES, integer, pessimistic
from tests.support.restating import CHANGES, leaders_of, loose_bounds, tighter_box

SEEDS = range(int(os.environ.get("ENUMERATION_SEEDS", "3")))


def assert_verdict(result, optimum, factor=1.0, shift=0.0):
    if optimum == math.inf:
        assert result.status == "infeasible"
        return
    room = 2e-4 * max(1.0, abs(optimum), abs(optimum + shift))
    assert result.status == "optimal", result.notes
    assert (result.objective - shift) / factor == pytest.approx(optimum, abs=room)
    assert (result.bound - shift) / factor <= optimum + room


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_change_keeps_the_verdict(seed, family):
    build, optimum = family(seed)
    for change in CHANGES[seed % 3 :: 3]:
        model = build()
        factor, shift = change(model, np.random.default_rng(seed))
        assert_verdict(bt.solve(model, time_limit=30), optimum, factor, shift)


@pytest.mark.parametrize("family", [integer, pessimistic])
def test_far_bounds_on_integers_that_misled_presolve(family):
    build, optimum = family(50)
    loose_bounds(model := build(), np.random.default_rng(50))
    assert_verdict(bt.solve(model, time_limit=30), optimum)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", SEEDS[::3])
def test_a_tighter_box_that_holds_the_optimum(seed, family):
    build, optimum = family(seed)
    if bt.solve(solved := build(), time_limit=30).verified:
        tighter_box(model := build(), [variable.value or 0 for variable in leaders_of(solved)])
        assert_verdict(bt.solve(model, time_limit=30), optimum)
    else:
        assert optimum == math.inf
