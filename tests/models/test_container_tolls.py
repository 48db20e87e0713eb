import itertools
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, linprog, milp

from bilevel_toll.errors import DataError
from bilevel_toll.followers.containers.min_cost_flow import OrderFlow, route_alone
from bilevel_toll.followers.containers.space_time import SpaceTime
from bilevel_toll.io.study import read_study, run_study
from bilevel_toll.models.container_tolls import Order, Params, Problem, Service, build, random_timetable, solve
from bilevel_toll.models.container_tolls.certificate import certify
from bilevel_toll.models.container_tolls.tolls import Tariff


def problem_of(services, orders, **params):
    """Services as "name from to departure arrival capacity", and orders as "origin destination release containers"."""
    timetable = [Service(*words[:3], *map(float, words[3:])) for words in map(str.split, services)]
    rows = enumerate(map(str.split, orders), 1)
    return Problem(timetable, [Order(str(w), *row[:2], *map(int, row[2:])) for w, row in rows], Params(**params))


def two_orders(**params):
    return replace(read_study("containers-two-orders").load(), params=Params(**params))


def small(seed, **params):
    rng = np.random.default_rng(seed)
    services, orders = [], []
    for index, (a, b) in enumerate(2 * list(itertools.permutations("ABCD", 2))):
        departure, fare = int(rng.integers(9)), float(rng.random()) * (seed % 2)
        arrival, room = departure + int(rng.integers(1, 3)), int(rng.integers(0, 4))
        services.append(Service(f"s{index}", a, b, departure, arrival, room, fare))
    for a, b in itertools.permutations("ABCD", 2):
        services.append(Service(a + b, a, b, 12, 14, math.inf))
    for index in range(5):
        a, b = rng.choice(list("ABCD"), 2, replace=False, p=[0.4, 0.4, 0.1, 0.1]).tolist()
        orders.append(Order(f"o{index}", a, b, int(rng.integers(3)), int(rng.integers(1, 4)), 7, index / 2))
    return Problem(services, orders, Params(**params))


def every_path(problem):
    """(order, names of the legs, cost) for every path that visits no terminal twice."""

    def extend(order, legs, at, time):
        if at == order.destination:
            late = order.late_cost * (time - order.due) if time > order.due else 0
            yield order.name, tuple(s.name for s in legs), time - order.release + late + sum(s.cost for s in legs)
            return
        for s in problem.services:
            fresh = s.destination not in [leg.origin for leg in legs]
            if s.origin == at and s.departure >= time and s.capacity and fresh:
                yield from extend(order, [*legs, s], s.destination, s.arrival)

    return [path for order in problem.orders for path in extend(order, [], order.origin, order.release)]


def best_over(problem, paths, costs, orders=None, integer=True, more=()):
    demand = [[name == order.name for name, *_ in paths] for order in orders or problem.orders]
    wanted = [order.containers for order in orders or problem.orders]
    use = [[s.name in legs for _, legs, _ in paths] for s in problem.services]
    rows = [LinearConstraint(demand, wanted, wanted), LinearConstraint(use, ub=[s.capacity for s in problem.services])]
    return milp(costs, constraints=[*rows, *more], integrality=int(integer), options={"mip_rel_gap": 0}).fun


def flows_and_tolls(result, paths):
    listed = {(row.order, tuple(row.legs)): (row.flow, row.toll) for row in result.tables["paths"].itertuples()}
    return np.array([listed.get(path[:2], (0, 0)) for path in paths]).T


