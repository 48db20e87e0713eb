"""What carriers do under given tolls, found from the problem's own data with no solver and no scaling."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel_toll.followers.hazmat.shipping import Shipping
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.acceptable import Detours, Path, along


@dataclass(frozen=True)
class Trip:
    """One truck's path, with the risk and harm that it does and the toll that it pays."""

    path: Path
    risk: float
    harm: float
    toll: float


@dataclass(frozen=True)
class Outcome:
    """Each shipment's trips under `tolls`, which are by material.

    `worst` is the worst acceptable trip. `best` is the best such trip, or for an optimist the best of the cheapest.
    """

    problem: Shipping
    tolls: dict[str, Floats]
    best: list[Trip]
    worst: list[Trip]

    @property
    def planned(self) -> list[Trip]:
        """The trips that the authority's stance assumes."""
        return self.worst if self.problem.params.pessimistic else self.best

    def total(self, trips: list[Trip], quantity: str = "harm") -> float:
        return float(sum(s.trucks * getattr(t, quantity) for s, t in zip(self.problem.shipments, trips, strict=True)))


def outcome_of(problem: Shipping, tolls: Mapping[str, Any]) -> Outcome:
    """A material that `tolls` leaves out pays none."""
    charged = _charged(problem, tolls)
    best, worst = (_trips(problem, charged, worst=worst) for worst in (False, True))
    return Outcome(problem, charged, best, worst)


def planned_harm(problem: Shipping, tolls: Mapping[str, Any]) -> Floats:
    """The harm per truck that the stance assumes for each shipment."""
    trips = _trips(problem, _charged(problem, tolls), worst=problem.params.pessimistic)
    return np.array([trip.harm for trip in trips])


def _charged(problem: Shipping, tolls: Mapping[str, Any]) -> dict[str, Floats]:
    return {material: problem.per_link(tolls.get(material, 0.0), "toll") for material in problem.materials}


def _trips(problem: Shipping, tolls: dict[str, Floats], *, worst: bool) -> list[Trip]:
    params, (_, band, tie), found = problem.params, problem.tolerances, {}
    widths = band if worst or params.pessimistic else tie
    for material, toll in tolls.items():
        rows, risk, cost = problem.rows_of(material), problem.link_risk[material], problem.link_cost + toll
        length, harm = cost + params.beta * risk, risk + params.alpha * cost
        to_go = problem.roads.to(length, (problem.ends[row][1] for row in rows))
        for row in rows:
            paths = Detours(problem.roads, problem.ends[row], length, to_go[problem.ends[row][1]], widths.item(row))
            (path,) = paths.highest(harm if worst else -harm)
            found[row] = Trip(path, along(risk, path), along(harm, path), along(toll, path))
    return [found[row] for row in sorted(found)]
