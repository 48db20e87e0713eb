from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.followers.area_tariff.tariff import Tariff
from bilevel_toll.io.study import read_study
from bilevel_toll.models import nonlinear_pricing as pricing
from bilevel_toll.network.demand import FixedDemand, LinearDemand, LogitDemand
from bilevel_toll.network.equilibrium import Assignment

STUDY = "nonlinear-nine-node"
TARIFFS = [
    {"pieces": [[2, 0.3]]},
    {"pieces": [[4, 0], [-1, 0.6]]},
    {"pieces": [[0, 0.8], [5, 0]], "combine": "min"},
    {"pieces": [[0, 0], [-2, 0.5], [-9, 1.5], [1, 0.1]]},
]
ORIGINS, DESTINATIONS = ("1", "1", "7", "5", "2"), ("9", "6", "3", "1", "8")
DEMANDS = {
    "fixed": FixedDemand(ORIGINS, DESTINATIONS, np.array([30.0, 10, 25, 8, 15])),
    "linear": LinearDemand(ORIGINS, DESTINATIONS, np.array([60.0, 40, 55, 5, 30]), np.array([1.0, 2, 1, 1, 0.5])),
    "logit": LogitDemand(ORIGINS, DESTINATIONS, np.array([60.0, 20, 40, 10, 30]), np.array([25.0, 9, 30, 12, 8]), 0.2),
}


def nine_node(**params):
    return replace(read_study(STUDY).load(), params=pricing.Params(**params))


def grid_problem(seed, demand, **params):
    """Two-way streets on a 3 × 3 grid, with a parallel link, a shut one, a closed zone and a scattered area."""
    rng = np.random.default_rng(seed)
    streets = [(n, n + 1) for n in range(1, 10) if n % 3] + [(n, n + 3) for n in range(1, 7)]
    links = pd.DataFrame([*streets, *(street[::-1] for street in streets), (4, 5), (1, 9)], columns=["from", "to"])
    links = links.assign(
        free_flow_time=[*rng.uniform(1, 5, 25), np.inf],
        slope=rng.uniform(0.002, 0.02, 26),
        power=2,
        length=rng.uniform(1, 6, 26),
    )
    network = bt.read_network(links, first_thru_node=2, distance_factor=0.1)
    return pricing.Problem(network, demand, (rng.permutation(26)[:14] + 1).tolist(), pricing.Params(**params))


def assert_wardrop(problem, result):
    """Check a result's paths against every simple path, with none of the template's code."""
    network, demand, paths = problem.network, problem.demand, result.tables["paths"]
    select, flow = {"max": max, "min": min}[problem.params.combine], np.zeros(len(network.links))
    for path in paths.itertuples():
        flow[np.array(path.links) - 1] += path.flow
    cost = network.free_flow_time + network.delay * (flow / network.capacity) ** network.power + network.fixed_cost

    def price(links):
        distance = sum(network.length[a - 1] for a in links if a in problem.area)
        toll = select(access + rate * distance for access, rate in result.summary["pieces"]) if distance else 0
        return distance, toll, sum(cost[a - 1] for a in links) + toll

    def routes(nodes, destination):
        if nodes[-1] == destination or nodes[-1] in network.graph.closed - {nodes[0]}:
            return [()] * (nodes[-1] == destination)
        onward = [(a, j) for a, (i, j) in enumerate(network.graph.ends, 1) if i == nodes[-1] and j not in nodes]
        return [(a, *rest) for a, j in onward for rest in routes((*nodes, j), destination)]

    pairs = list(zip(demand.origins, demand.destinations, strict=True))
    least = {pair: min(price(route)[2] for route in routes(pair[:1], pair[1])) for pair in pairs}
    for path in paths.itertuples():
        assert price(path.links) == pytest.approx(
            (path.distance, path.toll, least[path.origin, path.destination]), abs=1e-5
        )
    trips = paths.groupby(["origin", "destination"]).flow.sum().reindex(pairs, fill_value=0)
    assert trips.to_numpy() == pytest.approx(demand.trips_at(np.array(list(least.values()))), abs=1e-5)
    assert result.tables["links"].flow.to_numpy() == pytest.approx(flow)
    assert result.summary["revenue"] == pytest.approx(paths.flow @ paths.toll)


@pytest.mark.parametrize(("tariff", "gain"), list(zip(TARIFFS, [25.75, 30.10, 34.01], strict=False)))
def test_known_gains_on_the_nine_node_network(tariff, gain):
    result = pricing.solve(nine_node(**tariff))
    assert (result.status, result.objective) == ("optimal", pytest.approx(gain, abs=0.01))
    assert result.summary["pieces"] == tariff["pieces"]
    assert result.tables["links"].query("in_area").link.tolist() == [3, 6, 11]


