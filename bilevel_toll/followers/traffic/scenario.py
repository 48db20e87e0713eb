"""A network with its drivers, and the equilibria on it that are worth keeping."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import DataError
from bilevel_toll.network.classes import Drivers, Logit, UserClass, resolve_classes
from bilevel_toll.network.demand import Demand, FixedDemand
from bilevel_toll.network.equilibrium import Assignment, Equilibrium
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import Network
from bilevel_toll.solvers.run import Run

REPLY_GAP = 1e-12
_HURRIED_GAP = 1e-10
_REMEMBERED = 4


class Settings(NamedTuple):
    """What a leader may set, as `Assignment.solve` takes it. None stands for the data's own values."""

    toll: Floats
    capacity: Floats | None = None
    free_flow_time: Floats | None = None
    open: Floats | None = None
    trips: Floats | None = None
    class_toll: Floats | None = None

    def matches(self, other: "Settings") -> bool:
        return all(a is b or np.array_equal(a, b) for a, b in zip(self, other, strict=True))  # type: ignore[arg-type]

    def link_costs(self, index: int, drivers: Drivers, time: Floats) -> Floats:
        """What the links cost the class at this index, given their times. The tolls may be infinite."""
        toll = self.toll if drivers.toll_weight else np.zeros(self.toll.size)
        with np.errstate(invalid="ignore"):  # an unlimited subsidy on a shut link
            cost = drivers.cost(time, toll, 0.0 if self.class_toll is None else self.class_toll[index])
        return np.where(np.isnan(cost), np.inf, cost)

    def roads(self, network: Network) -> Network:
        return network.changed(self.capacity, self.free_flow_time, self.open)

    def solve(self, assignment: Assignment, gap: float, stop: Callable[[], bool] | None = None, **more: Any) -> Any:
        return assignment.solve(**self._asdict(), gap=gap, stop=stop, **more)


class Solved(NamedTuple):
    """An equilibrium that is fit for a certificate. Its assignment is shared, so solve on a copy."""

    settings: Settings
    assignment: Assignment
    state: Equilibrium


