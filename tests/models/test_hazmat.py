"""The hazmat template against enumeration and the paper's example."""

import itertools
import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import bilevel_toll as bt
from bilevel_toll.followers.hazmat import Carriers
from bilevel_toll.io.study import read_study
from bilevel_toll.models import hazmat
from bilevel_toll.network.graph import Graph
from bilevel_toll.network.paths import acceptable
from bilevel_toll.solvers.strategies.cutting import program
from bilevel_toll.solvers.strategies.cutting.hazmat import ranked

METHODS = [
    ("cutting-plane-ranked", True),
    ("cutting-plane-big-m", True),
    ("cutting-plane-big-m", False),
    ("cutting-plane-balas", True),
    ("cutting-plane-balas", False),
]
NINE_NODE = 702.952577


def changed(problem, **params):
    return replace(problem, params=problem.params.but(**params))


@pytest.fixture(scope="module")
def three_path():
    return read_study("hazmat-three-path").load()


@pytest.fixture(scope="module")
def nine_node():
    return read_study("hazmat-nine-node").load()


def all_paths(graph, origin, destination):
    """One row of link flags for each simple path."""
    network = nx.MultiDiGraph([(*ends, link, {}) for link, ends in enumerate(graph.ends)])
    paths = [[link for *_, link in path] for path in nx.all_simple_edge_paths(network, str(origin), str(destination))]
    return np.array([np.isin(np.arange(len(graph.links)), path) for path in paths], dtype=float)


def random_problem(seed, nodes=5, links=10, shipments=3, most_paths=4):
    """Whole costs give ties. There are parallel links, loops, and links with no cost, no risk or no toll."""
    rng = np.random.default_rng(seed)
    while True:
        graph = Graph.from_links(rng.integers(nodes, size=(links, 2)).tolist())
        pairs = [p for p in itertools.permutations(graph.nodes, 2) if 2 <= len(all_paths(graph, *p)) <= most_paths]
        if len(pairs) >= shipments:
            break
    params = hazmat.Params(
        stance="optimistic" if seed % 4 == 3 else "pessimistic",
        alpha=rng.choice([0, 0.02, 0.3, 1]),
        beta=rng.choice([0, 0, 0.1, 2]),
        epsilon_share=rng.choice([0.1, 0.25, 0.5, 1]),
        max_toll=rng.choice([None, 1, 3, 20]),
    )
    cost, chosen = rng.integers(0, 7, links), rng.permutation(len(pairs))[:shipments]
    carried = [hazmat.Shipment(*pairs[i], int(rng.integers(1, 9))) for i in chosen]
    return hazmat.Problem(graph, cost, rng.integers(0, 9, links), carried, params, rng.random(links) < 0.8)


def by_enumeration(problem, rows=(), toll_cost=0.0):
    """Try every cheapest path and set of acceptable paths for each shipment, with one linear program each.

    Each of the leader's `rows` has a coefficient for each toll and each harm, and then its upper limit.
    """
    params, count, risk = problem.params, len(problem.shipments), problem.link_risk[""]
    length, harm = problem.link_cost + params.beta * risk, risk + params.alpha * problem.link_cost
    objective = np.r_[np.full(length.size, toll_cost), [shipment.trucks for shipment in problem.shipments]]
    box = [(0, cap) for cap in problem.max_tolls] + [(0, None)] * count

    def choices(s):
        paths = all_paths(problem.graph, problem.shipments[s].origin, problem.shipments[s].destination)
        epsilon = (params.epsilon_share * min(paths @ length) or 1e-5) * params.pessimistic
        for first, *counted in itertools.product(range(len(paths)), *[range(1 + params.pessimistic)] * len(paths)):
            if not counted[first]:
                yield [
                    np.r_[params.alpha * path, -np.eye(count)[s], -path @ harm]
                    if p == first or counted[p]
                    else np.r_[paths[first] - path, np.zeros(count), (path - paths[first]) @ length - epsilon]
                    for p, path in enumerate(paths)
                ]

    def least(rows, s, best):
        found = linprog(objective, np.array(rows)[:, :-1], np.array(rows)[:, -1], bounds=box)
        if not found.success or found.fun >= best - 1e-9:
            return best
        if s == count:
            return found.fun
        for choice in choices(s):
            best = least(rows + choice, s + 1, best)
        return best

    return least([np.zeros(objective.size + 1), *rows], 0, math.inf)


