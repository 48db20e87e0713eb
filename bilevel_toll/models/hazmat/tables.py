"""The summary and tables of a result, found again from the tolls alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bilevel_toll.core.result import Result
from bilevel_toll.errors import DataError, ModelError, suggest
from bilevel_toll.followers.hazmat.certificate import Outcome, outcome_of
from bilevel_toll.models.hazmat.problem import Problem
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.selection import solve_within

_COMPARISON_SHARE, _COMPARISON_SECONDS = 0.15, 60.0
_UNITS = {"objective": "harm", "risk": "risk", "untolled_risk": "risk", "revenue": "money", "tolled_links": "links"}
_UNITS |= dict.fromkeys(("untolled_objective", "best_case", "worst_case", "optimistic_worst_case"), "harm")


def report_share(problem: Problem) -> float:
    return _COMPARISON_SHARE * problem.params.pessimistic


def report(problem: Problem, model: Any, result: Result, run: Run) -> Result:
    untolled, result.units = outcome_of(problem, {}), _UNITS
    result.summary |= {"stance": problem.params.stance, "untolled_objective": untolled.total(untolled.planned)}
    if not result.verified:
        return result
    outcome = outcome_of(problem, model.carriers.charged())
    worst = outcome.total(outcome.worst)
    result.summary |= {
        "risk": outcome.total(outcome.planned, "risk"),
        "untolled_risk": untolled.total(untolled.planned, "risk"),
        "best_case": outcome.total(outcome.best),
        "worst_case": worst,
        "optimistic_worst_case": _optimists_worst(problem, model, result, run) if problem.params.pessimistic else worst,
        "revenue": outcome.total(outcome.planned, "toll"),
        "tolled_links": int(np.any(list(outcome.tolls.values()), axis=0).sum()),
    }
    listed = result.tables["variables"]
    is_added = ~np.isin(listed["variable"].tolist(), [toll.name for toll in model.toll.values()])
    result.tables = {"shipments": shipment_table(outcome, untolled), "links": link_table(problem, outcome, untolled)}
    result.tables |= problem.graph.node_tables()
    if is_added.any():
        result.tables["variables"] = listed[is_added].reset_index(drop=True)
    return result


def _optimists_worst(problem: Problem, model: Any, result: Result, run: Run) -> float | None:
    """What the tolls risk that an optimist would set, under the same rows and objective."""
    if run.stopped:
        return None
    twin = model.clone()
    twin.carriers.adopt(replace(problem, params=problem.params.but(stance="optimistic", strengthen=True)))
    try:
        found = solve_within(twin, run.part(0.8, seconds=_COMPARISON_SECONDS, strategy="cutting-plane"), is_part=True)
        outcome = outcome_of(problem, twin.carriers.charged()) if found.verified else None
    except ModelError:
        return None
    if found.status == "feasible":
        result.notes.append(
            "The tolls behind optimistic_worst_case are the best found for an optimist, but not proved."
        )
    return None if outcome is None else outcome.total(outcome.worst)


def evaluate(problem: Problem, tolls: ArrayLike | Mapping[str, ArrayLike]) -> pd.DataFrame:
    """The table of shipments under any tolls: one per link, or a mapping of materials to those. Caps do not apply."""
    if not isinstance(tolls, Mapping):
        tolls = dict.fromkeys(problem.materials, tolls)
    for material in tolls:
        if material not in problem.materials:
            raise DataError(f"no shipment carries '{material}'; {suggest(str(material), problem.materials)}")
    return shipment_table(outcome_of(problem, tolls), outcome_of(problem, {}))


def shipment_table(tolled: Outcome, untolled: Outcome) -> pd.DataFrame:
    problem, graph = tolled.problem, tolled.problem.graph
    rows = []
    for row, shipment in enumerate(problem.shipments):
        trips = {"untolled": untolled.planned[row], "best": tolled.best[row], "worst": tolled.worst[row]}
        start = str(shipment.origin)
        rows.append(
            {"origin": start, "destination": str(shipment.destination)}
            | ({"type": shipment.material} if any(problem.materials) else {})
            | {"trucks": shipment.trucks, "toll": tolled.planned[row].toll}
            | {f"{name}_risk": trip.risk for name, trip in trips.items()}
            | {f"{name}_path": [start, *(graph.ends[a][1] for a in trip.path)] for name, trip in trips.items()}
            | {f"{name}_harm": trip.harm for name, trip in trips.items()}
            | {f"{name}_links": [graph.links[a] for a in trip.path] for name, trip in trips.items()}
            | {"epsilon": problem.tolerances.item(0, row)}
        )
    return pd.DataFrame(rows)


def link_table(problem: Problem, tolled: Outcome, untolled: Outcome) -> pd.DataFrame:
    """One row for each link and material, with the trucks on the planned paths."""
    parts = []
    for material, toll in tolled.tolls.items():
        trucks = np.zeros((2, toll.size))
        for load, outcome in zip(trucks, (untolled, tolled), strict=True):
            for shipment, trip in zip(problem.shipments, outcome.planned, strict=True):
                load[list(trip.path)] += shipment.trucks * (shipment.material == material)
        parts.append(
            problem.graph.link_table(
                **({"type": material} if any(problem.materials) else {}),
                cost=problem.link_cost,
                risk=problem.link_risk[material],
                tollable=problem.link_tollable,
                toll=toll,
                untolled_trucks=trucks[0],
                trucks=trucks[1],
            )
        )
    return pd.concat(parts, ignore_index=True)
