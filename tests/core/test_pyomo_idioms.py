"""Disjunctions, logic, finite sets and discretised models, and the advice for what is refused."""

import itertools

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Arc, Port

import bilevel_toll as bt
from bilevel_toll.core.analysis import analyse
from tests.support.tolling import pigou


def share(x=(0, 10)):
    """The follower takes y = 12 − x, so the leader's cost is (5 − x)²."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=x)
    m.other = bt.Follower()
    m.other.y = pyo.Var(bounds=(0, None))
    m.other.rest = pyo.Constraint(expr=m.other.y <= 12 - m.x)
    m.other.most = pyo.Objective(expr=m.other.y, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=(m.other.y - 7) ** 2)
    return m


def optimum(m, *strategy):
    result = bt.solve(m, *strategy, time_limit=20)
    assert result.status == "optimal", result.notes
    return pytest.approx(result.objective, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("x", [(0, 10), (-1e9, 1e9), (None, None)])
def test_a_disjunction_needs_no_bounds_and_leaves_the_model_alone(x):
    m = share(x)
    m.either = Disjunction(expr=[[m.x <= 2], [m.other.y <= 5], [m.x == 1]])
    before = [component.name for component in m.component_objects(active=True)]
    assert optimum(m) == 4
    assert [disjunct.indicator_var.value for disjunct in m.either.disjuncts] == [False, True, False]
    assert [component.name for component in m.component_objects(active=True)] == before
    assert bt.solve(bt.reformulate(m, "kkt")).objective == pytest.approx(4, rel=1e-4)


def test_indicators_wait_in_the_results_until_they_are_loaded():
    m = share()
    m.either = Disjunction(expr=[[m.x <= 2], [m.x >= 7]])
    results = pyo.SolverFactory("bilevel_toll").solve(m, load_solutions=False)
    assert m.either.disjuncts[1].indicator_var.value is None
    m.solutions.load_from(results)
    assert m.either.disjuncts[1].indicator_var.value is True and m.x.value == pytest.approx(7)


def test_nested_disjuncts_with_logic():
    m = share()
    m.side, m.permit = Disjunct(["low", "high"]), pyo.BooleanVar()
    m.side["low"].cap = pyo.Constraint(expr=(1, m.x, 3.5))
    high = m.side["high"]
    high.fee = pyo.Var(bounds=(0, 9))
    high.paid = pyo.Constraint(expr=high.fee >= 0.5)
    high.band = Disjunction(range(1), rule=lambda *_: [[m.x == 6], [m.x >= 8]])
    m.either = Disjunction(expr=list(m.side.values()))
    m.needs = pyo.LogicalConstraint(expr=high.band[0].disjuncts[0].indicator_var.equivalent_to(m.permit))
    m.goal.set_value(m.goal.expr + high.fee)
    assert optimum(m) == 1.5 and m.permit.value is True
    bt.testing.assert_bilevel_feasible(m)
    m.permit.fix(False)
    assert optimum(m) == 2.25 and [d.indicator_var.value for d in high.band[0].disjuncts] == [False, False]
    m.side["low"].deactivate()
    assert optimum(m) == 9.5


@pytest.mark.parametrize(
    "proposition",
    [
        lambda a, b, c: pyo.lor(pyo.land(a, ~b), c.xor(a)),
        lambda a, b, c: pyo.exactly(2, a, b, c).implies(~a),
        lambda a, b, c: ~pyo.atmost(1, a, b, c).equivalent_to(pyo.atleast(1, a, c)),
        lambda a, b, c: pyo.land(a.implies(b), pyo.atmost(1, b, c, False), ~c),
    ],
)
def test_logic_becomes_rows_with_the_same_truth_table(proposition):
    m = pyo.ConcreteModel()
    m.p = pyo.BooleanVar(range(3))
    m.law = pyo.LogicalConstraint(expr=proposition(*m.p.values()))
    for truths in itertools.product([False, True], repeat=3):
        m.p.set_values(dict(enumerate(truths)))
        problem, ways = analyse(m), 0
        inner = [binary for binary, meaning in problem.stand_ins.items() if not meaning.is_variable_type()]
        assert all(row.excess() == 0 for row in problem.rows) == pyo.value(m.law.expr)
        for values in itertools.product([0, 1], repeat=len(inner)):
            for binary, value in zip(inner, values, strict=True):
                binary.set_value(value)
            ways += all(row.excess() == 0 for row in problem.rows)
        assert ways == pyo.value(m.law.expr)


@pytest.mark.parametrize("members", [[0.1, 3.3, 7.7, 11], [0.5, 3, 5.5, 8], [2.5], [4.5, 10.5]])
def test_a_finite_set_for_the_leader(members):
    m = share()
    m.x.domain = pyo.Set(initialize=members)
    assert optimum(m) == min((5 - x) ** 2 for x in members if x <= 10) and m.x.value in members
    with pytest.raises(AssertionError):
        bt.testing.assert_bilevel_feasible(m, {"x": 5, "other.y": 7})


@pytest.mark.parametrize("members", [[1, 4.5, 7.5, 9], [0.25, 2.5, 4.75, 7, 9.25]])
def test_a_finite_set_for_a_follower(members):
    m = share()
    m.x.domain, m.other.y.domain = pyo.Integers, pyo.Set(initialize=members)
    m.goal.set_value((m.other.y - 6) ** 2 + m.x / 10)
    best = min((max(y for y in members if y <= 12 - x) - 6) ** 2 + x / 10 for x in range(11))
    assert optimum(m) == best and m.other.y.value in members
    assert bt.audit(m).worst_objective == pytest.approx(best)


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_toll_with_gaps_beside_traffic(is_listed):
    """The revenue is t·(10 − t)."""
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.toll = pyo.Var(bounds=(0, 10), domain=pyo.Set(initialize=[0, 2, 6.5, 9]) if is_listed else pyo.Reals)
    if not is_listed:
        m.either = Disjunction(expr=[[m.toll <= 2], [m.toll >= 6.5]])
    m.drivers = bt.TrafficEquilibrium(*pigou(), toll={2: m.toll})
    m.goal = pyo.Objective(expr=m.toll * m.drivers.flow[2], sense=pyo.maximize)
    assert optimum(m) == 22.75 and m.toll.value == pytest.approx(6.5)


def plant():
    """The plant's rate equals the price, and so does its final stock."""
    m = pyo.ConcreteModel()
    m.price = pyo.Var(bounds=(0, 4))
    m.plant = p = bt.Follower()
    p.t = ContinuousSet(bounds=(0, 1))
    p.stock, p.rate = pyo.Var(p.t), pyo.Var(p.t, bounds=(0, 5))
    p.change = DerivativeVar(p.stock, wrt=p.t)
    p.law = pyo.Constraint(p.t, rule=lambda p, t: p.change[t] == p.rate[t])
    p.stock[0].fix(0)
    p.gain = Integral(p.t, wrt=p.t, rule=lambda p, t: m.price * p.rate[t] - p.rate[t] ** 2 / 2)
    p.profit = pyo.Objective(expr=p.gain, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=(4 - m.price) * p.stock[1], sense=pyo.maximize)
    return m