@pytest.mark.parametrize("seed", range(16))
def test_every_method_matches_enumeration(seed, monkeypatch):
    monkeypatch.setattr(ranked, "SETTINGS", replace(ranked.SETTINGS, first_menu=1 + seed % 3))
    problem = random_problem(seed)
    best = by_enumeration(problem)
    for strategy, strengthen in METHODS:
        result = hazmat.solve(changed(problem, strengthen=strengthen), strategy=strategy, gap=1e-5)
        assert result.objective == pytest.approx(best, rel=2e-5, abs=1e-6)
        assert result.bound <= best + 1e-6
        assert result.status == "optimal" or (problem.params.alpha == 0 and problem.params.max_toll is None)


@pytest.mark.parametrize("seed", range(12))
def test_added_rows_and_costs_match_enumeration_in_any_units(seed):
    """A budget, a least sum of some tolls, a limit on harm, and a cost or a reward for each toll."""
    rng, problem = np.random.default_rng(seed), changed(random_problem(seed), max_toll=4)
    untolled = hazmat.evaluate(problem, 0)[["worst_harm", "best_harm"]].to_numpy()[:, 1 - problem.params.pessimistic]
    rows = np.zeros((3, 14))
    rows[0, :10], rows[1, :10], rows[2, 10:13] = 1, -rng.integers(2, size=10), np.eye(3)[rng.integers(3)]
    rows[:, 13] = 2.5, -1, rows[2, 10:13] @ untolled - rng.integers(2)
    rows, toll_cost = rows[rng.random(3) < 0.6], rng.choice([0, 0, 2, -0.5])
    best, (money, danger, trucks) = by_enumeration(problem, rows, toll_cost), 10.0 ** rng.integers(-8, 9, 3)
    params = problem.params
    problem = replace(
        changed(problem, alpha=params.alpha * danger / money, beta=params.beta * money / danger, max_toll=4 * money),
        cost=problem.link_cost * money,
        risk=problem.link_risk[""] * danger,
        shipments=[replace(shipment, trucks=shipment.trucks * trucks) for shipment in problem.shipments],
    )
    for strategy in ("auto", "cutting-plane-big-m", "cutting-plane-balas"):
        model = hazmat.build(problem)
        terms = [*(toll / money for toll in model.toll.values()), *(harm / danger for harm in model.harm.values())]
        model.added = pyo.Constraint(range(len(rows)), rule=lambda _, i, z=terms: rows[i, :13] @ z <= rows[i, 13])
        model.total_harm.expr += toll_cost * danger * trucks * sum(terms[:10])
        result = bt.solve(model, strategy, gap=1e-5)
        if best == math.inf:
            assert result.status == "infeasible"
        else:
            assert result.status == "optimal"
            assert result.objective / danger / trucks == pytest.approx(best, rel=3e-5, abs=1e-5)


def test_rows_that_cap_the_tolls_do_what_the_parameter_does(nine_node):
    model = hazmat.build(changed(nine_node, max_toll=None))
    model.cap = pyo.Constraint(model.toll.index_set(), rule=lambda m, link: 2 * m.toll[link] <= 6)
    model.slack = pyo.Constraint(expr=sum(model.toll.values()) <= 54)
    by_rows, by_parameter = bt.solve(model), hazmat.solve(changed(nine_node, max_toll=3))
    assert (by_rows.status, by_rows.objective) == ("optimal", pytest.approx(by_parameter.objective))
    assert [step["bound"] for step in by_rows.history] == pytest.approx([s["bound"] for s in by_parameter.history])


def test_one_fee_on_several_links_in_a_model_written_from_scratch(nine_node):
    model, links = pyo.ConcreteModel(), nine_node.graph.links[3:9]
    model.fee = pyo.Var(domain=pyo.Integers, bounds=(0, 8))
    model.trucks = Carriers(nine_node, toll=dict.fromkeys(links, 0.7 * model.fee))
    model.worst = pyo.Var()
    model.covers = pyo.Constraint(range(1, 17), rule=lambda m, n: m.worst >= m.trucks.harm[n])
    model.safety = pyo.Objective(expr=-model.worst - 0.01 * model.fee, sense=pyo.maximize)
    tolled = np.isin(nine_node.graph.links, links)
    best = min(hazmat.evaluate(nine_node, 0.7 * fee * tolled).worst_harm.max() + 0.01 * fee for fee in range(9))
    result = bt.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-best))


