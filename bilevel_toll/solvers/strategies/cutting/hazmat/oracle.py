"""How the carriers reply to tolls, in the units of their `CarrierNetwork`."""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bilevel_toll.core.abilities.carriers import CarrierNetwork
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.acceptable import Detours, Path, along
from bilevel_toll.solvers.run import Run

NOISE = 1e-8  # a difference in harm or cost, in these units, that is put down to rounding
PADDING = 0.1  # loosens a derived bound visibly, since a range near its tolerance misleads the solver's presolve
_EDGE = 1e-5  # of the band


@dataclass(frozen=True, eq=False)
class Routes:
    """For each pair under `tolls`: a `cheapest` path, the `planned` path that the stance assumes, and its `harm`."""

    tolls: Floats
    cheapest: list[Path]
    planned: list[Path]
    harm: Floats


class CarrierOracle(CarrierNetwork):
    """The network, with its searches. One can take seconds, so it raises `OutOfTime` once its run has stopped."""

    def harm_under(self, tolls: Floats) -> Floats:
        return self.harm + self.alpha * tolls

    def longest(self, values: Floats) -> float:
        """A limit on the total of a link quantity over a simple path, which leaves each node at most once."""
        largest = np.zeros(self.roads.size)
        np.maximum.at(largest, self.roads.graph.tail, values)
        return float(largest.reshape(self.copies, -1).sum(axis=1).max())

    def reply(self, tolls: Floats, run: Run | None = None) -> Routes:
        harm, pairs = self.harm_under(tolls), range(len(self.pairs))
        cheapest = planned = self.planned(tolls, pairs, run)
        if self.pessimistic:
            cheapest = [paths.highest(-harm)[0] for paths in self._detours(tolls, self.tie, pairs, run)]
        return Routes(tolls, cheapest, planned, np.array([along(harm, path) for path in planned]))

    def planned(self, tolls: Floats, pairs: Sequence[int], run: Run | None) -> list[Path]:
        """The path that the stance assumes, for each of some pairs."""
        value, bands = (self.harm_under(tolls), self.band) if self.pessimistic else (-self.harm_under(tolls), self.tie)
        return [paths.highest(value)[0] for paths in self._detours(tolls, bands, pairs, run)]

    def objections(
        self, tolls: Floats, claims: Floats, known: Sequence[Container[Path]], most: int, run: Run, *, rough: bool
    ) -> list[list[Path]]:
        """For each pair, up to `most` new paths that refute its `claims`: a row of costs, and one of harms at worst.

        For a pessimist they are acceptable and do more harm. For an optimist they cost less. An infinite claim is not
        examined. `rough` tolls are a master's, which leave deterred paths on the band's very edge.
        """
        if self.pessimistic:
            value, claim, band = self.harm_under(tolls), claims[1] + NOISE, self.band * (1 - rough * _EDGE)
        else:
            value, claim, band = -(self.length + tolls), self.tie / 2 - claims[0], self.tie
        searches = self._detours(tolls, band, range(len(self.pairs)), run)
        return [
            paths.highest(value, above, most, but) if math.isfinite(above) else []
            for paths, above, but in zip(searches, claim.tolist(), known, strict=True)
        ]

    def useful_tolls(self, caps: Floats, most_harm: Floats) -> Floats:
        """Tolls above which nothing changes, within `caps` and each pair's `most_harm`. Some may be infinite.

        Let D bound a pair's least cost d. One D is its cost with every toll at the cap. With α > 0, another is the
        longest its cheapest path can be, plus the tolls on it, which would otherwise do too much harm. Lower a link's
        toll until the shortest untolled walk through it, plus that toll, is D + ε for some pair and no less for any.
        Every path on the link then stays unacceptable, so no d and no acceptable path changes.
        """
        dearest = self.roads.between(self.length + caps, self.pairs)
        if self.alpha > 0 and np.isfinite(most_harm).all():
            stretch = np.divide(self.length, self.harm, out=np.zeros(self.harm.size), where=self.harm > 0).max()
            longest = np.minimum(self.longest(self.length), stretch * most_harm)
            dearest = np.minimum(dearest, longest + np.maximum(most_harm - self.least_harm, 0.0) / self.alpha)
        through = self.roads.through(self.length, self.pairs)
        closing = np.subtract(
            (dearest + self.epsilon + PADDING)[:, None],
            through,
            out=np.zeros(through.shape),
            where=np.isfinite(through),
        )
        return np.clip(closing.max(axis=0), 0.0, caps)

    def _detours(self, tolls: Floats, bands: Floats, pairs: Sequence[int], run: Run | None) -> Iterator[Detours]:
        length = self.length + tolls
        to_go = self.roads.to(length, (self.pairs[s][1] for s in pairs))
        for s in pairs:
            yield Detours(self.roads, self.pairs[s], length, to_go[self.pairs[s][1]], bands.item(s), run)
