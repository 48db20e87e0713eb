import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import bilevel_toll as bt
from bilevel_toll.solvers.catalogue import catalogue
from tests.support.bank import CASES, LINEAR, NONLINEAR, Case
from tests.support.enumeration import draw

TRAP = LINEAR["Pineda and Morales (2019)"]
SMALL = LINEAR["Liu and Hart (1994)"]


@pytest.mark.parametrize("name", CASES)
def test_every_strategy_that_accepts_a_published_problem_solves_it(name):
    case, ran = CASES[name], []
    for strategy in ("auto", *catalogue()):
        try:
            bt.explain(case.build(), strategy)
        except bt.ModelError:
            continue
        is_slow_search = strategy in ("neighbourhood", "sensitivity", "evolution", "coordinate", "search")
        is_slow_search |= strategy.startswith("ascent")
        seconds, starts = (0.3, 2) if is_slow_search else (20, 4 if name in LINEAR else 12)
        result = bt.solve(case.build(), strategy, time_limit=seconds, starts=starts)
        ran.append(strategy)
        if is_slow_search and result.status == "no_solution":  # it has met no decision that the followers answer
            continue
        assert result.verified
        if strategy != "auto" and not catalogue()[strategy].strategy.exact:
            assert (result.status, result.bound) == ("feasible", None)
            assert result.objective >= case.optimum - 1e-6
        else:
            assert result.status == "optimal"
            assert result.objective == pytest.approx(case.optimum, abs=1e-6)
    assert "auto" in ran and len(ran) > 1


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "form", [{"row_scale": 1e7}, {"cost_scale": 1e-9}, {"cost_scale": 1e9, "row_scale": 1e-5, "maximise": True}]
)
def test_rescaling_changes_no_answer(name, form):
    result = bt.solve(CASES[name].build(**form))
    assert (result.status, result.objective) == ("optimal", pytest.approx(CASES[name].optimum, abs=1e-6))


def test_a_tiny_leader_objective_is_still_optimised():
    model = SMALL.build()
    model.goal.set_value(1e-10 * model.goal.expr)
    assert bt.solve(model).objective == pytest.approx(-16e-10, rel=1e-6, abs=0)


def test_a_small_cost_beside_a_huge_one_still_counts():
    case = Case([(0, 1)], [(1, 2), (0, 1)], lambda x, y: x[0] - y[1], lambda x, y: 1e6 * y[0] + 1e-3 * y[1])
    assert bt.solve(case.build()).objective == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("engine", ["casadi", "cyipopt"])
def test_scholtes_finds_the_best_of_three_local_optima(engine):
    if engine == "cyipopt":
        pytest.importorskip("cyipopt", reason="needs the cyipopt extra")
    model = NONLINEAR["Clark and Westerberg (1990)"].build()
    assert bt.solve(model, "scholtes", nlp_engine=engine).objective == pytest.approx(5, abs=1e-7)
    assert model.x[0].value == pytest.approx(1, abs=1e-7)


def test_a_follower_without_a_slater_point_gets_no_false_optimum():
    """At x = 0 the only reply is y = 0, which has no multiplier. KKT points exist only for x > 0."""
    case = Case([(0, 1)], [(-1, 1)], lambda x, y: x[0] - y[0], lambda x, y: y[0], lambda x, y: [y[0] ** 2 - x[0]])
    result = bt.solve(case.build())
    assert result.objective == pytest.approx(0, abs=1e-3)
    assert result.bound <= 1e-9


def test_a_root_that_reaches_zero_gets_no_bound():
    case = Case([(0, 1)], [(0, 1)], lambda x, y: y[0], lambda x, y: -(y[0] ** 0.5), lambda x, y: [y[0] - x[0]])
    result = bt.solve(case.build(), time_limit=1, starts=1)
    assert result.bound is None and result.status in ("feasible", "no_solution")


