"""Searches for paths. A path is a tuple of link positions, so parallel links stay apart."""

import heapq
import math
from collections.abc import Container, Iterable, Sequence
from typing import Protocol

import numpy as np

from bilevel_toll.errors import OutOfTime, ReplyLimitError
from bilevel_toll.network.graph import Floats, Graph
from bilevel_toll.network.paths.multigraph import Multigraph

Path = tuple[int, ...]
Pair = tuple[int, int]

# Each attempt at a search has so many steps, and a table of bounds with so many parts to the band, or none.
_ATTEMPTS = ((1_500, 0), (20_000, 96), (2_000_000, 512))
_STEPS_BETWEEN_LOOKS = 10_000  # at the clock
_ROUNDING = 1e-12


class TooManyPathsError(ReplyLimitError):
    """The worst acceptable path is hard to find in general, and this search has met its limit."""

    reason = "path_limit"


class Stoppable(Protocol):
    @property
    def stopped(self) -> bool:
        """Whether the work must end."""


class Roads:
    """A graph prepared for searches under changing link lengths, which must not be negative."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.size = len(graph.nodes)
        self.out: list[list[tuple[int, int]]] = [[] for _ in graph.nodes]
        for link, (tail, head) in enumerate(zip(graph.tail.tolist(), graph.head.tolist(), strict=True)):
            if tail != head:
                self.out[tail].append((link, head))
        self._forward = Multigraph(graph.tail, graph.head, self.size)

    def to(self, length: Floats, destinations: Iterable[int]) -> dict[int, Floats]:
        """For each destination, the distance to it from every node."""
        return _distances(self._forward.reversed, length, destinations)

    def out_of(self, length: Floats, origins: Iterable[int]) -> dict[int, Floats]:
        """For each origin, the distance from it to every node."""
        return _distances(self._forward, length, origins)

    def between(self, length: Floats, pairs: Sequence[Pair]) -> Floats:
        to_go = self.to(length, (destination for _, destination in pairs))
        return np.array([to_go[destination][origin] for origin, destination in pairs])

    def through(self, length: Floats, pairs: Sequence[Pair]) -> Floats:
        """For each pair and link, the length of the shortest walk that uses the link."""
        before, after = self.out_of(length, (o for o, _ in pairs)), self.to(length, (d for _, d in pairs))
        return np.array([before[o][self.graph.tail] + length + after[d][self.graph.head] for o, d in pairs])


def _distances(graph: Multigraph, length: Floats, roots: Iterable[int]) -> dict[int, Floats]:
    distinct = list(dict.fromkeys(roots))
    return dict(zip(distinct, graph.search(length, distinct), strict=True)) if distinct else {}


class Detours:
    """The simple paths of one pair that are less than `band` longer than its shortest.

    `to_go` is the distance to the destination. A link's detour, length + to_go[head] − to_go[tail], is never negative,
    and a path's detours add up to its excess over the shortest. So a depth-first search can drop a partial path as
    soon as they reach the band. It raises `OutOfTime` once the `run` has stopped.
    """

    def __init__(
        self, roads: Roads, pair: Pair, length: Floats, to_go: Floats, band: float, run: Stoppable | None = None
    ) -> None:
        self.roads, self.pair, self.band, self._run = roads, pair, band, run
        with np.errstate(invalid="ignore"):
            detour = length + to_go[roads.graph.head] - to_go[roads.graph.tail]
        self.detour = np.where(np.isfinite(detour), np.maximum(detour, 0.0), math.inf)

    def highest(self, value: Floats, above: float = -math.inf, most: int = 1, but: Container[Path] = ()) -> list[Path]:
        """The `most` paths with the highest total `value`, best first, among those `above` a total and not in `but`."""
        for steps, parts in _ATTEMPTS:
            prospects = self._prospects(value, parts) if parts else None
            if (found := self._search(value.tolist(), above, most, but, steps, prospects)) is not None:
                return found
        origin, destination = (self.roads.graph.nodes[node] for node in self.pair)
        raise TooManyPathsError(
            f"the shipment from '{origin}' to '{destination}' has too many acceptable paths to find the worst "
            f"in {steps:,} steps; use a smaller epsilon_share"
        )

    def _search(
        self,
        value: list[float],
        above: float,
        most: int,
        but: Container[Path],
        steps: int,
        prospects: dict[int, Floats] | None,
    ) -> list[Path] | None:
        """None if the steps run out. With `prospects`, the likeliest link is tried first, and a hopeless one never."""
        (origin, destination), band, detour, out = self.pair, self.band, self.detour.tolist(), self.roads.out
        kept: list[tuple[float, Path]] = []
        stack: list[tuple[float, float, float, int, int, Path]] = [(math.inf, 0.0, 0.0, origin, 1 << origin, ())]
        for step in range(steps):
            if self._run is not None and not step % _STEPS_BETWEEN_LOOKS and self._run.stopped:
                raise OutOfTime
            if not stack:
                return [path for _, path in sorted(kept, reverse=True)]
            hope, total, used, node, visited, path = stack.pop()
            if hope <= above:
                continue
            if node == destination:
                if total > above and path not in but:
                    (heapq.heappush if len(kept) < most else heapq.heapreplace)(kept, (total, path))
                    above = kept[0][0] + _ROUNDING * abs(kept[0][0]) if len(kept) == most else above
                continue
            onward = []
            for link, head in out[node]:
                if (spent := used + detour[link]) < band and not visited >> head & 1:
                    gained = total + value[link]
                    if prospects is not None:
                        row = prospects[head]
                        hope = gained + row.item(int((1 - spent / band) * (row.size - 1) + 1e-9))
                    onward.append((hope, gained, spent, head, visited | 1 << head, (*path, link)))
            stack.extend(onward if prospects is None else sorted(onward))
        return None

    def _prospects(self, value: Floats, parts: int) -> dict[int, Floats]:
        """For each node within reach, and each number of `parts` of the band left, a limit on the value still to gain.

        It is the best over walks, with detours rounded down. One pass for each node covers every simple path, and ends
        the rise that a cycle of tiny detours would keep up.
        """
        graph, (origin, destination) = self.roads.graph, self.pair
        spent, links = self.roads.out_of(self.detour, [origin])[origin], graph.forward_star[1]
        nodes, tail = np.flatnonzero(spent < self.band), graph.tail[links]
        links = links[(spent[tail] + self.detour[links] < self.band) & (tail != destination)]
        tails = np.searchsorted(nodes, graph.tail[links])
        left = np.arange(parts + 1) - (self.detour[links] / self.band * parts).astype(int)[:, None]
        gain = np.where(left >= 0, value[links, None], -math.inf)
        onward = np.searchsorted(nodes, graph.head[links])[:, None] * (parts + 1) + np.maximum(left, 0)
        table = np.full((nodes.size, parts + 1), -math.inf)
        table[nodes == destination] = 0.0
        turn = np.arange(tails.size) - np.searchsorted(tails, tails)  # links of one turn have different tails
        turns = [(tails[turn == k], gain[turn == k], onward[turn == k]) for k in np.unique(turn)]
        for _ in nodes:
            before = table.copy()
            for rows, gains, cells in turns:
                table[rows] = np.maximum(table[rows], gains + table.take(cells))
            if np.array_equal(before, table):
                break
        return dict(zip(nodes.tolist(), table, strict=True))


def along(values: Floats, path: Path) -> float:
    """The total of a link quantity over a path."""
    return sum(map(values.item, path), 0.0)
