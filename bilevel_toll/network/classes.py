"""Kinds of driver, and how they choose their routes."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.errors import DataError, listing, suggest
from bilevel_toll.network.demand import Demand, NoRouteError
from bilevel_toll.network.graph import Floats, LinkId
from bilevel_toll.network.roads import Network


@dataclass(frozen=True, eq=False)
class UserClass:
    """Drivers who value time alike, and drive the same kind of vehicle.

    A class has a share or a demand of its own. If the common demand has a `class` column, it needs neither.

    Args:
        share: Its part of the common demand. The classes' shares need not add up to 1.
        demand: Its own demand, in vehicles. If that is elastic, it responds to the class's cost in time.
        value_of_time: What a unit of time is worth to it, in money.
        pce: The cars that one of its vehicles counts as, on a link.
        toll_factor: How many times a link's toll it pays.
        banned: The ids of the links that it may not drive.
    """

    share: float | None = None
    demand: Demand | None = None
    value_of_time: float = 1.0
    pce: float = 1.0
    toll_factor: float = 1.0
    banned: Collection[LinkId] = ()

    def __post_init__(self) -> None:
        _require_number("a class's value of time", self.value_of_time)
        _require_number("a class's pce", self.pce)
        _require_number("a class's toll factor", self.toll_factor, zero=True)
        if self.share is not None:
            _require_number("a class's share", self.share, zero=True)
        if self.demand is not None and not isinstance(self.demand, Demand):
            raise DataError(f"a class's demand is a {type(self.demand).__name__}; give what read_demand returns")
        if self.share is not None and self.demand is not None:
            raise DataError("a class has either a share or a demand of its own, not both")
        if isinstance(self.banned, str) or not isinstance(self.banned, Collection):
            raise DataError(f"a class's banned links are {self.banned!r}, but they should be a list of link ids")


@dataclass(frozen=True)
class Logit:
    """Recursive logit route choice (Fosgerau, Frejinger and Karlström, 2013).

    Drivers choose among all the walks that end on first reaching their destination.

    Args:
        theta: A walk is taken in proportion to exp(−theta · cost), with the cost in time.
    """

    theta: float

    def __post_init__(self) -> None:
        _require_number("theta", self.theta)


@dataclass(frozen=True, eq=False)
class Drivers:
    """A class on one network. Without classes there is one, whose name is None.

    `fixed_cost` is in time, and counts the posted tolls as the class sees them. Where the classes' pairs are listed
    end to end, this one has the `rows`.
    """

    name: str | None
    demand: Demand
    value_of_time: float
    pce: float
    toll_factor: float
    fixed_cost: Floats
    allowed: NDArray[np.bool_]
    rows: slice

    @property
    def toll_weight(self) -> float:
        """The time that a unit of toll is worth."""
        return self.toll_factor / self.value_of_time

    def cost(self, time: Floats, toll: Floats, class_toll: Floats | float = 0.0) -> Floats:
        """What each link costs the class, in time. It is infinite where the class is banned."""
        charged = self.toll_weight * toll + class_toll / self.value_of_time
        return np.where(self.allowed, np.maximum(time + self.fixed_cost + charged, 0.0), np.inf)

    def require_paths(self, demand: Demand, cost: Floats) -> None:
        """As `Demand.require_paths`, with the class's name in the error."""
        try:
            demand.require_paths(cost)
        except NoRouteError as error:
            raise error if self.name is None else NoRouteError(f"class '{self.name}': {error}") from None


def resolve_classes(
    network: Network, demand: Demand | None, classes: Mapping[str, UserClass] | None = None
) -> tuple[Drivers, ...]:
    """Check the classes, and give each its demand and its links. The demand may be None if all have their own."""
    if demand is not None:
        demand.check()
    named = list(dict.fromkeys(demand.classes)) if demand is not None else []
    if classes is None and not named:
        return (_drivers(network, None, UserClass(), _demand_of("drivers", UserClass(), demand, alone=True), 0),)
    classes = dict.fromkeys(named, UserClass()) if classes is None else classes
    if not isinstance(classes, Mapping) or not classes or not all(isinstance(c, UserClass) for c in classes.values()):
        raise DataError("classes must map at least one name to a UserClass")
    if unknown := [name for name in named if name not in map(str, classes)]:
        raise DataError(f"the demand names an unknown class '{unknown[0]}'; {suggest(unknown[0], map(str, classes))}")
    resolved: list[Drivers] = []
    for name, given in classes.items():
        try:
            own = _demand_of(str(name), given, demand, alone=len(classes) == 1)
            resolved.append(_drivers(network, name, given, own, resolved[-1].rows.stop if resolved else 0))
        except DataError as error:
            raise DataError(f"class '{name}': {error}") from None
    return tuple(resolved)


def _demand_of(name: str, given: UserClass, common: Demand | None, *, alone: bool) -> Demand:
    if given.demand is not None:
        given.demand.check()
        if common is not None and name in common.classes:
            raise DataError("it has a demand of its own, so its rows in the common demand would be lost")
        return _rows_of(name, given.demand) if given.demand.classes else given.demand
    if common is None:
        raise DataError("there is no demand")
    if common.classes:
        if given.share is not None:
            raise DataError("it has a share, but the demand's class column already says which trips are its own")
        return _rows_of(name, common)
    if given.share is None and not alone:
        raise DataError("it needs a share or a demand of its own, unless the demand has a class column")
    return common if given.share is None else common.scaled(given.share)


def _rows_of(name: str, demand: Demand) -> Demand:
    if name not in demand.classes:
        raise DataError(f"the demand has no trips for it, only for {listing(dict.fromkeys(demand.classes))}")
    return demand.select(np.flatnonzero(np.array(demand.classes) == name))


def _drivers(network: Network, name: str | None, given: UserClass, demand: Demand, first: int) -> Drivers:
    allowed = network.allowed(None if name is None else str(name))
    allowed[[network.graph.link_index(link) for link in given.banned]] = False
    demand.ends(network.graph)
    posted = network.toll_factor * network.posted_toll * (given.toll_factor / given.value_of_time)
    numbers = float(given.value_of_time), float(given.pce), float(given.toll_factor)
    fixed_cost = posted + network.distance_factor * network.length
    return Drivers(name, demand, *numbers, fixed_cost, allowed, slice(first, first + len(demand)))


def _require_number(name: str, value: object, *, zero: bool = False) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf or not (value or zero):
        raise DataError(f"{name} is {value!r}, but it should be a number {'of 0 or more' if zero else 'above 0'}")