def test_big_m_records_its_proofs():
    table = bt.solve(SMALL.build(), "big-m").tables["big_m"]
    assert set(table["source"]) <= {"enumeration of bases", "stationarity", "variable bounds"}
    assert len(table) == 2 * (3 + 2)


def test_big_m_bounds_a_network_by_unimodularity():
    side = 5
    links = [((i, j), (i + a, j + 1 - a)) for i in range(side) for j in range(side) for a in (0, 1)]
    links = [link for link in links if max(link[1]) < side]
    model = pyo.ConcreteModel()
    model.toll = pyo.Var(range(len(links)), bounds=(0, 1))
    model.driver = driver = bt.Follower()
    driver.flow = pyo.Var(range(len(links)), bounds=(0, 1))
    driver.goal = pyo.Objective(expr=sum((1 + a % 3 + model.toll[a]) * driver.flow[a] for a in driver.flow))
    driver.balance = pyo.ConstraintList()
    for node in {end for link in links for end in link}:
        net = sum(((tail == node) - (head == node)) * driver.flow[a] for a, (tail, head) in enumerate(links))
        driver.balance.add(net == (node == (0, 0)) - (node == (side - 1, side - 1)))
    model.goal = pyo.Objective(expr=sum(a % 5 * driver.flow[a] + model.toll[a] / 10 for a in driver.flow))
    results = bt.testing.assert_strategies_agree(model, ["big-m", "sos1"])
    assert results["big-m"].status == "optimal"


def test_big_m_refuses_to_guess():
    with pytest.raises(bt.ModelError, match=r"no bound .* 'follower\.rows\[1\]'"):
        bt.solve(TRAP.build(), "big-m")


@pytest.mark.parametrize("slack", [1000, 50])
def test_a_result_on_a_users_bound_says_so(slack):
    model = TRAP.build()
    model.follower.big_m(model.follower.y, slack=slack)
    result = bt.solve(model, "big-m")
    assert result.status == "feasible" and result.bound is None
    assert result.summary["rests_on_user_bounds"] and "user's bounds" in result.notes[0]
    assert (result.objective == pytest.approx(-102)) == (slack > 100)
    assert "user" in set(result.tables["big_m"]["source"])
    assert bt.solve(model).objective == pytest.approx(-102)


def test_auto_falls_back_when_the_certificate_fails(monkeypatch):
    def ignore_the_follower(problem, attempt):
        attempt.submit(pyo.ComponentMap((variable, 3.0) for variable in problem.variables))

    monkeypatch.setattr(catalogue()["dualisation"].strategy, "solve", ignore_the_follower)
    result = bt.solve(SMALL.build())
    assert (result.strategy, result.status, result.objective) == ("sos1", "optimal", pytest.approx(-16))
    assert "better reply" in result.notes[0]


def test_explain_gives_a_reason_for_every_other_strategy():
    plan = bt.explain(NONLINEAR["Dempe (1992)"].build())
    assert plan.strategy == "sos1" and "NLP follower" in plan.problem_class
    assert {plan.strategy, *plan.fallbacks, *plan.refused} == set(catalogue())
    with pytest.raises(bt.ModelError, match="did you mean 'sos1'"):
        bt.explain(SMALL.build(), "sos")


@pytest.mark.parametrize("strategy", ["kkt", "big-m", "balas", "sos1", "strong-duality"])
def test_a_reformulation_is_a_single_level_model_with_the_same_optimum(strategy):
    single = bt.reformulate(SMALL.build(), strategy)
    result = bt.solve(single)
    assert "followers" not in result.tables
    assert (result.objective, single.x[0].value) == (pytest.approx(-16, abs=1e-3), pytest.approx(4, abs=1e-3))


def test_a_big_m_model_can_be_written_to_a_file(tmp_path):
    bt.reformulate(SMALL.build(), "big-m").write(str(tmp_path / "model.lp"))
    assert "binary" in (tmp_path / "model.lp").read_text()


