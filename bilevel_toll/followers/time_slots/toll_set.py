"""The tolls that make given flows an equilibrium: the linear program of Ohazulike et al. (2012), corrected.

Each pair is on its own. Let price[i] be what its routes in slot i cost with their tolls, and best[j] the cost of those
who prefer slot j. Tolls within given ranges exist exactly when

    cost + lowest toll, of each used route in slot i  <=  price[i]  <=  cost + highest toll, of each route in slot i,
    price[i] + transfer[j, i] >= best[j], with equality where that shift is used.

Every row bounds a difference, so the program has a least solution and, below any ceiling, a greatest one, and
correcting labels finds both exactly. The least has the smallest revenue and the smallest largest toll at once.
"""

from typing import Literal

import numpy as np
from scipy import sparse

from bilevel_toll.core.algebra.linear import LinearRows
from bilevel_toll.followers.time_slots.equilibrium import Pattern, Tolls, places
from bilevel_toll.followers.time_slots.listing import Listing
from bilevel_toll.followers.time_slots.travel import Departure
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.solvers.run import Run

Preference = Literal["marginal", "min-revenue", "min-max"]

_TOLERANCE = 1e-7  # as a share of a trip's mean cost, like the next
_MARGIN = 1e-3


class TollSet:
    """The tolls on the listed departures that support one pattern. Prices are arrays by pair and slot.

    It pays no subsidy, unless a toll's range demands one.
    """

    def __init__(
        self, pattern: Pattern, listing: Listing, lowest: Floats, highest: Floats, margin: float | None
    ) -> None:
        travel = pattern.horizon.travel
        self.pattern, self._listing, self._tolerance = pattern, listing, _TOLERANCE * pattern.trip_cost
        self._lowest, self._highest = np.maximum(lowest, np.minimum(highest, 0.0)), highest
        self._used, self._transfer, self._taken = pattern.shifts > 0, travel.transfer_cost, listing.flows(pattern) > 0
        self._cost, self._external = listing.shares @ pattern.link_cost, listing.shares @ pattern.link_toll
        self._floor = -listing.least_by_slot(np.where(self._taken, -self._cost - self._lowest, np.inf))
        self._marginal_price = listing.least_by_slot(np.where(self._taken, self._cost + self._external, np.inf))
        self._ceiling = listing.least_by_slot(self._cost + highest)
        self._least = self._rise(self._floor)
        self.margin = _MARGIN * pattern.trip_cost * (len(travel.pairs) > 1) if margin is None else margin

    @property
    def unsupported(self) -> set[int]:
        """The pairs whose flows no tolls in the ranges support."""
        return set(np.flatnonzero((self._least > self._ceiling + self._tolerance).any(axis=1)).tolist())

    def choose(self, preference: Preference) -> Floats:
        """The preferred tolls, if there are any.

        The least tolls leave shifts tied that nobody should make. Pairs that share links could trade them, and reach
        a dearer equilibrium with the same link flows. So each is kept worse by the margin, where it can be.
        """
        highest = self._fall(np.maximum(np.minimum(self._marginal_price, self._ceiling), self._least))
        if preference == "marginal":
            return self._tolls_at(self._rise(np.where(self._used.any(axis=1), highest, -np.inf)), capped=False)
        with np.errstate(invalid="ignore"):
            slack = highest[:, None, :] + self._transfer - self._best(highest)[:, :, None]
        price = self._rise(self._floor, np.where(self._used, 0.0, np.clip(np.nan_to_num(slack), 0.0, self.margin)))
        return self._tolls_at(price, capped=preference == "min-max")

    def trimmed(self) -> Floats:
        """Marginal-cost tolls, lowered as far as they can be towards making no capped route a bargain."""
        price = self._fall(np.minimum(self._marginal_price, self._ceiling))
        return self._tolls_at(np.where(self._used.any(axis=1), price, -np.inf), capped=False)

    def moves(self, preference: Preference) -> tuple[Floats, Floats]:
        """Changes to the preferred tolls that keep the margin and treat all pairs alike, and how far each may go.

        They lead to the least or the marginal-cost tolls, or add a flat charge for the pairs that have no fixed toll.
        """
        pair, other = self._listing.place[0], self.choose("min-revenue" if preference == "marginal" else "marginal")
        flat = self.pattern.trip_cost * ~np.isin(pair, pair[self._lowest == self._highest])
        return np.column_stack([other - self.choose(preference), flat, -flat]), np.array([1.0, np.inf, np.inf])

    def rows(self) -> LinearRows:
        """The program's rows in any tolls at all, then the prices and the best costs."""
        (pair, preferred, actual), listing = self._listing.shifts, self._listing
        slots, size = len(self._transfer), self._floor.size

        def pick(pair: Integers, slot: Integers) -> sparse.csr_array:
            return sparse.eye_array(size, format="csr")[pair * slots + slot]

        routes = [sparse.eye_array(self._cost.size), -pick(*listing.place), None]
        matrix = sparse.block_array([routes, [None, pick(pair, actual), -pick(pair, preferred)]], format="csr")
        level = -np.append(self._cost, self._transfer[preferred, actual])
        used = np.append(self._taken, self._used[listing.shifts])
        return LinearRows(matrix, level, np.where(used, level + self._tolerance / 10, np.inf))

    def deterrents(self, toll: Floats, run: Run) -> Tolls | None:
        """Enough toll for each unlisted route that would draw traffic at its marginal-cost toll. None if stopped."""
        pattern, horizon = self.pattern, self.pattern.horizon
        price = self._rise(-self._listing.least_by_slot(np.where(self._taken, -self._cost - toll, np.inf)))
        listed, more = self._listing.departures, dict[Departure, float]()
        dear = [listed[i] for i in np.flatnonzero(self._cost + self._external < price[tuple(self._listing.place)])]
        while found := horizon.cheapest(pattern.link_cost + pattern.link_toll, price - self._tolerance, [*dear, *more]):
            if run.stopped:
                return None
            needed = price[tuple(places(found))] - horizon.incidence(found) @ pattern.link_cost + self.margin
            more.update(zip(found, needed.tolist(), strict=True))
        return more

    def _tolls_at(self, price: Floats, *, capped: bool) -> Floats:
        """An unused route pays its marginal-cost toll if that deters. `capped`, none pays more than some route must."""
        needed = price[tuple(self._listing.place)] - self._cost
        deterrent = np.where(self._external >= needed - self._tolerance, self._external, needed + self.margin)
        toll = np.where(self._taken, needed, deterrent)
        if capped:
            toll = np.minimum(toll, np.where(self._taken, needed, needed + self.margin).max())
        return np.clip(np.where(abs(toll) < 1e-3 * self._tolerance, 0.0, toll), self._lowest, self._highest)

    def _rise(self, price: Floats, margin: Floats | float = 0.0) -> Floats:
        """The least solution that is at least `price`, with each unused shift worse by its `margin`."""
        for _ in range(len(self._transfer) + 1):
            best = np.where(self._used, price[:, None, :] + self._used_transfer, -np.inf).max(axis=2)
            price, before = np.maximum(price, (best[:, :, None] - self._transfer + margin).max(axis=1)), price
            if np.array_equal(price, before):
                break
        return price

    def _fall(self, price: Floats) -> Floats:
        """The greatest solution that is at most `price`. A slot that the pair does not use keeps its price."""
        for _ in range(len(self._transfer) + 1):
            allowed = np.where(self._used, self._best(price)[:, :, None] - self._used_transfer, np.inf)
            price, before = np.minimum(price, allowed.min(axis=1)), price
            if np.array_equal(price, before):
                break
        return price

    @property
    def _used_transfer(self) -> Floats:
        return np.nan_to_num(self._transfer, posinf=0.0)

    def _best(self, price: Floats) -> Floats:
        return (price[:, None, :] + self._transfer).min(axis=2)