@pytest.mark.parametrize("seed", [1, 30, 52])
def test_masters_agree_on_networks_too_large_to_enumerate(seed):
    problem = random_problem(seed, nodes=8, links=22, shipments=7, most_paths=40)
    ranked_result, plain = hazmat.solve(problem), hazmat.solve(problem, strategy="cutting-plane-big-m")
    assert ranked_result.status == plain.status == "optimal"
    assert ranked_result.objective == pytest.approx(plain.objective, rel=1e-4)


def test_menus_that_outgrow_their_limit_hand_over_to_the_big_m_master(nine_node, monkeypatch):
    monkeypatch.setattr(ranked, "SETTINGS", replace(ranked.SETTINGS, first_menu=0, largest_menu=0))
    result = hazmat.solve(nine_node)
    assert (result.status, result.strategy) == ("optimal", "cutting-plane-big-m")
    assert result.objective == pytest.approx(NINE_NODE)


@pytest.mark.parametrize("parts", [0, 3, 48])
def test_best_and_worst_paths_match_enumeration(parts, monkeypatch):
    monkeypatch.setattr(acceptable, "_ATTEMPTS", [(10**6, parts)])
    for seed in range(8):
        problem = changed(random_problem(seed, 7, 24, 4, 200), stance="pessimistic")
        tolls, risk, params = np.random.default_rng(seed).integers(0, 2, 24), problem.link_risk[""], problem.params
        for row in hazmat.evaluate(problem, tolls).itertuples():
            flags = all_paths(problem.graph, row.origin, row.destination)
            cost = flags @ (problem.link_cost + tolls + params.beta * risk)
            harm = (flags @ (risk + params.alpha * (problem.link_cost + tolls)))[cost < cost.min() + row.epsilon - 1e-9]
            assert (row.best_harm, row.worst_harm) == pytest.approx((harm.min(), harm.max()))


def test_a_grid_with_billions_of_acceptable_paths_is_searched():
    grid = nx.DiGraph(nx.grid_2d_graph(18, 18))
    risk = np.random.default_rng(0).random(len(grid.edges))
    params = hazmat.Params(epsilon_share=0.05)  # too little for a step backwards
    problem = hazmat.Problem(Graph.from_links(grid.edges), 1.0, risk, [hazmat.Shipment((0, 0), (17, 17))], params)
    forward = nx.DiGraph([(i, j, {"weight": r}) for (i, j), r in zip(grid.edges, risk, strict=True) if i < j])
    assert hazmat.evaluate(problem, 0).worst_risk[0] == pytest.approx(nx.dag_longest_path_length(forward))


def test_three_paths_pessimist_deters_both_risky_ones(three_path):
    result = hazmat.solve(three_path)
    toll, trip = result.tables["links"].toll, result.tables["shipments"].iloc[0]
    assert (result.status, result.objective) == ("optimal", pytest.approx(10.03))
    assert (toll[0] + toll[1], toll[2] + toll[3], toll[4]) == pytest.approx((0, 1.2, 0.1))
    assert (trip.untolled_path, trip.best_path, trip.worst_path) == (list("OBD"), list("OAD"), list("OAD"))
    assert result.summary["untolled_objective"] == pytest.approx(20.02)
    assert result.summary["optimistic_worst_case"] == pytest.approx(50.031)


def test_three_paths_optimist_only_makes_a_tie(three_path):
    result = hazmat.solve(changed(three_path, stance="optimistic"))
    assert (result.objective, result.tables["links"].toll.sum()) == pytest.approx((10.03, 1.0))
    assert result.tables["shipments"].worst_path[0] == list("OD")


@pytest.mark.parametrize(("inside_by", "risk"), [(0, 10), (0.9e-6, 10), (1.1e-6, 50)])
def test_a_path_within_a_millionth_of_the_limit_is_outside(three_path, inside_by, risk):
    assert hazmat.evaluate(three_path, [0, 0, 2, 0, 0.1 - inside_by]).worst_risk[0] == risk


