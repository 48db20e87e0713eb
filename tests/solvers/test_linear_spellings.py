"""The cutting planes and the column methods give one answer, however the leader is spelt."""

import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.followers.hazmat import Behaviour, Carriers, Shipment, Shipping
from bilevel_toll.io.study import read_study
from bilevel_toll.models import container_tolls, satisficing, vehicle_auction


def respell(model, spelling):
    goal = next(model.component_data_objects(pyo.Objective, active=True))
    model.named = pyo.Var()
    excess = int(goal.sense) * (model.named - goal.expr)
    model.naming = pyo.Constraint(expr=excess == 0 if spelling == "named" else excess >= 0)
    goal.expr = model.named


@pytest.mark.parametrize("spelling", ["plain", "named", "epigraph", "copied", "mirrored"])
def test_one_fee_on_three_paths(spelling):
    """A fee of 1.2 deters both risky paths, and leaves a harm of 10.03."""
    graph = bt.Graph.from_links([("O", "A"), ("A", "D"), ("O", "B"), ("B", "D"), ("O", "D")])
    shipping = Shipping(graph, [1, 2, 1, 1, 3.1], [5, 5, 10, 10, 50], [Shipment("O", "D")], Behaviour(alpha=0.01))
    model = pyo.ConcreteModel()
    model.decision = pyo.Var(bounds=(0, 5))
    charged = fee = 5 - model.decision if spelling == "mirrored" else model.decision
    if spelling == "copied":
        model.posted = charged = pyo.Var()
        model.same = pyo.Constraint(expr=charged == fee)
    model.trucks = Carriers(shipping, toll={3: charged, 5: charged})
    model.goal = pyo.Objective(expr=model.trucks.harm[1] + fee)
    if spelling in ("named", "epigraph"):
        respell(model, spelling)
    result = bt.solve(model)
    assert (result.strategy, result.status) == ("cutting-plane-ranked", "optimal")
    assert (result.objective, pyo.value(fee)) == pytest.approx((11.23, 1.2), rel=1e-4)


@pytest.mark.parametrize("spelling", ["named", "epigraph"])
@pytest.mark.parametrize(
    ("template", "study"),
    [
        (container_tolls, "containers-two-orders"),
        (vehicle_auction, "auction-five-bidders"),
        (satisficing, "satisficing-twin"),
    ],
)
def test_an_objective_held_by_a_variable(template, study, spelling):
    problem = read_study(study).load()
    plain, model = bt.solve(template.build(problem)), template.build(problem)
    respell(model, spelling)
    result = bt.solve(model)
    assert (result.strategy, result.status) == (plain.strategy, plain.status)
    assert result.objective == pytest.approx(plain.objective, rel=1e-4)
