"""The block of satisficing drivers."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import evaluate
from bilevel_toll.errors import ModelError
from bilevel_toll.followers.choice import ChoiceBlock
from bilevel_toll.followers.satisficing import certificate
from bilevel_toll.followers.satisficing.algebra import define_conditions
from bilevel_toll.followers.satisficing.game import Game, Path, Pattern, shares
from bilevel_toll.followers.satisficing.perception import explain_errors
from bilevel_toll.followers.satisficing.routes import peel, simple_paths, usable_links
from bilevel_toll.followers.satisficing.search_space import FlowSpace
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths import pair_costs
from bilevel_toll.solvers.run import Run

_FEW_PATHS = 24  # up to which a global solve is the default
_MOST_PATHS = 500  # up to which it runs on request
_FEW_DETAILS = 4000
_EXACT = ("paths", "path_pair", "path_links", "path_flow")
_PERCEIVED = ("offered", "pair_flow", "error")


class Routing(NamedTuple):
    """A reply: a pattern, and the perception errors that are claimed to explain it, if any are."""

    pattern: Pattern
    errors: Floats | None = None


class SatisficingDrivers(ChoiceBlock):
    """Drivers who take any path that costs at most (1 + `kappa[pair]`) times the cheapest, plus `band[pair]`.

    The leader may use `link_flow[link]`, `link_cost[link]` and `total_cost`, which is `relative_cost` times the user
    equilibrium's. The exact formulation also has `path_flow[p]`, along the links `path_links[p]` for the pair
    `path_pair[p]`. The other has `pair_flow` and `error`, by origin, destination and link.

    Given `paths`, drivers keep to those, which must include the user equilibrium's.
    """

    kind, fault = "satisficing", "has flows that its drivers would not accept"
    on_demand = (*_EXACT, *_PERCEIVED)
    public = ("links", "link_flow", "link_cost", "total_cost", "pairs", "trips", "demand", "kappa", "band", *on_demand)

    def __init__(self, game: Game, paths: list[Path] | None = None) -> None:
        super().__init__()
        self._game, self._allowed, self._has_errors = game, paths, False
        self._routes: list[Any] = []  # what each of the flows among the details is for: a path, or a pair and a link
        self.links = pyo.Set(initialize=[game.network.links[a] for a in game.open_links])
        self.link_flow = pyo.Var(self.links, domain=pyo.NonNegativeReals)
        self.link_cost = pyo.Var(self.links, domain=pyo.NonNegativeReals)
        self.relative_cost = pyo.Var(domain=pyo.NonNegativeReals)
        self.total_cost = pyo.Expression(expr=game.rational_cost * self.relative_cost)
        self.pairs = pyo.Set(initialize=game.pairs, dimen=2)
        for name, values in {"trips": game.demand.trips, "kappa": game.kappa, "band": game.band}.items():
            by_pair = dict(zip(game.pairs, values.tolist(), strict=True))
            domain, mutable = pyo.NonNegativeReals, name != "trips"
            self.add_component(name, pyo.Param(self.pairs, initialize=by_pair, within=domain, mutable=mutable))
        self.hold(self.plain_reply())
        self._path_count = len(paths) if paths else np.inf
        if not paths and len(game.pairs) <= _FEW_DETAILS:
            with suppress(ModelError):
                self._path_count = len(simple_paths(game, _MOST_PATHS if game.perceived else _FEW_DETAILS))
        if self._path_count < np.inf or (game.perceived and len(game.pairs) * len(self.links) <= _FEW_DETAILS):
            self.list_details()

    def __getattr__(self, name: str) -> Any:
        if name in self.on_demand and self._game.perceived != (name in _PERCEIVED):
            raise AttributeError(f"'{name}' belongs to the other formulation of the price of satisficing")
        if name == "error":
            self.list_details()
            reply = self.held()
            self._define_errors()
            if reply is not None:
                self.hold(reply)
            return self.error
        return self.trips if name == "demand" else super().__getattr__(name)

    @property
    def game(self) -> Game:
        """The game at the present values of `kappa` and `band`."""
        kappa, band = (np.array([evaluate(value) for value in given.values()]) for given in (self.kappa, self.band))
        if not (np.array_equal(kappa, self._game.kappa) and np.array_equal(band, self._game.band)):
            self._game = replace(self._game, kappa=kappa, band=band)
        return self._game

    def totals(self) -> list[Any]:
        return [*self.link_flow.values(), *self.link_cost.values(), self.relative_cost]

    def define_details(self) -> list[Any]:
        game, ids = self._game, self._game.network.links
        if game.perceived:
            listed = {(path.pair, a) for path in self._allowed or () for a in path.links}
            usable = ((w, a) for w, links in enumerate(usable_links(game)) for a in links)
            self._routes = [key for key in usable if self._allowed is None or key in listed]
            self.offered = pyo.Set(initialize=[(*game.pairs[w], ids[a]) for w, a in self._routes], dimen=3)
            self.pair_flow = pyo.Var(self.offered, domain=pyo.NonNegativeReals)
            return list(self.pair_flow.values())
        self._routes = paths = self._allowed or simple_paths(game)
        self.paths = pyo.RangeSet(0, len(paths) - 1)
        self.path_pair = pyo.Param(self.paths, within=pyo.Any, initialize=lambda _, p: game.pairs[paths[p].pair])
        self.path_links = pyo.Set(self.paths, initialize=lambda _, p: [ids[a] for a in paths[p].links])
        self.path_flow = pyo.Var(self.paths, domain=pyo.NonNegativeReals)
        return list(self.path_flow.values())

    def totals_of(self, reply: Routing) -> Floats:
        return self._game.totals(self._game.flow(reply.pattern))

    def details_of(self, reply: Routing) -> Floats:
        flows: dict[Any, float] = defaultdict(float)
        for path, flow in zip(reply.pattern, self._game.path_flow(reply.pattern).tolist(), strict=True):
            for key in [(path.pair, a) for a in path.links] if self._game.perceived else [path]:
                flows[key] += flow
        errors = reply.errors
        if self._has_errors and errors is None:
            errors = explain_errors(self.game, reply.pattern, self._routes)[0]
        return np.append([flows[key] for key in self._routes], () if errors is None else errors)

    def reply_of(self, details: Floats) -> Routing | None:
        game, flows = self._game, dict(zip(self._routes, details.tolist(), strict=False))
        if game.perceived:
            by_pair: dict[int, dict[int, float]] = defaultdict(dict)
            for (w, a), flow in flows.items():
                by_pair[w][a] = flow
            flows = {path: flow for w, own in by_pair.items() for path, flow in peel(game, w, own)}
        flows = {path: flow for path, flow in flows.items() if flow > 0}
        if len({path.pair for path in flows}) < len(game.pairs):
            return None
        return Routing(shares(flows, least=1e-7), details[len(self._routes) :] if self._has_errors else None)

    def residuals(self, reply: Routing) -> dict[str, float]:
        found = certificate.residuals(self.game, reply.pattern)
        if reply.errors is not None:
            found["perception_error"] = explain_errors(self.game, reply.pattern, self._routes, reply.errors)[1]
        return found

    def plain_reply(self) -> Routing:
        return Routing(self._game.rational)

    def output_sizes(self) -> Floats:
        (trips, cost), links, flows = self._game.units, len(self.links), len(self._routes)
        return np.repeat([trips, cost, 1.0, trips, cost], [links, links, 1, flows, flows * self._has_errors])

    def sizes(self) -> list[tuple[Any, float]]:
        return list(zip(self.outputs(), self.output_sizes().tolist(), strict=True))

    def search_space(self, run: Run) -> FlowSpace:
        def present() -> Pattern | None:
            return None if (reply := self.held()) is None else reply.pattern

        return FlowSpace(self.game, self._allowed, lambda pattern: self.remember(Routing(pattern)), present)

    def proof_reservation(self) -> str | None:
        many = self._path_count > _FEW_PATHS
        return f"above {_FEW_PATHS} paths, a global solve is slow" if many else None

    def proof_refusal(self) -> str | None:
        return f"it lists every path, and takes at most {_MOST_PATHS}" if self._path_count > _MOST_PATHS else None

    def expanded_size(self) -> int:
        return len(self._routes) or len(self.pairs) * len(self.links)

    def expand(self) -> None:
        """Whatever the block holds, its algebra starts from the user equilibrium."""
        self.list_details()
        if self._game.perceived and not self._has_errors:
            self._define_errors()
        self.hold(Routing(self._game.rational, np.zeros(len(self._routes)) if self._has_errors else None))
        define_conditions(self, self.game)

    def strengthen(self) -> None:
        """The complementarities imply this row (Lemma 4.4), and it bounds the price before any branching."""
        allowed = sum(self.trips[pair] * self.threshold[pair] for pair in self.pairs)
        self.affordable = pyo.Constraint(expr=self.relative_cost <= allowed / self._game.rational_cost)

    def tables(self) -> dict[str, pd.DataFrame]:
        game, reply = self._game, self.held() or self.plain_reply()
        pattern, graph = dict(sorted(reply.pattern.items())), game.network.graph
        flow, pairs = game.flow(pattern), [path.pair for path in pattern]
        cost = game.cost(flow)
        paths = pd.DataFrame([game.pairs[pair] for pair in pairs], columns=["origin", "destination"]).assign(
            links=[[graph.links[link] for link in path.links] for path in pattern],
            flow=game.path_flow(pattern),
            cost=game.incidence(pattern) @ cost,
            cheapest_cost=pair_costs(graph, cost, game.demand)[pairs],
        )
        links = graph.link_table(flow=flow, cost=cost, toll=0.0, equilibrium_flow=game.rational_flow)
        return {"links": links, "paths": paths, **graph.node_tables()}

    def _define_errors(self) -> None:
        assert self._details is not None
        self.error = pyo.Var(self.offered, domain=pyo.NonNegativeReals, initialize=0.0)
        self._details, self._has_errors = [*self._details, *self.error.values()], True
