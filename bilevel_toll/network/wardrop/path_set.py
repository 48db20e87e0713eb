"""The paths that an assignment has generated, with their flows."""

from typing import NamedTuple

import numpy as np

from bilevel_toll.network.compiled import Workers, divided, kernel
from bilevel_toll.network.graph import Floats, Integers, Positions
from bilevel_toll.network.paths.trees import Offers

SPARE = 2  # unused paths for each pair
ROOM = 2  # times the paths' links, when they are copied


class PathSet(NamedTuple):
    """Pair w has paths `first[w]` to `first[w + 1]`. Path p has the links `links[begin[p]:end[p]]`.

    `excess` is a path's cost above the cheapest when it was last priced. New paths are appended to `links`, so the
    old ones are copied only when it is full.
    """

    first: Positions
    begin: Integers
    end: Integers
    key: Integers
    flow: Floats
    excess: Floats
    links: Positions

    @classmethod
    def empty(cls, pairs: int, paths: int, links: Positions) -> "PathSet":
        begin, end, key = (np.empty(paths, np.int64) for _ in range(3))
        return cls(np.zeros(pairs + 1, np.uint32), begin, end, key, np.empty(paths), np.empty(paths), links)

    def renewed(self, offers: Offers, slack: float, workers: Workers) -> "PathSet":
        """The set with room for the offered paths. It keeps a few unused ones, if they cost at most `slack` more."""
        new = PathSet.empty(offers.cost.size, self.flow.size + offers.cost.size, self.links)
        count, filled = _merge(self, offers, slack, new)
        new = PathSet._make([new.first, *(array[:count] for array in new[1:-1]), self.links])
        if filled <= self.links.size:
            return new
        end = np.cumsum(new.end - new.begin)
        packed = new._replace(begin=end - new.end + new.begin, end=end, links=np.empty(ROOM * end[-1], np.uint32))
        workers.map(lambda part: _pack(new, packed, *part), divided(count, 32768))
        return packed

    def load(self, begin: int, end: int, links: int) -> Floats:
        """The link flows of pairs `begin` to `end`."""
        flow = np.zeros(links)
        _load(self, begin, end, flow)
        return flow

    def copy(self) -> "PathSet":
        links = np.empty(self.links.size, np.uint32)
        filled = self.end.max(initial=0)
        links[:filled] = self.links[:filled]
        return PathSet._make([*(array.copy() for array in self[:-1]), links])

    def owner(self) -> Integers:
        """Each path's pair."""
        return np.repeat(np.arange(self.first.size - 1), np.diff(self.first))

    def main(self) -> Integers:
        """Each pair's busiest path, or its cheapest if it makes no trips, or −1 if it has none."""
        main = np.empty(self.first.size - 1, np.int64)
        _main(self, main)
        return main

    def fit(self, trips: Floats) -> None:
        """Scale each pair's flows to its trips. A pair that had none takes its cheapest path."""
        owner, main = self.owner(), self.main()
        total = np.bincount(owner, self.flow, trips.size)
        self.flow[:] = self.flow / np.where(total > 0, total, 1.0)[owner] * trips[owner]
        fresh = (total == 0) & (main >= 0)
        self.flow[main[fresh]] = trips[fresh]

    def sums(self, paths: Integers, row: Integers, values: Floats) -> Floats:
        """For each of these paths, the sum of its row of values over its links. It is 0 for the path −1."""
        total = np.zeros(paths.size)
        _sums(self, paths, row, values, total)
        return total


@kernel(allocates=False)
def _main(paths: PathSet, main: Integers) -> None:
    for pair in range(main.size):
        main[pair], best = -1, -np.inf
        for path in range(paths.first[pair], paths.first[pair + 1]):
            merit = paths.flow[path] if paths.flow[path] > 0 else -abs(paths.excess[path])
            if merit >= best:
                main[pair], best = path, merit


@kernel(allocates=False)
def _sums(paths: PathSet, chosen: Integers, row: Integers, values: Floats, total: Floats) -> None:
    for index, path in enumerate(chosen):
        if path >= 0:
            value, own = 0.0, values[row[index]]
            for entry in range(paths.begin[path], paths.end[path]):
                value += own[paths.links[np.uint64(entry)]]
            total[index] = value


@kernel(allocates=False)
def _pack(old: PathSet, new: PathSet, begin: int, end: int) -> None:
    for path in range(begin, end):
        if old.end[path] <= old.links.size:  # the others are offers, which have yet to be traced
            source, target = old.links[old.begin[path] : old.end[path]], new.links[new.begin[path] : new.end[path]]
            for entry in range(source.size):
                target[entry] = source[entry]


@kernel(allocates=False)
def _merge(old: PathSet, offers: Offers, slack: float, new: PathSet) -> tuple[int, int]:
    count = filled = 0
    for path in range(old.end.size):
        filled = max(filled, old.end[path])
    for pair in range(offers.length.size):
        first, last, offered = old.first[pair], old.first[pair + 1], offers.length[pair] >= 0
        for path in range(first, last):
            if old.flow[path] <= 0:
                better = np.int64(offered)
                for other in range(first, last):
                    better += old.flow[other] <= 0 and (old.excess[other], other) < (old.excess[path], path)
                if better >= SPARE or not old.excess[path] <= slack * offers.cost[pair] < np.inf:
                    continue
            new.begin[count], new.end[count] = old.begin[path], old.end[path]
            new.key[count], new.flow[count], new.excess[count] = old.key[path], old.flow[path], old.excess[path]
            count += 1
        if offered:
            new.begin[count], new.end[count] = filled, filled + offers.length[pair]
            new.key[count], new.flow[count], new.excess[count] = offers.key[pair], 0.0, 0.0
            filled += offers.length[pair]
            count += 1
        new.first[pair + 1] = count
    return count, filled


@kernel(allocates=False)
def _load(paths: PathSet, begin: int, end: int, flow: Floats) -> None:
    for path in range(paths.first[begin], paths.first[end]):
        carried = paths.flow[path]
        if carried:
            for entry in range(paths.begin[path], paths.end[path]):
                flow[paths.links[np.uint64(entry)]] += carried
