"""The figure of what a leader decided, and the tables that it is drawn from."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

import bilevel_toll as bt
from bilevel_toll.report.figures import drawings
from tests.support.results import grid, result_with


def titles(figure):
    return [title.partition(" (")[0] for axes in figure.axes if (title := axes.get_title("left"))]


def labels(figure):
    return {text.get_text() for axes in figure.axes for text in axes.texts}


def test_a_saved_result_shows_each_kind_of_decision(tmp_path):
    roads = pd.DataFrame({"from": list("aabbc"), "to": list("bccdd")})
    network = bt.read_network(roads.assign(free_flow_time=5, capacity=10, b=1, power=1))
    demand = bt.read_demand(pd.DataFrame({"origin": ["a"], "destination": ["d"], "demand": [20]}))
    m = pyo.ConcreteModel()
    m.x, m.build = pyo.Var(initialize=2), pyo.Var(domain=pyo.Binary, initialize=0)
    m.x.fix()
    m.build.fix()
    m.drivers = bt.TrafficEquilibrium(
        network,
        demand,
        toll={4: 0.75 * m.x},
        capacity={1: 10 + 3 * m.x, 2: 99},
        free_flow_time={5: 5 - m.x},
        open={3: m.build, 4: 1 - m.build, 5: 1},
        trips={("a", "d"): 15 * m.x},
    )
    m.goal = pyo.Objective(expr=m.drivers.total_travel_time)
    bt.save_result(bt.solve(m), tmp_path)
    result = bt.load_result(tmp_path)
    links = result.tables["links"].set_index("link")
    decided = {column: links[column].dropna().to_dict() for column in ("added_capacity", "added_time", "open")}
    assert decided == {"added_capacity": {1: 6}, "added_time": {5: -2}, "open": {3: 0, 4: 1}}
    figure = result.plot()
    assert titles(figure) == [
        "Capacity added on 1 link",
        "Free-flow time cut on 1 link",
        "1 link open and 1 closed by choice",
        "Trips changed for 1 pair",
        "Tolls on 1 link",
    ]
    assert {"+6", "-2", "+10 (+50%)", "1.5"} <= labels(figure)


@pytest.mark.parametrize(
    ("signs", "title"),
    [([1, 1], "Trips changed from 3 origins"), ([1, -1], "Trips changed for 18 pairs: the largest 15")],
)
def test_many_pairs_are_summed_by_origin_unless_they_cancel(signs, title):
    graph = grid(3)
    ends = {"origin": np.repeat(graph.nodes[:3], 6), "destination": np.tile(graph.nodes[3:], 3)}
    pairs = pd.DataFrame(ends).assign(base_trips=10.0, trips=10.0 + np.tile(signs, 9))
    figure = result_with({"links": graph.link_table(flow=1.0), "trip_changes": pairs}).plot()
    assert titles(figure) == [title]
    assert ("+6 (+10%)" in labels(figure)) == (min(signs) > 0)


def test_a_trace_of_a_change_is_not_marked():
    links = grid(3).link_table(flow=1.0, capacity=100.0, added_capacity=1e-7)
    figure = result_with({"links": links}).plot(ax=Figure().subplots())
    assert titles(figure) == ["Capacity added on 0 links"]


def test_tolls_alone_are_on_the_network_map():
    assert next(iter(drawings(result_with({"links": grid(3).link_table(flow=1.0, toll=2.0)})))) == "network"