@dataclass(eq=False)
class Traffic:
    """Every clone of a block shares one of these."""

    network: Network
    demand: Demand
    classes: Mapping[str, UserClass] | None = None
    route_choice: Logit | None = None
    drivers: tuple[Drivers, ...] = field(init=False)
    kept: dict[str, Any] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.route_choice, Logit | None):
            raise DataError(f"route_choice is {self.route_choice!r}, but it should be Logit(theta) or None")
        self.network.check()
        self.drivers = resolve_classes(self.network, self.demand, self.classes)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    @property
    def has_classes(self) -> bool:
        return self.drivers[0].name is not None

    @property
    def is_elastic(self) -> bool:
        return not all(isinstance(drivers.demand, FixedDemand) for drivers in self.drivers)

    @property
    def is_plain(self) -> bool:
        """Whether the link flows and the benefit of the trips settle every total."""
        return not (self.has_classes or self.route_choice or self.network.graph.turn_penalty.any())

    @cached_property
    def rows_of_pair(self) -> list[dict[tuple[str, str], list[int]]]:
        """For each class, where each of its pairs lies among those of all the classes."""
        found: list[dict[tuple[str, str], list[int]]] = [{} for _ in self.drivers]
        for rows, drivers in zip(found, self.drivers, strict=True):
            pairs = zip(drivers.demand.origins, drivers.demand.destinations, strict=True)
            for row, pair in enumerate(pairs, drivers.rows.start):
                rows.setdefault(pair, []).append(row)
        return found

    @cached_property
    def most_trips(self) -> Floats:
        """The trips that each pair of each class would make at no cost."""
        return np.concatenate([drivers.demand.trips_at(np.zeros(len(drivers.demand))) for drivers in self.drivers])

    @cached_property
    def usual_flow(self) -> float:
        """The trips from one origin."""
        return float(self.most_trips.sum()) / max(len(set(d.demand.origins)) or 1 for d in self.drivers) or 1.0

    @cached_property
    def usual_time(self) -> float:
        """An ordinary link's time."""
        for time in (self.network.empty_time, self.network.time(np.full(len(self.network.links), self.usual_flow))):
            if (positive := time[(time > 0) & np.isfinite(time)]).size:
                return float(np.median(positive))
        return 1.0

    def is_like(self, other: "Traffic") -> bool:
        same = self.network is other.network and self.demand is other.demand
        return same and (self.classes, self.route_choice) == (other.classes, other.route_choice)

    def common(self, figure: Callable[[Drivers], float]) -> float | None:
        """A figure on which all the classes agree, or None if they do not."""
        first, *others = map(figure, self.drivers)
        return first if np.allclose(others, first, rtol=1e-12, atol=0) else None

    def splits_matter(self, tolled: bool) -> bool:
        """Whether a class's time and revenue can depend on how the classes share the links."""
        weights = np.sort([drivers.toll_weight for drivers in self.drivers])
        alike = (np.diff(weights) <= 1e-9 * weights[1:]).any()
        several = weights.size > 1 and self.route_choice is None
        return bool(several and (self.network.fixed_cost.any() or (tolled and alike)))

    def least_toll(self, roads: Network, exempt: NDArray[np.bool_] | None = None) -> Floats:
        """The toll that makes each empty link free to some class. Below it, a shortest path has no meaning.

        `exempt` marks, by class and link, those that do not count.
        """
        least = np.full(len(roads.links), -np.inf)
        for index, drivers in enumerate(self.drivers):
            if drivers.toll_weight:
                free = -(roads.empty_time + drivers.fixed_cost) / drivers.toll_weight
                counts = drivers.allowed if exempt is None else drivers.allowed & ~exempt[index]
                np.maximum(least, free, out=least, where=counts)
        return least

    def assignment(self, run: Run | None = None, objective: Literal["user", "system"] = "user") -> Assignment:
        choice: dict[str, Any] = {"classes": self.classes, "route_choice": self.route_choice}
        return Assignment(self.network, self.demand, objective=objective, threads=run.threads if run else 1, **choice)

    def known(self, settings: Settings) -> Solved | None:
        """The equilibrium under these settings, if it has been kept."""
        kept = (self.kept.get(name) for name in ("untolled", "last"))
        return next((solved for solved in kept if solved and solved.settings.matches(settings)), None)

    def keep(self, solved: Solved) -> None:
        if solved.state.relative_gap <= TOLERANCE / 10:
            untouched = solved.settings.matches(Settings(np.zeros(len(self.network.links))))
            self.kept["untolled" if untouched else "last"] = solved

    def equilibrium(self, settings: Settings, run: Run) -> Equilibrium:
        """It is solved from scratch, unless that has just been done or a search has handed over its paths."""
        if (solved := self.known(settings)) is None:
            start = self.kept.pop("start", None)
            assignment, gap = (self.assignment(run), REPLY_GAP) if start is None else (start, _HURRIED_GAP)
            solved = Solved(settings, assignment, settings.solve(assignment, gap, lambda: run.stopped))
            self.keep(solved)
        return solved.state

    def untolled(self, run: Run) -> Equilibrium:
        return self.equilibrium(Settings(np.zeros(len(self.network.links))), run)


class Memory:
    """The equilibria that a block has checked lately, and the one that was `loaded` into its model."""

    def __init__(self) -> None:
        self.loaded: Equilibrium | None = None
        self.loaded_figures: dict[str, Floats] = {}  # its values of each kind of figure that has been read
        self._checked: list[tuple[Floats, Equilibrium]] = []

    def __deepcopy__(self, _: Any) -> Self:
        return copy(self)

    @property
    def latest(self) -> Equilibrium:
        return self._checked[0][1]

    def note(self, inputs: Floats, state: Equilibrium) -> None:
        self._checked = [(inputs, state), *self._checked[: _REMEMBERED - 1]]

    def find(self, inputs: Floats, flow: Floats) -> Equilibrium | None:
        alike = (state for given, state in self._checked if np.array_equal(given, inputs))
        return next((state for state in alike if np.array_equal(np.maximum(state.flow, 0.0), flow)), None)
