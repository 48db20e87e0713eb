import json

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

import bilevel_toll as bt
from bilevel_toll.report.figures import drawings, plot
from bilevel_toll.report.geography import geojson, networks
from bilevel_toll.report.road_map import RoadMap
from tests.support.results import result_with

FIGURES = {
    "hazmat-three-path": ["routes", "bounds", "risk"],
    "satisficing-twin": ["curve", "network", "flow-change", "bounds"],
    "time-dependent-five-node": ["slots", "network", "bounds"],
    "nonlinear-capped-tariff": ["tariff", "network", "flow-change"],
    "nine-node-equilibrium": ["network", "congestion", "convergence"],
    "containers-five-orders": ["space-time", "itineraries", "orders", "bounds"],
    "auction-five-bidders": ["schedules", "payments", "bounds"],
    "moore-bard": ["variables", "bounds"],
}


def curves(axes):
    return {line.get_label(): line.get_xydata().tolist() for line in axes.lines}


def written(labels):
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("study", FIGURES)
def test_a_saved_result_has_its_models_figures(study):
    shorter = {"params.kappa": [0, 0.25]} if study == "satisficing-twin" else {}
    saved = bt.Result.from_dict(json.loads(bt.run_study(study, shorter).to_json()))
    assert list(drawings(saved)) == FIGURES[study]
    for name in FIGURES[study]:
        assert any(axes.has_data() for axes in saved.plot(name).axes)


def test_a_figure_shows_in_a_notebook_and_leaves_pyplot_alone():
    result = result_with({"variables": pd.DataFrame({"variable": ["x"], "owner": "leader", "value": 1.0})})
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        settings, open_figures = matplotlib.rcParams.copy(), pyplot.get_fignums()
        assert result.plot()._repr_png_().startswith(b"\x89PNG")
        assert (matplotlib.rcParams.copy(), pyplot.get_fignums()) == (settings, open_figures)


def test_an_unknown_name_suggests_a_known_one():
    with pytest.raises(bt.DataError, match="did you mean 'bounds'"):
        result_with(history=[{"seconds": 1, "incumbent": 1.0}]).plot("bound")


def test_without_a_solution_the_main_figure_is_the_status():
    history = [{"seconds": 1, "incumbent": None, "bound": 3.0, "gap": None}]
    result = result_with(status="no_solution", certificate=bt.Certificate(), history=history)
    assert result.plot().axes[0].get_title("left") == "made-up: no solution"
    assert curves(result.plot("bounds").axes[0]) == {"bound": [[1, 3]]}


def test_the_bounds_of_a_sweep_are_those_of_its_last_search():
    rounds = [(1, 0.1, 1.0, 2.0), (2, 0.2, 1.1, 4.0), (3, 0.2, 1.5, 3.0)]
    history = [dict(zip(("seconds", "kappa", "incumbent", "bound"), row, strict=True)) for row in rounds]
    axes = result_with(history=history).plot().axes[0]
    assert curves(axes) == {"best answer": [[2, 1.1], [3, 1.5]], "bound": [[2, 4], [3, 3]]}


@pytest.mark.parametrize(("combine", "tolls"), [("max", [4, 4, 6]), ("min", [0, 4, 4])])
def test_the_tariff_bends_where_its_pieces_meet(combine, tolls):
    result = result_with(model="nonlinear-pricing", summary={"pieces": [[4, 0], [0, 2]], "combine": combine})
    assert curves(result.plot().axes[0])["tariff"] == [list(point) for point in zip((0, 2, 3), tolls, strict=True)]


def test_the_curve_tells_proved_prices_from_others():
    curve = pd.DataFrame({"kappa": [0, 0.5], "price": [1, 1.2], "bound": None, "status": ["optimal", "feasible"]})
    drawn = curves(result_with({"curve": curve}).plot().axes[0])
    assert (drawn["proved"], drawn["best found"]) == ([[0, 1]], [[0.5, 1.2]])


