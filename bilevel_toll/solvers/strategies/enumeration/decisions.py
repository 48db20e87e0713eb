"""The whole values that the leader's own linear rows leave to some of its variables, which are the links."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bilevel_toll.core.algebra.linear import activities
from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.core.scaling.factors import Floats

Flags = NDArray[np.bool_]

_ROUNDING = 1e-12  # of the total size of a row's terms


class Box(NamedTuple):
    """Limits on how many steps each link has taken. Its corner is at the `least`."""

    least: Floats
    most: Floats

    @property
    def movable(self) -> Flags:
        return self.least < self.most


class Decisions:
    """Each link is `origin + direction · steps`, and the `rows` that hold links alone are G·steps <= h.

    The origin is the end of a link's range that those rows favour, such as attacking nothing.
    """

    def __init__(self, leader: LeaderForm, links: list[Any]) -> None:
        self.links, positions = links, [leader.columns[variable] for variable in links]
        lower, upper, (matrix, floor, ceiling) = (
            leader.lower[positions],
            leader.upper[positions],
            leader.own_linear.arrays,
        )
        matrix, is_own = matrix[:, positions], np.diff(matrix.indptr) == np.diff(matrix[:, positions].indptr)
        self.rows = [row for row, kept in zip(leader.own_linear.rows, is_own, strict=True) if kept]
        matrix, floor, ceiling = matrix[np.flatnonzero(is_own)], floor[is_own], ceiling[is_own]
        self.leaning = _leaning(matrix, floor, ceiling, lower, upper)
        is_finite = np.isfinite(limits := np.append(ceiling, -floor))
        self._sides = sparse.vstack([matrix, -matrix], format="csr")[np.flatnonzero(is_finite)].toarray()
        self._limits = limits[is_finite] + _ROUNDING * (abs(self._sides) @ np.maximum(abs(lower), abs(upper)))
        self._ranges = lower, upper
        self.orient(np.zeros(len(links)))

    def orient(self, preferred: Floats) -> None:
        """Choose each direction by the rows. Where they do not care, take the sign of `preferred`, or else go up."""
        lower, upper = self._ranges
        self.direction = np.where(np.where(self.leaning, self.leaning, preferred) < 0, -1.0, 1.0)
        self.origin = np.where(self.direction > 0, lower, upper)
        self.whole = Box(np.zeros(lower.size), upper - lower)
        self._matrix, self._room = self._sides * self.direction, self._limits - self._sides @ self.origin
        self._adding, self._taking = self._matrix.clip(min=0), self._matrix.clip(max=0)

    def at(self, steps: Floats) -> Floats:
        return self.origin + self.direction * steps

    def allows(self, steps: Floats) -> Any:
        """Whether the rows hold at a point, or at each of a stack of them."""
        return (steps @ self._matrix.T <= self._room).all(axis=-1)

    def mending(self, box: Box) -> Flags:
        """The fewest links of which one must move, given that the box's corner breaks a row."""
        helping = (self._matrix[self._matrix @ box.least > self._room] < 0) & box.movable
        return helping[helping.sum(axis=1).argmin()]

    def threats(self, steps: Floats, rise: Floats, fall: Floats) -> Flags:
        """If none of these links moves, the rows still hold, though the others `rise` or `fall` by up to this much."""
        strains = np.maximum(self._sides * rise, -self._sides * fall)
        return (strains[strains.sum(axis=1) > self._room - self._matrix @ steps] > 0).any(axis=0)

    def narrowed(self, box: Box) -> Box | None:
        """The box less what single rows rule out, or None if nothing is left."""
        if ((slack := self._slack(box)) < 0).any():
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.floor(slack[:, None] / abs(self._matrix))
        most = np.minimum(box.most, box.least + room.min(axis=0, where=self._matrix > 0, initial=math.inf))
        least = np.maximum(box.least, box.most - room.min(axis=0, where=self._matrix < 0, initial=math.inf))
        return Box(least, most) if (least <= most).all() else None

    def has_one_step_left(self, box: Box) -> bool:
        cheapest = self._matrix[:, box.movable].min(axis=1, initial=math.inf)
        return bool(((cheapest > 0) & (2 * cheapest > self._slack(box))).any())

    def count(self, box: Box, share: float = 1.0) -> float:
        """About how many decisions a box holds, if each branches on only this `share` of the links that can move."""
        widths, uncounted, digits = box.most - box.least, box.movable, 0.0
        budgets = np.flatnonzero(~(self._taking[:, uncounted].any(axis=1)))
        slack, spent = self._slack(box), self._adding @ widths
        for row in sorted(budgets, key=lambda row: slack[row] / (spent[row] or _ROUNDING)):
            members = uncounted & (self._adding[row] > 0)
            if members.any():
                prices = np.repeat(self._adding[row, members], np.minimum(widths[members], 100).astype(int))
                steps = int(np.searchsorted(np.cumsum(np.sort(prices)), slack[row], side="right"))
                digits += min(_log_choices(prices.size, steps, share), np.log1p(widths[members]).sum())
                uncounted = uncounted & ~members
        return math.exp(min(digits + np.log1p(widths[uncounted]).sum(), 700.0))

    def _slack(self, box: Box) -> Floats:
        return self._room - self._adding @ box.least - self._taking @ box.most


def _leaning(matrix: sparse.csr_array, floor: Floats, ceiling: Floats, lower: Floats, upper: Floats) -> Floats:
    """Positive for a link whose rows are more easily met from its lower end, and negative for the opposite."""
    least, most = activities(matrix, lower, upper)
    middle = (np.maximum(floor, least) + np.minimum(ceiling, most)) / 2
    return matrix.sign().T @ np.sign((least + most) / 2 - middle)


def _log_choices(items: int, most: int, share: float) -> float:
    """log Σₖ min(C(items, k), (share · items)ᵏ), for k up to `most`."""
    k = np.arange(1, most + 1)
    binomials = np.cumsum(np.log((items - k + 1) / k))
    return float(np.logaddexp.reduce(np.minimum(binomials, k * math.log(max(share * items, 1.0))), initial=0.0))
