"""The `TrafficEquilibrium` block: a road network's drivers as a follower."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from bilevel_toll.core.abilities.boundable import ValueFunction
from bilevel_toll.core.algebra.expressions import evaluate, interval, is_number, variables_in
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.errors import DataError, ModelError
from bilevel_toll.followers.traffic import certificate, expansion, ranges, terms, views
from bilevel_toll.followers.traffic.arguments import by_class_and_link, by_link, by_pair, with_pairs
from bilevel_toll.followers.traffic.assigning import TrafficAssigner
from bilevel_toll.followers.traffic.bounding import value_function
from bilevel_toll.followers.traffic.inputs import LINK_KINDS, InputLayout
from bilevel_toll.followers.traffic.outputs import Figure, Outputs, values_of
from bilevel_toll.followers.traffic.response import TrafficResponse
from bilevel_toll.followers.traffic.scenario import Memory, Traffic
from bilevel_toll.followers.traffic.switching import RoadLayout
from bilevel_toll.followers.traffic.tables import state_tables, with_decisions
from bilevel_toll.followers.traffic.toll_set import TrafficOptimum
from bilevel_toll.network.classes import Logit, UserClass
from bilevel_toll.network.demand import Demand, NoRouteError
from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import Floats, LinkId
from bilevel_toll.network.roads import Network
from bilevel_toll.solvers.run import Run

ByLink = Mapping[LinkId, Any] | None


class TrafficEquilibrium(FollowerBlock):
    """Drivers who choose their routes by time, the network's fixed costs and the leader's tolls.

    Each mapping holds numbers or expressions in the leader's variables, and an indexed `Var` will do.

    Args:
        network: The roads, as `read_network` gives them.
        demand: The trips, as `read_demand` gives them.
        toll: Tolls by link id, in money. A toll may be a subsidy, up to the cost of the empty link.
        capacity: Capacities by link id, in place of the network's. They must be bounded above 0.
        free_flow_time: Free-flow times by link id, in place of the network's.
        open: 0 or 1 by link id. A link at 0 does not exist, and a decision that strands a trip is infeasible.
        trips: Trips by (origin, destination), in place of a fixed demand's.
        classes: Kinds of driver, by name. Without them, a unit of time is worth one of money.
        class_toll: For each class's name, its own tolls by link id. It pays them in money, on top of `toll` times its
            `toll_factor`.
        route_choice: `Logit(theta)`, or None for drivers who each take a cheapest path.

    Attributes:
        flow: Each link's flow, in car equivalents.
        toll: Each link's toll.
        class_toll: Each toll that was given for one class, by (class, link).
        total_travel_time: The time of all the vehicles.
        revenue: The tolls paid.
        benefit: What the trips are worth, which counts as 0 for a fixed demand.
        consumer_surplus: The benefit less all that the trips cost, in money.
        social_surplus: The consumer surplus and the revenue.
    """

    kind, fault = "equilibrium", "is not at equilibrium"

    def __init__(
        self,
        network: Network,
        demand: Demand,
        toll: ByLink = None,
        *,
        capacity: ByLink = None,
        free_flow_time: ByLink = None,
        open: ByLink = None,
        trips: Mapping[tuple[Any, Any], Any] | None = None,
        classes: Mapping[str, UserClass] | None = None,
        class_toll: Mapping[Any, Any] | None = None,
        route_choice: Logit | None = None,
    ) -> None:
        if not isinstance(network, Network) or not (isinstance(demand, Demand) or (demand is None and classes)):
            raise ModelError("TrafficEquilibrium takes a network and a demand, as read_network and read_demand give")
        mappings = zip(LINK_KINDS, (toll, capacity, free_flow_time, open), strict=True)
        given = {kind: by_link(network.graph, kind, mapping) for kind, mapping in mappings}
        given["toll"] = dict.fromkeys(range(len(network.links)), 0.0) | given["toll"]
        pairs = by_pair(network.graph, trips)
        traffic = Traffic(network, with_pairs(demand, list(pairs)) if pairs else demand, classes, route_choice)
        class_tolls = by_class_and_link(traffic, class_toll)
        super().__init__()
        self.traffic, self.input_layout = traffic, InputLayout(traffic, given, list(pairs), class_tolls)
        self._memory, self._figures = Memory(), dict[Figure, Any]()
        self.links = pyo.Set(initialize=network.links)
        self.flow = pyo.Var(self.links, domain=pyo.NonNegativeReals)
        for kind, values in given.items():
            by_id = {network.links[position]: value for position, value in values.items()}
            self.add_component(kind, pyo.Expression(self.links if kind == "toll" else list(by_id), initialize=by_id))
        self.given_trips = pyo.Expression(list(pairs), initialize=pairs)
        by_name = {(traffic.drivers[k].name, network.links[a]): value for (k, a), value in class_tolls.items()}
        self.class_toll = pyo.Expression(list(by_name), initialize=by_name)
        self.figure, self.link_time = pyo.Var(pyo.Any, dense=False), pyo.Expression(pyo.Any)
        views.define_standing_figures(self)
        if given["open"] or pairs:
            self.input_layout.require_routes(self.inputs_as_written())

    def __getattr__(self, name: str) -> Any:
        """A total is written when it is first read, since on a city that takes a while."""
        return views.define_total(self, name) if name in views.TOTALS else super().__getattr__(name)

    @property
    def network(self) -> Network:
        return self.traffic.network

    @property
    def trip_table(self) -> Demand:
        """The demand that the block was given."""
        return self.traffic.demand

    @property
    def time(self) -> Mapping[LinkId, Any]:
        """Each link's travel time."""
        return views.times_of(self)

    @property
    def classes(self) -> Mapping[str, views.DriverClass]:
        """Each class's own figures, by name."""
        return views.classes_of(self)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The (origin, destination) pairs, if there are no classes."""
        return views.sole_class(self, "pairs").pairs

    @property
    def demand(self) -> Mapping[tuple[Any, Any], Any]:
        """Each pair's trips, if there are no classes: a variable if the demand is elastic."""
        return views.sole_class(self, "demand").demand

    @property
    def pair_cost(self) -> Mapping[tuple[Any, Any], Any]:
        """Each pair's least cost in time, tolls included, if there are no classes. Under logit it is expected."""
        return views.sole_class(self, "pair_cost").pair_cost

    @property
    def solution(self) -> Equilibrium:
        """The equilibrium of the last verified solve, as `skims` and `select_link` take it."""
        if self._memory.loaded is None:
            raise ModelError(f"'{self.name}' has no solution yet; solve its model first")
        return Outputs(self.traffic, [("time", 0)]).settled(self._memory.loaded)

    def remember(self, other: "TrafficEquilibrium | Traffic") -> Self:
        """Share the equilibria that have been solved on the same data."""
        traffic = other if isinstance(other, Traffic) else other.traffic
        if self.traffic.is_like(traffic):
            self.traffic.kept = traffic.kept
        return self

    def output_variable(self, figure: Figure, key: tuple[Any, ...]) -> Any:
        """The variable of a figure. One that is first read after a solve has that solve's value."""
        if figure not in self._figures:
            variable = self._figures[figure] = self.figure[key]
            if self._memory.loaded is not None:
                kind, position = figure
                known = self._memory.loaded_figures
                if kind not in known:
                    known[kind] = values_of(self.traffic, self._memory.loaded, kind)
                variable.set_value(float(known[kind][position]))
        return self._figures[figure]

    def figures(self) -> dict[Figure, Any]:
        """The outputs that follow the flows."""
        return self._figures

    def changes(self, positions: Iterable[int] | None = None) -> terms.Changes:
        """What replaces the capacities and the free-flow times of the links at these positions, or of all."""
        given, links = {kind: self.component(kind) for kind in ("capacity", "free_flow_time")}, self.network.links
        if positions is None:
            positions = np.union1d(*map(self.input_layout.links.__getitem__, given)).tolist()
        found = {a: {kind: items[links[a]] for kind, items in given.items() if links[a] in items} for a in positions}
        return {position: items for position, items in found.items() if items}

    def inputs_as_written(self) -> list[Any]:
        kinds = (*LINK_KINDS, "given_trips", "class_toll")
        written = (item.expr for kind in kinds for item in self.component(kind).values())
        return [item if is_number(item) or not item.is_constant() else evaluate(item) for item in written]

    def inputs(self) -> list[Any]:
        inputs = self.inputs_as_written()
        if own := [variable for variable in variables_in(inputs) if variable.parent_block() is self]:
            raise ModelError(f"an input of '{self.name}' depends on '{own[0].name}', which its own drivers decide")
        self.input_layout.check(inputs, self.name)
        return inputs

    def check_inputs(self, inputs: list[Any]) -> None:
        self.input_layout.check_whole(inputs, self.name)

    def input_values(self) -> Floats:
        items = self.inputs_as_written()
        return np.array([evaluate(i) if is_number(i) or i.is_expression_type() else i.value for i in items], float)

    def input_ranges(self) -> tuple[Floats, Floats]:
        """Proved lower and upper limits on the inputs, from the bounds of the leader's variables."""
        lowest, highest = np.array([interval(item) for item in self.inputs_as_written()], dtype=float).T
        return lowest, highest

    def input_limits(self) -> list[Row]:
        return ranges.input_rows(self)

    def discrete_inputs(self) -> list[int]:
        """The positions of the inputs that must be exactly 0 or 1."""
        return list(range(self.input_layout.size)[self.input_layout.slices["open"]])

    def outputs(self) -> list[Any]:
        variables = [*self.flow.values(), *self._figures.values()]
        if fixed := [variable for variable in variables if variable.fixed]:
            raise ModelError(f"'{fixed[0].name}' is fixed, but the drivers decide it; write a constraint instead")
        return variables

    def sizes(self) -> list[tuple[Any, float]]:
        return ranges.sizes(self)

    def equilibrium(self, run: Run) -> Equilibrium | None:
        """The equilibrium at the inputs' present values, or None if the leader's decision allows none."""
        inputs, faulty = self.input_layout.nearest_valid(self.input_values())
        try:
            return None if faulty.any() else self.traffic.equilibrium(self.input_layout.settings(inputs), run)
        except DataError as error:
            if isinstance(error, NoRouteError):
                decided = self.input_layout.may_strand
            else:  # subsidies and short times can make logit walks diverge
                decided = bool(self.traffic.route_choice and variables_in(self.inputs_as_written()))
            if decided:
                return None
            raise

    def reply(self, run: Run) -> list[float] | None:
        state = self.equilibrium(run)
        return None if state is None else Outputs(self.traffic, list(self._figures)).values(state).tolist()

    def verify(self, run: Run) -> dict[str, float]:
        """Where links of constant cost leave several equilibria, the one nearest to the outputs' values is kept.

        Flows that an assignment has just given are checked as they are, without solving again.
        """
        if (state := self._noted() or self.equilibrium(run)) is None:
            return {self.input_layout.fault(self.input_values()): math.inf}
        state, residuals = certificate.verify(self, state, run)
        self.note(self.input_values(), state)
        return residuals

    def note(self, inputs: Floats, state: Equilibrium) -> None:
        """Keep an equilibrium that has been checked, in case it becomes the answer."""
        self._memory.note(inputs, state)

    def loaded(self, run: Run) -> None:
        self._memory.loaded = self._present(run)
        self._memory.loaded_figures = {}

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = state_tables(self._present(Run()))
        return with_decisions(tables, self.input_layout, self.inputs_as_written(), self.input_values())

    def _noted(self) -> Equilibrium | None:
        """The noted equilibrium that has exactly the present inputs and flows, if there is one."""
        flow = np.array([variable.value for variable in self.flow.values()], dtype=float)
        return self._memory.find(self.input_values(), flow)

    def _present(self, run: Run) -> Equilibrium:
        if (state := self._noted()) is None:
            self.verify(run.overtime())
            return self._memory.latest
        return state

    def expanded_size(self) -> int:
        return expansion.size(self)

    def expansion_refusal(self) -> str | None:
        return expansion.refusal(self)

    def expand(self) -> None:
        expansion.expand(self)

    def value_function(self, cost: Any) -> ValueFunction:
        return value_function(self, cost)

    def response(self, run: Run) -> TrafficResponse:
        outputs = Outputs(self.traffic, list(self._figures))
        return TrafficResponse(self.input_layout, outputs, *self.input_ranges(), run)

    def layout(self) -> RoadLayout:
        return RoadLayout(self.network, self.input_layout.size)

    def assigner(self) -> TrafficAssigner:
        return TrafficAssigner(self)

    def system_optimum(self) -> TrafficOptimum:
        return TrafficOptimum(self)