@pytest.mark.parametrize("kind", DEMANDS)
@pytest.mark.parametrize("tariff", TARIFFS)
def test_the_equilibrium_holds_against_every_path(kind, tariff):
    for seed in range(3):
        problem = grid_problem(seed, DEMANDS[kind], **tariff)
        assert_wardrop(problem, pricing.solve(problem))


@pytest.mark.parametrize(
    ("strategy", "kind", "tariff"),
    [("link-based", kind, TARIFFS[0]) for kind in DEMANDS]
    + [("milp", *case) for case in zip(DEMANDS, TARIFFS[1:], strict=True)],
)
def test_the_papers_methods_agree_with_the_labels(strategy, kind, tariff):
    problem = grid_problem(5, DEMANDS[kind], **tariff)
    result = pricing.solve(problem, strategy=strategy)
    assert (result.strategy, result.status) == (strategy, "optimal")
    assert result.certificate.residuals["claimed_link_costs"] < 1e-7  # its own flows, against those of the labels


def test_a_rate_alone_is_a_link_toll():
    problem = grid_problem(1, DEMANDS["logit"], pieces=[[0, 0.7]])
    toll = 0.7 * problem.traffic.length
    links, expected = pricing.solve(problem).tables["links"], Assignment(problem.network, problem.demand).solve(toll)
    assert links.flow.to_numpy() == pytest.approx(expected.flow, abs=1e-5)
    assert links.toll.to_numpy() == pytest.approx(np.where(links.flow > 0, toll, 0))


def test_the_best_area_charge_on_one_road_is_pigous():
    road = pd.DataFrame({"from": ["a"], "to": ["b"], "free_flow_time": 2, "slope": 1, "power": 1, "length": 3})
    demand = LinearDemand(("a",), ("b",), np.array([20.0]), np.array([1.0]))
    result = pricing.solve(pricing.Problem(bt.read_network(road), demand, [1], pricing.Params(scheme="area")))
    assert (result.status, result.objective) == ("optimal", pytest.approx(13.5, rel=1e-4))
    assert result.summary["pieces"] == [[pytest.approx(6, abs=0.1), 0]]


def test_nothing_is_lost_where_no_tariff_helps():
    result = pricing.solve(grid_problem(0, DEMANDS["fixed"], scheme="area"), starts=3)
    assert 0 <= result.objective < 1e-8


def test_the_search_follows_the_ridge_on_which_coordinate_search_stalls():
    found, stalled = (
        bt.run_study(STUDY, {"solver": {"strategy": name, "starts": 2}}) for name in ("search", "coordinate")
    )
    assert found.objective > 80.11 > 78.1 > stalled.objective > 77.9
    assert (found.status, found.bound) == ("feasible", pytest.approx(143, abs=0.01))
    assert_wardrop(nine_node(scheme="two-part"), found)


def gains(problem, charges):
    """The equilibria under some tariffs, and their gains."""
    area, run = problem.traffic, bt.Run()
    paths = area.untolled(run).copy()
    for each in charges:
        paths.solve(Tariff.of(each, problem.params.combine), run)
        yield paths, paths.social_surplus - area.untolled(run).social_surplus


@pytest.mark.parametrize("kind", DEMANDS)
def test_no_tariff_beats_the_bound_of_branch_and_bound(kind):
    problem = grid_problem(2, DEMANDS[kind], scheme="distance", max_rate=1)
    result = pricing.solve(problem, strategy="branch-and-bound", callback=lambda record: record["boxes"] > 10)
    best = max(gain for _, gain in gains(problem, [(0, rate) for rate in np.linspace(0, 1, 30)]))
    assert best <= result.bound < result.summary["first_best_gain"]


def test_a_richer_scheme_does_no_worse():
    gain = {}
    for scheme in ("area", "distance", "two-part", "three-part", "two-piece"):
        problem = grid_problem(2, DEMANDS["linear"], scheme=scheme, max_access=9, max_rate=1)
        result = pricing.solve(problem, strategy="search", starts=3)
        gain[scheme], pieces = result.objective, np.array(result.summary["pieces"])
        assert ((pieces >= 0) & (pieces <= [9, 1])).all()
        assert len(pieces) == 1 + (scheme in ("three-part", "two-piece"))
    middle = gain["two-part"], gain["three-part"]
    assert 0 < max(gain["area"], gain["distance"]) <= min(middle) + 1e-4
    assert max(middle) <= gain["two-piece"] + 1e-4


