from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize

import bilevel_toll as bt
from bilevel_toll.network.analyses.proportionality import proportional
from bilevel_toll.network.demand import FixedDemand
from tests.support.tolling import linear_roads
from tests.support.traffic import DRIVERS, mixed_town

TOLL = np.array([0.7, 0, 0, 0, 0, 0.6])


def test_two_origins_share_parallel_roads_in_proportion():
    """A quarter of all the trips take the first road, and so do a quarter of each origin's."""
    network = linear_roads(("a", "c", 1, 0), ("b", "c", 1, 0), ("c", "d", 1, 3), ("c", "d", 1, 1))
    demand = FixedDemand(("a", "b"), ("d", "d"), np.array([100.0, 60.0]))
    found = bt.select_link(bt.Assignment(network, demand).solve(gap=1e-13), [3])
    assert dict(zip(found.origin, found.flow, strict=True)) == pytest.approx({"a": 25, "b": 15})


def test_select_link_flows_have_the_greatest_entropy():
    problem = bt.read_study("nine-node-equilibrium").load()
    network, demand = problem.network, problem.demand
    state, graph = bt.Assignment(network, demand).solve(gap=1e-13), nx.DiGraph(network.graph.ends)
    pairs = list(zip(demand.origins, demand.destinations, strict=True))
    paths = [
        (w, np.array([ends in path for ends in network.graph.ends], float))
        for w, pair in enumerate(pairs)
        for path in nx.all_simple_edge_paths(graph, *pair)
    ]
    pair, uses = map(
        np.array, zip(*((w, on) for w, on in paths if on @ state.time < state.pair_cost[w] + 1e-6), strict=True)
    )
    rows, totals = np.hstack([uses, np.eye(4)[pair]]), np.append(state.flow, demand.trips)
    dual = minimize(
        lambda y: (np.exp(rows @ y).sum() - totals @ y, np.exp(rows @ y) @ rows - totals),
        np.zeros(22),
        jac=True,
        tol=1e-10,
    )
    expected = np.eye(4)[pair].T @ (np.exp(rows @ dual.x)[:, None] * uses)
    found = bt.select_link(state, network.links).set_index(["origin", "destination", "link"]).flow
    assert np.array([[found.get((*ends, link), 0.0) for link in network.links] for ends in pairs]) == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize("drivers", DRIVERS)
def test_skims_and_selected_links_add_up_to_the_totals(drivers):
    network, demand = mixed_town(turns=True)
    network = replace(network, length=np.arange(1.0, 7.0), distance_factor=0.1)
    state = proportional(bt.Assignment(network, demand, **DRIVERS[drivers]).solve(TOLL, gap=1e-13))
    skims, selected = (
        bt.skims(state).set_index(["class", "origin", "destination"]),
        bt.select_link(state, network.links),
    )
    for each in state.drivers:
        own, name = state.classes[each.name], each.name or "all"
        rows = skims.loc[[(name, *pair) for pair in zip(each.demand.origins, each.demand.destinations, strict=True)]]
        assert rows.cost.to_numpy() == pytest.approx(own.pair_cost)
        totals = own.demand @ rows[["time", "toll", "length"]].to_numpy()
        assert totals == pytest.approx([own.total_travel_time, own.revenue, own.flow @ network.length])
        by_link = selected[selected["class"] == name].groupby("link").flow.sum().reindex(network.links, fill_value=0)
        assert by_link.to_numpy() == pytest.approx(own.flow, abs=1e-7)
    back = skims.loc[(name, "d", "a")]
    assert back.cost == np.inf and np.isnan(back.time)


def test_a_citys_selected_links_add_up():
    problem = bt.read_study("sioux-falls-equilibrium").load()
    state = bt.Assignment(problem.network, problem.demand, **DRIVERS["unlike"]).solve(np.arange(76) % 7 == 0, gap=1e-10)
    found = bt.select_link(state, problem.network.links)
    total = (found.flow * found["class"].map({"low": 1, "high": 2})).groupby(found.link).sum()
    assert total.to_numpy() == pytest.approx(state.flow, rel=1e-6)


def test_unknown_links_and_zones_are_named():
    state = bt.Assignment(*mixed_town()).solve()
    with pytest.raises(bt.DataError, match="no link with the id 9"):
        bt.select_link(state, [9])
    with pytest.raises(bt.DataError, match="lacks: z"):
        bt.skims(state, ["a", "z"])