@pytest.mark.parametrize("strategy", ["auto", "scholtes"])
def test_a_plain_mpec_with_a_boxed_complementarity(strategy):
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(bounds=(-5, 5)), pyo.Var(), pyo.Var()
    model.box = Complementarity(expr=complements(pyo.inequality(0, model.y, 1), model.y - model.x))  # y = clip(x)
    model.plus = Complementarity(expr=complements(model.z >= 0, model.x - 2 <= model.z))  # z = max(0, x - 2)
    model.goal = pyo.Objective(expr=(model.x - 4) ** 2 + (model.y - 3) ** 2 + model.z**2)
    assert bt.solve(model, strategy).objective == pytest.approx(6, abs=1e-6)
    assert [model.x.value, model.y.value, model.z.value] == pytest.approx([3, 1, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("follower", {"rows": lambda x, y: [x[0] + y[0] + 1]}),
        ("follower", {"y": [(0, None)]}),
        ("coupling", {"coupling": lambda x, y: [y[0] - 0.5]}),
        ("leader", {"coupling": lambda x, y: [2 - x[0]]}),
    ],
)
@pytest.mark.parametrize("integer", ["", "xy"])
def test_infeasibility_names_its_cause(cause, changes, integer):
    parts = {"x": [(0, 1)], "y": [(0, 1)], "leader": lambda x, y: x[0] + y[0], "follower": lambda x, y: -y[0]}
    model = Case(**parts | changes, integer=integer).build()
    result = bt.solve(model)
    assert (result.status, result.summary["infeasibility"], result.verified) == ("infeasible", cause, False)
    assert model.x[0].value is None


def test_unbounded_is_claimed_only_when_the_replies_are():
    free = [(0, None)]
    runaway = Case(free, free, lambda x, y: -y[0], lambda x, y: y[0], lambda x, y: [x[0] - y[0]])
    assert bt.solve(runaway.build()).status == "unbounded"
    for integer in ("", "xy"):
        held = Case([(0, 7)], free, runaway.leader, runaway.follower, runaway.rows, integer=integer)
        result = bt.solve(held.build())
        assert (result.status, result.objective) == ("optimal", pytest.approx(-7))


def test_an_unattained_optimum_is_approached_and_flagged():
    """y = ceil(x), so the leader's x - y tends to -1 as x falls towards an integer."""
    case = Case(
        [(0, 2)], [(0, 2)], lambda x, y: x[0] - y[0], lambda x, y: y[0], lambda x, y: [x[0] - y[0]], integer="y"
    )
    model = case.build()
    result = bt.solve(model)
    assert result.bound <= -1 < result.objective < -1 + 1e-4
    assert model.follower.y[0].value == math.ceil(model.x[0].value)
    assert result.summary["epsilon_optimal"] and "not be attained" in result.notes[0]


@pytest.mark.parametrize(("epsilon", "revenue"), [(0, 4), (0.5, 3.5)])
def test_a_pessimistic_toll_stays_below_the_tie(epsilon, revenue):
    """A tolled road costs 1 and a free one 5. An optimist charges 4; a pessimist must leave a margin."""
    case = Case(
        [(0, 10)],
        [(0, 1)],
        lambda x, y: -x[0] * y[0],
        lambda x, y: (1 + x[0]) * y[0] + 5 * (1 - y[0]),
        integer="y" if epsilon else "",
    )
    model = case.build(stance="pessimistic", epsilon=epsilon)
    assert -bt.solve(model).objective == pytest.approx(revenue, rel=1e-4)
    assert model.x[0].value < 4 and model.follower.y[0].value == pytest.approx(1)


@pytest.mark.parametrize(("backend", "strategy"), [("highs", "big-m"), ("scip", "sos1"), ("ipopt", "scholtes")])
def test_an_unknown_backend_option_is_an_error(backend, strategy):
    with pytest.raises(bt.DataError, match="no_such_option"):
        bt.solve(SMALL.build(), strategy, **{backend: {"no_such_option": 1}})


