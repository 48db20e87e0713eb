"""The result's summary and tables."""

from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_toll.core.algebra.expressions import evaluate
from bilevel_toll.core.result import TOLERANCE, Result
from bilevel_toll.followers.area_tariff.block import AreaTariff
from bilevel_toll.followers.area_tariff.paths import AreaPaths
from bilevel_toll.followers.area_tariff.tables import path_tables
from bilevel_toll.followers.area_tariff.tariff import Tariff
from bilevel_toll.models.nonlinear_pricing.model import limits
from bilevel_toll.models.nonlinear_pricing.problem import Problem
from bilevel_toll.network.roads import weighted_sum
from bilevel_toll.solvers.run import Run

_UNITS = {"trips": "trips", "area_trips": "trips", "first_best_share": "%", "relative_gap": ""}


def report(problem: Problem, model: Any, result: Result, run: Run) -> Result:
    """The tariff and its paths, with the same welfare figures as for link tolls."""
    if not result.verified:
        return result
    charges = np.array([(evaluate(model.access[piece]), evaluate(model.rate[piece])) for piece in model.access])
    if isinstance(model.drivers, AreaTariff):
        paths = model.drivers.equilibrium(run.overtime())
    else:
        paths = problem.traffic.equilibrium(Tariff.of(np.maximum(charges, 0.0), "max"), run.overtime())
    figures, tables, graph = _welfare(paths, run), path_tables(paths), problem.network.graph
    summary = {"pieces": charges.tolist(), "combine": problem.params.combine} | figures
    units = {key: unit for key in ("objective", *figures) if (unit := _UNITS.get(key, "time"))}
    in_area = np.isin(np.arange(len(graph.links)), [graph.link_index(link) for link in problem.area])
    tables["links"] = tables["links"].assign(untolled_flow=problem.traffic.untolled(run).link_flow, in_area=in_area)
    params, notes = problem.params, list(result.notes)
    if (
        params.scheme
        and ((charges > 0) & (charges >= limits(problem)) & [params.max_access is None, params.max_rate is None]).any()
    ):
        notes.append("The tariff is at a default limit; set max_access and max_rate to go further.")
    return replace(result, summary=summary, units=units, tables=tables, notes=notes)


def _welfare(paths: AreaPaths, run: Run) -> dict[str, Any]:
    """The first best is left out if there was no time to solve it."""
    untolled, optimum = paths.area.untolled(run), paths.area.optimum(run.overtime(0.5))
    gain, revenue = paths.social_surplus - untolled.social_surplus, float(paths.flow @ paths.constant)
    most = max(optimum.social_surplus - untolled.social_surplus, 0.0) if optimum.relative_gap <= TOLERANCE else None
    time, before = (weighted_sum(each.link_flow, each.network.time(each.link_flow)) for each in (paths, untolled))
    return {
        "gain": gain,
        "first_best_gain": most,
        "first_best_share": 100 * gain / most if most and most > TOLERANCE / 100 * before else None,
        "revenue": revenue,
        "consumer_surplus": paths.social_surplus - revenue,
        "consumer_surplus_change": gain - revenue,
        "total_travel_time": time,
        "untolled_travel_time": before,
        "trips": float(paths.trips.sum()),
        "relative_gap": paths.gap,
        "area_trips": float(paths.flow[paths.distance > 0].sum()),
    }