@pytest.mark.parametrize(("strategy", "strengthen"), METHODS)
@pytest.mark.parametrize(("short_by", "objective"), [(0, 10.03), (2e-7, 10.03), (1e-4, 20.02)])
def test_a_cap_on_the_edge_of_deterring(three_path, strategy, strengthen, short_by, objective):
    problem = changed(three_path, max_toll=0.6 - short_by, strengthen=strengthen)
    result = hazmat.solve(problem, strategy=strategy)
    assert (result.status, result.objective) == ("optimal", pytest.approx(objective))


@pytest.mark.parametrize(("money", "danger"), [(1e-8, 1), (1e8, 1e-8), (1, 1e9)])
@pytest.mark.parametrize("extended", [False, True])
def test_units_do_not_matter(nine_node, money, danger, extended):
    problem = changed(nine_node, alpha=0.01 * danger / money, beta=0.01 * money / danger, max_toll=50 * money)
    problem = replace(problem, cost=nine_node.link_cost * money, risk=nine_node.link_risk[""] * danger)
    model = hazmat.build(problem) if extended else None
    if extended:
        model.budget = pyo.Constraint(expr=sum(model.toll.values()) <= 100 * money)
    result = hazmat.solve(problem, model=model)
    assert (result.status, result.objective / danger) == ("optimal", pytest.approx(NINE_NODE, rel=1e-5))


@pytest.mark.parametrize("strategy", ["cutting-plane-ranked", "cutting-plane-big-m"])
def test_materials_have_their_own_tolls(nine_node, strategy, monkeypatch):
    monkeypatch.setattr(program, "LOOP", replace(program.LOOP, smallest_part=2))
    risks = {"gas": nine_node.link_risk[""], "acid": nine_node.link_risk[""][::-1]}
    shipments = [replace(shipment, material=name) for shipment in nine_node.shipments for name in risks]
    result = hazmat.solve(replace(nine_node, risk=risks, shipments=shipments), strategy=strategy)
    acid = hazmat.solve(replace(nine_node, risk=risks["acid"])).objective
    assert (result.status, result.objective) == ("optimal", pytest.approx(NINE_NODE + acid, rel=1e-4))
    assert list(result.tables["shipments"].type) == ["gas", "acid"] * 16


def test_repeated_and_idle_shipments_keep_their_rows(three_path):
    extra = [hazmat.Shipment("O", "D", 2), hazmat.Shipment("A", "A", 5), hazmat.Shipment("B", "D", 0, "idle")]
    result = hazmat.solve(replace(three_path, risk=three_path.link_risk[""], shipments=[*three_path.shipments, *extra]))
    assert result.objective == pytest.approx(3 * 10.03)
    assert list(result.tables["shipments"].worst_path) == [list("OAD"), list("OAD"), ["A"], list("BD")]


def test_no_proof_is_claimed_without_a_proved_toll_limit():
    """With α = 0 and no cap. The safe link a-b needs a high toll for one shipment, and a low one for the other."""
    graph = Graph.from_links(["oa", "ab", "ab", "bc", "ac"])
    shipments = [hazmat.Shipment("o", "b"), hazmat.Shipment("o", "c")]
    problem = hazmat.Problem(graph, [0, 1, 9, 1, 9.75], [0, 1, 5, 9, 1], shipments, tollable=[1, 1, 0, 0, 0])
    result = hazmat.solve(problem)
    assert (result.status, result.objective) == ("feasible", pytest.approx(by_enumeration(problem)))
    assert result.summary["conditional_bound"] == pytest.approx(result.objective)
    assert hazmat.solve(changed(problem, max_toll=100)).status == "optimal"


def test_a_limit_on_tolled_links_matches_trying_each_link(nine_node):
    model = hazmat.build(nine_node)
    model.booth = pyo.Var(model.toll.index_set(), within=pyo.Binary)
    model.opened = pyo.Constraint(model.toll.index_set(), rule=lambda m, a: m.toll[a] <= 50 * m.booth[a])
    model.few = pyo.Constraint(expr=sum(model.booth.values()) <= 1)
    model.total_harm.expr += 3 * sum(model.booth.values())
    result = hazmat.solve(nine_node, model=model)
    best = min(hazmat.solve(replace(nine_node, tollable=only)).objective for only in np.eye(18))
    assert (result.status, result.objective) == ("optimal", pytest.approx(best + 3, rel=1e-4))
    assert sum(booth.value for booth in model.booth.values()) == result.summary["tolled_links"] == 1


