"""The master of Takalloo (2020), behind `cutting-plane-big-m` and `cutting-plane-balas`.

Each pair has a binary route, whose cost is linear once a column stands for toll × route. For a pessimist, every path p
that has been met adds the disjunction

    [ h(p) >= cost + ε ]  ∨  [ harm >= f(p) ]

which is the paper's (3.12). The strengthened master adds node potentials that make the route a cheapest path, and
harm >= f(route). Those two rows alone are the whole of the optimist's problem. A path is deterred by the band here, so
that the bound is valid, and by the whole of ε when a point is priced.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from bilevel_toll.errors import OutOfTime
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.acceptable import Detours, Path, along
from bilevel_toll.solvers.strategies.cutting.block_master import BlockMaster
from bilevel_toll.solvers.strategies.cutting.hazmat.oracle import NOISE, PADDING, CarrierOracle
from bilevel_toll.solvers.strategies.cutting.hazmat.pricing import TargetPath
from bilevel_toll.solvers.strategies.cutting.hazmat.settings import SETTINGS
from bilevel_toll.solvers.strategies.cutting.hazmat.toll_search import TollSearch
from bilevel_toll.solvers.strategies.cutting.program import each


class DisjunctiveSeparator(TollSearch):
    """With `hull`, each disjunction is written as its convex hull, and otherwise with big-M values."""

    def __init__(self, master: BlockMaster, oracle: CarrierOracle, *, hull: bool) -> None:
        super().__init__(master, oracle)
        self._define_disjunction = self._define_hull if hull else self._define_big_m
        self._routes: list[dict[int, int]] = []  # for each pair, the binary of each link
        self._deterred: list[dict[Path, int]] = [{} for _ in oracle.pairs]

    def relax(self) -> None:
        """When strengthened, a route keeps off links that no cheapest path, or no good answer, can use."""
        oracle, graph = self.oracle, self.oracle.roads.graph
        self._program = self.master.program
        self._limits, most = self.limit(self._program)
        self._most = oracle.longest(oracle.harm_under(self._limits)) + PADDING
        self._dearest = oracle.roads.between(oracle.length + self._limits, oracle.pairs) + PADDING
        self._cost = self._program.columns(len(oracle.pairs), 0.0, self._dearest)
        through = oracle.roads.through(oracle.length, oracle.pairs)
        possible = usable = np.isfinite(through) & (graph.tail != graph.head)
        if self.strengthen:
            possible = possible & (through <= self._dearest[:, None])
            usable = possible & (oracle.roads.through(oracle.harm, oracle.pairs) <= most[:, None])
        for pair, links in enumerate(usable):
            if self.master.run.stopped:
                raise OutOfTime
            self._define_route(pair, np.flatnonzero(links).tolist())
        if self.strengthen or not oracle.pessimistic:
            self._define_cheapest(possible)
        if oracle.pessimistic:
            self._add([[path] for path in oracle.planned(self.lowest, range(len(oracle.pairs)), self.master.run)])

    def cut(self, point: Floats) -> int:
        oracle, run, added = self.oracle, self.master.overtime, 0
        tolls = np.clip(point[self.leader.inputs], self.lowest, self._limits)
        if oracle.pessimistic:
            claims, most = point[np.array([self._cost, self.harm])], SETTINGS.cuts_per_round if self.strengthen else 1
            added = self._add(oracle.objections(tolls, claims, self._deterred, most, run, rough=True))
            paths = oracle.reply(tolls, run).cheapest
        else:
            paths = [self._path_of(pair, point) for pair in range(len(oracle.pairs))]
        harm, ceilings = oracle.harm_under(tolls), point[self.harm] + 100 * NOISE
        targets = [TargetPath(path, harm, ceiling) for path, ceiling in zip(paths, ceilings.tolist(), strict=True)]
        self.descend(targets, run, point[np.flatnonzero(self.leader.integer)])
        return added

    def start(self, point: Floats) -> None:
        if (best := self.best) is not None:
            length = self.oracle.length + best.tolls
            for pair, cheapest in enumerate(best.cheapest):
                edge = along(length, cheapest) + self.oracle.band[pair]
                for link, column in self._routes[pair].items():
                    point[column] = link in cheapest
                for path, column in self._deterred[pair].items():
                    point[column] = along(length, path) >= edge

    def _define_route(self, pair: int, links: list[int]) -> None:
        """A route may hold cycles as well as a path. They only add to its cost and harm, so they do no damage."""
        oracle, graph, add = self.oracle, self.oracle.roads.graph, self._program.add_row
        route = dict(zip(links, self._program.binaries(len(links)), strict=True))
        tolled, (origin, destination) = [link for link in links if self._limits[link] > 0], oracle.pairs[pair]
        paid = self._program.columns(len(tolled))
        for link, column in zip(tolled, paid, strict=True):
            most = self._limits[link]
            add([(route[link], most), (column, -1.0)])
            add([(link, 1.0), (column, -1.0)])
            add([(column, 1.0), (link, -1.0), (route[link], -most)], -most)
        outflow: dict[int, list[tuple[int, float]]] = defaultdict(list, {origin: [], destination: []})
        for link, column in route.items():
            outflow[graph.tail.item(link)].append((column, 1.0))
            outflow[graph.head.item(link)].append((column, -1.0))
        for node, terms in outflow.items():
            add(terms, *[(node == origin) - (node == destination)] * 2)
        add([(self._cost[pair], -1.0), *zip(route.values(), oracle.length[links], strict=True), *each(paid)], 0.0, 0.0)
        if self.strengthen or not oracle.pessimistic:
            harm = zip(route.values(), -oracle.harm[links], strict=True)
            add([(self.harm[pair], 1.0), *harm, *each(paid, -oracle.alpha)])
        self._routes.append(route)

    def _define_cheapest(self, possible: Any) -> None:
        """Potentials, shared by the pairs of one origin, over the links that a cheapest path could use."""
        oracle, graph, program = self.oracle, self.oracle.roads.graph, self._program
        for origin in sorted({origin for origin, _ in oracle.pairs}):
            pairs = [s for s, (start, _) in enumerate(oracle.pairs) if start == origin]
            potential = program.columns(oracle.roads.size)
            program.set_bounds([potential[origin]], 0.0, 0.0)
            for a in np.flatnonzero(possible[pairs].any(axis=0)).tolist():
                ends = (potential[graph.tail[a]], 1.0), (potential[graph.head[a]], -1.0)
                program.add_row([*ends, (a, 1.0)], -oracle.length[a])
            for pair in pairs:
                program.add_row([(potential[oracle.pairs[pair][1]], 1.0), (self._cost[pair], -1.0)])

    def _add(self, found: list[list[Path]]) -> int:
        for pair, paths in enumerate(found):
            for path, deterred in zip(paths, self._program.binaries(len(paths)), strict=True):
                self._deterred[pair][path] = deterred
                self._define_disjunction(pair, path, deterred)
        return sum(map(len, found))

    def _define_big_m(self, pair: int, path: Path, deterred: int) -> None:
        """No path costs less than a cheapest one, so in the strengthened master none falls short by more than ε."""
        oracle, add = self.oracle, self._program.add_row
        needed = oracle.band[pair] - along(oracle.length, path)
        short = oracle.epsilon[pair] if self.strengthen else self._dearest[pair] + needed
        add([*each(path), (self._cost[pair], -1.0), (deterred, -short)], needed - short)
        excess = along(oracle.harm_under(self._limits), path) - self.least_harm[pair]
        add([(self.harm[pair], 1.0), *each(path, -oracle.alpha), (deterred, excess)], along(oracle.harm, path))

    def _define_hull(self, pair: int, path: Path, deterred: int) -> None:
        """Each column of the two rows is split, and its copy is the part that belongs to the first."""
        oracle, add, whole = self.oracle, self._program.add_row, [self._cost[pair], self.harm[pair], *path]
        cost, harm, *tolls = copies = self._program.columns(len(whole))
        ranges = [(0.0, self._dearest[pair]), (self.least_harm[pair], self._most)]
        ranges += [(self.lowest[link], self._limits[link]) for link in path]
        for column, copy, ends in zip(whole, copies, ranges, strict=True):
            for sign, end in zip((1.0, -1.0), ends, strict=True):
                add([(copy, sign), (deterred, -sign * end)])
                add([(column, sign), (copy, -sign), (deterred, sign * end)], sign * end)
        add([*each(tolls), (cost, -1.0), (deterred, along(oracle.length, path) - oracle.band[pair])])
        own, paid = along(oracle.harm, path), [*each(path, -oracle.alpha), *each(tolls, oracle.alpha)]
        add([(self.harm[pair], 1.0), (harm, -1.0), *paid, (deterred, own)], own)

    def _path_of(self, pair: int, point: Floats) -> Path:
        oracle, (_, end) = self.oracle, self.oracle.pairs[pair]
        length = np.full(oracle.length.size, math.inf)
        length[[link for link, column in self._routes[pair].items() if point[column] > 0.5]] = 1.0
        to_go = oracle.roads.to(length, [end])[end]
        return Detours(oracle.roads, oracle.pairs[pair], length, to_go, 0.5).highest(length)[0]
