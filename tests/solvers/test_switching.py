from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import minimize

import bilevel_toll as bt
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.models import toll_location
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from bilevel_toll.solvers.strategies.switching.designs import DesignEvaluator
from bilevel_toll.solvers.strategies.switching.quadratic import gauss_newton
from tests.support.tolling import rescaled, town

LINKS, MOST, COST = (1, 2, 5, 6), 8.0, 0.4
DATA = town("linear")


def location(spelling="big-m", goal="social_surplus", cost=COST, data=DATA, most=MOST, **choice):
    m = pyo.ConcreteModel()
    m.toll, m.z = pyo.Var(LINKS, bounds=(0, most)), pyo.Var(LINKS, domain=pyo.Binary)
    m.booth = pyo.Expression(LINKS, rule=lambda m, a: 1 - m.z[a] if spelling in ("closed", "sos1") else m.z[a])
    toll = m.toll
    match spelling:
        case "big-m" | "closed":
            m.needs = pyo.Constraint(LINKS, rule=lambda m, a: m.toll[a] <= most * m.booth[a])
        case "bilinear":
            m.needs = pyo.Constraint(LINKS, rule=lambda m, a: m.toll[a] * (1 - m.booth[a]) == 0)
        case "complementarity":
            m.needs = Complementarity(LINKS, rule=lambda m, a: complements(m.booth[a] <= 1, m.toll[a] >= 0))
        case "sos1":
            m.needs = pyo.SOSConstraint(LINKS, rule=lambda m, a: [m.toll[a], m.z[a]], sos=1)
        case "product":
            toll = {a: m.booth[a] * m.toll[a] for a in LINKS}
        case "defined":
            toll = m.paid = pyo.Var(LINKS)
            m.needs = pyo.Constraint(LINKS, rule=lambda m, a: m.paid[a] == m.toll[a] * m.booth[a])
    m.drivers = bt.TrafficEquilibrium(*data, toll=toll, **choice)
    m.goal = pyo.Objective(expr=getattr(m.drivers, goal) - cost * sum(m.booth.values()), sense=pyo.maximize)
    return m


@cache
def best_with(links, goal="social_surplus", least=0.0):
    """The best value for one set of booths, by a search that uses no gradient of ours."""
    assignment = bt.Assignment(*DATA)

    def loss(levels):
        return -getattr(assignment.solve(np.bincount(np.array(links, int) - 1, levels, 6) * 1.0, gap=1e-12), goal)

    if not links:
        return -loss([])
    starts = (np.full(len(links), level) for level in (least + 0.5, 5.0))
    return max(-minimize(loss, start, method="SLSQP", bounds=[(least, MOST)] * len(links)).fun for start in starts)


def enumerated(allowed=lambda links: True, cost=lambda links: COST * len(links), **how):
    sets = (links for count in range(5) for links in combinations(LINKS, count) if allowed(set(links)))
    return pytest.approx(max(best_with(links, **how) - cost(set(links)) for links in sets), abs=5e-3)


def search(m, starts=2):
    result = bt.solve(m, "search", starts=starts)
    assert result.verified
    return result.objective


@pytest.mark.parametrize("spelling", ["big-m", "closed", "bilinear", "complementarity", "sos1", "product", "defined"])
def test_every_spelling_of_a_switch(spelling):
    m = location(spelling)
    found = [
        (s.variable.name, s.binary.name, s.on)
        for s in Presolve(analyse(m)).reduced.leader.switched.switches
        if s.binary.parent_block() is not None
    ]
    assert found == [(f"toll[{a}]", f"z[{a}]", int(spelling not in ("closed", "sos1"))) for a in LINKS]
    assert bt.explain(m).strategy == "search"
    assert search(m) == enumerated()


def test_revenue_as_the_objective():
    assert search(location(goal="revenue", cost=12)) == enumerated(cost=lambda links: 12 * len(links), goal="revenue")