def pairwise_toll_program(result, paths, fair):
    """The paper's (4.5)-(4.8), with (6.3) and, if `fair`, (6.4). No unused path gains from a negative toll."""
    flow, _ = flows_and_tolls(result, paths)
    owner, cost = np.array([path[0] for path in paths]), np.array([path[2] for path in paths])
    unit = np.eye(len(paths))
    pairs = [(i, j) for i in np.flatnonzero(flow) for j in np.flatnonzero((flow == 0) & (owner == owner[i]))]
    equal, sides = [], []
    for _, group in result.tables["orders"].groupby("group"):
        equal.append(flow * np.isin(owner, group["order"]))
        sides.append(0)
        for a, b in itertools.pairwise(group.itertuples()) if fair else ():
            equal.append(flow * (owner == a.order) / a.solo_cost - flow * (owner == b.order) / b.solo_cost)
            sides.append(b.cost / b.solo_cost - a.cost / a.solo_cost)
    bounds = [(-c if f else 0, None) for c, f in zip(cost, flow, strict=True)]
    rows, limits = [unit[i] - unit[j] for i, j in pairs], [cost[j] - cost[i] for i, j in pairs]
    return linprog(flow == 0, rows, limits, equal, sides, bounds).fun


@pytest.mark.parametrize(
    ("scheme", "tolls"),
    [
        ("path", {"a": 1, "b-d": -1}),
        ("order", {"a": 1 / 3, "b-d": -1 / 3}),
        ("fair-path", {"a": 1 / 3, "b-d": -1 / 3, "a-c": 2 / 3}),
    ],
)
def test_the_published_tolls_for_two_orders(scheme, tolls):
    result = solve(two_orders(scheme=scheme))
    assert (result.status, result.objective) == ("optimal", 7)
    assert result.tables["paths"].set_index("path")["toll"].to_dict() == pytest.approx(tolls)
    assert result.tables["services"]["flow"].tolist() == [1, 1, 0, 1]


def test_five_orders_share_one_ratio():
    result = run_study("containers-five-orders")
    assert result.objective == 12
    assert result.tables["orders"]["ratio"].tolist() == pytest.approx([1.5] * 5)


def test_orders_split_over_paths_match_example_29():
    services = ["a 1 2 0 2 1", "b 1 3 0 3 1", "d 2 3 2 4 1", "e 1 2 2 4 1", "f 1 2 3 5 1", "g 2 3 5 6 1"]
    result = solve(problem_of(services, ["1 2 0 2", "1 3 0 2"], scheme="fair-path"))
    assert result.objective == 15
    assert result.tables["orders"]["solo_cost"].tolist() == [6, 7]
    assert result.tables["orders"]["ratio"].tolist() == pytest.approx([15 / 13] * 2)


@pytest.mark.parametrize("seed", range(12))
def test_everything_agrees_with_the_papers_programs_over_all_paths(seed):
    scheme = ("path", "path", "fair-path")[seed % 3]
    problem = small(seed, scheme=scheme, groups="single" if seed % 4 == 0 else "bottleneck")
    result, paths = solve(problem, gap=0), every_path(problem)
    cost = np.array([path[2] for path in paths])
    assert result.status == "optimal"
    assert result.objective == pytest.approx(best_over(problem, paths, cost))
    assert solve(problem, strategy="arc-flow", gap=0).objective == pytest.approx(result.objective)
    assert solve(problem, model=build(problem), gap=0).objective == pytest.approx(result.objective)
    solo = [best_over(problem, paths, cost, [order]) for order in problem.orders]
    assert result.tables["orders"]["solo_cost"].tolist() == pytest.approx(solo)
    least = pairwise_toll_program(result, paths, scheme == "fair-path")
    assert result.summary["unused_path_tolls"] == pytest.approx(least, abs=1e-7)

    flow, toll = flows_and_tolls(result, paths)
    price = result.tables["orders"].set_index("order")["price"][[path[0] for path in paths]].to_numpy()
    assert np.all(cost + toll >= price - 1e-7)
    assert best_over(problem, paths, cost + toll) == pytest.approx(flow @ (cost + toll))
    tied = cost + toll <= price + 1e-7
    worst = -best_over(problem, list(itertools.compress(paths, tied)), -cost[tied])
    assert result.summary["worst_tolled_cost"] == pytest.approx(worst)
    assert result.summary["costlier_optima"] == (worst > result.objective + 1e-6)
    assert any("cost the system more" in note for note in result.notes) == result.summary["costlier_optima"]