@pytest.mark.parametrize(("kind", "combine"), [("fixed", "max"), ("linear", "min"), ("logit", "max")])
def test_the_gradient_agrees_with_finite_differences(kind, combine):
    drivers = pricing.build(grid_problem(3, DEMANDS[kind], scheme="two-piece", combine=combine)).drivers
    response, run, charges = drivers.response(bt.Run()), bt.Run(), np.array([2.0, 0.05, 0.3, 0.3])
    unique = [output.parent_component() is not drivers.path_flow for output in drivers.outputs()]
    weights = np.random.default_rng(0).normal(size=len(unique)) * unique
    response.respond(charges, 1e-13, run)
    found = response.pull_back(weights)
    ends = [
        [weights @ response.respond(charges + side * step, 1e-13, run) for side in (1, -1)] for step in 1e-5 * np.eye(4)
    ]
    assert found.all()
    assert found == pytest.approx(-np.diff(ends).ravel() / 2e-5, rel=1e-3)


def test_a_cap_on_revenue_is_met_as_well_as_on_a_fine_grid():
    problem = nine_node(scheme="three-part", max_access=6, max_rate=3)
    model = pricing.build(problem)
    model.cap = pyo.Constraint(expr=model.revenue <= 200)
    result = pricing.solve(problem, model=model, strategy="search", starts=3)
    grid = [(access, 0, 0, rate) for access in np.linspace(0, 6, 7) for rate in np.linspace(0, 2, 9)]
    assert result.summary["revenue"] == pytest.approx(200)
    assert result.objective >= max(gain for paths, gain in gains(problem, grid) if paths.flow @ paths.constant <= 200)
    assert_wardrop(problem, result)


@pytest.mark.parametrize(
    ("time", "trips", "length"), [(1e-8, 1e8, 1), (1e8, 1e-8, 1e-8), (1e-8, 1e-8, 1e8), (1e8, 1e8, 1e3)]
)
def test_no_unit_changes_the_verdict(time, trips, length):
    problem = nine_node(scheme="distance")
    expected = pricing.solve(problem, strategy="search", starts=2).objective
    roads, demand = problem.network, problem.demand
    roads = replace(roads.changed(trips * roads.capacity, time * roads.free_flow_time), length=length * roads.length)
    demand = replace(demand, intercept=time * demand.intercept, slope=time / trips * demand.slope)
    result = pricing.solve(replace(problem, network=roads, demand=demand), starts=2)
    assert result.status == "feasible"
    assert np.array([result.objective, result.bound]) / time / trips == pytest.approx([expected, 142.9988], rel=1e-5)


def test_the_certificate_rejects_flows_of_another_tariff():
    model, run = pricing.build(nine_node(scheme="two-part")), bt.Run()
    model.access[0].value, model.rate[0].value = 2, 0.3
    for output, value in zip(model.drivers.outputs(), model.drivers.reply(run), strict=True):
        output.value = value
    assert max(model.drivers.verify(run).values()) < 1e-9
    model.access[0].value = 2.01
    assert model.drivers.verify(run)["claimed_link_costs"] > 1e-6


def test_the_certificate_rejects_an_equilibrium_over_too_few_paths(monkeypatch):
    monkeypatch.setattr("bilevel_toll.followers.area_tariff.milp.MilpPaths.generate", lambda *_: None)
    result = pricing.solve(nine_node(pieces=[[12, 1]]), strategy="milp")
    assert (result.status, result.objective, result.bound) == ("no_solution", None, None)


@pytest.mark.parametrize(
    ("build", "scheme"),
    [(pricing.build_link_based, "two-part"), (pricing.build, "two-part"), (pricing.build, "three-part")],
)
def test_an_extended_model_is_solved_and_checked(build, scheme):
    problem = nine_node(scheme=scheme, max_access=15, max_rate=3)
    model = build(problem)
    model.typical_toll = pyo.Constraint(expr=sum(model.access.values()) + 8 * sum(model.rate.values()) == 4)
    result = pricing.solve(problem, model=model, strategy="scholtes", starts=1)
    assert result.verified
    assert sum(access + 8 * rate for access, rate in result.summary["pieces"]) == pytest.approx(4)
    assert result.summary["revenue"] == pytest.approx(pyo.value(model.revenue))
    assert result.objective == pytest.approx(result.summary["gain"])
    assert_wardrop(problem, result)
    with pytest.raises(bt.ModelError, match="for this problem"):
        pricing.solve(nine_node(scheme=scheme), model=model)


