"""Seeded random games over integers, with their optima by enumeration."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt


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

    def model(self, rng, spread=8):
        """Each row and objective has its own unit, within `spread` powers of ten. The leader's is returned too."""
        model = pyo.ConcreteModel()
        model.follower = bt.Follower()
        z, units = [], 10 ** rng.uniform(-spread, spread, 2)
        for block, tops in zip((model, model.follower), np.split(self.top, [self.leaders]), strict=True):
            block.z = pyo.Var(range(len(tops)), domain=pyo.Integers, bounds=lambda _, j, tops=tops: (0, int(tops[j])))
            z += block.z.values()
        for block, cost, rows, unit in zip((model, model.follower), self.costs, self.rows, units, strict=True):
            block.goal, block.rows = pyo.Objective(expr=np.dot(unit * cost, z)), pyo.ConstraintList()
            for row in rows * 10 ** rng.uniform(-spread, spread, (len(rows), 1)):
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


def conflicts(rng, items=6, links=8):
    """Each link, or its absence, takes room from rows that hold several items, as when edges leave a graph."""
    profit = rng.integers(-1, 9, items) if rng.random() < 0.6 else np.ones(items)
    allows, own = rng.random(links) < rng.choice([0, 0.5]), []
    for link in [*range(links), *rng.integers(links, size=2)]:
        weights, size = np.zeros(items), rng.integers(2, 4)
        weights[rng.choice(items, size, replace=False)] = rng.integers(1, 4, size)
        room = weights.sum() - rng.integers(2)
        taken = rng.integers(1, room + 2)  # it may leave no reply at all
        own.append(np.r_[taken * (1 - 2 * allows[link]) * np.eye(links)[link], weights, room - taken * allows[link]])
    own += [np.r_[np.zeros(links), weights := rng.integers(1, 6, items), weights.sum() - rng.integers(6)]]
    prices = rng.integers(0, 5, (rng.integers(1, 3), links))
    budgets = [np.r_[price * (1 - 2 * allows), np.zeros(items), price.sum() // 3 - price @ allows] for price in prices]
    aim = np.r_[np.zeros(links), profit * (rng.uniform(0.5, 1, items) if rng.random() < 0.3 else 1)]
    return Game(links, np.ones(links + items, dtype=int), [aim, -aim], [np.array(budgets), np.array(own)])


def split(rng, count=11):
    """A binary program whose last variables are given to a follower who opposes the leader, as is done with MIPLIB.

    It has knapsacks, covers and partitions, which some point meets.
    """
    point = rng.integers(2, size=count)
    knapsacks = rng.integers(1, 30, (2, count)) * (rng.random((2, count)) < 0.7) * rng.choice([-1, 1], (2, 1))
    groups = 1 * (rng.random((3, count)) < 0.3)
    matrix = np.vstack([knapsacks, -groups, groups[: rng.integers(3)]])
    limits = matrix @ point + np.pad(rng.integers(0, 20, 2), (0, len(matrix) - 2))
    cost = rng.integers(-3, 20, count)
    rows = [np.zeros((0, count + 1)), np.column_stack([matrix, limits])]
    return Game(int(rng.integers(3, 7)), np.ones(count, dtype=int), [cost, -cost], rows)


def assert_solved(result, optimum, unit=1.0):
    if optimum == math.inf:
        assert result.status == "infeasible"
    else:
        assert (result.status, result.notes) == ("optimal", [])
        assert result.objective / unit == pytest.approx(optimum, rel=1e-6, abs=1e-5)
        assert result.bound / unit <= optimum + 1e-5
