"""The paths that tolls can make a pair's cheapest, ranked by the harm that each one forces.

Nothing favours a path y more than no toll on it and the cap everywhere else. If y is not the cheapest even then, it
never is. And a path that is acceptable even then is acceptable whenever y is the cheapest.
"""

import heapq
import math
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from operator import add

from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.acceptable import Detours, Path, along
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.hazmat.oracle import NOISE, CarrierOracle
from bilevel_toll.solvers.strategies.cutting.hazmat.settings import SETTINGS


@dataclass(frozen=True, order=True)
class Choice:
    """If `path` is the cheapest, then `forced` is acceptable, and so a truck does at least `harm`, tolls aside."""

    harm: float
    path: Path
    forced: Path


@dataclass(frozen=True, order=True)
class _Partial:
    """The start of a path. Among equal estimates the longest goes first, or else all a grid's ties would be opened."""

    estimate: float
    minus_links: int
    path: Path
    nodes: tuple[int, ...]
    costs: tuple[float, ...]  # untolled, up to each node
    harm: float


class Choices:
    """A best-first search through one pair's simple paths, in order of their own harm, which goes on when asked."""

    def __init__(self, oracle: CarrierOracle, caps: Floats, pair: int, dearest_to: Callable[[int], Floats]) -> None:
        self._oracle, self._caps, self._pair, self._dearest_to = oracle, caps, pair, dearest_to
        origin, self._destination = oracle.pairs[pair]
        self._heap = [_Partial(oracle.least_harm.item(pair), 0, (), (origin,), (0.0,), 0.0)]
        self._found: list[Choice] = []
        self._steps = 0

    def first(self, count: int, run: Run) -> tuple[list[Choice], float]:
        """The best choices, and a harm that no other is below. There are fewer if paths, steps or time run out."""
        while self._heap and self._steps < SETTINGS.steps_per_choice * (count + 1) and not run.stopped:
            if len(self._found) > count and self._found[count].harm <= self._heap[0].estimate + NOISE:
                break
            partial = heapq.heappop(self._heap)
            (self._examine if partial.nodes[-1] == self._destination else self._extend)(partial)
        unseen = self._heap[0].estimate if self._heap else math.inf
        return self._found[:count], min([unseen, *(choice.harm for choice in self._found[count : count + 1])])

    @cached_property
    def _to_go(self) -> list[list[float]]:
        """The least harm and the least cost from each node."""
        oracle, end = self._oracle, self._destination
        return [oracle.roads.to(values, [end])[end].tolist() for values in (oracle.harm, oracle.length)]

    def _extend(self, partial: _Partial) -> None:
        """Leave out a link if a fully tolled way from an earlier node, to its head or to the end, is cheaper."""
        self._steps += 1
        oracle, (harm_to_go, cost_to_go) = self._oracle, self._to_go
        nodes, tie = partial.nodes, 2 * oracle.tie.item(self._pair)

        def fully_tolled(end: int) -> float:
            return tie + min(map(add, partial.costs, map(self._dearest_to(end).item, nodes)))

        way_out = fully_tolled(self._destination)
        for link, head in oracle.roads.out[nodes[-1]]:
            if head in partial.nodes or harm_to_go[head] == math.inf:
                continue
            harm, cost = partial.harm + oracle.harm.item(link), partial.costs[-1] + oracle.length.item(link)
            if cost + cost_to_go[head] <= way_out and cost <= fully_tolled(head):
                estimate, path = round(harm + harm_to_go[head], 10), (*partial.path, link)
                step = _Partial(estimate, -len(path), path, (*nodes, head), (*partial.costs, cost), harm)
                heapq.heappush(self._heap, step)

    def _examine(self, partial: _Partial) -> None:
        self._steps += SETTINGS.steps_per_path
        oracle, path, forced = self._oracle, partial.path, partial.path
        if oracle.pessimistic:
            length = oracle.length + self._caps
            length[list(path)] = oracle.length[list(path)]
            to_go = oracle.roads.to(length, [self._destination])[self._destination]
            acceptable = Detours(oracle.roads, oracle.pairs[self._pair], length, to_go, oracle.band.item(self._pair))
            (forced,) = acceptable.highest(oracle.harm, partial.harm + NOISE) or [path]
        insort(self._found, Choice(along(oracle.harm, forced), path, forced))


def choices_of(oracle: CarrierOracle, caps: Floats) -> list[Choices]:
    @cache
    def dearest_to(node: int) -> Floats:
        return oracle.roads.to(oracle.length + caps, [node])[node]

    return [Choices(oracle, caps, pair, dearest_to) for pair in range(len(oracle.pairs))]
