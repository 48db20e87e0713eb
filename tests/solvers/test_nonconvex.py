"""Followers that are not convex, against brute force and closed forms. `ENUMERATION_SEEDS` runs more problems."""

import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from tests.support.bank import Case, in_other_units

SEEDS = range(int(os.environ.get("ENUMERATION_SEEDS", "2")))
BOX = (-1, 1)


def random_case(seed):
    """A follower with two wells, and in every other problem a row that moves with the leader."""
    rng = np.random.default_rng(seed)
    (a, b, c, d), (p, q), r = rng.uniform(-1, 1, 4).tolist(), rng.uniform(-1, 1, 2).tolist(), rng.uniform(0.2, 0.9)
    return Case(
        [BOX],
        [BOX],
        lambda x, y: (x[0] - p) ** 2 + (y[0] - q) ** 2 + 1,
        lambda x, y: y[0] ** 4 + a * y[0] ** 3 + (b * x[0] / 2 - 1) * y[0] ** 2 + (c * x[0] + d / 3) * y[0],
        lambda x, y: [y[0] - r * x[0] - 0.2] * (seed % 2),
    )


def replies_on_a_grid(case, x):
    top = min([1, *(-row for row in case.rows([x], [0]))])
    y = np.linspace(-1, top, 20_001)
    return y, case.follower([x], [y])


@pytest.mark.parametrize("seed", SEEDS)
def test_random_problems_in_any_units_against_brute_force(seed):
    case, values = random_case(seed), []
    for x in np.linspace(-1, 1, 201):
        y, costs = replies_on_a_grid(case, x)
        values.append(case.leader([x], [y[costs.argmin()]]))
    model = case.build()
    growth = in_other_units(model, seed)
    result = bt.solve(model, time_limit=30, gap=1e-3)
    assert (result.strategy, result.status) == ("discretisation", "optimal")
    assert result.bound / growth <= min(values) + 5e-4
    x, y = (variable.value / variable.ub for variable in (model.x[0], model.follower.y[0]))
    assert case.follower([x], [y]) <= replies_on_a_grid(case, x)[1].min() + 1e-7
    assert result.objective / growth == pytest.approx(case.leader([x], [y]))


def test_a_stationary_point_is_not_taken_for_a_reply():
    """Mitsos and Barton's example: y = 0 is always stationary, but the follower replies ±√−x."""
    case = Case(
        [BOX], [BOX], lambda x, y: (x[0] + 0.5) ** 2 + y[0] ** 2 / 2, lambda x, y: 2 * x[0] * y[0] ** 2 + y[0] ** 4
    )
    with pytest.raises(AssertionError, match="better reply"):
        bt.testing.assert_bilevel_feasible(case.build(), {"x[0]": -0.5, "follower.y[0]": 0})
    result = bt.solve(case.build(), gap=1e-2)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.1875))
    assert 0 < result.summary["reply_tolerance"] < 1e-6 and "globally optimal to within" in result.notes[0]


def test_a_slight_regret_gains_the_leader_nothing():
    """At x = −ε the reply y = 1 is only 2ε³ from optimal, and would give −1 − ε."""
    case = Case([BOX], [BOX], lambda x, y: x[0] - y[0], lambda x, y: x[0] * y[0] ** 2 / 2 - y[0] * x[0] ** 3)
    result = bt.solve(case.build())
    assert result.bound <= result.objective == pytest.approx(-1, abs=1e-4)


def test_economies_of_scale_with_a_demand_that_the_leader_sets():
    """The follower splits x between concave costs, so it uses one: y₀ up to x = 1, and y₁ from there."""
    case = Case(
        [(0, 2)], [(0, 2)] * 2, lambda x, y: -y[0], lambda x, y: 3 * y[0] - y[0] ** 2 / 2 + 3.5 * y[1] - y[1] ** 2
    )
    model = case.build()
    model.follower.demand = pyo.Constraint(expr=sum(model.follower.y.values()) == model.x[0])
    result = bt.solve(model, time_limit=30, gap=1e-3)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1, abs=1e-3))


