"""The ways in which flow can move between known paths, reduced to the links on which those paths differ.

With fixed demand, thousands of pairs face the same choice between the same stretches of road. Such pairs are pooled
under the first of them, their leader, and afterwards the pool's flows are shared out again.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.network.compiled import Workers, divided, kernel
from bilevel_toll.network.graph import Floats, Integers, Positions
from bilevel_toll.network.wardrop.path_set import PathSet

Flags = NDArray[np.bool_]


class Swaps(NamedTuple):
    """Swap s moves flow of `pair[s]` from path `source[s]` to path `target[s]`. The source −1 is not driving.

    The links `links[start[s]:middle[s]]` gain that flow, and `links[middle[s]:start[s + 1]]` lose it. If there are
    weights, each link gains its `weight` times the flow instead. Beside its links, the target costs `constant[s]` more.
    """

    pair: Integers
    source: Integers
    target: Integers
    start: Integers
    middle: Integers
    links: Positions
    weight: Floats
    constant: Floats

    @classmethod
    def empty(cls, ends: Integers, entries: int) -> "Swaps":
        """Swaps with these rows of pairs, sources and targets, and room for their links."""
        count, links = ends.shape[1], np.empty(entries + 1, np.uint32)
        start, middle = np.zeros(count + 1, np.int64), np.empty(count, np.int64)
        return cls(ends[0], ends[1], ends[2], start, middle, links, np.zeros(0), np.zeros(count))

    def subset(self, chosen: Integers) -> "Swaps":
        """These swaps, side by side in memory."""
        entries = int((self.start[chosen + 1] - self.start[chosen]).sum())
        new = Swaps.empty(np.array([ends[chosen] for ends in self[:3]]), entries)
        new = new._replace(weight=np.empty(entries if self.weight.size else 0), constant=self.constant[chosen])
        _copy(self, chosen, new)
        return new

    def gather(self, on_links: Floats) -> Floats:
        """For each swap, the sum of these values over the links that gain, less that over the links that lose."""
        total = np.zeros(self.pair.size)
        _gather(self, np.zeros(total.size, np.int64), on_links[None], total)
        return total

    def scatter(self, amount: Floats, links: int) -> Floats:
        """What each link gains when the swaps move these amounts."""
        total = np.zeros(links)
        _scatter(self, amount, total)
        return total

    def charged(self, kind: Integers, cost: Floats) -> "Swaps":
        """The swaps when pair w also pays `cost[kind[w]]` on each link."""
        constant = np.zeros(self.pair.size)
        _gather(self, kind[self.pair], cost, constant)
        return self._replace(constant=constant)


class Pools(NamedTuple):
    """The pairs that have a choice, the leader of each, and the pooled flow on the leaders' paths."""

    member: Integers
    leader: Integers
    flow: Floats


def pool(paths: PathSet, elastic: Flags, kind: Integers) -> Pools:
    """Pool the pairs of each kind whose demand is fixed."""
    member = np.flatnonzero(paths.first[1:] - paths.first[:-1] + elastic > 1)
    pools, slots = Pools(member, member.copy(), paths.flow.copy()), 2 << member.size.bit_length()
    _pool(paths, pools, elastic, kind, np.empty(slots, np.int64), np.full(slots, -1))
    return pools


def choose(first: Positions, pairs: Integers, flow: Floats, elastic: Flags, *, basis: bool = False) -> Integers:
    """Rows of pairs, sources and targets, for the swaps of each pair's paths with its busiest path and its last one.

    A `basis` has only the swaps between the busiest path and the others that carry flow.
    """
    ends = np.empty((3, 2 * (flow.size + pairs.size)), np.int64)
    return ends[:, : _choose(first, pairs, flow, elastic, basis, ends)].copy()


def list_swaps(paths: PathSet, pools: Pools, elastic: Flags, links: int, workers: Workers) -> Swaps:
    """The swaps between the paths of each pool's leader."""
    ends = choose(paths.first, pools.member[pools.member == pools.leader], pools.flow, elastic)
    swaps, ranges = Swaps.empty(ends, 0), divided(ends.shape[1])
    parts = workers.map(lambda part: _differ(paths, swaps, *part, links), ranges)
    for (begin, end), before in zip(ranges[1:], accumulate(part.size for part in parts), strict=False):
        swaps.middle[begin:end] += before
        swaps.start[begin + 1 : end + 1] += before
    return swaps._replace(links=np.concatenate(parts))


@kernel(allocates=False)
def _copy(old: Swaps, chosen: Integers, new: Swaps) -> None:
    filled = np.uint64(0)
    for index, swap in enumerate(chosen):
        new.middle[index] = np.int64(filled) + old.middle[swap] - old.start[swap]
        for entry in range(np.uint64(old.start[swap]), np.uint64(old.start[swap + 1])):
            new.links[filled] = old.links[entry]
            if old.weight.size:
                new.weight[filled] = old.weight[entry]
            filled += np.uint64(1)
        new.start[index + 1] = filled


