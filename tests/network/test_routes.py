import pandas as pd
import pytest

import bilevel_toll as bt
from bilevel_toll.network.graph import Graph
from bilevel_toll.network.paths.routes import all_routes, route_name, routes_named


def test_names_with_dashes_and_parallel_links():
    graph = Graph.from_links([("St-Denis", "b"), ("b", "-1"), ("b", "-1")])
    assert routes_named(graph, "St-Denis - b--1") == [(0, 1), (0, 2)]
    assert routes_named(graph, [1, 3]) == [(0, 2)]
    assert route_name(graph, (0, 2)) == "St-Denis-b--1"


def test_a_route_that_reads_two_ways_is_refused():
    with pytest.raises(bt.DataError, match="give its links"):
        routes_named(Graph.from_links([("a-b", "c"), ("a", "b-c")]), "a-b-c")


def test_all_routes_avoid_closed_zones_and_shut_links_and_stop_at_the_limit():
    links = [(1, 2, 1), (2, 4, 1), (1, 3, 1), (3, 4, 1), (3, 4, 2), (1, 4, float("inf")), (4, 3, 1)]
    table = pd.DataFrame(links, columns=["from", "to", "free_flow_time"]).assign(slope=1, power=1)
    network = bt.read_network(table, first_thru_node=3)
    ends = [network.graph.node_index["1"]], [network.graph.node_index["4"]]
    assert all_routes(network, *ends, most=2) == [[(2, 3), (2, 4)]]
    assert all_routes(network, *ends, most=1) is None
