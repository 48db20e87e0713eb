"""Local answers, independent parts, and how `auto` shares its time."""

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.errors import SolverError
from bilevel_toll.solvers.catalogue import catalogue
from tests.support.bank import LINEAR


def market(rivals, hours, seed=0, money=1.0):
    """A generator bids each hour and is paid the clearing price. Its best bid matches some rival's."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    price, size = money * np.sort(rng.uniform(25, 90, rivals)), rng.integers(40, 120, rivals)
    load, own = (size.sum() * rng.uniform(0.35, 0.9, hours)).round() + 0.5, int(size.sum() // 4)
    m.bid, m.pool = pyo.Var(range(hours), bounds=(20 * money, 100 * money)), bt.Follower()
    pool = m.pool
    pool.own = pyo.Var(range(hours), bounds=(0, own))
    pool.rival = pyo.Var(range(rivals), range(hours), bounds=lambda _, g, t: (0, int(size[g])))
    pool.balance = pyo.Constraint(range(hours), rule=lambda _, t: pool.own[t] + sum(pool.rival[:, t]) == load[t])
    pool.cost = pyo.Objective(expr=sum(m.bid[t] * pool.own[t] + price @ list(pool.rival[:, t]) for t in range(hours)))
    margins = (pool.dual(pool.balance[t]) - 20 * money for t in range(hours))
    m.profit = pyo.Objective(expr=sum(x * pool.own[t] for t, x in enumerate(margins)) + money, sense=pyo.maximize)
    cheaper = np.cumsum(size) - size
    return m, money + sum(((price - 20 * money) * np.clip(need - cheaper, 0, own)).max() for need in load)


@pytest.mark.parametrize("money", [1e-8, 1, 1e8])
def test_independent_hours_are_proved_one_by_one(money):
    model, best = market(5, 4, money=money)
    result = bt.solve(model)
    assert (result.strategy, result.status, result.summary["parts"]) == ("decomposition", "optimal", 4)
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert result.bound >= best * (1 - 1e-6)


def test_one_row_across_the_hours_joins_them():
    model, _ = market(5, 4)
    model.average = pyo.Constraint(expr=sum(model.bid.values()) <= 200)
    assert "does not fall into parts" in bt.explain(model).refused["decomposition"]


def test_an_infeasible_part_makes_the_whole_infeasible():
    model, _ = market(5, 4)
    model.must_run = pyo.Constraint(expr=model.pool.own[2] >= 1e4)
    assert bt.solve(model).status == "infeasible"


@pytest.mark.parametrize("seed", range(2))
def test_the_search_over_active_sets_finds_the_best_bids(seed):
    model, best = market(5, 2, seed)
    result = bt.solve(model, "alternating")
    assert (result.status, result.objective) == ("feasible", pytest.approx(best, rel=1e-6))


def test_an_integer_leader_gets_a_local_answer():
    model, _ = market(4, 2)
    for bid in model.bid.values():
        bid.domain = pyo.Integers
    assert bt.solve(model, "alternating").objective == pytest.approx(bt.solve(model, "sos1").objective, rel=1e-4)


def test_a_nonlinear_follower_gets_a_first_answer():
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(1, 3), domain=pyo.Integers), bt.Follower()
    m.f.y = pyo.Var(bounds=(-5, 5))
    m.f.cost = pyo.Objective(expr=pyo.exp(m.f.y) - m.x * m.f.y)
    m.goal = pyo.Objective(expr=m.f.y - m.x)
    assert bt.solve(m, "alternating").objective == pytest.approx(np.log(3) - 3, abs=1e-5)


def test_a_solver_that_fails_leaves_a_note_and_the_next_strategy(monkeypatch):
    def fail(problem, attempt):
        raise SolverError("SCIP ran out of memory")

    for name in ("dualisation", "sos1"):
        monkeypatch.setattr(catalogue()[name].strategy, "solve", fail)
    model = LINEAR["Liu and Hart (1994)"].build()
    result = bt.solve(model, starts=2)
    assert result.status == "feasible" and "sos1 gave up: SCIP ran out of memory." in result.notes
    with pytest.raises(SolverError):
        bt.solve(model, "sos1")


def test_a_false_claim_of_infeasibility_is_caught_by_doing_nothing():
    class Mistaken(bt.Strategy):
        name, summary = "mistaken", "calls everything infeasible"

        def refusal(self, problem):
            return None

        def solve(self, problem, attempt):
            attempt.prove_infeasible()

    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, 1)), bt.Follower()
    m.f.y = pyo.Var()
    m.f.cost, m.goal = pyo.Objective(expr=(m.f.y - m.x - 1) ** 2), pyo.Objective(expr=m.f.y)
    result = bt.solve(m, Mistaken())
    assert (result.status, result.objective, result.bound) == ("feasible", pytest.approx(1), None)
    assert bt.explain(m, Mistaken()).strategy == "mistaken"
