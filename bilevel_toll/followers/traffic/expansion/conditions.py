"""Wardrop's conditions as `pyomo.mpec` complementarities, by class, origin and link, so that no path is listed.

With x a class's flow from origin o on the link a from i to j, c its cost there, and π its least costs from o:

    0 <= x[o, a]  ⟂  c[a] + π[o, i] − π[o, j] >= 0,    x[o, ·] carries the trips from o,    flow[a] = Σ pce · x[o, a].

Elastic trips lie on their demand curve at the cost π. The conditions are exact as long as no cycle is free.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import interval
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.followers.traffic import terms
from bilevel_toll.followers.traffic.expansion.limits import ClassLimits, prove_limits
from bilevel_toll.followers.traffic.expansion.scaled import RANGE, ScaledAlgebra
from bilevel_toll.followers.traffic.features import Proof, uncovered
from bilevel_toll.network.classes import Drivers
from bilevel_toll.network.demand import FixedDemand, LinearDemand, LogitDemand


class Conditions:
    """Writes the conditions into a block, which must be a copy. Its lists hold expressions in the data's units."""

    def __init__(self, block: Any) -> None:
        self.block, self.network, self.graph = block, block.network, block.network.graph.routing
        has_potential = not uncovered(block, Proof.POTENTIAL)
        self.limits = prove_limits(block.input_layout, *block.input_ranges(), has_potential=has_potential)
        classes = zip(block.traffic.drivers, self.limits.classes, strict=True)
        least = np.concatenate([each.potential[0][each.row, d.demand.ends(self.graph)[1]] for d, each in classes])
        self.cost_unit = float(least.max(initial=block.traffic.usual_time, where=np.isfinite(least))) / RANGE
        trips = sum(each.supply.sum() for each in self.limits.classes) or 1.0
        self.own = ScaledAlgebra(add_block(block, "wardrop"), self.cost_unit * trips)
        self.open = dict(zip(block.input_layout.links["open"].tolist(), block.open.values(), strict=True))
        self.figures: dict[tuple[str, int], Any] = {}

    def define(self) -> None:
        block, links = self.block, len(self.network.links)
        for row in block.input_limits():
            self.own.rows.add(row.relation())
        self._define_links()
        self._define_class_tolls()
        classes = list(zip(block.traffic.drivers, self.limits.classes, strict=True))
        vehicles = [self._define_class(index, *pair) for index, pair in enumerate(classes)]
        for a in range(links):
            total = sum(drivers.pce * flows[a] for (drivers, _), flows in zip(classes, vehicles, strict=True))
            self.own.equate(self.flows[a], total, float(self.limits.flow[1][a]) / RANGE)
        self._define_totals(vehicles)

    def _define_links(self) -> None:
        block, limits = self.block, self.limits
        self.changes = {a: dict(map(self._scaled_change, given.items())) for a, given in block.changes().items()}
        self.flows = [self.own.amount(*ends) for ends in zip(*limits.flow, strict=True)]
        self.times, self.tolls = [], []
        toll_unit = self.cost_unit / (max(drivers.toll_weight for drivers in block.traffic.drivers) or 1.0)
        for a, (link, toll) in enumerate(zip(self.network.links, block.inputs(), strict=False)):
            self.own.define_output(block.flow[link], self.flows[a])
            time = terms.link_time(self.network, a, self.flows, self.changes) if limits.time[0][a] < math.inf else 0.0
            self.times.append(self.own.named(time, limits.time[0][a], limits.time[1][a], self.cost_unit))
            self.tolls.append(self.own.named(toll, limits.toll[0][a], limits.toll[1][a], toll_unit))
            if link in block.link_time and limits.time[0][a] < math.inf:
                block.link_time[link].set_value(self.times[a])
        self.times += self.network.graph.turn_penalty.tolist()

    def _define_class_tolls(self) -> None:
        """For each class, its own tolls by link, and the largest subsidy that each can be."""
        block, layout, classes = self.block, self.block.input_layout, self.block.traffic.drivers
        self.class_tolls: list[dict[int, Any]] = [{} for _ in classes]
        self.class_subsidies: dict[tuple[int, int], float] = {}
        items = block.inputs()[layout.slices["class_toll"]]
        for k, a, item in zip(layout.payer.tolist(), layout.links["class_toll"].tolist(), items, strict=True):
            lower, upper = interval(item)
            self.class_tolls[k][a] = self.own.named(item, lower, upper, self.cost_unit * classes[k].value_of_time)
            self.class_subsidies[k, a] = max(-lower, 0.0)

    def _scaled_change(self, change: tuple[str, Any]) -> tuple[str, Any]:
        kind, item = change
        lower, upper = interval(item)
        unit = lower if kind == "capacity" else self.cost_unit
        return kind, lower if lower == upper else self.own.named(item, max(lower, 0.0), upper, unit)

    def _define_class(self, index: int, drivers: Drivers, limits: ClassLimits) -> list[Any]:
        """Return the class's vehicles on each arc."""
        graph, nearest, farthest = self.graph, *limits.potential
        charges = [
            drivers.toll_weight * toll + fixed
            for toll, fixed in zip(self.tolls, drivers.fixed_cost.tolist(), strict=True)
        ]
        for a, toll in self.class_tolls[index].items():
            charges[a] = charges[a] + toll / drivers.value_of_time
        costs = [time + charge for time, charge in zip(self.times, charges + [0.0] * len(self.times), strict=False)]
        potential = {
            (o, i): 0.0 if i == limits.roots[o] else self.own.variable(nearest[o, i], farthest[o, i], self.cost_unit)
            for o, i in np.argwhere(nearest < math.inf).tolist()
        }
        keys = list(zip(limits.row.tolist(), drivers.demand.ends(graph)[1].tolist(), strict=True))
        trips = self._define_demand(index, drivers, limits, [potential.get(key) for key in keys])
        watched = {key: 1.0 for w, key in enumerate(keys) if key in potential and self._needs_probe(drivers, limits, w)}
        real = self._define_flows(limits, list(zip(keys, trips, strict=True)), limits.supply)
        probes = np.bincount([o for o, _ in watched], minlength=limits.roots.size).astype(float)
        probe, vehicles = self._define_flows(limits, list(watched.items()), probes), [0.0] * len(costs)
        for o, a in dict.fromkeys([*real, *probe]):
            used = sum(
                flows[o, a] * (RANGE / most[o])
                for flows, most in ((real, limits.supply), (probe, probes))
                if (o, a) in flows
            )
            detour = (costs[a] + potential[o, graph.tail[a]] - potential[o, graph.head[a]]) / self.cost_unit
            if a in self.open:  # a link that is closed may be as much of a short cut as it likes
                subsidy = -drivers.toll_weight * min(self.limits.toll[0][a], 0.0) if drivers.toll_weight else 0.0
                subsidy += self.class_subsidies.get((index, a), 0.0) / drivers.value_of_time
                excuse = self.own.variable(0.0, (farthest[o, graph.head[a]] + subsidy) / self.cost_unit, 1.0)
                self.own.keep_apart(excuse, self.open[a])
                self.own.rows.add(used <= 2 * RANGE * self.open[a])
                detour += excuse
            self.own.keep_apart(used, detour)
            vehicles[a] += real.get((o, a), 0.0)
        return vehicles

    def _needs_probe(self, drivers: Drivers, limits: ClassLimits, pair: int) -> bool:
        """A pair without trips gets a traveller who loads no link, if its cost is used or its route may be closed."""
        closable = bool(self.open) and not isinstance(drivers.demand, FixedDemand)
        used = ("pair_cost", drivers.rows.start + pair) in self.block.figures()
        wanted = closable and self.block.traffic.most_trips[drivers.rows.start + pair] > 0
        return bool(wanted or (used and limits.trips[0][pair] <= 1e-3 * limits.supply[limits.row[pair]]))

    def _define_flows(self, limits: ClassLimits, trips: list[tuple[tuple[int, int], Any]], most: Any) -> dict[Any, Any]:
        """Flows by origin and arc that carry some trips, each given with its origin and destination."""
        arcs = np.argwhere(limits.usable & (most > 0)[:, None]).tolist()
        flows, at_node = {(o, a): self.own.variable(0.0, most[o], most[o] / RANGE) for o, a in arcs}, defaultdict(list)
        for (o, a), flow in flows.items():
            at_node[o, self.graph.head[a]].append(flow)
            at_node[o, self.graph.tail[a]].append(-flow)
        for key, made in trips:
            at_node[key].append(-made)
        for (o, node), parts in at_node.items():
            if node != limits.roots[o] and most[o] > 0:
                self.own.equate(sum(parts), 0.0, most[o] / RANGE)
        return flows

    def _define_demand(self, index: int, drivers: Drivers, limits: ClassLimits, costs: list[Any]) -> list[Any]:
        """Put the trips on their curves, record what they are worth and what they cost, and return them."""
        demand, first, (fewest, most) = drivers.demand, drivers.rows.start, (end.tolist() for end in limits.trips)
        if isinstance(demand, FixedDemand):
            layout, given, trips = self.block.input_layout, list(self.block.given_trips.values()), demand.trips.tolist()
            for row, pair, share in zip(layout.row.tolist(), layout.pair, layout.share.tolist(), strict=True):
                if 0 <= (w := row - first) < len(demand):
                    trips[w] = self.own.named(share * given[pair], fewest[w], most[w], most[w]) if most[w] else 0.0
        else:
            trips = [self.own.amount(*ends) for ends in zip(fewest, most, strict=True)]
        spending = []
        for w, (made, cost) in enumerate(zip(trips, costs, strict=True)):
            self.figures |= {("trips", first + w): made, ("pair_cost", first + w): cost}
            if cost is None or not most[w]:
                continue
            paid = made * cost
            if isinstance(demand, LinearDemand):
                intercept, slope = float(demand.intercept[w]), float(demand.slope[w])
                above = (cost + slope * made - intercept) / self.cost_unit
                self.own.keep_apart(made / most[w], above)
                paid = intercept * made - slope * made**2
            elif isinstance(demand, LogitDemand):
                lead = demand.dispersion * (cost - float(demand.transit_cost[w]))
                self.own.equate(made, float(demand.total[w]) / (1 + pyo.exp(lead)), most[w] / RANGE)
            spending.append(paid)
        self.figures["spending", index] = self.own.linear(sum(spending))
        self.figures["worth", index] = self.own.linear(terms.benefit(demand, trips))
        return trips

    def _define_totals(self, vehicles: list[list[Any]]) -> None:
        """Revenue is what drivers spend less their own costs, which is concave for fixed and linear demand."""
        block, figures, wanted, network = self.block, self.figures, self.block.figures(), self.network
        driven, tolled = self.own.linear(terms.total_time(network, self.flows, self.changes)), 0.0
        for k, (drivers, flows) in enumerate(zip(block.traffic.drivers, vehicles, strict=True)):
            worth, spending, links = figures["worth", k], figures["spending", k], len(network.links)
            others = terms.weighted(np.append(drivers.fixed_cost, network.graph.turn_penalty), flows)
            tolled += drivers.pce * (spending - others)
            figures["benefit", k] = drivers.value_of_time * worth
            figures["consumer_surplus", k] = drivers.value_of_time * (worth - spending)
            figures |= {("class_flow", k * links + a): flows[a] for a in range(links)}
            figures["beckmann", 0] = figures.get(("beckmann", 0), 0.0) + drivers.pce * (spending - worth)
            has_totals = ("time", k) in wanted or ("revenue", k) in wanted
            if has_totals or ("class_toll_revenue", 0) in wanted:
                own_paid = self.own.linear(sum(toll * flows[a] for a, toll in self.class_tolls[k].items()))
                figures["class_toll_revenue", 0] = figures.get(("class_toll_revenue", 0), 0.0) + own_paid
            if has_totals:
                paid, fixed = self._paid(flows), terms.weighted(drivers.fixed_cost, flows[:links])
                figures["revenue", k] = drivers.toll_factor * paid + own_paid
                figures["time", k] = spending - fixed - drivers.toll_weight * paid - own_paid / drivers.value_of_time
        if ("beckmann", 0) in wanted:
            open_links = np.flatnonzero(self.limits.flow[1]).tolist()
            integral = sum(network.link_integral(a, self.flows[a], pyo.log) for a in open_links)
            figures["beckmann", 0] += self.own.linear(integral) - driven
        for figure, variable in wanted.items():
            if figures[figure] is not None:
                self.own.define_output(variable, figures[figure])
        self._restate(driven, tolled - driven)

    def _restate(self, driven: Any, tolled: Any) -> None:
        """Rewrite the block's totals that are in the link flows. `tolled` is what all the tolls cost in time."""
        block, traffic = self.block, self.block.traffic
        pce, paying = terms.common_factors(traffic)
        if pce is not None and block.component("total_travel_time") is not None:
            block.total_travel_time.set_value(driven / pce)
        if paying is not None and block.component("revenue") is not None:
            if weight := traffic.common(lambda drivers: drivers.toll_weight):
                block.revenue.set_value(paying / weight * tolled)
            else:
                block.revenue.set_value(
                    paying * self._paid(self.flows) + self.figures.get(("class_toll_revenue", 0), 0.0)
                )

    def _paid(self, flows: list[Any]) -> Any:
        return self.own.linear(sum(toll * flow for toll, flow in zip(self.tolls, flows, strict=False)))
