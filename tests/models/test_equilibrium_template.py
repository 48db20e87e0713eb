from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.followers.traffic.assigning import TrafficAssigner
from bilevel_toll.followers.traffic.certificate import check
from bilevel_toll.io.study import read_study
from bilevel_toll.models import equilibrium
from tests.support.tolling import pigou
from tests.support.traffic import DRIVERS, mixed_town

NINE_NODE, SIOUX_FALLS = "nine-node-equilibrium", "sioux-falls-equilibrium"


@pytest.mark.parametrize(("objective", "published"), [("user", 2455.87), ("system", 2253.92)])
def test_nine_node_travel_times_of_hearn_and_ramana(objective, published):
    result = bt.run_study(NINE_NODE, {"params.objective": objective})
    assert result.status == "optimal"
    assert result.summary["relative_gap"] <= 1e-10
    assert result.summary["total_travel_time"] == pytest.approx(published, abs=0.05)


def test_mode_choice_gives_ekstroms_flows():
    published = pd.read_csv(read_study(SIOUX_FALLS).data["network"].with_name("published-no-toll.csv"))
    assert bt.run_study(SIOUX_FALLS).tables["links"]["flow"].to_numpy() == pytest.approx(published["flow"], rel=0.01)


@pytest.mark.parametrize("study", [NINE_NODE, SIOUX_FALLS])
def test_a_coarse_gap_still_gives_a_valid_bound(study):
    coarse, exact = bt.run_study(study, {"solver.gap": 0.02}), bt.run_study(study, {"solver.gap": 0})
    assert coarse.status == exact.status == "optimal"
    assert coarse.bound < exact.objective < coarse.objective


def test_flows_that_were_cut_short_are_not_called_optimal():
    result = bt.run_study(NINE_NODE, callback=lambda _: True)
    assert (result.status, result.stop_reason) == ("feasible", "callback")
    assert "short of" in result.notes[0]


def test_the_certificate_believes_nothing_that_an_assignment_says_of_itself(monkeypatch):
    assign = TrafficAssigner.assign

    def with_extra_flow(*arguments):
        found = assign(*arguments)
        return found._replace(outputs=found.outputs + 2 * np.eye(found.outputs.size)[4])

    monkeypatch.setattr(TrafficAssigner, "assign", with_extra_flow)
    result = bt.run_study(NINE_NODE)
    assert not result.verified and result.certificate.residuals["flow_distance"] > 1e-4


def test_the_check_rejects_other_flows():
    problem = read_study(NINE_NODE).load()
    user, system = (bt.Assignment(problem.network, problem.demand, objective=o).solve() for o in ("user", "system"))
    assert check(user).residuals["relative_gap"] < 1e-9 and check(system).residuals["relative_gap"] > 0.01
    assert check(replace(user, flow=user.flow + 2 * np.eye(18)[4])).residuals["conservation"] > 0.01


@pytest.mark.parametrize("params", [{}, {"objective": "system"}, {"opposite_share": 0.5}])
def test_the_pyomo_model_agrees(params):
    problem = read_study(NINE_NODE, {f"params.{key}": value for key, value in params.items()}).load()
    result = bt.solve(equilibrium.build(problem), "sensitivity", starts=1)
    assert result.objective == pytest.approx(equilibrium.solve(problem).objective)


def test_an_extended_model_limits_a_flow():
    model = equilibrium.build(read_study(NINE_NODE, {"params.objective": "system"}).load())
    model.limit = pyo.Constraint(expr=model.drivers.flow[6] <= 18)
    assert bt.solve(model, "sensitivity", starts=1).objective > 2260
    assert model.drivers.flow[6].value <= 18.001


def test_tolls_from_a_file(tmp_path):
    (tolls := tmp_path / "tolls.csv").write_text("from,to,toll\n2,5,4\n5,7,11.2\n6,8,7.2\n7,3,4\n9,7,3.2\n")
    assert bt.run_study(NINE_NODE, {"data.tolls": tolls}).summary["total_travel_time"] == pytest.approx(
        2253.92, abs=0.01
    )
    with pytest.raises(bt.DataError, match="do not change the system optimum"):
        bt.run_study(NINE_NODE, {"data.tolls": tolls, "params.objective": "system"})


