import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

import bilevel_toll as bt
from tests.support.bank import LINEAR, Case


def buyer():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 8))
    model.buyer = bt.Follower()
    model.buyer.y = pyo.Var(bounds=(0, 8))
    model.buyer.cost = pyo.Objective(expr=(model.buyer.y - 5) ** 2)
    model.buyer.limit = pyo.Constraint(expr=model.buyer.y <= 2 * model.x + 1)
    model.goal = pyo.Objective(expr=(model.x - 3) ** 2 + (model.buyer.y - 2) ** 2)
    return model


def printed(model):
    model.pprint(stream := io.StringIO())
    return stream.getvalue()


def test_solving_loads_values_and_changes_nothing_else():
    model, twin = buyer(), buyer()
    bt.explain(model), bt.reformulate(model, "sos1")
    assert printed(model) == printed(twin)
    assert bt.solve(model).objective == pytest.approx(5)
    twin.x.value, twin.buyer.y.value = model.x.value, model.buyer.y.value
    assert printed(model) == printed(twin)
    assert model.x.value == pytest.approx(1, abs=1e-7)


def test_a_model_survives_cloning_and_pickling():
    model = buyer()
    model.cheap = pyo.Constraint(expr=model.buyer.dual(model.buyer.limit) <= 2)
    for copy in (model.clone(), pickle.loads(pickle.dumps(model))):
        assert bt.solve(copy).objective == pytest.approx(6.25)
        assert copy.buyer.dual(copy.buyer.limit).value == pytest.approx(2)


def test_indexed_followers_with_nested_blocks_parameters_and_fixed_variables():
    """Each firm sells min(capacity, (10 - tax - cost) / 2), and the leader maximises the tax take."""
    model = pyo.ConcreteModel()
    model.tax = pyo.Var(bounds=(0, 10))
    model.cost = pyo.Param([1, 2], initialize={1: 1, 2: 3}, mutable=True)

    def firm(block, i):
        block.plant = pyo.Block()
        block.plant.output, block.plant.size, block.sales = pyo.Var(), pyo.Var(initialize=9), pyo.Var()
        block.plant.size.fix()
        block.plant.range = pyo.Constraint(expr=(0, block.plant.output, block.plant.size))
        block.sold = pyo.Constraint(expr=block.sales == block.plant.output)
        block.margin = pyo.Expression(expr=10 - block.sales - model.tax - model.cost[i])
        block.profit = pyo.Objective(expr=block.margin * block.sales, sense=pyo.maximize)

    model.firm = bt.Follower([1, 2], rule=firm)
    model.take = pyo.Objective(expr=model.tax * sum(f.sales for f in model.firm.values()), sense=pyo.maximize)
    assert bt.solve(model).objective == pytest.approx(16)
    model.cost[2] = 1
    assert bt.solve(model).objective == pytest.approx(20.25)
    model.firm[1].plant.size.fix(1)
    assert bt.solve(model).objective == pytest.approx(121 / 8)


def test_followers_that_see_each_other_play_a_nash_game():
    """Stackelberg over two Cournot firms with price 12 - total: the leader makes 6 and each firm 2."""
    model = pyo.ConcreteModel()
    model.q = pyo.Var(bounds=(0, 12))
    model.firm = bt.Follower([1, 2], rule=lambda block, _: block.add_component("q", pyo.Var(bounds=(0, 12))))
    price = 12 - model.q - model.firm[1].q - model.firm[2].q
    for owner in (model, *model.firm.values()):
        owner.profit = pyo.Objective(expr=price * owner.q, sense=pyo.maximize)
    assert bt.solve(model).objective == pytest.approx(12)
    assert model.firm[1].q.value == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("row", "dual"),
    [
        (lambda y, x: y >= x, 6),
        (lambda y, x: x <= y, 6),
        (lambda y, x: 1e4 * y >= 1e4 * x, 6e-4),
        (lambda y, x: y == x, 6),
        (lambda y, x: -y == -3, -6),
        (lambda y, x: (0, y - x, 9), 6),
        (lambda y, x: (-9, x - y, 0), -6),
        (lambda y, x: y <= x, 0),
    ],
)
def test_the_sign_of_a_dual(row, dual, sign):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(3, 3))
    model.f = bt.Follower()
    model.f.y = pyo.Var()
    model.f.row = pyo.Constraint(expr=row(model.f.y, model.x))
    model.f.goal = pyo.Objective(expr=sign * model.f.y**2, sense=sign)
    model.goal = pyo.Objective(expr=model.f.dual(model.f.row))
    assert bt.solve(model).objective == pytest.approx(dual, rel=1e-6, abs=1e-9)
    with pytest.raises(AssertionError, match="other multipliers"):
        bt.testing.assert_bilevel_feasible(model, [(model.f.dual(model.f.row), 1.1 * dual + 0.01)])