@pytest.mark.parametrize("scheme", ["dae.finite_difference", "dae.collocation"])
def test_a_control_problem_is_solved_once_it_is_discretised(scheme):
    m = plant()
    with pytest.raises(bt.ModelError, match=f"'plant.t' is not discretised.*{scheme}"):
        bt.solve(m)
    pyo.TransformationFactory(scheme).apply_to(m.plant, nfe=2)
    assert optimum(m) == 4


def test_an_integral_that_pyomo_did_not_rebuild_is_refused():
    m = plant()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    with pytest.raises(bt.ModelError, match=r"'plant\.gain' still sums"):
        bt.solve(m)
    p = m.plant
    p.del_component(p.gain)
    p.gain = Integral(p.t, wrt=p.t, rule=lambda p, t: m.price * p.rate[t] - p.rate[t] ** 2 / 2)
    p.profit.set_value(p.gain)
    assert optimum(m) == 4


def test_the_advice_for_an_arc_works():
    m = share()
    m.inlet = pyo.Var(bounds=(0, 2))
    m.source, m.sink = Port(initialize={"flow": m.x}), Port(initialize={"flow": m.inlet})
    m.pipe = Arc(source=m.source, destination=m.sink)
    with pytest.raises(bt.ModelError, match=r"pipe.*network\.expand_arcs"):
        bt.solve(m)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert optimum(m) == 9


def test_the_advice_for_a_followers_disjunction_works():
    m = share()
    m.x.domain = pyo.Integers
    m.other.y.setub(20)
    m.other.either = Disjunction(expr=[[m.other.y <= 4], [m.other.y >= 9]])
    with pytest.raises(bt.ModelError, match=r"other\.either.*gdp\.bigm"):
        bt.solve(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m.other)
    assert optimum(m) == 4


def test_the_advice_for_a_followers_piecewise_function_works():
    def build(form):
        m = share()
        m.x.domain = pyo.Integers
        m.other.y.setub(12)
        m.other.gain = pyo.Var()
        points = {"pw_pts": [0, 4, 8, 12], "f_rule": [0, 4, 2, 8], "pw_constr_type": "EQ"}
        m.other.shape = pyo.Piecewise(m.other.gain, m.other.y, pw_repn=form, **points)
        m.other.most.set_value(m.other.gain)
        return m

    with pytest.raises(bt.ModelError, match=r"other\.shape.*INC"):
        bt.solve(build("SOS2"))
    assert optimum(build("INC")) == 9