@pytest.mark.parametrize(
    ("row", "allowed"),
    [
        (lambda b: sum(b.values()) <= 1, lambda links: len(links) <= 1),
        (lambda b: sum(b.values()) == 4, lambda links: len(links) == 4),
        (
            lambda b: 3 * b[1] + 2 * b[2] + 4 * b[5] + b[6] <= 4,
            lambda s: sum({1: 3, 2: 2, 5: 4, 6: 1}[a] for a in s) <= 4,
        ),
        (lambda b: b[5] + b[6] == 1, lambda links: len(links & {5, 6}) == 1),
        (lambda b: b[1] >= 1, lambda links: 1 in links),
        (lambda b: b[5] == 0, lambda links: 5 not in links),
        (lambda b: b[1] + b[2] + b[6] >= 3 * b[5], lambda links: 5 not in links or len(links) == 4),
    ],
)
def test_rows_on_booths(row, allowed):
    m = location()
    m.row = pyo.Constraint(expr=row(m.booth))
    assert search(m) == enumerated(allowed)


def test_fixed_booths():
    m = location("complementarity")
    m.z[1].fix(1), m.z[5].fix(0)
    assert search(m) == enumerated(lambda links: 1 in links and 5 not in links)


def test_an_office_that_booths_need():
    m, served = location(), {"west": {1, 2}, "east": {5, 6}}
    m.office = pyo.Var(list(served), domain=pyo.Binary)
    m.serves = pyo.Constraint(LINKS, rule=lambda m, a: m.z[a] <= m.office["west" if a < 5 else "east"])
    m.one = pyo.Constraint(expr=sum(m.office.values()) <= 1)
    m.goal.set_value(m.goal.expr - 0.3 * sum(m.office.values()))
    assert search(m) == enumerated(
        lambda links: any(links <= part for part in served.values()),
        lambda links: COST * len(links) + 0.3 * bool(links),
    )