@kernel(allocates=False)
def _gather(swaps: Swaps, row: Integers, on_links: Floats, total: Floats) -> None:
    for swap in range(total.size):
        for entry in range(swaps.start[swap], swaps.start[swap + 1]):
            weight = swaps.weight[entry] if swaps.weight.size else 1.0 if entry < swaps.middle[swap] else -1.0
            total[swap] += weight * on_links[row[swap], swaps.links[entry]]


@kernel(allocates=False)
def _scatter(swaps: Swaps, amount: Floats, total: Floats) -> None:
    for swap in range(amount.size):
        for entry in range(swaps.start[swap], swaps.start[swap + 1]):
            weight = swaps.weight[entry] if swaps.weight.size else 1.0 if entry < swaps.middle[swap] else -1.0
            total[swaps.links[entry]] += weight * amount[swap]


@kernel(allocates=False)
def _pool(paths: PathSet, pools: Pools, elastic: Flags, kind: Integers, keys: Integers, owners: Integers) -> None:
    """Match pairs in a hash table by the differences of their paths' keys, in which shared links cancel."""
    for index in range(pools.member.size):
        pair = pools.member[index]
        first, count = np.int64(paths.first[pair]), np.int64(paths.first[pair + 1] - paths.first[pair])
        if elastic[pair]:
            continue
        key = kind[pair]
        for path in range(first + 1, first + count):
            key = (key ^ (key >> 29)) * 6364136223846793005 + paths.key[path] - paths.key[first]
        slot = key & (keys.size - 1)
        while owners[slot] >= 0 and keys[slot] != key:
            slot = (slot + 1) & (keys.size - 1)
        if owners[slot] < 0:
            keys[slot], owners[slot] = key, pair
        else:
            pools.leader[index] = owners[slot]
            for offset in range(count):
                pools.flow[paths.first[owners[slot]] + offset] += paths.flow[first + offset]


@kernel
def share_out(paths: PathSet, pools: Pools, trips: Floats) -> None:
    """Fill the members' trips from their pool's paths, one path after another, so that few pairs use more than one."""
    left = pools.flow.copy()
    for index in range(pools.member.size):
        pair = pools.member[index]
        first, count = np.int64(paths.first[pair]), np.int64(paths.first[pair + 1] - paths.first[pair])
        pooled, wanted, busiest = np.int64(paths.first[pools.leader[index]]), max(trips[pair], 0.0), 0
        for offset in range(count):
            taken = paths.flow[first + offset] = max(min(left[pooled + offset], wanted), 0.0)
            left[pooled + offset] -= taken
            wanted -= taken
            if (taken, pools.flow[pooled + offset]) > (paths.flow[first + busiest], pools.flow[pooled + busiest]):
                busiest = offset
        if pools.flow[pooled + busiest] > 0:
            paths.flow[first + busiest] += wanted  # what rounding has left over
        else:
            trips[pair] = 0.0


@kernel(allocates=False)
def _choose(firsts: Positions, pairs: Integers, flow: Floats, elastic: Flags, basis: bool, ends: Integers) -> int:
    count = 0
    for pair in pairs:
        first, newest = np.int64(firsts[pair]), np.int64(firsts[pair + 1]) - 1
        busiest = int(first)
        for path in range(first, newest + 1):
            if flow[path] > flow[busiest]:
                busiest = path
        second = newest if newest != busiest else max(newest - 1, first)
        for turn in range(1 if basis or second == busiest else 2):
            target = second if turn else busiest
            for path in range(first, newest + 1 + elastic[pair]):
                source = path if path <= newest else -1
                if source in (target, busiest) or (basis and flow[target if source < 0 else source] <= 0):
                    continue
                ends[0, count], ends[1, count], ends[2, count] = pair, source, target
                count += 1
    return count


@kernel
def _differ(paths: PathSet, swaps: Swaps, first: int, last: int, size: int) -> Positions:
    """The links of swaps `first` to `last`, whose starts are written as if they were the only ones."""
    room = filled = 0
    for swap in range(first, last):
        for path in (swaps.source[swap], swaps.target[swap]):
            room += paths.end[path] - paths.begin[path] if path >= 0 else 0
    links, marks = np.empty(room + 1, np.uint32), np.full(size, -1, np.int32)
    for swap in range(first, last):
        source, target = swaps.source[swap], swaps.target[swap]
        gaining = paths.links[paths.begin[target] : paths.end[target]]
        losing = paths.links[paths.begin[source] : paths.end[source]] if source >= 0 else gaining[:0]
        for entry in range(losing.size):
            marks[losing[entry]] = swap
        for entry in range(gaining.size):
            link = links[np.uint64(filled)] = gaining[entry]
            filled += marks[link] != swap
            marks[link] = -1
        swaps.middle[swap] = filled
        for entry in range(losing.size):
            link = links[np.uint64(filled)] = losing[entry]
            filled += marks[link] == swap
        swaps.start[swap + 1] = filled
    return links[:filled]
