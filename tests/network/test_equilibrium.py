from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from bilevel_toll.errors import DataError
from bilevel_toll.network import compiled
from bilevel_toll.network.demand import FixedDemand, LinearDemand
from bilevel_toll.network.equilibrium import Assignment
from bilevel_toll.network.paths import equilibrium_residuals, shortest_trees
from bilevel_toll.network.wardrop import balancing, path_generation
from bilevel_toll.readers.demand import read_demand
from bilevel_toll.readers.networks import read_network
from tests.support.roads import KINDS, random_case, roads, trips


def worst_residual(network, demand, found):
    cost = found.time + network.fixed_cost + found.toll
    return max(equilibrium_residuals(network.graph, demand, cost, found.flow, found.demand).values())


BRAESS = roads(["sa", "sb", "ab", "at", "bt"], [0, 50, 10, 50, 0], [10, 1, 1, 1, 10]), trips(("s", "t", 6))


def test_braess_paradox():
    user, system = (Assignment(*BRAESS, objective=objective).solve() for objective in ("user", "system"))
    assert user.flow == pytest.approx([4, 2, 2, 2, 4])
    assert (user.total_travel_time, user.pair_cost[0], user.beckmann) == pytest.approx((552, 92, 386))
    assert system.total_travel_time == pytest.approx(498)


def test_linear_demand_on_one_link_has_its_closed_form():
    demand = LinearDemand(("a",), ("b",), np.array([25.0]), np.array([0.05]))
    found = Assignment(roads(["ab"], 2.5, 0.01), demand).solve(np.array([4.5]))
    assert found.demand == pytest.approx([300])
    assert (found.consumer_surplus, found.revenue, found.social_surplus) == pytest.approx((2250, 1350, 3600))


def test_logit_consumer_surplus_is_the_log_sum():
    network, demand = random_case(0, "logit")
    found = Assignment(network, demand).solve(np.ones(len(network.links)))
    log_sum = np.log1p(np.exp(demand.dispersion * (demand.transit_cost - found.pair_cost))) / demand.dispersion
    assert found.consumer_surplus == pytest.approx(demand.total @ log_sum)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("share", "few_swaps"), [(0.0, 1000), (0.5, 1000), (0.0, 0)])
def test_awkward_networks_reach_the_gap_cold_and_warm(kind, share, few_swaps, monkeypatch):
    monkeypatch.setattr(balancing, "FEW_SWAPS", few_swaps)
    for seed in range(15):
        network, demand = random_case(seed, kind, awkward=True)
        network = replace(network, opposite_share=share)
        assignment, random = Assignment(network, demand), np.random.default_rng(seed)
        for scale in (0, 0.01, 30, 0):
            found = assignment.solve(scale * random.random(len(network.links)), gap=1e-12)
            assert found.relative_gap <= 1e-12
            assert worst_residual(network, demand, found) < 2e-12


@pytest.mark.parametrize("kind", KINDS)
def test_marginal_cost_tolls_give_the_system_optimum(kind):
    network, demand = random_case(1, kind)
    best = Assignment(network, demand, objective="system").solve(gap=1e-12)
    tolled = Assignment(network, demand).solve(network.external_cost(best.flow), gap=1e-12)
    assert tolled.flow == pytest.approx(best.flow, abs=1e-5)
    assert best.social_surplus > Assignment(network, demand).solve().social_surplus


def test_opposite_traffic_slows_a_link():
    network = roads(["ab", "ab", "ba"], [0, 4, 1], [1, 0, 1], opposite_share=0.5)
    found = Assignment(network, trips(("a", "b", 10), ("b", "a", 2))).solve()
    assert found.flow == pytest.approx([3, 7, 2])
    assert found.time == pytest.approx([4, 4, 8])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0.0, 0.4])
def test_gradient_matches_finite_differences(kind, share):
    network, demand = random_case(2, kind)
    assignment, random = Assignment(replace(network, opposite_share=share), demand), np.random.default_rng(0)
    toll, d_flow = random.random((2, len(network.links)))
    d_demand = random.random(len(demand))

    def value(toll):
        found = assignment.copy().solve(toll, gap=1e-14)
        return d_flow @ found.flow + d_demand @ found.demand

    assignment.solve(toll, gap=1e-14)
    differences = [(value(toll + step) - value(toll - step)) / 2e-5 for step in 1e-5 * np.eye(toll.size)]
    assert abs(np.array(differences)).max() > 0.01
    assert assignment.gradient(d_flow, d_demand) == pytest.approx(differences, abs=1e-5)
    assert assignment.gradient(1e-20 * d_flow, 1e-20 * d_demand) * 1e20 == pytest.approx(differences, abs=1e-5)
    assert -d_flow @ assignment.response([5, 0, 9]) == pytest.approx(assignment.gradient(d_flow)[[5, 0, 9]], abs=1e-4)


def test_curvature_is_exact_for_two_parallel_links():
    assignment = Assignment(roads(["ab", "ab", "bc"], 1, [1, 3, 1]), trips(("a", "c", 5)))
    assignment.solve()
    assert assignment.curvature() == pytest.approx([0.25, 0.25, 0], rel=1e-5)