def test_a_model_over_generated_paths_claims_no_bound_from_them(monkeypatch):
    monkeypatch.setattr("bilevel_toll.models.nonlinear_pricing.model._ALL_LISTED", 0)
    problem = grid_problem(0, DEMANDS["logit"], **TARIFFS[2])
    result = pricing.solve(problem, strategy="scholtes", starts=1)
    assert (result.status, result.bound) == ("feasible", None)
    assert result.objective == pytest.approx(pricing.solve(problem).objective, rel=1e-5)
    with pytest.raises(bt.ModelError, match="only some of the paths"):
        pricing.solve(problem, strategy="sos1")


def test_a_model_with_too_many_paths_to_list_is_still_solved(monkeypatch):
    problem = grid_problem(0, DEMANDS["logit"], **TARIFFS[2])
    over_all_paths = pricing.solve(problem).objective
    monkeypatch.setattr("bilevel_toll.models.nonlinear_pricing.model._ALL_LISTED", 0)
    monkeypatch.setattr("bilevel_toll.models.nonlinear_pricing.model._MOST_LISTED", 0)
    model = pricing.build(problem)
    assert not model.path_flow
    assert pricing.solve(problem, model=model).objective == pytest.approx(over_all_paths)


def test_a_row_on_path_flows_cannot_be_met_by_paths_that_are_not_listed(monkeypatch):
    monkeypatch.setattr("bilevel_toll.models.nonlinear_pricing.model._ALL_LISTED", 0)
    model = pricing.build(grid_problem(0, DEMANDS["fixed"], pieces=[[0, 0]]))
    model.some = pyo.Constraint(expr=sum(model.path_flow.values()) >= 0)
    assert bt.solve(model, strategy="sensitivity").verified
    model.drivers.charge[1].set_value(5.0)
    assert bt.solve(model, strategy="sensitivity").certificate.residuals["unlisted_paths"] > 0.01


def test_a_stopped_search_returns_its_best_tariff():
    result = pricing.solve(nine_node(scheme="three-part"), callback=lambda _: True)
    assert (result.status, result.stop_reason, len(result.summary["pieces"])) == ("feasible", "callback", 2)
    assert result.objective > 60


def test_other_link_costs_are_used_and_turns_and_classes_are_refused():
    problem = grid_problem(1, DEMANDS["linear"], pieces=[[0, 0.7]])
    forms, ones = np.array(["conical", "akcelik"] * 13), np.ones(26)
    roads = replace(
        problem.network, cost_function=forms, capacity=20 * ones, alpha=4 * ones, beta=1.1 * ones, preload=ones
    )
    expected = Assignment(roads, problem.demand).solve(0.7 * problem.traffic.length).flow
    for strategy in ("auto", "link-based"):
        result = pricing.solve(replace(problem, network=roads), strategy=strategy)
        assert result.tables["links"].flow.to_numpy() == pytest.approx(expected, abs=1e-5)
    with pytest.raises(bt.DataError, match="turn penalties"):
        replace(problem, network=roads.with_turns({(3, 4): 1.0}))
    with pytest.raises(bt.DataError, match="classes"):
        replace(problem, demand=replace(problem.demand, classes=tuple("aabbb")))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"pieces": [[-5, 0.1]]}, "makes a toll negative: -4.8"),
        ({"pieces": [[3, 0], [-3, 1]], "combine": "min"}, "makes a toll negative: -1"),
        ({"pieces": [[5, -0.1]]}, "negative rate"),
        ({"pieces": [[1, 2, 3]]}, r"one or more \[access, rate\]"),
        ({"pieces": []}, r"one or more \[access, rate\]"),
        ({}, "give either"),
        ({"pieces": [[1, 1]], "scheme": "area"}, "give either"),
        ({"scheme": "three-part", "combine": "min"}, "takes the larger piece"),
    ],
)
def test_bad_tariffs_are_refused(params, message):
    with pytest.raises(bt.DataError, match=message):
        nine_node(**params)


def test_bad_areas_and_strategies_are_refused(tmp_path):
    problem = nine_node(**TARIFFS[1])
    (tmp_path / "area.csv").write_text("from,to\n")
    with pytest.raises(bt.DataError, match=r"area\.csv: has a header, but no rows"):
        bt.run_study(STUDY, {"data.area": tmp_path / "area.csv"})
    with pytest.raises(bt.DataError, match="the area is empty"):
        replace(problem, area=[])
    with pytest.raises(bt.DataError, match="no link with the id 99"):
        replace(problem, area=[99])
    with pytest.raises(bt.DataError, match="positive 'length'"):
        replace(problem, network=replace(problem.network, length=0 * problem.network.length))
    with pytest.raises(bt.ModelError, match="one piece"):
        pricing.solve(problem, strategy="link-based")