def test_a_profile_reaches_the_backend_and_keywords_override_it(tmp_path, capfd):
    (tmp_path / "loud.toml").write_text('strategy = "balas"\nseed = 3\n[highs]\noutput_flag = true\n')
    result = bt.solve(SMALL.build(), profile=tmp_path / "loud.toml", seed=5)
    assert (result.strategy, result.provenance["seed"]) == ("balas", 5)
    assert "HiGHS" in capfd.readouterr().out


def test_the_thread_count_can_change_between_solves():
    assert [bt.solve(SMALL.build(), "big-m", threads=n).status for n in (1, 2, 1)] == ["optimal"] * 3


def test_a_large_linear_problem_has_an_answer_before_branching_starts():
    model = draw(5, leaders=10, width=25, rows=15).build(integer_x=False, integer_y=0)
    model.rows.deactivate()
    result = bt.solve(model, "sos1", callback=lambda record: record["step"] == "alternation")
    assert (result.status, result.stop_reason, result.verified) == ("feasible", "callback", True)


def test_an_answer_that_leans_on_a_flat_row_is_not_called_optimal():
    case = Case([(0, 1)], [(-1, 1)], lambda x, y: x[0] + y[0], lambda x, y: y[0], lambda x, y: [y[0] ** 2])
    result = bt.solve(case.build(), starts=1)
    assert result.objective == pytest.approx(0, abs=1e-4)
    assert result.status == "feasible" or abs(result.objective) < 1e-6


def test_tiny_variables_are_not_lost_in_the_tolerance():
    tiny = [(0, 1e-6)]
    case = Case(tiny, tiny, lambda x, y: 1e6 * (2 * y[0] - x[0]), lambda x, y: y[0], lambda x, y: [x[0] - y[0]])
    assert bt.solve(case.build()).objective == pytest.approx(0, abs=1e-6)


def test_a_leader_with_kinks_and_variable_exponents():
    case = Case([(0, 1)], [(0, 1)], lambda x, y: 2 * abs(x[0] - 0.3) + 2 ** y[0] + pyo.sin(x[0]), lambda x, y: -y[0])
    result = bt.solve(case.build(), "sos1")
    assert (result.status, result.objective) == ("optimal", pytest.approx(2 + math.sin(0.3), rel=1e-4))


@pytest.mark.parametrize("seed", [21, 89, 133, 155])
def test_an_unbounded_relaxation_gives_no_false_optimum(seed):
    """Left to itself, SCIP calls these optimal or infeasible. With a box that grows, the optimum falls in step."""
    rng = np.random.default_rng(seed)
    a, b, c, d = (rng.integers(*span).tolist() for span in ((-4, 5, (3, 5)), (-3, 12, 3), (-4, 6, 5), (-3, 5, 3)))

    def dot(numbers, *parts):
        return sum(n * v for n, v in zip(numbers, (v for part in parts for v in part.values()), strict=True))

    def case(top):
        def rows(x, y):
            sides = [dot(row, x, y) - limit for row, limit in zip(a, b, strict=True)]
            return sides + [-sides[0]] * (seed % 3 == 0)

        return Case([(0, top)] * 2, [(0, None)] * 3, lambda x, y: dot(c, x, y), lambda x, y: dot(d, y), rows)

    near, far = (bt.solve(case(top).build()).objective for top in (1e3, 1e4))
    assert far < 5 * near < 0
    assert bt.solve(case(None).build()).status == "unbounded"


def test_a_huge_optimum_behind_an_unbounded_relaxation_is_proved():
    case = Case([(0, 3e7)], [(0, None)], lambda x, y: -y[0], lambda x, y: y[0], lambda x, y: [x[0] - y[0]])
    result = bt.solve(case.build())
    assert (result.status, result.objective) == ("optimal", pytest.approx(-3e7))