@pytest.mark.parametrize("seed", range(3))
def test_the_weighted_ratio_assignment_minimises_the_sum_of_ratios(seed):
    problem = small(seed, assignment="weighted-ratio", scheme="order")
    result, paths = solve(problem, gap=0), every_path(problem)
    solo = result.tables["orders"].set_index("order")["solo_cost"]
    assert result.status == "optimal"
    assert result.objective == pytest.approx(best_over(problem, paths, [c / solo[name] for name, _, c in paths]))


def odd_cycle(*extra, **params):
    """Three orders whose two routes each cross one route of each other order, so that only halves fit."""
    services = []
    for side in "xy":
        services += [f"{side}{k} {side}{k} {side}{k}' {10 * k} {10 * k + 1} 1" for k in (1, 2, 3)]
        for order, (first, second) in enumerate([(1, 2), (2, 3), (1, 3)]):
            services += [
                f"in{side}{order} o{order} {side}{first} 0 1 1",
                f"on{side}{order} {side}{first}' {side}{second} {10 * first + 1} {10 * second} 1",
                f"out{side}{order} {side}{second}' d{order} 40 41 1",
            ]
    return problem_of([*services, *extra], [f"o{order} d{order} 0 1" for order in range(3)], **params)


@pytest.mark.parametrize("strategy", ["column-generation", "arc-flow"])
def test_an_integer_optimum_above_the_relaxation_is_proved_with_a_path_that_pricing_never_finds(strategy):
    problem = odd_cycle("slow o0 d0 0 50 1")
    paths = every_path(problem)
    assert best_over(problem, paths, [path[2] for path in paths], integer=False) == pytest.approx(123)
    result = solve(problem, strategy=strategy)
    assert (result.status, result.objective, result.bound) == ("optimal", 132, 132)


def test_a_problem_in_which_only_fractions_fit_is_infeasible():
    result = solve(odd_cycle())
    assert result.status == "infeasible"
    assert "only fractions" in result.notes[0]


def test_orders_that_do_not_fit_together_are_named_with_the_full_service():
    result = solve(problem_of(["a A B 0 1 3", "b B C 1 2 5"], ["A B 0 2", "A B 0 3", "B C 0 1"]))
    assert result.status == "infeasible"
    assert "services a lack room for 2" in result.notes[0]
    assert "'3'" not in result.notes[0]


def test_an_assignment_is_found_when_first_come_first_served_strands_an_order():
    result = solve(problem_of(["a A B 1 2 1", "b A B 5 6 1", "c B C 2 3 1"], ["A B 0 1", "A C 1 1"]))
    assert (result.status, result.objective) == ("optimal", 8)


def test_a_late_cost_gives_an_order_the_early_service_and_a_deadline_forces_it():
    services = ["a A B 0 2 1", "b A B 2 4 1", "c B C 2 4 1", "d B C 4 5 1"]
    for order, objective, late in [("A C 0 1 4 0", 7, 1), ("A C 0 1 4 3", 8, 0), ("A C 0 1 4", 8, 0)]:
        result = solve(problem_of(services, ["A B 0 1", order]))
        assert (result.objective, result.summary["late_containers"]) == (objective, late)


def test_separate_bottlenecks_make_separate_groups_and_a_bystander_pays_nothing():
    services = ["a A B 0 1 1", "b A B 0 3 1", "c C D 0 2 1", "d C D 0 3 1", "e E F 0 1 1"]
    orders = ["A B 0 1", "C D 0 1", "A B 0 1", "C D 0 1", "E F 0 1"]
    table = solve(problem_of(services, orders, scheme="order")).tables["orders"]
    assert table["group"].tolist() == [1, 2, 1, 2, 3]
    assert table["ratio"].tolist() == pytest.approx([2, 1.25, 2, 1.25, 1])
    table = solve(problem_of(services, orders, scheme="order", groups="single")).tables["orders"]
    assert table["ratio"].tolist() == pytest.approx([10 / 7] * 5)


