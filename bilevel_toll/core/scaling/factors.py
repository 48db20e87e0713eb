"""Finds the ordinary size of each variable from a model's own numbers, so that a solver sees no unit.

The terms of a sum are taken to be of one size. Sizes therefore spread from the constants, and from the variables that
are already known, to the rest. A bound only caps a size, since it may be far too wide, and supplies one as a last
resort. Where the evidence conflicts, the smaller size is taken.

Every factor is a power of two, so that scaling is exact, and it is 1 wherever the numbers are ordinary already.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Floats = NDArray[np.float64]

INFINITE = 1e20  # a limit this large is no limit, as solvers and their files have it

# Sizes are handled as logarithms to base 2.
_ORDINARY = 13  # evidence within this of 1 is heard first, so that a stray 1e-9 or a big-M does not set the scale
_CREDIBLE = -43, 50  # outside this, a number is a rounding error or stands for infinity
_BAND = 10
_ABOVE_FLOOR = 4  # a bound that keeps a variable from 0 is better evidence than a far one
_SMALL, _LARGE, _LARGE_IF_CURVED = -4, 10, 4  # a size between these is left at 1
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Sums:
    """Term t is `coefficient[t]` · Π xⱼ^`powers[t, j]`, and belongs to the sum `group[t]`.

    The terms of a `weak` sum, such as an objective, may differ widely in size.
    """

    group: NDArray[np.intp]
    coefficient: Floats
    powers: sparse.coo_array
    weak: NDArray[np.bool_]


def infer_sizes(sums: Sums, box: Floats, known: Floats, *, seeded: bool = True) -> Floats:
    """A size for each variable, given its range in `box`, and the `known` sizes with NaN for the others.

    Where no number bears on some variables, one of them is taken to be of size 1 if `seeded`, and else all stay NaN.
    """
    if not np.isnan(known).any():
        return known
    with np.errstate(divide="ignore", invalid="ignore"):
        cap = np.log2(abs(box).max(axis=1))
        floor = np.log2(abs(np.clip(0.0, box[:, 0], box[:, 1])))
        cap[~((cap > _CREDIBLE[0]) & (cap < _CREDIBLE[1]))] = np.inf
        level = _spread(sums, np.log2(known), np.minimum(floor, cap), cap, seeded)
    (term, column), power = sums.powers.coords, sums.powers.data
    degree = np.zeros(known.size)
    np.maximum.at(degree, column, np.bincount(term, np.where(power < 0, 3, np.ceil(power)))[term])
    room = np.where(cap - level < 40, np.floor(cap) - level, 0)  # how much larger its range says that it may be
    small = np.minimum(level + np.clip(room - _ORDINARY, 0, 8), 0)
    large = np.where(degree > 1, (level - 2) * (level > _LARGE_IF_CURVED), (level - 6) * (level > _LARGE))
    steep = level + np.clip(room - 2, 0, 4)  # a high power magnifies any shortfall in a size
    chosen = np.where(degree > 2, steep * (abs(steep) > 2), np.where(level < _SMALL, small, large))
    return np.where(np.isnan(known), 2.0 ** np.where(np.isnan(level), np.nan, chosen), known)


def _spread(sums: Sums, level: Floats, floor: Floats, cap: Floats, seeded: bool) -> Floats:
    """Fill in the missing levels. Each round takes the best kind of evidence that is at hand."""
    (term, column), power = sums.powers.coords, sums.powers.data
    base, count, is_first_seed = np.log2(sums.coefficient), sums.group.size, True
    by_bounds = np.where(floor >= -_ORDINARY, np.minimum(cap, floor + _ABOVE_FLOOR), cap)
    while (unknown := np.isnan(level)).any():
        missing = unknown[column]
        lacks = np.bincount(term, missing, count)
        value = base + np.bincount(term, np.where(missing, 0.0, power * level[column]), count)
        largest = np.full(sums.group.max(initial=0) + 1, -np.inf)
        np.maximum.at(largest, sums.group[lacks == 0], value[lacks == 0])
        at = np.flatnonzero(missing & (lacks[term] == 1))
        guess = (largest[sums.group[term[at]]] - value[term[at]]) / power[at]
        credible = (guess > _CREDIBLE[0]) & (guess < _CREDIBLE[1])
        at, capped = at[credible], np.flatnonzero(unknown & np.isfinite(by_bounds))
        guess = np.clip(guess[credible], floor[column[at]], cap[column[at]])
        rank = np.where(abs(guess) <= _ORDINARY, -20, guess // _BAND - 10 * (guess < 0))
        rank = np.where(sums.weak[term[at]], np.maximum(rank, 3), rank)
        columns, guess = np.append(column[at], capped), np.append(guess, by_bounds[capped])
        if columns.size:
            rank = np.append(rank, by_bounds[capped] // _BAND)
            best = rank == rank.min()
            chosen, medians = _lower_medians(columns[best], guess[best])
            level[chosen] = 2 * np.round(medians / 2)  # coarsely, so that gains near 1 do not compound along a chain
        elif seeded:
            chosen = _one_of_each_part(sums, unknown) if is_first_seed else np.flatnonzero(unknown)
            level[chosen], is_first_seed = np.ceil(np.maximum(floor[chosen], 0.0)), False
        else:
            break
    return level


def _lower_medians(keys: NDArray[np.intp], values: Floats) -> tuple[NDArray[np.intp], Floats]:
    order = np.lexsort((values, keys))
    found, first, count = np.unique(keys[order], return_index=True, return_counts=True)
    return found, values[order][first + (count - 1) // 2]


def _one_of_each_part(sums: Sums, unknown: NDArray[np.bool_]) -> NDArray[np.intp]:
    """One unknown variable from each part of the model that shares no sum with the rest."""
    (term, column), nodes = sums.powers.coords, unknown.size + sums.group.max(initial=0) + 1
    links = sparse.coo_array((np.ones(term.size), (column, unknown.size + sums.group[term])), shape=(nodes, nodes))
    columns = np.flatnonzero(unknown)
    return columns[np.unique(connected_components(links, directed=False)[1][columns], return_index=True)[1]]


def divisors(group: ArrayLike, terms: ArrayLike, count: int) -> Floats:
    """For each of `count` rows or objectives, what to divide it by, given the sizes of its variable terms.

    Small terms are lifted until they straddle 1. Large ones are lowered only as far as the smallest allows.
    """
    group, terms = np.asarray(group, dtype=np.intp), abs(np.asarray(terms, dtype=float))
    largest, smallest = np.zeros(count), np.full(count, np.inf)
    np.maximum.at(largest, group, np.where(np.isfinite(terms), terms, 0.0))
    counted = terms > _NEGLIGIBLE * largest[group]
    np.minimum.at(smallest, group[counted], terms[counted])
    smallest[largest == 0] = largest[largest == 0] = 1.0
    middle = np.maximum(np.sqrt(smallest) * np.sqrt(largest), largest / 1e6)
    lowered = np.maximum(np.where(smallest > 256, smallest, 1.0), largest / 1e9)
    return np.exp2(np.round(np.log2(np.where(middle < 1 / 64, middle, lowered))), dtype=float)


def scale_program(matrix: Any, cost: Floats, box: Floats, limits: Floats, known: Floats) -> tuple[Floats, Floats]:
    """The columns' sizes and the rows' divisors of a linear program. `box` and `limits` hold (lower, upper) pairs.

    `known` is 1 for an integer column, and NaN for one whose size must be found.
    """
    entries = sparse.coo_array(matrix)
    kept = entries.data != 0
    (row, column), data, height = (part[kept] for part in entries.coords), entries.data[kept], len(limits)
    if np.isnan(known).any() and _is_ordinary(data, limits, box, known):
        known = np.nan_to_num(known, nan=1.0)
    elif np.isnan(known).any():
        alone = np.bincount(row, minlength=height)[row] == 1  # such a row is a bound
        box, ends = box.copy(), np.sort(limits[row[alone]] / data[alone, None], axis=1)
        np.maximum.at(box[:, 0], column[alone], ends[:, 0])
        np.minimum.at(box[:, 1], column[alone], ends[:, 1])
        constants = np.where(abs(limits) < INFINITE, abs(limits), 0.0).max(axis=1)
        priced, limited = np.flatnonzero(cost), np.flatnonzero(constants)
        group = np.concatenate([row[~alone], np.full(priced.size, height), limited])
        columns = np.append(column[~alone], priced)
        powers = sparse.coo_array((np.ones(columns.size), (np.arange(columns.size), columns)), (group.size, cost.size))
        coefficient = abs(np.concatenate([data[~alone], cost[priced], constants[limited]]))
        known = infer_sizes(Sums(group, coefficient, powers, group == height), box, known)
    return known, divisors(row, data * known[column], height)


def _is_ordinary(*arrays: Floats) -> bool:
    sizes = abs(np.concatenate([array.ravel() for array in arrays]))
    return not ((sizes > 0) & (sizes < INFINITE) & ((sizes < 1e-2) | (sizes > 1e4))).any()
