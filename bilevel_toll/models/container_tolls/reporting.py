"""From an assignment to a result: the solo costs, the groups, the tolls and their check."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.repn import generate_standard_repn

from bilevel_toll.core import problem as core
from bilevel_toll.core.algebra.expressions import bounds
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.result import Result
from bilevel_toll.errors import ModelError, listing
from bilevel_toll.followers.containers.block import ContainerPaths
from bilevel_toll.followers.containers.min_cost_flow import route_alone
from bilevel_toll.followers.containers.space_time import SpaceTime
from bilevel_toll.followers.containers.timetable import Timetable
from bilevel_toll.models.container_tolls.certificate import certify
from bilevel_toll.models.container_tolls.groups import find_groups
from bilevel_toll.models.container_tolls.problem import Problem
from bilevel_toll.models.container_tolls.tables import orders_table, paths_table, services_table
from bilevel_toll.models.container_tolls.ties import Ties, examine_ties
from bilevel_toll.models.container_tolls.tolls import set_tolls
from bilevel_toll.models.rechecking import rechecked
from bilevel_toll.solvers.run import Run


def prepare(problem: Problem, model: Any, run: Run) -> None:
    if model is not None:
        block = getattr(model, "containers", None)
        if not isinstance(block, ContainerPaths) or list(block.orders) != [order.name for order in problem.orders]:
            raise ModelError("the model was not built from this problem's orders")


def report(problem: Problem, model: Any, result: Result, run: Run) -> Result:
    if result.status == "infeasible":
        result.notes[:0] = _shortage(model, result.tables.get("conflict"))
    if not result.verified:
        return result
    block, params, analysed = model.containers, problem.params, analyse(model)
    network, solos, assignment = block.network, block.standalone, block.held()
    if (timetable := _with_capacities(block, analysed)) != network.timetable:
        network = SpaceTime(timetable)
        solos = route_alone(network)
    alone = [solo.routing for solo in solos]
    solo_costs = np.array(timetable.order_costs(alone))
    groups = find_groups(network, assignment, alone, run.part(0.4), single=params.groups == "single")
    tariffs = set_tolls(network, assignment, solo_costs, groups.members, params, run.part(0.3))
    result = rechecked(result, certify(timetable, assignment, solos, groups.members, tariffs, params.scheme))
    tables = {
        "orders": orders_table(timetable, assignment, solo_costs, groups, tariffs),
        "paths": paths_table(timetable, assignment, tariffs),
        "services": services_table(timetable, assignment, groups),
    }
    result.tables = tables | {name: t for name, t in result.tables.items() if name not in tables and len(t)}
    result.summary = _summarise(tables)
    if not groups.complete:
        result.notes.append("The search for bottlenecks was cut short, so some groups may belong together.")
    if params.scheme != "order":
        result.summary |= _unused_path_figures(tables, result.notes)
        result.summary |= _tie_figures(examine_ties(analysed, block, tariffs, run.part(0.8)), result.notes)
    costs = ("total_cost", "solo_cost", "transfers", "unused_path_tolls", "worst_tolled_cost")
    result.units = {key: "cost" for key in costs if key in result.summary} | {"late_containers": "containers"}
    result.units |= {"objective": "cost"} if params.assignment == "system-optimum" else {}
    result.units |= {"departure": problem.time_format} if problem.time_format else {}
    return result


def _with_capacities(block: ContainerPaths, analysed: core.Problem) -> Timetable:
    """The timetable, with each service's capacity as the model has it: its tightest limit on that service alone."""
    timetable, everything = block.network.timetable, block.network.demand.sum()
    most = {id(carried): bounds(carried)[1] for carried in block.carried.values()}
    for row in analysed.rows:
        if len(row.variables) == 1 and id(row.variables[0]) in most:
            form = generate_standard_repn(row.body, quadratic=False)
            if form.is_linear() and form.linear_vars:
                limit = max((side - form.constant) / form.linear_coefs[0] for side in (row.lower, row.upper))
                most[id(row.variables[0])] = min(most[id(row.variables[0])], limit)
    services = list(timetable.services)
    for s in np.flatnonzero(block.network.useful.any(axis=1)):
        limit = most[id(block.carried[services[s].name])]
        if min(limit, everything) != min(services[s].capacity, everything):
            services[s] = replace(services[s], capacity=math.floor(limit + 1e-7) if limit < math.inf else limit)
    return replace(timetable, services=services) if services != list(timetable.services) else timetable


def _shortage(model: Any, conflict: pd.DataFrame | None) -> list[str]:
    """A note in the planner's terms, if the capacities are all that stands in the way."""
    services = {row.name: service for service, row in getattr(model, "capacity", {}).items()}
    opening = "Each order fits alone, but not all the containers fit together"
    if conflict is None:
        own = {row.source.name for row in analyse(model).rows} - services.keys()
        plain = not own and not any(output.fixed or output.lb for output in model.containers.outputs())
        return [f"{opening}: only fractions of containers fit, if that."] if plain else []
    is_order = conflict["name"].str.startswith("order '")
    if not conflict["name"][~is_order].isin(services).all():
        return []
    full, short = conflict["name"][~is_order].map(services), conflict["name"][is_order].str.removeprefix("order ")
    cause = f"the services {listing(full)} lack room for {math.ceil(conflict['shortfall'].sum() - 1e-6)} or more"
    return [f"{opening}: {cause}. Orders left short: {listing(short)}."]


def _summarise(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    orders, services = tables["orders"], tables["services"]
    return {
        "total_cost": float(orders["cost"].sum()),
        "solo_cost": float(orders["solo_cost"].sum()),
        "transfers": float(orders["toll"].clip(lower=0).sum()),
        "groups": int(orders["group"].max()),
        "bottlenecks": int(services["bottleneck"].sum()),
        "late_containers": int(orders["late"].sum()),
    }


def _unused_path_figures(tables: dict[str, pd.DataFrame], notes: list[str]) -> dict[str, Any]:
    orders, paths = tables["orders"], tables["paths"]
    if cut := int((~orders["all_listed"]).sum()):
        notes.append(
            f"For {cut} of the orders, max_paths or the time limit ended the list of tolled paths. An unlisted path "
            "is raised to its order's price too. The tolls hold, but unused_path_tolls counts only the listed ones, "
            "and their total is not proved to be the least."
        )
    return {"unused_path_tolls": float(paths["toll"][paths["flow"] == 0].sum())}


def _tie_figures(ties: Ties, notes: list[str]) -> dict[str, Any]:
    if ties.costlier:
        notes.append(
            f"The tolled problem has other optima that cost the system more: one costs {ties.worst:.7g}. "
            "Customers are indifferent between them, so the operator must break the ties."
        )
    elif ties.costlier is None:
        notes.append("It was not settled whether the tolled problem has optima that cost the system more.")
    return {"costlier_optima": ties.costlier, "worst_tolled_cost": ties.worst}