def test_one_booth_for_several_links():
    m = location()
    m.del_component(m.needs)
    m.z[2].fix(0), m.z[6].fix(0)
    m.needs = pyo.Constraint([1, 5], rule=lambda m, a: m.toll[a] + m.toll[a + 1] <= 2 * MOST * m.z[a])
    assert search(m) == enumerated(cost=lambda links: COST * len({(a - 1) // 4 for a in links}))


@pytest.mark.parametrize("spelling", ["big-m", "product"])
def test_a_least_toll_at_each_booth(spelling):
    m = location(spelling)
    if spelling == "product":
        m.toll.setlb(4.5)
    else:
        m.least = pyo.Constraint(LINKS, rule=lambda m, a: m.toll[a] >= 4.5 * m.z[a])
    assert search(m) == enumerated(least=4.5)


def test_tolls_that_exclude_each_other_without_binaries():
    m = location(cost=0)
    m.del_component(m.needs)
    m.z.fix(0)
    m.one = pyo.SOSConstraint(var=m.toll, sos=1)
    assert search(m) == enumerated(lambda links: len(links) <= 1, lambda _: 0)


@pytest.mark.parametrize(
    "row",
    [
        lambda m: m.drivers.flow[5] <= 3.5,
        lambda m: m.drivers.revenue >= 25 * sum(m.z.values()),
        lambda m: sum(m.toll.values()) <= 3,
        lambda m: m.toll[2] >= m.toll[1] + 5,
        lambda m: m.toll[5] == m.toll[2],
    ],
    ids=["flow", "pays its way", "total", "premium", "same"],
)
def test_rows_on_levels_and_outputs_against_the_global_solve(row):
    m = location()
    m.row = pyo.Constraint(expr=row(m))
    assert search(m, starts=4) == pytest.approx(bt.solve(m, "sos1", gap=1e-6).objective, abs=5e-3)


def test_a_design_is_retuned_to_a_new_limit_on_a_flow():
    m = toll_location.build(bt.read_study("sioux-falls-location").load())
    free = bt.solve(m, starts=2)
    busiest = max(m.tollable, key=lambda link: m.drivers.flow[link].value * m.booth[link].value)
    m.quiet = pyo.Constraint(expr=m.drivers.flow[busiest] <= 0.97 * m.drivers.flow[busiest].value)
    assert 0.99 * free.objective < bt.solve(m, starts=1).objective < free.objective


def test_capacities_with_a_fixed_charge_need_no_layout():
    links = dict(zip(("from", "to"), zip(*["ab", "ac", "bc", "bd", "cd"], strict=True), strict=True))
    links |= {"free_flow_time": [2, 4, 1, 5, 2], "capacity": 4, "b": 0.5, "power": 2}
    m = pyo.ConcreteModel()
    m.added, m.works = pyo.Var([1, 2, 5], bounds=(0, 10)), pyo.Var([1, 2, 5], domain=pyo.Binary)
    m.needs = pyo.Constraint([1, 2, 5], rule=lambda m, a: m.added[a] <= 10 * m.works[a])
    network = bt.read_network(pd.DataFrame(links))
    m.drivers = bt.TrafficEquilibrium(network, town()[1], capacity={a: 4 + m.added[a] for a in m.added})
    m.goal = pyo.Objective(expr=m.drivers.total_travel_time + 2 * sum(m.added.values()) + 6 * sum(m.works.values()))
    found, values = search(m), []
    for built in np.ndindex(2, 2, 2):
        for works, value in zip(m.works.values(), built, strict=True):
            works.fix(value)
        values.append(bt.solve(m, "sensitivity", starts=2).objective)
    assert found == pytest.approx(min(values), rel=1e-4) and np.argmin(values) not in (0, 7)


@pytest.mark.parametrize(
    "choice",
    [
        {"classes": {"poor": bt.UserClass(0.6, value_of_time=0.5), "vans": bt.UserClass(0.3, value_of_time=2, pce=2)}},
        {"route_choice": bt.Logit(1.5)},
    ],
    ids=["classes", "logit"],
)
def test_classes_and_logit_against_every_set_of_booths(choice):
    m = location(**choice)
    m.few = pyo.Constraint(expr=sum(m.z.values()) <= 2)
    found, values = search(m), []
    for links in combinations(LINKS, 2):
        for link in LINKS:
            m.z[link].fix(int(link in links))
        values.append(bt.solve(m, "sensitivity", starts=1).objective)
    assert found >= max(values) - 5e-3


@pytest.mark.parametrize("goal", ["social_surplus", "revenue", "consumer_surplus"])
def test_the_quadratic_model_is_exact_for_linear_costs(goal):
    problem, step = analyse(location(goal=goal)), np.array([0.1, 0.2, 0.3, 0.1])
    designer = DesignEvaluator(ReducedProblem(problem.leader.switched, bt.Run()), lambda: False)
    idle, columns = designer.idle, designer.switches.levels
    curvature = gauss_newton(idle.reduced, designer.layouts, idle.state, columns, idle.weights, 0.0)
    assert designer.evaluate(step, idle).gradient == pytest.approx(idle.gradient - curvature @ step, rel=1e-4)


@pytest.mark.parametrize(("time", "trips"), [(1e-8, 1e8), (1e8, 1), (1, 1e-8)])
def test_units_change_nothing(time, trips):
    m = location(cost=COST * time * trips, data=rescaled(*DATA, time, trips), most=MOST * time)
    m.cap = pyo.Constraint(expr=m.drivers.revenue <= 12 * time * trips)
    assert search(m, starts=2) / time / trips == pytest.approx(capped(), abs=5e-3)


@cache
def capped():
    m = location()
    m.cap = pyo.Constraint(expr=m.drivers.revenue <= 12)
    return bt.solve(m, "sos1", gap=1e-6).objective


def test_what_is_no_switch_is_named_and_left_to_the_neighbourhood():
    m = location()
    m.extra = pyo.Var(domain=pyo.Binary)
    m.premium = pyo.Constraint(expr=m.toll[1] + m.toll[5] <= 1 + 9 * m.extra)
    plan = bt.explain(m)
    assert plan.strategy == "neighbourhood" and "'premium' uses 'extra'" in plan.refused["search"]
    assert bt.solve(m, "neighbourhood", starts=2).objective == enumerated()
    m.premium.deactivate()
    m.odd = Complementarity(expr=complements(m.drivers.flow[1] >= 0, m.toll[1] >= 0))
    with pytest.raises(bt.ModelError, match="'odd' does more"):
        bt.solve(m, "search")