def test_the_tolls_of_many_routes_are_a_range_over_the_used_ones():
    routes = pd.DataFrame({"slot": "am", "route": list("abcdefghi"), "flow": [1] * 8 + [0], "toll": range(1, 10)})
    axes = result_with({"routes": routes, "slots": pd.DataFrame({"slot": ["pm", "am"]})}).plot().axes[0]
    assert axes.collections[0].get_segments()[-1].tolist() == [[1, 1], [1, 8]]


def test_hazmat_maps_give_the_risk_before_and_after():
    result = bt.run_study("hazmat-three-path")
    titles = [axes.get_title("left") for axes in result.plot().axes[:2]]
    assert titles == ["without tolls, risk 20", "with tolls, risk 10"]
    assert (result.summary["untolled_risk"], result.summary["risk"]) == (20, 10)


def test_a_small_leader_variable_is_not_crowded_out():
    variables = pd.DataFrame({"variable": range(100), "owner": ["f"] * 99 + ["leader"], "value": range(100, 0, -1)})
    leader, follower = result_with({"variables": variables}).plot().axes
    assert written(leader.get_yticklabels()) == ["99"]
    assert written(follower.get_yticklabels()) == [*map(str, range(29))]


@pytest.mark.parametrize(
    ("clock", "midnight", "tick"), [("clock time", 0, "09:00"), ("timestamp", 1440 * 19783, "09:00\n2024-03-01")]
)
def test_schedules_show_times_as_they_were_given(clock, midnight, tick):
    trips = pd.DataFrame({"vehicle": [1], "bidder": "a", "start": midnight + 480, "end": midnight + 600})
    axes = result_with({"trips": trips}, units={"start": clock}).plot().axes[0]
    assert tick in written(axes.get_xticklabels())


@pytest.mark.parametrize("name", ["network", "congestion", "gains", "bounds"])
def test_a_figure_goes_into_the_users_axes(name):
    result = bt.run_study("nine-node-levels", {"solver.strategy": "sensitivity", "solver.starts": 2})
    figure = matplotlib.figure.Figure(figsize=(9, 4))
    left, right = figure.subplots(1, 2)
    assert plot(result, name, ax=right) is figure
    assert figure.get_size_inches().tolist() == [9, 4] and not left.has_data()
    assert right.has_data() or any(panel.has_data() for panel in right.child_axes)


def test_each_class_has_a_panel_of_gains_per_trip():
    links = pd.DataFrame({"link": [1, 2], "from": ["a", "b"], "to": ["b", "c"], "flow": 1.0})
    zones = pd.DataFrame({"zone": list("abab"), "class": ["low", "low", "high", "high"], "trips": [1, 3, 2, 2]})
    figure = result_with({"links": links, "zones": zones.assign(gain=[-2, -6, 1, 0])}).plot("gains")
    assert [axes.get_title("left") for axes in figure.axes[:2]] == ["low: -2 per trip", "high: +0.25 per trip"]


def test_the_objective_is_drawn_against_a_single_fee():
    profile = pd.DataFrame({"variable": "fee", "value": [0, 1, 2], "objective": [0, 5, 7], "feasible": [1, 1, 0]})
    drawn = curves(result_with({"profile": profile}, objective=5.0).plot("profile").axes[0])
    assert drawn["the answer: 1"] == [[1, 5]] and drawn["breaks a row"] == [[0, 0], [1, 5], [2, 7]]


def test_a_link_is_drawn_and_exported_along_its_shape():
    tables = {
        "links": pd.DataFrame({"link": [1], "from": ["a"], "to": ["b"], "flow": 1.0}),
        "nodes": pd.DataFrame({"node": ["a", "b"], "x": [0, 8], "y": [0, 0]}),
        "shapes": pd.DataFrame({"link": 1, "x": [0, 4, 8], "y": [0, 3, 0]}),
    }
    ((_, links, graph),) = networks(result_with(tables))
    assert RoadMap.of(graph).outline(links["flow"].to_numpy() > 0)[4].tolist() == [4, 3]
    assert json.loads(geojson(links, graph))["features"][0]["geometry"]["coordinates"] == [[0, 0], [4, 3], [8, 0]]