def test_a_displaced_orders_second_choice_joins_its_group_to_another():
    services = ["a A B 0 1 1", "b A B 1 2 1", "c A B 2 3 5", "d B C 1 2 1", "e B D 2 3 1", "f B D 8 9 1"]
    result = solve(problem_of(services, ["A B 0 1", "A C 0 1", "A D 1 1"], scheme="order"))
    assert result.tables["orders"]["group"].tolist() == [1, 1, 1]
    assert result.tables["services"].query("bottleneck")["service"].tolist() == ["a"]


def test_paths_beyond_the_list_are_tolled_by_rule():
    full, cut = (solve(small(5, scheme="fair-path", max_paths=most)) for most in (1000, 1))
    assert cut.verified
    assert cut.tables["orders"]["price"].tolist() == pytest.approx(full.tables["orders"]["price"].tolist())
    assert full.tables["orders"]["all_listed"].all()
    assert not cut.tables["orders"]["all_listed"].all()
    assert cut.summary["unused_path_tolls"] < full.summary["unused_path_tolls"]
    assert any("only the listed" in note for note in cut.notes)
    unlisted = solve(small(5, scheme="path", max_paths=0))
    assert unlisted.verified
    assert unlisted.summary["transfers"] == pytest.approx(0, abs=1e-9)


def test_an_extended_model_is_assigned_and_tolled():
    problem = two_orders(scheme="order")
    model = build(problem)
    model.contract = pyo.Constraint(expr=model.carried["c"] >= 1)
    result = solve(problem, model=model)
    assert (result.status, result.objective) == ("optimal", 8)
    assert result.tables["orders"]["ratio"].tolist() == pytest.approx([4 / 3] * 2)
    model.closure = pyo.Constraint(expr=model.carried["b"] == 0)
    assert solve(problem, model=model).status == "infeasible"


def test_a_generated_timetable_is_seeded_and_congested():
    problem = random_timetable(8, 150, 30, seed=1)
    assert problem == random_timetable(8, 150, 30, seed=1) != random_timetable(8, 150, 30, seed=2)
    assert (len(problem.services), len(problem.orders)) == (150, 30)
    result = solve(problem)
    assert result.status == "optimal"
    assert result.objective > 1.05 * result.summary["solo_cost"]


def test_a_stopped_search_returns_verified_tolls():
    result = solve(random_timetable(8, 150, 30, seed=1), callback=lambda _: True)
    assert (result.status, result.stop_reason) == ("feasible", "callback")
    assert result.bound < result.objective


A, B, AC, BD = (0,), (1,), (0, 2), (1, 3)
FAIR = {
    "assignment": [{A: 1}, {BD: 1}],
    "groups": [[0, 1]],
    "tariffs": [Tariff({A: 1 / 3}), Tariff({BD: -1 / 3, AC: 2 / 3})],
}


