"""`branch-and-cut` against enumeration, on seeded random problems in many units. `ENUMERATION_SEEDS` runs more."""

import itertools
import math
import os
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from tests.support.enumeration import draw, grid_optimum

SEEDS = range(int(os.environ.get("ENUMERATION_SEEDS", "12")))


@dataclass
class Game:
    """Over whole z = (x, y) in [0, top], each level minimises its cost within its rows, whose last entry is a limit."""

    leaders: int
    top: np.ndarray
    costs: list
    rows: list

    def optimum(self):
        xs, ys = (
            np.array(list(itertools.product(*(range(top + 1) for top in part))))
            for part in np.split(self.top, [self.leaders])
        )
        best = math.inf
        for x in xs:
            points = np.column_stack([np.tile(x, (len(ys), 1)), ys, -np.ones(len(ys))])
            points = points[(points @ self.rows[1].T <= 1e-9).all(axis=1)]
            own = points[:, :-1] @ self.costs[1]
            points = points[(own <= own.min(initial=math.inf) + 1e-9) & (points @ self.rows[0].T <= 1e-9).all(axis=1)]
            best = min(best, (points[:, :-1] @ self.costs[0]).min(initial=math.inf))
        return best

    def model(self, rng):
        """Each row and objective has its own unit. The leader's is returned too."""
        model = pyo.ConcreteModel()
        model.follower = bt.Follower()
        z, units = [], 10 ** rng.uniform(-8, 8, 2)
        for block, tops in zip((model, model.follower), np.split(self.top, [self.leaders]), strict=True):
            block.z = pyo.Var(range(len(tops)), domain=pyo.Integers, bounds=lambda _, j, tops=tops: (0, int(tops[j])))
            z += block.z.values()
        for block, cost, rows, unit in zip((model, model.follower), self.costs, self.rows, units, strict=True):
            block.goal, block.rows = pyo.Objective(expr=np.dot(unit * cost, z)), pyo.ConstraintList()
            for row in rows * 10 ** rng.uniform(-8, 8, (len(rows), 1)):
                if row[:-1].any():
                    block.rows.add(np.dot(row[:-1], z) <= row[-1])
        return model, units[0]


def general(rng):
    """Some have binaries, coupling rows, an equation, or coefficients with no common step."""
    leaders, top = 3, np.repeat(rng.choice([1, 4], 2), [3, 4])
    own, coupling = rng.integers(-6, 10, (5, 8)) * 1.0, rng.integers(-4, 5, (rng.integers(3), 8)) * 1.0
    for rows in (own, coupling):
        rows[:, -1] = np.maximum(rows[:, :-1] @ top // 3, 0) + rng.integers(0, 9, len(rows))
    own[:, :leaders] *= rng.random((5, leaders)) < 0.7
    if rng.random() < 0.3:
        own[:, :-1] *= rng.uniform(0.8, 1.2, (5, 7))
    elif rng.random() < 0.2:
        own[-1] = -own[0]
    costs = rng.integers(-9, 10, (2, 7)) * (rng.uniform(0.5, 1, (2, 7)) if rng.random() < 0.3 else 1.0)
    return Game(leaders, top, [costs[0] if rng.random() < 0.8 else -costs[1], costs[1]], [coupling, own])


def interdiction(rng, count=7):
    """Some have two knapsacks, a covering row, links that allow in place of forbid, or a leader with other aims."""
    profit, zeros, eye = rng.integers(-1, 12, count), np.zeros(count), np.eye(count)
    weights = rng.integers(1, 9, (rng.integers(1, 3), count))
    own = [np.r_[zeros, weight, weight.sum() // 2] for weight in weights]
    own += [np.r_[zeros, -rng.integers(2, size=count), -1]] if rng.random() < 0.25 else []
    allows = rng.random(count) < rng.choice([0, 0.5])
    own += [np.r_[(1 - 2 * allows[j]) * eye[j], eye[j], 1 - allows[j]] for j in range(count - rng.integers(2))]
    price = rng.integers(1, 6, count)
    budget = np.r_[price * (1 - 2 * allows), zeros, price.sum() // 3 - price @ allows]
    aim = np.r_[
        rng.integers(-2, 3, count) * (rng.random() < 0.3), profit + rng.integers(-3, 4, count) * (rng.random() < 0.3)
    ]
    own = [row for row in own if row[:-1].any()]
    return Game(count, np.ones(2 * count, dtype=int), [aim, np.r_[zeros, -profit]], [budget[None], np.array(own)])


def assert_solved(result, optimum, unit=1.0):
    if optimum == math.inf:
        assert result.status == "infeasible"
    else:
        assert (result.status, result.notes) == ("optimal", [])
        assert result.objective / unit == pytest.approx(optimum, rel=1e-6, abs=1e-5)
        assert result.bound / unit <= optimum + 1e-5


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
