"""The components that every static toll model begins with."""

from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import evaluate, holding
from bilevel_toll.errors import ModelError
from bilevel_toll.followers.traffic.block import TrafficEquilibrium
from bilevel_toll.followers.traffic.outputs import Outputs
from bilevel_toll.models.tolling.problem import TollProblem
from bilevel_toll.solvers.run import Run


def define_tolls(model: Any, problem: TollProblem, *, uniform: bool = False) -> None:
    """`toll[link]` on the set `tollable`: variables, or if `uniform`, names for the one variable `price`."""
    model.tollable = pyo.Set(initialize=[problem.network.links[position] for position in problem.positions])
    limits = 0.0, problem.params.max_toll
    if uniform:
        model.price = pyo.Var(bounds=limits, initialize=0.0)
        model.toll = pyo.Expression(model.tollable, rule=lambda *_: model.price)
    else:
        model.toll = pyo.Var(model.tollable, bounds=limits, initialize=0.0)


def define_drivers(model: Any, problem: TollProblem) -> None:
    choice: dict[str, Any] = {"classes": problem.classes, "route_choice": problem.route_choice}
    model.drivers = TrafficEquilibrium(problem.network, problem.demand, model.toll, **choice).remember(problem.traffic)


def require_template(model: Any, problem: TollProblem) -> None:
    """Refuse a model to which the problem's baselines do not apply."""
    drivers = getattr(model, "drivers", None)
    if not isinstance(drivers, TrafficEquilibrium) or not drivers.active:
        raise ModelError("the model must come from build(problem), and keep its block 'drivers'")
    if not drivers.traffic.is_like(problem.traffic):
        raise ModelError("the model was built for another network, demand or choice of routes than this problem's")


def gain(model: Any, problem: TollProblem) -> Any:
    """The social surplus, less the same expression's value without tolls, so that no tolls gain exactly 0."""
    drivers, surplus = model.drivers, model.drivers.social_surplus
    untolled = Outputs(drivers.traffic, list(drivers.figures())).values(problem.untolled())
    with holding(ComponentMap(zip(drivers.outputs(), untolled.tolist(), strict=True))):
        return surplus - evaluate(surplus)


def prepare(problem: TollProblem, model: Any, run: Run) -> None:
    if model is not None:
        require_template(model, problem)
    problem.untolled(run)