@pytest.mark.parametrize(
    ("rows", "cause"), [("1,-9", "subsidy exceeds"), ("1,2\n1,3", "already has"), ("99,1", "no link")]
)
def test_bad_tolls_are_named(tmp_path, rows, cause):
    (tolls := tmp_path / "tolls.csv").write_text(f"link,toll\n{rows}\n")
    with pytest.raises(bt.DataError, match=f"tolls.csv.*{cause}"):
        bt.run_study(NINE_NODE, {"data.tolls": tolls})


@pytest.mark.parametrize("objective", ["user", "system"])
def test_the_model_is_solved_as_the_template_is(objective):
    problem = read_study(NINE_NODE, {"params.objective": objective}).load()
    model, wanted = equilibrium.build(problem), equilibrium.solve(problem)
    model.harmless = pyo.Constraint(expr=model.drivers.flow[6] <= 1e3)
    for result in (bt.solve(equilibrium.build(problem)), equilibrium.solve(problem, model=model)):
        assert (result.status, result.strategy) == ("optimal", "path-generation")
        assert result.objective == pytest.approx(wanted.objective)
    model.harmless.set_value(model.drivers.flow[6] <= 18)
    limited = equilibrium.solve(problem, model=model, starts=1, time_limit=2)
    if objective == "user":
        assert limited.status == "infeasible"
    else:
        assert limited.bound <= limited.objective and limited.tables["links"].flow[5] <= 18.001


def test_who_gains_and_who_pays(tmp_path):
    """A toll of 4 leaves the road to the five richer drivers and one of the poorer, who are indifferent."""
    classes = {"low": bt.UserClass(share=0.5, value_of_time=1), "high": bt.UserClass(share=0.5, value_of_time=2)}
    result = equilibrium.solve(equilibrium.Problem(*pigou(), {2: 4.0}, classes=classes))
    zones = result.tables["zones"]
    assert list(zones.columns) == ["zone", "class", "trips", "gain", "paid"]
    assert zones[["trips", "gain", "paid"]].to_numpy() == pytest.approx(np.array([[5, 0, 4], [5, 20, 20]]), abs=1e-6)
    assert result.units["revenue"] == "money" and "capacity" in result.tables["links"]


def test_a_study_with_classes_logit_skims_and_selected_links(tmp_path):
    (classes := tmp_path / "classes.csv").write_text("class,share,value_of_time,pce\ncar,0.8,1,1\ntruck,0.1,2,2\n")
    changes = {"route_choice": "logit", "theta": 1.0, "skims": True, "select_links": [6]}
    result = bt.run_study(NINE_NODE, {"data.classes": classes} | {f"params.{k}": v for k, v in changes.items()})
    selected = result.tables["select_link"]
    assert result.status == "optimal" and len(result.tables["skims"]) == 2 * 4 * 4
    assert selected.flow @ selected["class"].map({"car": 1, "truck": 2}) == pytest.approx(
        result.tables["links"].flow[5]
    )


@pytest.mark.parametrize("drivers", DRIVERS)
@pytest.mark.parametrize("kind", ["fixed", "logit"])
def test_the_system_optimum_beats_the_equilibrium_for_any_drivers(kind, drivers):
    user, system = (
        equilibrium.solve(equilibrium.Problem(*mixed_town(kind, turns=True), params=params, **DRIVERS[drivers]))
        for params in (equilibrium.Params(), equilibrium.Params(objective="system"))
    )
    assert user.status == "optimal" and system.status == ("optimal" if drivers in ("one", "logit") else "feasible")
    assert -system.objective == pytest.approx(system.summary["social_surplus"])
    assert system.summary["social_surplus"] > user.summary["social_surplus"]


@pytest.mark.parametrize(("flow", "time"), [(1e-8, 1e5), (1e8, 1e-8), (1e-8, 1e-8), (1e8, 1e8)])
@pytest.mark.parametrize(("objective", "published"), [("user", 2455.87), ("system", 2253.92)])
def test_no_answer_depends_on_the_units(objective, published, flow, time):
    network = (problem := read_study(NINE_NODE, {"params.objective": objective}).load()).network
    times = {"free_flow_time": time * network.free_flow_time, "delay": time * network.delay}
    network = replace(network, **times, capacity=flow * network.capacity)
    result = equilibrium.solve(replace(problem, network=network, demand=problem.demand.scaled(flow)))
    assert result.status == "optimal"
    assert result.summary["total_travel_time"] / (flow * time) == pytest.approx(published, abs=0.05)
