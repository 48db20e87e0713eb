"""The Pyomo models: over paths for any tariff, and over links for a tariff of one piece."""

from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import ModelError, OutOfTime
from bilevel_toll.followers.area_tariff.algebra import define_link_choice
from bilevel_toll.followers.area_tariff.block import AreaTariff, Listing, link_model_refusal
from bilevel_toll.followers.area_tariff.tariff import Tariff
from bilevel_toll.models.nonlinear_pricing.problem import Problem
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.routes import all_routes
from bilevel_toll.solvers.run import Run

_SCHEMES = {  # whether each piece has an access charge, and a rate
    "area": [(1, 0)],
    "distance": [(0, 1)],
    "two-part": [(1, 1)],
    "three-part": [(1, 0), (0, 1)],
    "two-piece": [(1, 1), (1, 1)],
}
_ALL_LISTED, _MOST_LISTED = 500, 20_000  # paths
_LISTING_SHARE = 0.1  # of the time limit, for a scheme


def build(problem: Problem) -> pyo.ConcreteModel:
    """The model, whose follower `drivers` is an `AreaTariff`.

    It has `access` and `rate` by piece, `flow` by link, `trips` by pair, `path_flow`, `distance` and `toll` by listed
    path, `area_trips`, `total_travel_time`, `revenue`, `social_surplus` and the objective `gain`.
    """
    return _over_paths(problem, _every_path(problem) or _used_paths(problem, Run()))


def own_model(problem: Problem, run: Run) -> pyo.ConcreteModel:
    """`auto` evaluates a given tariff by column generation, which needs no variables for a choice of paths."""
    listing = _every_path(problem)
    if listing is None and (problem.params.scheme or run.options.strategy != "auto"):
        listing = _used_paths(problem, run.part(_LISTING_SHARE if problem.params.scheme else 0.5))
    return _over_paths(problem, listing)


def _over_paths(problem: Problem, listing: Listing | None) -> pyo.ConcreteModel:
    model = _define_tariff(problem)
    pieces = [(model.access[piece], model.rate[piece]) for piece in model.access]
    drivers = model.drivers = AreaTariff(problem.traffic, pieces, problem.params.combine, listing)
    for name in ("flow", "trips", "path_flow", "distance", "toll"):
        model.add_component(name, pyo.Reference(drivers.component(name)))
    for name in ("area_trips", "total_travel_time", "revenue", "social_surplus"):
        model.add_component(name, pyo.Expression(expr=drivers.component(name)))
    drivers.show(problem.traffic.untolled(Run()))
    return _with_gain(model)


def build_link_based(problem: Problem) -> pyo.ConcreteModel:
    """The model for a tariff of one piece, whose follower `drivers` is the paper's TUE2. It lists no path.

    It has the same `access`, `rate`, `flow`, `total_travel_time`, `revenue`, `social_surplus` and `gain` as `build`.
    """
    model = _define_tariff(problem)
    if refusal := link_model_refusal([(model.access[piece], model.rate[piece]) for piece in model.access]):
        raise ModelError(refusal)
    define_link_choice(model, problem.traffic.untolled(Run()), model.access[0], model.rate[0])
    return _with_gain(model)


def prepare(problem: Problem, model: Any, run: Run) -> None:
    if model is not None and getattr(model, "traffic", None) is not problem.traffic:
        raise ModelError("the model must come from build(problem) or build_link_based(problem), for this problem")
    if problem.traffic.untolled(run.overtime(1.0)).gap > TOLERANCE / 100:
        raise OutOfTime("The equilibrium without tolls was not solved closely enough to measure a gain.")


def limits(problem: Problem) -> Floats:
    """Each piece's largest access charge and rate. By default they follow the delay that a trip causes others."""
    params, (_, distance, harm) = problem.params, problem.traffic.untolled(Run()).entering()
    most = float(harm.max(initial=0.0))
    access = most if params.max_access is None else params.max_access
    rate = (most and most / float(distance.mean())) if params.max_rate is None else params.max_rate
    return np.array(_SCHEMES[str(params.scheme)]) * [access, rate]


def _define_tariff(problem: Problem) -> Any:
    """`access` and `rate` by piece: numbers for a given tariff, and variables for a scheme."""
    model, params = pyo.ConcreteModel("nonlinear-pricing"), problem.params
    model.traffic = problem.traffic
    for side, name in enumerate(("access", "rate")):
        if params.pieces is not None:
            values = {piece: charges[side] for piece, charges in enumerate(params.pieces)}
            model.add_component(name, pyo.Param(range(len(values)), initialize=values))
            continue
        most = limits(problem)[:, side].tolist()
        model.add_component(name, charge := pyo.Var(range(len(most)), bounds=(0, max(most)), initialize=0.0))
        for piece, kinds in enumerate(_SCHEMES[str(params.scheme)]):
            charge[piece].fixed = not kinds[side]
    return model


def _with_gain(model: Any) -> pyo.ConcreteModel:
    """The model holds the untolled flows."""
    model.gain = pyo.Objective(expr=model.social_surplus - pyo.value(model.social_surplus), sense=pyo.maximize)
    return model


def _every_path(problem: Problem) -> Listing | None:
    """None unless they are few."""
    area = problem.traffic
    origins, destinations = area.demand.ends(area.network.graph)
    if (routes := all_routes(area.network, origins.tolist(), destinations.tolist(), _ALL_LISTED)) is None:
        return None
    return Listing.of(((pair, route) for pair, own in enumerate(routes) for route in own), complete=True)


def _used_paths(problem: Problem, run: Run) -> Listing:
    """The paths in use with no toll, and under the given tariff or a grid of them, unless they are too many."""
    area, params = problem.traffic, problem.params
    pool = area.untolled(run).copy()
    if np.count_nonzero(pool.flow) > _MOST_LISTED:
        return Listing({})
    paths = pool.used()
    if params.pieces:
        paths += area.equilibrium(Tariff.of(params.pieces, params.combine), run).used()
    for charges in _grid(limits(problem)) if params.scheme else ():
        paths += pool.solve(Tariff.of(charges, params.combine), run, 1e-7).used()
    return Listing.of(paths)


def _grid(limits: Floats) -> list[Floats]:
    """About sixteen tariffs, more of them small than large."""
    shares = np.linspace(0, 1, round(16 ** (1 / (np.count_nonzero(limits) or 1)))) ** 2
    return [np.array(charges) for charges in product(*(limit * shares if limit else [0.0] for limit in limits.flat))]