@pytest.mark.parametrize(
    ("change", "residual"),
    [
        ({}, None),
        ({"assignment": [{A: 1}, {AC: 1}]}, "assignment"),
        ({"assignment": [{A: 1}, {(1, 2): 1}]}, "assignment"),
        ({"assignment": [{A: 1}, {}]}, "assignment"),
        ({"groups": [[0], [1]]}, "budget"),
        ({"tariffs": [Tariff({A: 1}), Tariff({BD: -1})]}, "equal_ratios"),
        ({"tariffs": [Tariff({A: -3}), Tariff({BD: 3})]}, "negative_cost"),
        ({"tariffs": [Tariff({A: 1 / 3}), Tariff({BD: -1 / 3})]}, "cheaper_path"),
        ({"tariffs": [Tariff({A: 1 / 3}), Tariff({BD: -1 / 3}, minimum=4.5)]}, "cheaper_path"),
        ({"tariffs": [Tariff({A: 1 / 3}), Tariff({BD: -1 / 3, AC: 0.5})]}, "cheaper_path"),
        ({"solos": [OrderFlow({B: 1}, {}), OrderFlow({AC: 1}, {})]}, "solo_cost"),
    ],
)
def test_the_certificate_rejects_each_corruption(change, residual):
    timetable = two_orders().timetable
    certificate = certify(timetable, **FAIR | {"solos": route_alone(SpaceTime(timetable))} | change, scheme="fair-path")
    assert certificate.passed if residual is None else certificate.residuals[residual] > 0.01


@pytest.mark.parametrize(
    ("order", "reason"),
    [
        ("A Z 0 1", "no service carries containers to 'Z'"),
        ("A B 1 1", "no service carries containers from 'A' after its release at 1"),
        ("A C 0 1", "from 'A' on to 'C'"),
        ("A B 0 3", "room for only 2 of its 3 containers"),
        ("A B 0 1 1", "arrive at 2 at best, but is due at 1"),
    ],
)
def test_an_undeliverable_order_is_named_with_the_reason(order, reason):
    with pytest.raises(DataError, match=f"order '2' cannot be delivered: .*{reason}"):
        solve(problem_of(["a A B 0 2 2", "b B C 1 3 2"], ["B C 0 1", order]))


def run_files(folder, services, orders):
    (folder / "services.csv").write_text("service,from,to,departure,arrival,capacity,cost\n" + services)
    (folder / "orders.csv").write_text("order,origin,destination,release,containers,due,late_cost\n" + orders)
    return run_study("containers-two-orders", {f"data.{key}": folder / f"{key}.csv" for key in ("services", "orders")})


def test_files_may_have_clock_times_fares_and_blank_due_dates(tmp_path):
    result = run_files(
        tmp_path, "a,A,B,08:00,09:00,1,5\nb,A,B,23:00,25:00,inf,\n", "1,A,B,07:00,1,,\n2,A,B,08:00,1,10:00,2"
    )
    assert result.objective == (60 + 5) + 18 * 60


@pytest.mark.parametrize(
    ("services", "orders", "message"),
    [
        ("a,A,B,23:00,01:00,1,0", "1,A,B,07:00,1,,", r"services.csv, line 2: service 'a' arrives .* past midnight"),
        ("a,A,B,0,1,1,0\na,A,B,0,1,1,0", "1,A,B,0,1,,", "line 3: service 'a' is also on line 2"),
        ("a,A,B,0,1,1,-1", "1,A,B,0,1,,", "line 2: 'cost' .* not be negative"),
        ("a,A,B,0,1,1,0", "1,A,B,0,1.5,,", "orders.csv, line 2: 'containers' .* whole number"),
        ("a,A,B,0,1,1,0", "1,A,A,0,1,,", "line 2: order '1' starts and ends at 'A'"),
        ("a,A,B,08:00,09:00,1,0", "1,A,B,7,1,,", "write them all alike"),
    ],
)
def test_bad_files_get_the_line_and_the_cause(tmp_path, services, orders, message):
    with pytest.raises(DataError, match=message):
        run_files(tmp_path, services, orders)


def test_a_ratio_needs_a_solo_cost():
    assert solve(two_orders(time_cost=0)).objective == 0
    with pytest.raises(DataError, match="order '1' costs nothing"):
        solve(two_orders(time_cost=0, scheme="order"))