def test_threads_do_not_change_a_bit(monkeypatch):
    monkeypatch.setattr(path_generation, "BLOCK_WORK", 100)
    monkeypatch.setattr(balancing, "FEW_SWAPS", 0)
    monkeypatch.setattr(compiled.divided, "__defaults__", (7,))
    case = random_case(3, "fixed", nodes=40)
    one, three = (Assignment(*case, threads=threads).solve() for threads in (1, 3))
    assert np.array_equal(one.flow, three.flow)
    assert worst_residual(*case, three) < 1e-10


def test_pairs_that_each_fill_one_road_still_respond_to_a_toll():
    assignment = Assignment(roads(["xa", "ya", "ab", "ab"], 1, 1), trips(("x", "b", 4), ("y", "b", 4)))
    assignment.solve()
    assert assignment.gradient(np.array([0, 0, 1, 0])) == pytest.approx([0, 0, -0.5, 0.5], abs=1e-6)


def test_a_copy_leaves_the_original_alone():
    network, demand = random_case(4, "linear")
    copied, untouched, toll = Assignment(network, demand), Assignment(network, demand), np.ones(len(network.links))
    copied.solve(), untouched.solve()
    copied.copy().solve(5 * toll)
    assert np.array_equal(copied.solve(toll).flow, untouched.solve(toll).flow)


def test_paths_add_up_to_the_flows_even_when_stopped():
    network, demand = random_case(5, "fixed")
    assignment = Assignment(network, demand)
    assert assignment.solve(stop=lambda: True).relative_gap > 1e-3
    for stop in (lambda: True, None):
        found = assignment.solve(stop=stop)
        flow, served = np.zeros(len(network.links)), np.zeros(len(demand))
        for pair, links, vehicles in assignment.paths():
            flow[links] += vehicles
            served[pair] += vehicles
            assert np.array_equal(network.graph.head[links[:-1]], network.graph.tail[links[1:]])
        assert (flow, served) == (pytest.approx(found.flow), pytest.approx(demand.trips))


def test_closed_zones_and_trips_within_a_zone():
    network = roads(["az", "zb", "ab"], [1, 1, 9], 0, closed="azb")
    found = Assignment(network, trips(("a", "b", 1), ("z", "b", 2), ("z", "z", 4), ("b", "a", 0))).solve()
    assert found.flow.tolist() == [0, 2, 1]
    assert found.demand.tolist() == [1, 2, 4, 0]
    assert found.pair_cost.tolist() == [9, 1, 0, np.inf]


def test_an_edited_network_is_read_again():
    network, demand = roads(["ab"], 1, 1), trips(("a", "b", 4))
    assert Assignment(network, demand).solve().time == [5]
    network.capacity[0] = 2
    assert Assignment(network, demand).solve().time == [3]


def test_no_demand_gives_empty_roads():
    assert not Assignment(BRAESS[0], FixedDemand((), (), np.zeros(0))).solve().flow.any()


def test_a_subsidy_may_make_a_link_free_but_not_negative():
    assignment = Assignment(*BRAESS)
    assert assignment.solve(np.array([0, 0, -10, 0, 0])).flow[2] > 2
    with pytest.raises(DataError, match="link 3 is negative"):
        assignment.solve(np.array([0, 0, -11, 0, 0]))


@pytest.mark.parametrize(
    ("network", "demand", "message"),
    [
        (BRAESS[0], trips(("t", "s", 1), ("b", "a", 1)), "no path for the trips from t to s, from b to a"),
        (BRAESS[0], trips(("s", "x", 1)), "the network lacks: x"),
        (BRAESS[0], trips(("s", "t", -1)), "negative for the trips from s to t"),
        (BRAESS[0], trips(("s", "t", np.nan)), "not a finite number"),
        (roads(["st"], np.inf, 1), BRAESS[1], "no path"),
        (roads(["st"], 1, -1), BRAESS[1], "link 1: the time must not fall"),
    ],
)
def test_bad_data_is_named(network, demand, message):
    with pytest.raises(DataError, match=message):
        Assignment(network, demand).solve()


@pytest.mark.parametrize("reverse", [False, True])
def test_shortest_paths_agree_with_networkx(reverse):
    network, _ = random_case(6, "fixed", awkward=True, nodes=30)
    graph, cost = network.graph, network.free_flow_time
    peer = nx.MultiDiGraph()
    peer.add_weighted_edges_from(zip(graph.tail, graph.head, cost, strict=True))
    trees = shortest_trees(graph, cost, [7], reverse=reverse)
    for node, least in nx.single_source_dijkstra_path_length(peer.reverse() if reverse else peer, 7).items():
        assert (trees.cost[0, node], cost[trees.path(0, node)].sum()) == pytest.approx((least, least))


@pytest.mark.parametrize(("name", "beckmann"), [("Anaheim", 1286032.171096), ("Winnipeg", 827911.494630)])
def test_best_known_objectives(shared, name, beckmann):
    network, demand = read_network(shared / f"tntp/{name}_net.tntp"), read_demand(shared / f"tntp/{name}_trips.tntp")
    assert Assignment(network, demand).solve(gap=1e-12).beckmann == pytest.approx(beckmann, abs=1e-5)
