"""What the hand-made twins share: a mixed-integer program, and the data of the larger cases."""

import json
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.harness import shared


class Program:
    def __init__(self) -> None:
        self.model = model = pyo.ConcreteModel()
        model.real, model.binary, model.row = pyo.VarList(), pyo.VarList(domain=pyo.Binary), pyo.ConstraintList()

    def real(self, lower: float | None = None, upper: float | None = None) -> Any:
        variable = self.model.real.add()
        variable.bounds = lower, upper
        return variable

    def binary(self) -> Any:
        return self.model.binary.add()

    def require(self, *rows: Any) -> None:
        for row in rows:
            self.model.row.add(row)

    def positive_part(self, *terms: Any) -> Any:
        """A variable above 0 and all the terms."""
        variable = self.real(0)
        self.require(*(variable >= term for term in terms))
        return variable

    def multiplier(self, slack: Any, most_slack: float, most_dual: float) -> Any:
        """That of the row `slack >= 0`, with big-M complementarity (Fortuny-Amat and McCarl, 1981)."""
        dual, is_tight = self.real(0), self.binary()
        self.require(slack >= 0, slack <= most_slack * (1 - is_tight), dual <= most_dual * is_tight)
        return dual

    def maximum(self, goal: Any) -> float:
        self.model.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
        solver = pyo.SolverFactory("appsi_highs")
        pyo.assert_optimal_termination(solver.solve(self.model, options={"threads": 1, "mip_rel_gap": 1e-5}))
        return pyo.value(self.model.goal)


def published(name: str) -> dict[str, Any]:
    return json.loads(shared(f"fields/{name}.json").read_text(encoding="utf-8"))


class Grid:
    """The 24-bus test system. `incidence` has a row for each line, with 1 at its start and −1 at its end."""

    def __init__(self) -> None:
        load, lines, units = published("rts24").values()
        self.load, self.buses = np.array(load), range(len(load))
        start, end, reactance, self.rating = np.array(lines)[:, :4].T
        self.susceptance = 100 / reactance
        self.incidence = np.eye(len(load))[start.astype(int)] - np.eye(len(load))[end.astype(int)]
        site, self.capacity, self.cost = np.array(units).T
        self.site = site.astype(int)


def weighted(weights: Any, items: Any) -> Any:
    """Σ weight · item, without the terms whose weight is 0."""
    return sum(float(weight) * item for weight, item in zip(weights, items, strict=True) if weight)


def customers_and_sites(customers: int, sites: int) -> tuple[Any, Any]:
    """Each customer's weight, and its distance to each site. The sites are the first customers' places."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 100, (customers, 2))
    distance = np.linalg.norm(places[:, None] - places[None, :sites], axis=2).round(2)
    return rng.integers(1, 20, customers), distance
