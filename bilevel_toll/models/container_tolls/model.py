"""The assignment as a Pyomo model."""

import numpy as np
import pyomo.environ as pyo

from bilevel_toll.errors import DataError
from bilevel_toll.followers.choice import ChoiceModel
from bilevel_toll.followers.containers.block import ContainerPaths
from bilevel_toll.models.container_tolls.problem import Problem


def build(problem: Problem) -> pyo.ConcreteModel:
    """Write the model of the assignment. Extend it, and pass it to `solve(problem, model=...)` for the tolls.

    Args:
        problem: The timetable and the orders.

    Returns:
        A model with the integers `carried[service]` and `flow[order, service]`, for the pairs in `legs`, the
        expressions `order_cost[order]` and `total_cost`, the rows `capacity[service]` and the objective `goal`.
    """
    model = ChoiceModel("container-tolls")
    model.containers = block = ContainerPaths(problem.timetable)
    used = np.flatnonzero(block.network.useful.any(axis=1)).tolist()
    room = {problem.services[s].name: float(block.network.capacity[s]) for s in used}
    model.capacity = pyo.Constraint(list(room), rule=lambda m, service: m.carried[service] <= room[service])
    weighted = zip(_order_weights(problem, block), model.order_cost.values(), strict=True)
    model.goal = pyo.Objective(expr=sum(weight * cost for weight, cost in weighted))
    return model


def _order_weights(problem: Problem, block: ContainerPaths) -> list[float]:
    """The weight of each order's cost in the objective. Every scheme but `path` needs the ratios to exist."""
    params, solo_costs = problem.params, problem.timetable.order_costs([solo.routing for solo in block.standalone])
    if 0 in solo_costs and (params.scheme != "path" or params.assignment == "weighted-ratio"):
        name = problem.orders[solo_costs.index(0)].name
        raise DataError(f"order '{name}' costs nothing when alone, so it has no ratio; set time_cost above 0")
    return [1 / cost if params.assignment == "weighted-ratio" else 1.0 for cost in solo_costs]
