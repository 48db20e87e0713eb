"""The assignment as a Pyomo model."""

from typing import Any

import pyomo.environ as pyo

from bilevel_toll.core.abilities.assignable import DEFAULT_GAP
from bilevel_toll.errors import ModelError
from bilevel_toll.followers.traffic.block import TrafficEquilibrium
from bilevel_toll.followers.traffic.optimum import optimum_of
from bilevel_toll.models.equilibrium.problem import Problem
from bilevel_toll.solvers.run import Run


def build(problem: Problem) -> Any:
    """A model with the block `drivers`, and `objective` as `solve` reports it.

    For the user equilibrium each `toll` is a mutable parameter, and the leader decides nothing yet. For the system
    optimum they are its variables. They start at the marginal-cost tolls, which are optimal until it is extended.
    """
    model = declare(problem)
    if problem.params.objective == "system":
        model.toll.set_values(_by_link(problem, optimum_of(model.drivers.traffic).state.toll))
    return model


def declare(problem: Problem) -> Any:
    """The model without starting values, which take a solve."""
    model, links, system = pyo.ConcreteModel("equilibrium"), problem.network.links, problem.params.objective == "system"
    if system:
        model.toll = pyo.Var(links, domain=pyo.NonNegativeReals, initialize=0.0)
    else:
        model.toll = pyo.Param(links, initialize=_by_link(problem, problem.toll), mutable=True, within=pyo.Reals)
    model.drivers = drivers = TrafficEquilibrium(
        problem.roads, problem.demand, toll=model.toll, classes=problem.paying, route_choice=problem.route_choice
    )
    goal = "total_cost" if system else "total_travel_time" if problem.roads.opposite_share else "beckmann"
    model.objective = pyo.Objective(expr=getattr(drivers, goal))
    return model


def prepare(problem: Problem, model: Any, run: Run) -> None:
    """The template's own model is solved to a gap that is finer than usual unless it is given."""
    if model is None:
        gap = run.options.gap if "gap" in run.options.model_fields_set else DEFAULT_GAP
        run.options = run.options.but(gap=gap)
    elif not isinstance(drivers := getattr(model, "drivers", None), TrafficEquilibrium) or not drivers.active:
        raise ModelError("the model must come from build(problem), and keep its block 'drivers'")
    elif drivers.network is not problem.roads or drivers.trip_table is not problem.demand:
        raise ModelError("the model was built for another network or demand than this problem's")


def _by_link(problem: Problem, values: Any) -> dict[Any, float]:
    return dict(zip(problem.network.links, values.tolist(), strict=True))