def add(block, name, component):
    return lambda m: (m.buyer if block else m).add_component(name, component(m))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (add(1, "pole", lambda m: pyo.Constraint(expr=1 / (m.buyer.y - 1) >= 1)), "buyer.pole"),
        (add(1, "second", lambda m: pyo.Objective(expr=m.buyer.y)), "buyer.second"),
        (add(1, "inner", lambda m: bt.Follower()), "buyer.inner"),
        (add(1, "pair", lambda m: Complementarity(expr=complements(m.x >= 0, m.buyer.y >= 0))), "buyer.pair"),
        (add(1, "either", lambda m: Disjunction(expr=[[m.x <= 1], [m.x >= 2]])), "buyer.either"),
        (add(0, "step", lambda m: pyo.Constraint(expr=pyo.floor(m.x) <= 2)), "step"),
        (add(0, "branch", lambda m: pyo.Constraint(expr=pyo.Expr_if(m.x >= 1, m.x, 0) <= 2)), "branch"),
        (add(0, "window", lambda m: pyo.Constraint(expr=pyo.inequality(m.x, m.buyer.y, 4))), "window"),
        (add(0, "idle", lambda m: bt.Follower()), "idle"),
        (add(0, "broken", lambda m: pyo.Constraint(expr=float("nan") * m.x <= 1)), "broken"),
        (add(0, "foreign", lambda m: pyo.Constraint(expr=buyer().x <= 1)), "another model"),
        (lambda m: m.buyer.deactivate(), "buyer"),
        (lambda m: m.x.fix(), "x"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(change, named):
    model = buyer()
    change(model)
    with pytest.raises(bt.ModelError, match=named):
        bt.solve(model)


@pytest.mark.parametrize(
    ("convex", "cost"),
    [
        (True, lambda x, y: (y[0] - y[1]) ** 2 + x[1] * y[0]),
        (True, lambda x, y: x[0] * (y[0] - 2 * y[1]) ** 2),
        (True, lambda x, y: 3 * y[0] * (1 + 0.15 * (y[0] / 40) ** 4)),
        (True, lambda x, y: y[0] ** 3 + (y[1] - 1) ** 4),
        (True, lambda x, y: -pyo.log(y[0] + 1) - pyo.sqrt(y[0] + x[0]) + 1 / y[0]),
        (True, lambda x, y: y[0] * (pyo.log(y[0] / 2) - 1) / 3),
        (True, lambda x, y: pyo.log(pyo.exp(y[0]) + 2 * pyo.exp(x[1] * y[1]))),
        (True, lambda x, y: y[1] ** 4 - y[1] ** 3 + y[1] ** 2 + pyo.sin(x[1])),
        (False, lambda x, y: y[0] * y[1]),
        (False, lambda x, y: y[0] ** 2 - 1e-15 * y[1] ** 2),
        (False, lambda x, y: x[1] * y[0] ** 2),
        (False, lambda x, y: y[0] ** 2 + y[1] ** 2 + 3 * x[1] * y[0] * y[1]),
        (False, lambda x, y: y[1] ** 3),
        (False, lambda x, y: y[1] ** 4 - y[1] ** 2),
        (False, lambda x, y: y[1] ** -2),
        (False, lambda x, y: (y[1] ** 2 - 1) ** 2),
        (False, lambda x, y: pyo.exp(-(y[1] ** 2))),
        (False, lambda x, y: -y[0] * pyo.log(y[0])),
        (False, lambda x, y: pyo.sin(y[0])),
    ],
)
def test_convexity_is_proved_or_kkt_conditions_are_refused(convex, cost):
    model = Case([(0, 1), (-1, 1)], [(0.5, 3), (-2, 2)], lambda x, y: y[0], cost).build()
    if convex:
        assert bt.explain(model, "sos1").strategy == "sos1"
    else:
        with pytest.raises(bt.ModelError, match=r"follower\.goal"):
            bt.explain(model, "sos1")


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("x", "y", "fault"), [(4, 4, None), (3, 1, "better reply"), (4, 3.99, "is violated"), (11, 0, "out of bounds")]
)
def test_the_certificate_gives_one_verdict_at_any_scale(x, y, fault, scale):
    model = LINEAR["Liu and Hart (1994)"].build(row_scale=scale, cost_scale=scale)
    if fault is None:
        assert bt.testing.assert_bilevel_feasible(model, {"x[0]": x, "follower.y[0]": y}).passed
    else:
        with pytest.raises(AssertionError, match=fault):
            bt.testing.assert_bilevel_feasible(model, {"x[0]": x, "follower.y[0]": y})


def test_a_large_constant_cannot_hide_a_poor_reply():
    model = Case([(0, 1)], [(0, 1)], lambda x, y: y[0], lambda x, y: 1e12 * x[0] + 1e12 + y[0]).build()
    with pytest.raises(AssertionError, match="better reply"):
        bt.testing.assert_bilevel_feasible(model, {"x[0]": 1, "follower.y[0]": 0.01})


def test_strategies_that_disagree_fail_the_assertion():
    class Timid(bt.Strategy):
        name, summary = "timid", "takes the first reply"

        def refusal(self, problem):
            return None

        def solve(self, problem, attempt):
            attempt.submit(pyo.ComponentMap((variable, 0.0) for variable in problem.variables))

    model = LINEAR["Liu and Hart (1994)"].build()
    assert set(bt.testing.assert_strategies_agree(model)) == {"big-m", "balas", "dualisation", "sos1", "strong-duality"}
    with pytest.raises(AssertionError, match="timid: feasible 0"):
        bt.testing.assert_strategies_agree(model, ["sos1", Timid()])
    assert model.x[0].value is None


def test_numpy_numbers_serve_as_bounds_and_coefficients():
    box = [(np.int64(0), np.float64(3.5))]
    case = Case(
        box, box, lambda x, y: -np.float32(2) * y[0], lambda x, y: y[0], lambda x, y: [x[0] - y[0]], integer="xy"
    )
    assert bt.solve(case.build()).objective == -6


def test_what_no_proof_covers_is_named_beside_the_answer():
    model = buyer()
    model.buyer.curve = pyo.Constraint(expr=model.buyer.y**3 == model.x)
    result = bt.solve(model, starts=1)
    assert result.status == "feasible" and model.buyer.y.value**3 == pytest.approx(model.x.value, abs=1e-6)
    assert any("No proof was attempted" in note and "buyer.curve" in note for note in result.notes)