@pytest.mark.parametrize(("seed", "strategy"), list(itertools.product(range(4), ["auto", "arc-flow"])))
def test_caps_on_costs_and_barred_legs_agree_with_a_program_over_all_paths(seed, strategy):
    problem = small(seed)
    free, paths = solve(problem), every_path(problem)
    orders, used = free.tables["orders"].set_index("order"), free.tables["paths"].query("flow > 0")
    late = (orders["cost"] - orders["solo_cost"]).idxmax()
    other, legs = used[used["order"] != late].iloc[0][["order", "legs"]]
    model = build(problem)
    model.cap = pyo.Constraint(expr=model.order_cost[late] <= orders["solo_cost"][late])
    model.flow[other, legs[0]].fix(0)
    paths = [path for path in paths if not (path[0] == other and legs[0] in path[1])]
    cap = LinearConstraint([cost * (name == late) for name, _, cost in paths], ub=orders["solo_cost"][late] + 1e-9)
    result = solve(problem, model=model, strategy=strategy, gap=0)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(best_over(problem, paths, [path[2] for path in paths], more=[cap]))
    assert result.objective >= free.objective - 1e-9


def test_a_row_on_one_service_is_its_capacity_for_the_tolls():
    services = ["a A B 0 1 {}", "b A B 0 3 5"]
    wide, narrow = (
        problem_of([s.format(room) for s in services], ["A B 0 2", "A B 0 1"], scheme="order") for room in (3, 1)
    )
    model = build(wide)
    model.works = pyo.Constraint(expr=2 * model.carried["a"] <= 3)
    by_row, by_data = solve(wide, model=model), solve(narrow)
    assert by_row.summary | {"transfers": 0} == by_data.summary | {"transfers": 0}
    assert by_row.tables["orders"]["ratio"].tolist() == pytest.approx([7 / 5] * 2)
    assert by_row.tables["services"]["capacity"].tolist() == [1, 5]


def test_a_costlier_optimum_must_obey_the_rows():
    problem = problem_of(["a A B 0 1 1", "b A B 0 3 2"], ["A B 0 2"], scheme="fair-path")
    model = build(problem)
    assert solve(problem, model=model).summary["worst_tolled_cost"] == 6
    model.contract = pyo.Constraint(expr=model.carried["a"] >= 1)
    assert solve(problem, model=model).summary["costlier_optima"] is False


def test_a_nonlinear_objective_falls_to_the_expansion():
    problem = random_timetable(6, 120, 25, seed=2, params=Params(scheme="order"))
    model, plain = build(problem), solve(problem, gap=0)
    assert not model.containers.is_listed
    model.goal.expr = model.total_cost + 1e-9 * model.carried["S1"] ** 2
    result = solve(problem, model=model, gap=1e-6)
    assert (result.strategy, result.objective) == ("direct", pytest.approx(plain.objective))
    assert sum(model.flow[leg].value for leg in model.legs) == result.tables["services"]["flow"].sum()


@pytest.mark.parametrize(("seed", "strategy"), [(1, "auto"), (2, "auto"), (3, "arc-flow")])
def test_no_verdict_depends_on_the_unit_of_cost_or_time(seed, strategy):
    usual, verdicts = small(seed), []
    for money, time in [(1, 1), (1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8)]:
        services = [
            replace(s, cost=money * s.cost, departure=time * s.departure, arrival=time * s.arrival)
            for s in usual.services
        ]
        orders = [
            replace(o, release=time * o.release, due=time * o.due, late_cost=money / time * o.late_cost)
            for o in usual.orders
        ]
        problem = Problem(services, orders, Params(time_cost=money / time))
        model = build(problem)
        model.cap = pyo.Constraint(expr=model.order_cost["o4"] <= 1.01 * money * solve_alone(usual, 4))
        result = solve(problem, model=model, strategy=strategy)
        assert result.status == "optimal"
        verdicts.append((result.objective / money, result.bound / money))
    assert verdicts[1:] == [pytest.approx(verdicts[0], rel=1e-4)] * 4


def solve_alone(problem, w):
    paths = every_path(problem)
    return best_over(problem, paths, [path[2] for path in paths], [problem.orders[w]])
