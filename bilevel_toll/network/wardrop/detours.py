"""The few swaps that span all the moves between the paths in use.

Two paths may part and meet several times. Each such detour is a swap of its own, listed once for each kind of pair. A
city's hundred thousand swaps come to a few thousand detours.
"""

import numpy as np

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Integers
from bilevel_toll.network.paths.trees import Star
from bilevel_toll.network.wardrop.path_set import PathSet
from bilevel_toll.network.wardrop.swaps import Flags, Pools, Swaps, choose


def list_detours(paths: PathSet, pools: Pools, star: Star, elastic: Flags, kind: Integers) -> Swaps:
    """The detours between the paths that carry a pool's flow, and a swap with not driving for each elastic pair."""
    ends = choose(paths.first, pools.member[pools.member == pools.leader], pools.flow, elastic, basis=True)
    found = _detours(paths, star, kind, ends)
    swaps = Swaps.empty(found[:, :3].T.copy(), int((found[:, 4::2] - found[:, 3::2]).sum()))
    _copy_detours(paths, found, swaps)
    return swaps


@kernel
def _detours(paths: PathSet, star: Star, kind: Integers, ends: Integers) -> Integers:
    """A row for each: its pair, source and target, and the ranges of `paths.links` that gain and that lose."""
    found, count, seen = np.empty((64, 7), np.int64), 0, {np.int64(0)}
    after, key_at = np.zeros(star.through.size, np.int64), np.empty(star.through.size, np.int64)
    for swap in range(ends.shape[1]):
        pair, source, target = ends[0, swap], ends[1, swap], ends[2, swap]
        label = kind[pair] * 6364136223846793005
        if source >= 0:
            whole = abs(paths.key[target] - paths.key[source]) + label + 1
            if whole in seen:
                continue
            seen.add(whole)
        gain, last = paths.begin[target], paths.end[target] - 1
        lose, end = (paths.begin[source], paths.end[source]) if source >= 0 else (0, 0)
        key = met = 0
        for entry in range(lose, end):
            key += star.key[paths.links[entry]]
            after[star.head[paths.links[entry]]], key_at[star.head[paths.links[entry]]] = entry + 1, key
        key = 0
        for entry in range(gain if source >= 0 else last, last + 1):
            until = 0
            if source >= 0:
                link = paths.links[entry]
                key, until = key + star.key[link], after[star.head[link]]
                if not lose < until <= end or star.head[paths.links[until - 1]] != star.head[link]:
                    continue
                apart, met = abs(key - key_at[star.head[link]] - met), key - key_at[star.head[link]]
                if not apart or apart + label in seen:
                    gain, lose = entry + 1, until
                    continue
                seen.add(apart + label)
            if count == len(found):
                found = np.concatenate((found, found))
            for column, value in enumerate((pair, source, target, gain, entry + 1, lose, until)):
                found[count, column] = value
            count, gain, lose = count + 1, entry + 1, until
    return found[:count]


@kernel(allocates=False)
def _copy_detours(paths: PathSet, found: Integers, swaps: Swaps) -> None:
    filled = 0
    for swap in range(len(found)):
        for side in (3, 5):
            swaps.middle[swap] = filled
            for entry in range(found[swap, side], found[swap, side + 1]):
                swaps.links[filled] = paths.links[entry]
                filled += 1
        swaps.start[swap + 1] = filled
