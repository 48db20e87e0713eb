"""The `AreaTariff` block."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import evaluate, interval, is_constant, substitute, variables_in
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.errors import ModelError
from bilevel_toll.followers.area_tariff.algebra import define_link_choice, define_path_choice
from bilevel_toll.followers.area_tariff.bounding import TariffValue
from bilevel_toll.followers.area_tariff.milp import MilpPaths
from bilevel_toll.followers.area_tariff.paths import Area, AreaPaths, Path
from bilevel_toll.followers.area_tariff.response import TariffResponse, output_values, positions
from bilevel_toll.followers.area_tariff.tables import path_tables
from bilevel_toll.followers.area_tariff.tariff import Combine, Tariff, toll_formula
from bilevel_toll.followers.total_cost import as_multiple
from bilevel_toll.followers.traffic import terms
from bilevel_toll.followers.traffic.features import Proof, uncovered_roads
from bilevel_toll.followers.traffic.ties import flows_are_unique
from bilevel_toll.followers.usage import is_used
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths import equilibrium_residuals
from bilevel_toll.network.wardrop.column_generation import cost_distance
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import SmoothModel

_NEAR = 1e-4  # path flows this close to an equilibrium are taken to mean that one


@dataclass(frozen=True, eq=False)
class Listing:
    """The position of each path that has a variable. Drivers may take others too, unless it is `complete`."""

    position: dict[Path, int]
    complete: bool = False

    @classmethod
    def of(cls, paths: Iterable[Path], *, complete: bool = False) -> Self:
        return cls({path: position for position, path in enumerate(sorted(set(paths)))}, complete)

    def __deepcopy__(self, _: Any) -> Self:
        return self


class AreaTariff(FollowerBlock):
    """Drivers who each take a cheapest path, and pay a tariff on the distance that it runs within an area.

    The leader may use `flow[link]`, `trips[pair]`, `area_trips`, `total_travel_time`, `revenue`, `benefit` and
    `social_surplus`, and for each listed path `path_flow`, `distance` and `toll`.

    Args:
        area: The network, the demand and the charged links, from `Area.of`.
        pieces: Each piece's access charge and rate: numbers, or expressions in the leader's variables.
        combine: Whether a trip pays the largest of the pieces or the smallest.
        listing: The paths that get variables, and over which the block expands.
    """

    kind, fault = "area tariff", "is not at equilibrium"

    def __init__(
        self, area: Area, pieces: Sequence[tuple[Any, Any]], combine: Combine = "max", listing: Listing | None = None
    ) -> None:
        super().__init__()
        network, demand = area.network, area.demand
        self.area, self.combine, self._listing = area, combine, listing or Listing({})
        self.charge = pyo.Expression(range(2 * len(pieces)), rule=lambda _, k: pieces[k // 2][k % 2])
        self.benefit, self.revenue, self.area_trips = pyo.Var(), pyo.Var(), pyo.Var()
        self.flow = pyo.Var(network.links, domain=pyo.NonNegativeReals)
        if isinstance(demand, FixedDemand):
            self.trips = pyo.Param(range(len(demand)), initialize=dict(enumerate(demand.trips.tolist())))
        else:
            self.trips = pyo.Var(range(len(demand)), domain=pyo.NonNegativeReals)
        length = area.length.tolist()
        distance = [sum(length[link] for link in route) + 0.0 for _, route in self._listing.position]
        tolls = {each: toll_formula(self.pieces, combine, each) for each in set(distance)}
        self.paths = pyo.Set(initialize=range(len(distance)), dimen=1)
        self.path_flow = pyo.Var(self.paths, domain=pyo.NonNegativeReals)
        self.distance = pyo.Param(self.paths, initialize=dict(enumerate(distance)))
        self.toll = pyo.Expression(self.paths, rule=lambda _, path: tolls[distance[path]])
        flows = list(self.flow.values())
        self.total_travel_time = pyo.Expression(expr=terms.total_time(network, flows))
        fixed = terms.weighted(network.fixed_cost, flows)
        self.social_surplus = pyo.Expression(expr=self.benefit - self.total_travel_time - fixed)

    @property
    def pieces(self) -> list[tuple[Any, Any]]:
        charges = [charge.expr for charge in self.charge.values()]
        return list(zip(charges[::2], charges[1::2], strict=True))

    @property
    def tariff(self) -> Tariff:
        """The tariff at the variables' present values."""
        return Tariff.of([evaluate(charge.expr) for charge in self.charge.values()], self.combine)

    def inputs(self) -> list[Any]:
        return [evaluate(charge.expr) if is_constant(charge.expr) else charge.expr for charge in self.charge.values()]

    def outputs(self) -> list[Any]:
        elastic = self.trips.values() if self.trips.ctype is pyo.Var else ()
        variables = [
            self.benefit,
            self.revenue,
            self.area_trips,
            *self.flow.values(),
            *self.path_flow.values(),
            *elastic,
        ]
        if fixed := [variable for variable in variables if variable.fixed]:
            raise ModelError(f"'{fixed[0].name}' is fixed, but the drivers decide it; write a constraint instead")
        return variables

    def sizes(self) -> list[tuple[Any, float]]:
        trips, cost = self.area.demand.most_trips or 1.0, self.area.free_trip_cost
        charges = zip(self.inputs(), [cost, cost / self.area.length.max()] * len(self.pieces), strict=True)
        amounts = [trips * cost, trips * cost, trips]
        amounts += [trips / len(self.area.demand)] * (len(self.outputs()) - len(amounts))
        return [*charges, *zip(self.outputs(), amounts, strict=True)]

    def input_limits(self) -> list[Row]:
        """No rate and no toll may be negative. These are the rows that the variables' bounds do not settle."""
        shortest, limited = self.area.shortest, [rate for _, rate in self.pieces]
        free = [interval(access + rate * shortest)[0] >= 0 for access, rate in self.pieces]
        if not (any(free) if self.combine == "max" else all(free)):
            limited.append(toll_formula(self.pieces, self.combine, shortest))
        return [
            Row(self.charge, 0.0, body, math.inf) for body in limited if not is_constant(body) and interval(body)[0] < 0
        ]

    def reply(self, run: Run) -> list[float] | None:
        tariff = self.tariff
        return None if tariff.fault(self.area.shortest) else self._values(self.area.equilibrium(tariff, run)).tolist()

    def equilibrium(self, run: Run) -> AreaPaths:
        """The present tariff's equilibrium. Where the model uses path flows, they are near the present ones."""
        fresh, listed = self.area.equilibrium(self.tariff, run), list(self._listing.position)
        claimed = np.maximum(np.array([flow.value for flow in self.path_flow.values()], dtype=float), 0.0)
        if not (claimed.any() and is_used(self.path_flow)):
            return fresh
        near, used = AreaPaths(self.area), np.flatnonzero(claimed)
        near.include([listed[path] for path in used])
        near.load(claimed[used])
        astray = abs(near.trips - fresh.trips).sum() / (self.area.demand.most_trips or 1.0)
        if astray + cost_distance(fresh.network, near.link_flow, fresh.link_flow) > _NEAR:
            return fresh
        near.load(near.flow * fresh.trips[near.group] / near.trips[near.group])
        return near.solve(fresh.tariff, run) if near.trips[fresh.trips > 0].all() else fresh

    def show(self, paths: AreaPaths) -> None:
        """Give the outputs the values of this equilibrium."""
        for variable, value in zip(self.outputs(), self._values(paths).tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def verify(self, run: Run) -> dict[str, float]:
        """The gap is measured against every path, listed or not."""
        if self.tariff.fault(self.area.shortest):
            return {"toll_validity": math.inf}
        true, network, demand = self.equilibrium(run), self.area.network, self.area.demand
        claimed = np.array([flow.value for flow in self.flow.values()], dtype=float) * np.isfinite(true.link_cost)
        self.show(true)
        balance = equilibrium_residuals(network.graph, demand, true.link_cost, true.link_flow, true.trips)
        residuals = {
            "relative_gap": true.gap,
            "demand": demand.mismatch(true.trips, true.cheapest),
            "conservation": balance["conservation"],
            "claimed_link_costs": cost_distance(network, claimed, true.link_flow),
        }
        if is_used(self.path_flow):
            listed = sum(flow.value for flow in self.path_flow.values())
            residuals["unlisted_paths"] = abs(true.trips.sum() - listed) / (demand.most_trips or 1.0)
        return residuals

    def tables(self) -> dict[str, pd.DataFrame]:
        return path_tables(self.equilibrium(Run()))

    def response(self, run: Run) -> TariffResponse:
        shape = Tariff.of(np.zeros(len(self.charge)), self.combine)
        return TariffResponse(self.area.untolled(run), shape, self._listing.position)

    def value_function(self, cost: Any) -> TariffValue:
        if feature := uncovered_roads(self.area.network, self.area.demand, Proof.VALUE_FUNCTION):
            raise ModelError(f"'{self.name}' has {feature}, for which there is no bound")
        weights = as_multiple(cost, -self.social_surplus, self.total_travel_time)
        return TariffValue(self.area, len(self.pieces), self.combine, *weights)

    def relaxation_reservation(self) -> str | None:
        return None if is_used(self.path_flow) else "over paths it is slow, and finds no more than the descent"

    def bounding_reservation(self) -> str:
        return "its bound on a tariff closes slowly, so it runs on request"

    def evaluation_refusal(self) -> str | None:
        if is_used(self.path_flow):
            return f"the model uses '{self.path_flow.name}', which the inputs do not determine"
        return None

    def link_model_refusal(self) -> str | None:
        return link_model_refusal(self.pieces)

    def replies_cost_alike(self, cost: Any) -> bool:
        """All equilibria have the same trips, and the same sum of link costs and tolls.

        So they have the same revenue if their link flows agree, and the same surplus if nobody pays. They may share
        the area's links among more trips or fewer, unless the tariff is one piece with an access charge.
        """
        (access, _), *other_pieces = self.tariff.pieces
        if not np.any(self.tariff.pieces):
            cost = substitute(cost, {id(self.social_surplus): 0.0, id(self.revenue): 0.0})
        read = variables_in([cost])
        if any(variable is self.area_trips for variable in read) and (other_pieces or not access):
            return False
        return not read or flows_are_unique(self.area.network)

    def reply_by_labels(self, search: Search[Any]) -> list[float] | None:
        if (tariff := self.tariff).fault(self.area.shortest):
            return None
        return self._values(self.area.solve(tariff, search.run, search)).tolist()

    def reply_by_milp(self, search: Search[Any]) -> list[float] | None:
        if (tariff := self.tariff).fault(self.area.shortest):
            return None
        paths = MilpPaths(self.area.untolled(search.run), search.run)
        return self._values(paths.solve(tariff, search.run, search=search)).tolist()

    def reply_by_links(self, search: Search[Any]) -> list[float] | None:
        run, tariff = search.run, self.tariff
        if tariff.fault(self.area.shortest):
            return None
        model = pyo.ConcreteModel()
        define_link_choice(model, self.area.untolled(run), *tariff.pieces[0])
        if not (found := SmoothModel(model.drivers, {"tol": 1e-10, "bound_relax_factor": 0.0}).solve(run)).found:
            return None
        found.load()
        values = np.zeros(len(self.outputs()))  # the certificate compares the link flows, and supplies the rest
        values[3 : 3 + len(self.flow)] = [max(evaluate(flow), 0.0) for flow in model.flow.values()]
        return values.tolist()

    def expanded_size(self) -> int:
        """A curved link counts as one more pair, since a global solver must branch on it too."""
        network, demand = self.area.network, self.area.demand
        paths = len(self.paths) if self._listing.complete else len(set(demand.origins)) * len(network.links)
        return paths + len(demand) + int(network.curved.sum())

    def expansion_refusal(self) -> str | None:
        if feature := uncovered_roads(self.area.network, self.area.demand, Proof.EXPANSION):
            return f"'{self.name}' has {feature}, which is not expanded"
        return None if self.paths else f"'{self.name}' lists no path"

    def expansion_omits(self) -> str | None:
        return None if self._listing.complete else f"'{self.name}' lists only some of the paths"

    def expand(self) -> None:
        if reason := self.expansion_refusal():
            raise ModelError(reason)
        block, untolled = add_block(self, "wardrop"), self.area.untolled(Run())
        self.show(untolled)
        block.limits = pyo.ConstraintList()
        for row in self.input_limits():
            block.limits.add(row.relation())
        define_path_choice(block, self, untolled, list(self._listing.position))

    def _values(self, paths: AreaPaths) -> Floats:
        return output_values(paths, positions(paths, self._listing.position), len(self.paths))


def link_model_refusal(pieces: Sequence[tuple[Any, Any]]) -> str | None:
    if len(pieces) > 1:
        return "the link-based model needs a tariff of one piece: an access charge and a rate"
    if interval(pieces[0][0])[0] < 0:
        return "the link-based model needs an access charge that is not negative"
    return None
