"""A user's own block that offers cuts."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.core.abilities.separable import Separator
from bilevel_toll.core.blocks import FollowerBlock

LOOT = np.array([9.0, 7.0, 6.0, 4.0, 3.0])


def haul(guards):
    """The two best targets, and what they yield. A guard halves a target's loot."""
    left = LOOT * (1 - np.asarray(guards) / 2)
    targets = np.argsort(-left)[:2]
    return targets, left[targets].sum()


class ThiefCuts(Separator):
    def reply(self, inputs):
        return np.array([haul(inputs)[1]])

    def cut(self, point):
        targets, total = haul(point[:5])
        if total <= point[5] + 1e-7:
            return 0
        self.master.program.add_row([(5, 1.0), *zip(targets, LOOT[targets] / 2, strict=True)], LOOT[targets].sum())
        return 1


class Thief(FollowerBlock):
    def __init__(self, guards):
        super().__init__()
        self._guards = list(guards.values())
        self.loss = pyo.Var(bounds=(0, None))

    def inputs(self):
        return self._guards

    def outputs(self):
        return [self.loss]

    def reply(self, run):
        return [haul([guard.value for guard in self._guards])[1]]

    def units(self):
        return np.ones(5), np.ones(1)

    def formulations(self):
        return {}

    def separator(self, master, formulation):
        return ThiefCuts(master)


def test_a_block_with_two_methods_is_solved_to_optimality():
    model = pyo.ConcreteModel()
    model.guard = pyo.Var(range(5), domain=pyo.Binary)
    model.thief = Thief(model.guard)
    model.staff = pyo.Constraint(expr=sum(model.guard.values()) <= 3)
    model.cost = pyo.Objective(expr=model.thief.loss + 1.2 * sum(model.guard.values()))
    best = min(haul(g)[1] + 1.2 * sum(g) for g in itertools.product((0, 1), repeat=5) if sum(g) <= 3)
    result = bt.solve(model)
    assert (result.strategy, result.status, result.objective) == ("cutting-plane", "optimal", pytest.approx(best))
