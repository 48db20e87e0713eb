import contextlib
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from tests.support.tolling import leader, town


def test_whole_fares_on_sioux_falls_match_enumeration():
    city, links = bt.read_study("sioux-falls-cordon").load(), [28, 43, 34]
    model = leader(city.network, city.demand, links, bounds=(0, 4))
    model.toll.domain = pyo.Integers
    model.cap = pyo.Constraint(expr=sum(model.toll.values()) <= 7)
    assignment = bt.Assignment(city.network, city.demand)

    def surplus(levels):
        toll = np.zeros(len(city.network.links))
        toll[np.array(links) - 1] = levels
        return assignment.solve(toll).social_surplus

    best = max((levels for levels in itertools.product(range(5), repeat=3) if sum(levels) <= 7), key=surplus)
    result = bt.solve(model, "neighbourhood")
    assert bt.explain(model).strategy == "neighbourhood" and result.status == "feasible"
    assert tuple(toll.value for toll in model.toll.values()) == best


@pytest.mark.parametrize("seed", range(3))
def test_booths_with_free_levels_match_the_global_solve(seed):
    model = leader(*town("linear", seed), [1, 2, 5], bounds=(0, 20))
    model.booth = pyo.Var([1, 2, 5], domain=pyo.Binary)
    model.needs_booth = pyo.Constraint([1, 2, 5], rule=lambda m, link: m.toll[link] <= 20 * m.booth[link])
    model.few = pyo.Constraint(expr=sum(model.booth.values()) <= 2)
    model.goal.set_value(model.goal.expr - sum(model.booth.values()))
    bt.testing.assert_strategies_agree(model, ["neighbourhood", "sos1"], starts=2)


@pytest.mark.parametrize("budget", [3, 4, 6])
def test_links_to_build_where_most_choices_strand_a_trip(budget):
    (network, demand), costs = town(), dict(enumerate([1, 2, 1, 1, 3, 1], 1))
    model = pyo.ConcreteModel()
    model.build = pyo.Var(list(costs), domain=pyo.Binary)
    model.budget = pyo.Constraint(expr=sum(costs[link] * model.build[link] for link in costs) <= budget)
    model.drivers = bt.TrafficEquilibrium(network, demand, open=model.build)
    model.goal = pyo.Objective(expr=model.drivers.total_travel_time)
    times = []
    for built in itertools.product((0, 1), repeat=6):
        if np.dot(built, list(costs.values())) <= budget:
            with contextlib.suppress(bt.DataError):
                times.append(bt.Assignment(network, demand).solve(open=np.array(built, float)).total_travel_time)
    assert bt.solve(model, "neighbourhood").objective == pytest.approx(min(times))