def test_a_follower_with_an_integer_and_a_kink():
    """Paying 1/4 lets y₁ meet x, which saves |x| otherwise. So the leader gets that for |x| >= 1/4."""
    case = Case(
        [BOX],
        [(0, 1), BOX],
        lambda x, y: x[0] ** 2 - y[0],
        lambda x, y: y[0] / 4 + abs(y[1] - x[0]),
        lambda x, y: [y[1] - y[0], -y[1] - y[0]],
    )
    model = case.build()
    model.follower.y[0].domain = pyo.Binary
    result = bt.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1 / 16 - 1, abs=1e-4))


def test_a_coupling_row_that_only_a_local_optimum_meets_is_infeasible():
    case = Case(
        [(0, 1)],
        [BOX],
        lambda x, y: x[0],
        lambda x, y: (1 + x[0]) * y[0] / 4 - y[0] ** 2,
        coupling=lambda x, y: [-y[0]],
    )
    assert bt.solve(case.build()).status == "infeasible"


@pytest.mark.parametrize(
    ("y", "cost", "options", "named"),
    [
        ((0, None), lambda x, y: pyo.sin(y[0]), {}, r"bounds on 'follower\.y\[0\]'"),
        ((0, 1), lambda x, y: pyo.log(y[0]), {}, "'follower.goal' is not proved finite"),
        ((0, 1), lambda x, y: pyo.sqrt(y[0] - x[0] + 0.5), {}, "follower.goal"),
        (BOX, lambda x, y: -(y[0] ** 2), {"stance": "pessimistic"}, "'follower' is pessimistic"),
    ],
)
def test_what_is_out_of_reach_is_refused_by_name(y, cost, options, named):
    with pytest.raises(bt.ModelError, match=named):
        bt.solve(Case([(0, 1)], [y], lambda x, y: x[0] + math.pi * y[0], cost).build(**options), "discretisation")


FREE = (None, None)


@pytest.mark.parametrize(
    ("case", "optimum"),
    [
        # The follower's disc bounds it, and it goes to y = −√x.
        (
            Case(
                [(0, 4)], [FREE], lambda x, y: x[0] + 2 * y[0], lambda x, y: y[0] ** 3, lambda x, y: [y[0] ** 2 - x[0]]
            ),
            -1,
        ),
        # Nothing bounds it, but its cost rises far out. For x > 0 it takes the left well, which is y = −1 at x = 0.
        (Case([(0, 1)], [FREE], lambda x, y: x[0] + y[0], lambda x, y: y[0] ** 4 - 2 * y[0] ** 2 + x[0] * y[0]), -1),
    ],
)
def test_bounds_that_the_rows_or_the_cost_imply(case, optimum):
    result = bt.solve(case.build(), gap=1e-3, time_limit=20)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, abs=2e-3))


def test_a_far_well_is_not_cut_off():
    """The cost y²·(y − 50)² − y is least near y = 50."""
    model = Case([(0, 1)], [FREE], lambda x, y: x[0], lambda x, y: y[0] ** 2 * (y[0] - 50) ** 2 - y[0]).build()
    with pytest.raises(AssertionError, match="better reply"):
        bt.testing.assert_bilevel_feasible(model, {"x[0]": 0, "follower.y[0]": 2e-4})


def test_a_coupling_row_does_not_bound_a_follower():
    case = Case([(0, 1)], [(0, None)], lambda x, y: x[0], lambda x, y: -(y[0] ** 2), coupling=lambda x, y: [y[0] - 1])
    with pytest.raises(bt.ModelError, match=r"bounds on 'follower\.y\[0\]'"):
        bt.solve(case.build())


def test_a_sum_of_squares_that_reaches_zero_is_proved_without_a_master():
    case = Case([FREE], [BOX], lambda x, y: (x[0] - 1) ** 2 + (y[0] - 1) ** 2, lambda x, y: -x[0] * y[0] ** 3)
    result = bt.solve(case.build(), time_limit=20)
    assert (result.status, result.bound) == ("optimal", 0)
