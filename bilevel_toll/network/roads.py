"""A road network: a graph with congestible links."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilevel_toll.errors import DataError, listing, suggest
from bilevel_toll.network.graph import Floats, Graph, LinkId, Turns
from bilevel_toll.network.link_costs import AKCELIK, CONICAL, POWER, LinkCosts, area, rise

CARS = "auto"  # the use of drivers whose class has none of its own
COST_FUNCTIONS = ("bpr", "polynomial", "conical", "akcelik")
_OPTIONAL = {"cost_function": "bpr", "alpha": np.nan, "beta": np.nan, "preload": 0.0}
_TURN_LINK = _OPTIONAL | {"capacity": 1.0, "power": 1.0, "tollable": False, "collection_cost": np.nan}
_TURN_LINK |= dict.fromkeys(("delay", "length", "posted_toll"), 0.0)


def _optional() -> Any:
    return field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class Network:
    """Links whose times rise with their flows. Each array has a value for each link.

    With t₀ the free-flow time and x = (flow + preload) / capacity, a link's `cost_function` gives its time:

    - "bpr" and "polynomial": t₀ + delay · x ** power. A BPR link's delay is alpha · t₀, and follows a new t₀.
    - "conical": t₀ (2 + √(alpha² (1 − x)² + beta²) − alpha (1 − x) − beta). If beta is NaN, the empty link takes t₀.
    - "akcelik": t₀ + alpha (x − 1 + √((x − 1)² + beta · x / capacity)).

    A link whose free-flow time is infinite is shut. Drivers also pay `fixed_cost`, and any toll that a model adds.
    `posted_toll` is the data's own toll, in money. `collection_cost` is NaN where the data gives none. `uses` says
    which links each named use may drive.

    With an `opposite_share`, a link is slowed by its load: its own flow and that share of the flow the other way.
    """

    graph: Graph
    free_flow_time: Floats
    delay: Floats
    capacity: Floats
    power: Floats
    length: Floats
    posted_toll: Floats
    tollable: NDArray[np.bool_]
    collection_cost: Floats
    toll_factor: float = 0.0
    distance_factor: float = 0.0
    opposite_share: float = 0.0
    cost_function: NDArray[np.str_] = _optional()  # noqa: RUF009
    alpha: Floats = _optional()  # noqa: RUF009
    beta: Floats = _optional()  # noqa: RUF009
    preload: Floats = _optional()  # noqa: RUF009
    uses: Mapping[str, NDArray[np.bool_]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, default in _OPTIONAL.items():
            given = getattr(self, name)
            values = np.asarray(given, type(default)) if len(given) else np.full(len(self.links), default)
            object.__setattr__(self, name, values)

    @property
    def links(self) -> tuple[LinkId, ...]:
        return self.graph.links

    @property
    def turns(self) -> Turns:
        return self.graph.turns

    @property
    def fixed_cost(self) -> Floats:
        return self.toll_factor * self.posted_toll + self.distance_factor * self.length

    @cached_property
    def costs(self) -> LinkCosts:
        """The links' cost functions, in one form."""
        conical, akcelik, time = self.cost_function == "conical", self.cost_function == "akcelik", self.free_flow_time
        with np.errstate(divide="ignore", invalid="ignore"):
            delay = np.where(np.isinf(time), 0.0, np.where(conical, time, np.where(akcelik, self.alpha, self.delay)))
            a = np.where(conical, self.alpha, np.where(akcelik, self.beta / self.capacity, self.power))
            b = np.where(np.isnan(self.beta), (2 * a - 1) / (2 * a - 2), self.beta)
        rising = (delay != 0) & ((a != 0) | conical | akcelik)
        return LinkCosts(
            (rising * (conical * CONICAL + akcelik * AKCELIK)).astype(np.int8),
            time + np.where(rising, 0.0, delay),
            np.where(rising, delay, 0.0),
            np.where(rising, self.capacity, 1.0),
            np.where(rising, self.preload, 0.0),
            np.where(rising, a, 1.0),
            np.where(rising & conical, b, 0.0),
        )

    @cached_property
    def terms(self) -> tuple[Floats, Floats, Floats, Floats]:
        """(free-flow time, delay, capacity, power), for a method that needs every time to be a power of the flow."""
        costs = self.costs
        if costs.form.any() or costs.preload.any():
            raise DataError(f"this method needs BPR or polynomial costs, but the network has {self.extras[0]}")
        return costs.base, costs.delay, costs.capacity, costs.a

    @cached_property
    def empty_time(self) -> Floats:
        """Each link's time when it carries its preload alone."""
        return self.costs.time(np.zeros(len(self.links)))

    @property
    def rising(self) -> NDArray[np.bool_]:
        """For each link, whether its time depends on its flow."""
        return self.costs.delay != 0

    @property
    def curved(self) -> NDArray[np.bool_]:
        """For each link, whether its time is nonlinear in its flow."""
        return (self.costs.form != POWER) | (self.costs.a != 1)

    @property
    def extras(self) -> list[str]:
        """What the network has beyond BPR and polynomial links, in words."""
        present = {
            "conical costs": (self.costs.form == CONICAL).any(),
            "Akçelik costs": (self.costs.form == AKCELIK).any(),
            "preload": self.costs.preload.any(),
            "turn penalties or bans": bool(self.turns),
            "links closed to cars": not self.allowed(None).all(),
        }
        return [name for name, found in present.items() if found]

    def require_plain(self, subject: str) -> None:
        """Refuse a network that has `extras`, on behalf of a model that cannot use them."""
        if self.extras:
            raise DataError(f"{subject} cannot use a network with {listing(self.extras)}")

    def allowed(self, use: str | None) -> NDArray[np.bool_]:
        """The links that a use may drive. One that the network does not name counts as cars."""
        uses = {name.lower(): links for name, links in self.uses.items()}
        return np.array(uses.get((use or CARS).lower(), uses.get(CARS, np.ones(len(self.links)))), dtype=bool)

    def with_turns(self, turns: Turns) -> "Network":
        """The network with these penalties for turning from one link into another. An infinite one is a ban."""
        return replace(self, graph=replace(self.graph, turns=dict(turns)))

    def changed(
        self, capacity: ArrayLike | None = None, free_flow_time: ArrayLike | None = None, open: ArrayLike | None = None
    ) -> "Network":
        """The network with other capacities or free-flow times, and with the links that are not `open` shut."""
        new: dict[str, Any] = {}
        if capacity is not None:
            new["capacity"] = self._per_link(capacity, "capacities")
        if free_flow_time is not None:
            time = new["free_flow_time"] = self._per_link(free_flow_time, "free-flow times")
            factor = self._delay_factor
            new["delay"] = np.where(factor > 0, factor * np.where(np.isinf(time), 0.0, time), self.delay)
            new["alpha"] = np.where(self.cost_function == "bpr", factor, self.alpha)
        if open is not None:
            time = new.get("free_flow_time", self.free_flow_time)
            new["free_flow_time"] = np.where(self._per_link(open, "values of open") > 0.5, time, np.inf)
        return replace(self, **new) if new else self

    @cached_property
    def routing(self) -> "Network":
        """The same roads on `graph.routing`, where each turn is a link of constant time."""
        if not self.turns:
            return self
        penalty = self.graph.turn_penalty
        more = {name: np.append(getattr(self, name), np.full(penalty.size, fill)) for name, fill in _TURN_LINK.items()}
        uses = {name: np.append(links, np.ones(penalty.size, bool)) for name, links in self.uses.items()}
        arrays: dict[str, Any] = more | {"free_flow_time": np.append(self.free_flow_time, penalty), "uses": uses}
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays["graph"] = self.graph.routing
        return _RoutingNetwork(**(own | arrays), unsplit=self.graph)

    @cached_property
    def opposite(self) -> Any:
        """The symmetric sparse matrix with a 1 for each two links that join the same nodes in opposite directions."""
        return _opposite_links(self.graph, len(self.links))

    def load(self, flow: Floats) -> Floats:
        """The traffic that slows each link, beside its preload."""
        flow = np.maximum(flow, 0.0)
        return flow + self.opposite_share * (self.opposite @ flow) if self.opposite_share else flow

    def time(self, flow: Floats) -> Floats:
        return self.costs.time(self.load(flow))

    def slope(self, flow: Floats) -> Floats:
        """The derivative of each link's time by its load. For a power below 1 it is large, not infinite, at 0."""
        return self.costs.slope(self.load(flow))

    def integral(self, flow: Floats) -> Floats:
        """The integral of each link's time from 0 to its load."""
        return self.costs.integral(self.load(flow))

    def external_cost(self, flow: Floats) -> Floats:
        """The time that one more driver on a link costs all the others: the marginal-cost toll."""
        with np.errstate(over="ignore"):
            own = np.maximum(flow, 0.0) * self.slope(flow)
        return own + self.opposite_share * (self.opposite @ own) if self.opposite_share else own

    def marginal_cost(self, flow: Floats) -> Floats:
        """The derivative of the total cost, fixed costs included, by each link's flow."""
        return self.time(flow) + self.fixed_cost + self.external_cost(flow)

    def by_capacity(self, flow: Floats) -> Floats:
        """The derivative of each link's time by its capacity."""
        return self.costs.by_capacity(self.load(flow))

    def by_free_flow_time(self, flow: Floats) -> Floats:
        """The derivative of each link's time by its free-flow time."""
        unit = self._unit_costs
        with np.errstate(divide="ignore", invalid="ignore"):  # a link of no time need not have a capacity
            return np.where(self._follows_time & (unit.capacity > 0), unit.time(self.load(flow)), 1.0)

    def link_time(self, position: int, load: Any, capacity: Any = None, free_flow_time: Any = None) -> Any:
        """One link's time. The load, and what replaces its capacity or free-flow time, may be expressions."""
        form, base, delay, own, preload, a, b = (self.costs if free_flow_time is None else self._unit_costs).of(
            position
        )
        if free_flow_time is not None and self._follows_time[position]:
            base, delay = base * free_flow_time, delay and delay * free_flow_time
        elif free_flow_time is not None:
            flat = self.power[position] == 0 and self.cost_function[position] == "polynomial"
            base = free_flow_time + self.delay[position].item() if flat else free_flow_time
        if isinstance(delay, float) and not delay:
            return base
        if capacity is not None:
            own, a = capacity, a * own / capacity if form == AKCELIK else a
        return base + delay * rise(form, (load + preload) / own, a, b)

    def link_integral(self, position: int, load: Any, log: Callable[[Any], Any] = np.log) -> Any:
        """The integral of one link's time from 0 to the load, which may be an expression that `log` takes."""
        form, base, delay, capacity, preload, a, b = self.costs.of(position)
        if not delay:
            return base * load
        risen = area(form, (load + preload) / capacity, a, b, log) - float(area(form, preload / capacity, a, b))
        return base * load + delay * capacity * risen

    def check(self) -> None:
        """Refuse link costs that are negative, fall with the flow, or are not numbers."""
        for name in ("costs", "terms", "empty_time", "routing", "_delay_factor", "_follows_time", "_unit_costs"):
            vars(self).pop(name, None)  # the arrays may have been edited since the last solve
        for name in set(self.cost_function.tolist()).difference(COST_FUNCTIONS):
            self._require(
                self.cost_function != name, f"unknown cost function '{name}'; {suggest(name, COST_FUNCTIONS)}"
            )
        for cause, valid in self.costs.requirements().items():
            self._require(valid, cause)
        self._require(self.empty_time >= 0, "the empty link's time must not be negative")
        self._require(np.isfinite(self.fixed_cost), "the length and the posted toll must be finite")
        if not 0 <= self.opposite_share <= 1:
            raise DataError(f"opposite_share is {self.opposite_share}, but it should be between 0 and 1")
        self.graph.check_turns()

    def check_tolls(self, toll: Floats, untolled: Floats | None = None, weight: float = 1.0) -> None:
        """Refuse tolls that make an empty link's cost negative by more than a solver's rounding.

        `untolled` is that cost, and `weight` the worth of a toll in time, for drivers of a class.
        """
        if toll.shape != self.graph.tail.shape or not np.isfinite(toll).all():
            raise DataError(f"the tolls must be {len(self.links)} finite numbers, one for each link")
        untolled = self.empty_time + self.fixed_cost if untolled is None else untolled
        if ((cost := untolled + weight * toll) >= 0).all():
            return
        usual = np.median(known) if (known := untolled[(untolled > 0) & (untolled < np.inf)]).size else 0.0
        if (negative := np.flatnonzero(cost < -1e-7 * np.maximum(abs(weight * toll), usual))).size:
            raise DataError(
                f"the cost of link {listing(self.links[a] for a in negative)} is negative with its toll; "
                "a subsidy may not exceed the cost of the empty link"
            )

    @cached_property
    def _delay_factor(self) -> Floats:
        """A BPR link's delay for each unit of its free-flow time, and 0 for any other link."""
        time = self.free_flow_time
        known = (time > 0) & np.isfinite(time)
        factor = np.where(known, self.delay / np.where(known, time, 1.0), np.nan_to_num(self.alpha))
        return np.where(self.cost_function == "bpr", factor, 0.0)

    @cached_property
    def _unit_costs(self) -> LinkCosts:
        return self.changed(free_flow_time=np.ones(len(self.links))).costs

    @cached_property
    def _follows_time(self) -> NDArray[np.bool_]:
        """For each link, whether its whole time is in proportion to its free-flow time."""
        return (self._delay_factor > 0) | (self.cost_function == "conical")

    def _per_link(self, values: ArrayLike, name: str) -> Floats:
        array = np.array(values, dtype=float)
        if array.shape != self.graph.tail.shape or np.isnan(array).any():
            raise DataError(f"the {name} must be {len(self.links)} numbers, one for each link")
        return array

    def _require(self, valid: NDArray[np.bool_], cause: str) -> None:
        if not valid.all():
            raise DataError(f"link {listing(self.links[a] for a in np.flatnonzero(~valid))}: {cause}")


@dataclass(frozen=True, eq=False)
class _RoutingNetwork(Network):
    """A network whose junctions are split. A road's two directions share their nodes only in the `unsplit` graph."""

    unsplit: Graph = field(kw_only=True)

    @cached_property
    def opposite(self) -> Any:
        return _opposite_links(self.unsplit, len(self.links))


def _opposite_links(graph: Graph, size: int) -> Any:
    from scipy import sparse

    entries = [(a, b) for a, (i, j) in enumerate(graph.ends) if i != j for b in graph.between(j, i)]
    rows, columns = np.array(entries, dtype=int).reshape(-1, 2).T
    return sparse.csr_array((np.ones(rows.size), (rows, columns)), shape=(size, size))


def weighted_sum(amount: Floats, cost: Floats) -> float:
    """Σ amount · cost, in which an unused link or pair counts nothing even if its cost is infinite."""
    with np.errstate(over="ignore"):
        return float((amount * np.where(amount != 0, cost, 0.0)).sum())
