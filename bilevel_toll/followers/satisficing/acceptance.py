"""Which paths drivers accept at given link costs: the conditions that a pattern breaks, and good paths to add.

In the exact formulation a path must be within its threshold of the cheapest. Perception errors act link by link, so
there every stretch of the path must be, and a pair's paths must also agree on one perception.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bilevel_toll.followers.satisficing import kernels
from bilevel_toll.followers.satisficing.game import Game, Path, flatten
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths import shortest_trees

SLACK = 1e-8  # the excess, relative to a pair's cheapest path, that counts as none


class Condition(NamedTuple):
    """While all of `paths` are used, the links `taken` cost at most (1 + kappa) times the `rival` ones, plus `band`."""

    paths: tuple[Path, ...]
    taken: tuple[int, ...]
    rival: tuple[int, ...]
    band: float


class Acceptance:
    def __init__(self, game: Game, flow: Floats) -> None:
        graph, self.game = game.network.graph, game
        self.cost = game.cost(flow)
        self._trees = shortest_trees(graph, self.cost, range(len(graph.nodes)))
        self._roads = kernels.Roads(
            graph.tail, graph.head, *graph.forward_star, graph.through, self.cost, self._trees.cost
        )
        self.cheapest = self._trees.cost[game.ends]
        self._slack = SLACK * np.maximum(self.cheapest, 1e-4 * self.cheapest.mean())

    def breaches(self, paths: Sequence[Path]) -> dict[Condition, float]:
        """The conditions that using all these paths would break, each with its excess cost."""
        game, roads, pairs = self.game, self._roads, [path.pair for path in paths]
        start, links = flatten([path.links for path in paths])
        excess, first, end = kernels.worst_stretches(
            roads, start, links, game.kappa[pairs], game.band[pairs], not game.perceived
        )
        found = {}
        for index in np.flatnonzero(excess > self._slack[pairs]).tolist():
            taken = tuple(links[first[index] : end[index]].tolist())
            rival = tuple(self._trees.path(roads.tail[taken[0]], roads.head[taken[-1]]))
            found[Condition((paths[index],), taken, rival, game.band[pairs[index]])] = excess[index]
        if game.perceived:
            found.update(self._contradictions(paths, excess))
        return found

    def richer_paths(self, reward: Floats, floor: Floats, penalty: float, leeway: float) -> Iterator[Path]:
        """For each pair that has one, a path whose links' rewards, less `penalty` times its excess, pass `floor`.

        The excess may be `leeway` times the detour that the pair's threshold allows.
        """
        game, whole = self.game, not self.game.perceived
        reach = leeway * (game.kappa * self.cheapest + game.band) + self._slack
        columns = (column.tolist() for column in (*game.ends, game.kappa, game.band, reach, floor))
        for pair, (origin, destination, kappa, band, most, least) in enumerate(zip(*columns, strict=True)):
            links = kernels.richest_path(
                self._roads, origin, destination, kappa, band, whole, reward, penalty, most, least
            )
            if links:
                yield Path(pair, tuple(links[::-1]))

    def _contradictions(self, paths: Sequence[Path], excess: Floats) -> Iterator[tuple[Condition, float]]:
        """The conditions that several paths of a pair break together, by more than any one of them does alone."""
        by_pair = defaultdict(list)
        for index, path in enumerate(paths):
            by_pair[path.pair].append(index)
        for pair, members in by_pair.items():
            if len(members) == 1:
                continue
            owner = {link: paths[index] for index in members for link in paths[index].links}
            kappa, band = self.game.kappa[pair], self.game.band[pair]
            forgiven = max(excess[members].max(), 0.0) + self._slack[pair]
            if cycle := kernels.contradiction(self._roads, np.fromiter(owner, np.int32), kappa, band + forgiven):
                taken = sorted(link for _, _, link in cycle if link >= 0)
                jumps = [self._trees.path(start, end) for start, end, link in cycle if link < 0]
                rival, allowed = sorted(link for jump in jumps for link in jump), band * len(jumps)
                involved = tuple(sorted({owner[link] for link in taken}))
                over = self.cost[taken].sum() - (1 + kappa) * self.cost[rival].sum() - allowed
                yield Condition(involved, tuple(taken), tuple(rival), allowed), over