def test_whole_and_fixed_tolls(three_path):
    problem = changed(three_path, max_toll=5)
    model = hazmat.build(problem)
    model.toll.domain = pyo.Integers
    model.toll[1].fix(1)
    assert hazmat.solve(problem, model=model).objective == pytest.approx(10.04)
    assert model.toll[3].value + model.toll[4].value >= 3 and model.toll[5].value >= 2


def test_an_impossible_addition_is_infeasible(three_path):
    problem = changed(three_path, max_toll=0.5)
    model = hazmat.build(problem)
    model.safe = pyo.Constraint(expr=model.harm[1] <= 15)
    assert hazmat.solve(problem, model=model).status == "infeasible"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.add_component("square", pyo.Constraint(expr=m.toll[1] ** 2 <= 1)), "'square' is not linear"),
        (lambda m: m.del_component("harm"), "must come from hazmat.build"),
    ],
)
def test_additions_that_the_master_cannot_hold_are_refused(three_path, spoil, message):
    model = hazmat.build(three_path)
    spoil(model)
    with pytest.raises(bt.ModelError, match=message):
        hazmat.solve(three_path, model=model)


def test_an_ordered_set_is_left_to_a_local_search(three_path):
    """One toll cannot deter two paths, so no toll is best."""
    model = hazmat.build(three_path)
    model.one = pyo.SOSConstraint(var=model.toll, sos=1)
    with pytest.raises(bt.ModelError, match="'one' cannot be added"):
        hazmat.solve(three_path, model=model, strategy="cutting-plane-ranked")
    result = hazmat.solve(three_path, model=model)
    assert (result.status, result.objective) == ("feasible", pytest.approx(20.02))


def test_an_optimist_may_have_a_nonlinear_leader(three_path):
    """A toll of 1 on O-B-D makes the safe path a cheapest one. Its square is least when the two links share it."""
    model = hazmat.build(changed(three_path, stance="optimistic", max_toll=5))
    model.total_harm.expr += sum(toll**2 for toll in model.toll.values())
    assert bt.solve(model).objective == pytest.approx(10.03 + 0.5, rel=1e-5)


@pytest.mark.parametrize(
    ("tolls", "passes"), [([0, 0, 0, 1.2, 0.1], True), ([0, 0, 0, 1.2, 0.0999], False), ([0, 0, -1, 2.2, 0.1], False)]
)
def test_the_certificate_rejects_corrupted_tolls(three_path, tolls, passes):
    carriers = Carriers(three_path, toll=dict(enumerate(tolls, 1)))
    pyo.ConcreteModel().carriers = carriers
    carriers.harm[1].value = 10.03
    assert (max(carriers.verify(None).values()) < 1e-6) == passes


@pytest.mark.parametrize(("strategy", "strengthen"), METHODS[:3])
def test_a_stopped_search_returns_a_verified_answer(nine_node, strategy, strengthen):
    problem = changed(nine_node, strengthen=strengthen)
    for options, reason in (({"time_limit": 1e-6}, "time_limit"), ({"callback": lambda _: True}, "callback")):
        result = hazmat.solve(problem, strategy=strategy, **options)
        assert (result.status, result.stop_reason) == ("feasible", reason)
        assert (result.bound or 0) < NINE_NODE <= result.objective + 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": [1, 1, -1, 1, 1]}, "link 3 has the cost -1"),
        ({"risk": [1, 2]}, "each of the 5 links"),
        ({"shipments": [hazmat.Shipment("D", "O")]}, "from 'D' to 'O' is unreachable"),
        ({"shipments": [hazmat.Shipment("O", "D", 1, "gas")]}, "no risk is given for the material 'gas'"),
        ({"shipments": []}, "nothing to toll"),
    ],
)
def test_bad_data_is_named(three_path, changes, message):
    with pytest.raises(bt.DataError, match=message):
        replace(three_path, **changes)
