"""Column generation on a block of a user's own: cutting stock, against an integer program over all its patterns."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, milp

import bilevel_toll as bt
from bilevel_toll.core.abilities.priceable import Column, Group, Priced, Pricing
from bilevel_toll.core.algebra.lattice import lattice_step
from bilevel_toll.core.blocks import FollowerBlock

WIDTHS, ROLLS = np.array([45, 36, 31, 14]), 12
PATTERNS = np.array([p for p in product(range(8), repeat=4) if 0 < WIDTHS @ p <= 100])
ENTRIES = np.vstack([PATTERNS.T, np.ones(len(PATTERNS))])


class Patterns(Pricing):
    groups = (Group("rolls", 0, ROLLS),)

    def entries(self, columns):
        return np.array([[*column.items, 1] for column in columns], dtype=float).T

    def cheapest(self, cost, ceilings, run):
        best = int((cost @ ENTRIES).argmin())
        least = cost @ ENTRIES[:, [best]]
        return Priced([Column(0, tuple(PATTERNS[best].tolist()))] * bool(least < ceilings), least)


class Rolls(FollowerBlock):
    def __init__(self):
        super().__init__()
        self.pieces = pyo.Var(range(4), domain=pyo.NonNegativeIntegers)
        self.used = pyo.Var(domain=pyo.NonNegativeIntegers)

    def inputs(self):
        return []

    def outputs(self):
        return [*self.pieces.values(), self.used]

    def reply(self, run):
        return [0] * 5

    def verify(self, run):
        made = [variable.value for variable in self.outputs()]
        return {"cut": float(not milp(0 * ENTRIES[0], constraints=(ENTRIES, made, made), integrality=1).success)}

    def pricing(self, run):
        return Patterns()


def stock(wanted):
    model = pyo.ConcreteModel()
    model.rolls = Rolls()
    model.wanted = pyo.Constraint(range(4), rule=lambda m, k: m.rolls.pieces[k] >= wanted[k])
    model.goal = pyo.Objective(expr=model.rolls.used)
    return model


@pytest.mark.parametrize("wanted", [(3, 5, 4, 6), (1, 0, 7, 9), (6, 6, 0, 1)])
def test_a_block_with_only_the_required_methods_is_solved(wanted):
    best = milp(ENTRIES[-1], constraints=LinearConstraint(PATTERNS.T, lb=wanted), integrality=1).fun
    result = bt.solve(stock(wanted))
    assert result.strategy == "column-generation"
    assert result.bound <= best + 1e-9 <= result.objective + 2e-9 <= best + 1.1


def test_rows_that_no_columns_can_meet_are_named():
    result = bt.solve(stock((30, 0, 0, 0)))
    assert result.status == "infeasible"
    assert "wanted[0]" in result.tables["conflict"]["name"].tolist()


def test_a_leader_variable_without_a_limit_is_unbounded():
    model = stock((0, 0, 0, 0))
    model.gift = pyo.Var(domain=pyo.NonNegativeReals)
    model.goal.expr = model.rolls.used - model.gift
    assert bt.solve(model).status == "unbounded"


def test_a_nonlinear_row_is_refused_by_name():
    model = stock((1, 1, 1, 1))
    model.either = pyo.Constraint(expr=model.rolls.pieces[0] * model.rolls.pieces[1] <= 2)
    with pytest.raises(bt.ModelError, match="'either' is not linear"):
        bt.solve(model)


@pytest.mark.parametrize("unit", [1e-8, 1, 3e7])
def test_the_common_divisor_follows_the_unit(unit):
    assert lattice_step(unit * np.array([12.35, 0, -7.8, 100.05]), accuracy=1e-12) == pytest.approx(0.05 * unit)
    assert lattice_step(unit * np.array([1, np.pi, np.e]), accuracy=1e-12) == 0
