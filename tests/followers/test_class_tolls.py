"""Tolls that only one class pays."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.network.demand import FixedDemand
from tests.support.tolling import linear_roads
from tests.support.traffic import DRIVERS, mixed_town

HALVES = {name: bt.UserClass(share=0.5) for name in ("car", "van")}
KINDS = {name: given for name, given in DRIVERS.items() if "classes" in given}
KINDS["same"] = {"classes": HALVES}
KINDS["same payers"] = {"classes": {"car": HALVES["car"], "van": bt.UserClass(share=0.5, value_of_time=2)}}


def two_roads():
    """Ten trips, on roads that take 10 + flow and 8 + flow."""
    return linear_roads(("a", "b", 10, 1), ("a", "b", 8, 1)), FixedDemand(("a",), ("b",), np.array([10.0]))


def van_toll(bounds, classes=HALVES, **more):
    m = pyo.ConcreteModel()
    m.fee = pyo.Var(bounds=bounds)
    m.drivers = bt.TrafficEquilibrium(*two_roads(), classes=classes, class_toll={"van": {2: m.fee}}, **more)
    return m


def tolled_town(kind, drivers):
    m, (first, second) = pyo.ConcreteModel(), KINDS[drivers]["classes"]
    m.x = pyo.Var(range(4), initialize=dict(enumerate([0.7, 0.47, 1.3, -0.2])))
    class_toll = {first: {1: m.x[1]}, second: {1: m.x[2], 5: m.x[3]}}
    m.drivers = bt.TrafficEquilibrium(*mixed_town(kind), {6: m.x[0]}, class_toll=class_toll, **KINDS[drivers])
    return m


@pytest.mark.parametrize("strategy", ["sos1", "sensitivity"])
def test_revenue_in_closed_form(strategy):
    """The five cars take road 2, and (2 − fee) / 2 vans join them, so a fee of 1 raises 0.5."""
    m = van_toll((0, 3))
    m.goal = pyo.Objective(expr=m.drivers.revenue, sense=pyo.maximize)
    result = bt.solve(m, strategy, starts=2)
    assert (result.objective, m.fee.value) == (pytest.approx(0.5, rel=1e-4), pytest.approx(1, abs=0.02))
    assert result.status == ("optimal" if strategy == "sos1" else "feasible")


@pytest.mark.parametrize("drivers", KINDS)
@pytest.mark.parametrize("kind", ["fixed", "logit"])
def test_gradients_against_finite_differences(kind, drivers):
    block, run = (m := tolled_town(kind, drivers)).drivers, bt.Run()
    for one in block.classes.values():
        _ = block.revenue, block.beckmann, one.revenue, one.total_travel_time, *one.pair_cost.values()
    response, inputs = block.response(run), block.input_values()
    weights = np.random.default_rng(0).normal(size=len(block.outputs()))
    response.respond(inputs, 1e-14, run)
    gradient = response.pull_back(weights)
    for position in np.flatnonzero(inputs):
        step = 1e-4 * np.eye(inputs.size)[position]
        change = weights @ (response.respond(inputs + step, 1e-14, run) - response.respond(inputs - step, 1e-14, run))
        assert gradient[position] == pytest.approx(change / 2e-4, rel=1e-3, abs=1e-3), m


@pytest.mark.parametrize("route_choice", [None, bt.Logit(1.5)])
def test_a_class_toll_is_the_same_as_a_toll_factor(route_choice):
    def solved(factor, **tolls):
        classes = {"car": bt.UserClass(share=0.6), "van": bt.UserClass(0.4, value_of_time=2, pce=2, toll_factor=factor)}
        m = pyo.ConcreteModel()
        m.drivers = bt.TrafficEquilibrium(*mixed_town("linear"), classes=classes, route_choice=route_choice, **tolls)
        assert bt.solve(m).verified
        totals = [m.drivers.revenue, m.drivers.social_surplus, m.drivers.beckmann, m.drivers.classes["van"].revenue]
        skims = bt.skims(m.drivers.solution)["toll"].dropna()
        return [*map(pyo.value, [*totals, *m.drivers.flow.values()]), *skims]

    by_class = solved(1, toll={1: 0.5}, class_toll={("van", 1): 1.5})
    assert by_class == pytest.approx(solved(4, toll={1: 0.5}), abs=1e-5)


@pytest.mark.parametrize(
    ("drivers", "goal"),
    [("unlike", "social_surplus"), ("unlike", "total_travel_time"), ("same", "revenue"), ("same payers", "revenue")],
)
def test_the_expansion_holds_the_reply_and_nothing_else(drivers, goal):
    m = tolled_town("fixed", drivers)
    for variable in m.x.values():
        variable.bounds = (variable.value,) * 2
    m.goal = pyo.Objective(expr=getattr(m.drivers, goal))
    reply = bt.solve(m, "path-generation").objective
    for m.goal.sense in (pyo.minimize, pyo.maximize):
        proved = bt.solve(m, "sos1")
        assert (proved.status, proved.bound) == ("optimal", pytest.approx(reply, rel=1e-4))


def test_classes_that_tie_share_a_road_in_proportion():
    """Both pay one unit of time on road 2, which then takes 5.5 trips: 2.75 pay 1, and 2.75 pay 2."""
    m = pyo.ConcreteModel()
    m.drivers = bt.TrafficEquilibrium(*two_roads(), class_toll={"car": {2: 1}, "van": {2: 2}}, **KINDS["same payers"])
    m.goal = pyo.Objective(expr=m.drivers.revenue)
    assert bt.solve(m).objective == pytest.approx(8.25)


@pytest.mark.parametrize("strategy", ["sos1", "sensitivity"])
def test_a_subsidy_stops_where_both_tolls_make_the_empty_road_free(strategy):
    """Road 2 takes 8, which a van values at 16, and the common toll is 3."""
    m = van_toll((-50, 3), KINDS["same payers"]["classes"], toll={2: 3})
    m.goal = pyo.Objective(expr=m.fee + 1e-3 * m.drivers.flow[1])
    assert bt.solve(m, strategy, starts=1).verified and m.fee.value == pytest.approx(-19, abs=1e-3)


def test_a_closed_road_may_have_any_subsidy():
    m = pyo.ConcreteModel()
    m.fee, m.built = pyo.Var(bounds=(-50, 3)), pyo.Var(domain=pyo.Binary)
    m.drivers = bt.TrafficEquilibrium(*two_roads(), classes=HALVES, class_toll={"van": {2: m.fee}}, open={2: m.built})
    m.goal = pyo.Objective(expr=m.fee + m.drivers.flow[1])
    result = bt.solve(m, "sos1")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-40))


def test_proofs_that_know_only_common_tolls_refuse():
    m = van_toll((0, 3))
    m.goal = pyo.Objective(expr=m.drivers.social_surplus, sense=pyo.maximize)
    for strategy in ("branch-and-bound", "toll-set"):
        with pytest.raises(bt.ModelError):
            bt.solve(m, strategy)


def test_a_saved_result_lists_and_draws_them(tmp_path):
    m = van_toll((1, 1), toll={2: 0.25})
    bt.save_result(bt.solve(m), tmp_path)
    result = bt.load_result(tmp_path)
    row = {"class": "van", "link": 2, "from": "a", "to": "b", "toll": 1.0, "total_toll": 1.25}
    pd.testing.assert_frame_equal(result.tables["class_tolls"], pd.DataFrame([row]), check_dtype=False)
    titles = [title for axes in result.plot().axes if (title := axes.get_title("left"))]
    assert titles == ["Tolls for van on 1 link", "Tolls on 1 link"]


@pytest.mark.parametrize(
    ("classes", "class_toll", "message"),
    [
        (HALVES, {"vans": {2: 1}}, "unknown class 'vans'; did you mean 'van'"),
        (HALVES, {"van": {9: 1}}, "class 'van': a class toll cannot be placed.*9"),
        (HALVES, {"van": 1}, "class 'van': class_toll must map link ids"),
        (HALVES, {"van": {2: 1}, ("van", 2): 1}, "two tolls on link 2"),
        (HALVES, {"van": {2: -9}}, "toll of link 2 for the class 'van'.*cost negative"),
        (None, {"van": {2: 1}}, "there are no classes"),
    ],
)
def test_faults_are_named(classes, class_toll, message):
    m = pyo.ConcreteModel()
    with pytest.raises(bt.ModelError, match=message):
        m.drivers = bt.TrafficEquilibrium(*two_roads(), classes=classes, class_toll=class_toll)
        bt.solve(m)
