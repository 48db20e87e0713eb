"""Simulated annealing on the tolls, over known paths.

A move follows a line on which one toll, or a few, change at once. Along it the revenue is linear between the points
where some commodity changes its path, so all of those are priced, and one is drawn with the Boltzmann weights.
"""

from typing import NamedTuple

import numpy as np

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.solvers.strategies.path_pricing.commodity import FAVOUR

_MOST_LINES = 12  # for one commodity, on one line


class Paths(NamedTuple):
    """Toll j is paid `times[e]` times on the path `path[e]`, for each e from `start[j]` up to `start[j + 1]`."""

    first: Integers  # each commodity's first path
    owner: Integers
    length: Floats
    weight: Floats
    start: Integers
    path: Integers
    times: Floats


class LeaderLimits(NamedTuple):
    """What the leader may do. `rows` is dense, and only the variables in `movable` move."""

    movable: Integers
    lower: Floats
    upper: Floats
    cost: Floats
    rows: Floats
    floor: Floats
    ceiling: Floats


@kernel
def anneal(pool: Paths, limits: LeaderLimits, toll: Floats, temperatures: Floats, seed: int) -> Floats:
    """Make one move at each temperature, starting from `toll`, and return the last tolls."""
    np.random.seed(seed)
    groups, toll = pool.weight.size, toll.copy()
    paid, slope, direction = np.zeros(pool.length.size), np.zeros(pool.length.size), np.zeros(toll.size)
    for j in range(toll.size):
        _add_column(pool, j, toll[j], paid)
    lines, count, touched = np.zeros((groups, _MOST_LINES, 3)), np.zeros(groups, np.int64), np.zeros(groups, np.bool_)
    steps = np.zeros(groups * _MOST_LINES**2 + 3)
    for temperature in temperatures:
        moving = _draw_direction(limits.movable, direction)
        for j in moving:
            _add_column(pool, j, direction[j], slope)
            for entry in range(pool.start[j], pool.start[j + 1]):
                touched[pool.owner[pool.path[entry]]] = True
        steps[0], (steps[1], steps[2]), listed = 0.0, _range(limits, toll, direction, moving), 3
        for group in range(groups):
            count[group] = _envelope(pool, group, paid, slope, lines[group]) if touched[group] else 0
            listed = _crossings(lines[group], count[group], steps, listed)
        own = (limits.cost * direction).sum()
        step, score = 0.0, -np.inf
        for trial in steps[:listed]:
            profit = _revenue(pool.weight, lines, count, trial) - own * trial
            drawn = profit - temperature * np.log(-np.log(np.random.random()))
            if drawn > score:
                step, score = trial, drawn
        for j in moving:
            _add_column(pool, j, step * direction[j], paid)
            toll[j] += step * direction[j]
            direction[j] = 0.0
            for entry in range(pool.start[j], pool.start[j + 1]):
                slope[pool.path[entry]] = 0.0
        touched[:] = False
    return toll


@kernel(allocates=False)
def _add_column(pool: Paths, toll: int, amount: float, totals: Floats) -> None:
    for entry in range(pool.start[toll], pool.start[toll + 1]):
        totals[pool.path[entry]] += amount * pool.times[entry]


@kernel
def _draw_direction(movable: Integers, direction: Floats) -> list[int]:
    """One toll rises. Up to two others fall or rise with it."""
    moving = [movable[np.random.randint(movable.size)]]
    direction[moving[0]] = 1.0
    for _ in range(np.random.randint(3)):
        other = movable[np.random.randint(movable.size)]
        if direction[other] == 0:
            direction[other] = -1.0 if np.random.random() < 0.7 else 1.0
            moving.append(other)
    return moving


@kernel
def _range(limits: LeaderLimits, toll: Floats, direction: Floats, moving: list[int]) -> tuple[float, float]:
    """How far the line may be followed, backwards and forwards."""
    back, ahead = -np.inf, np.inf
    for j in moving:
        one, other = (limits.lower[j] - toll[j]) / direction[j], (limits.upper[j] - toll[j]) / direction[j]
        back, ahead = max(back, min(one, other)), min(ahead, max(one, other))
    for i in range(limits.floor.size):
        rate = (limits.rows[i] * direction).sum()
        if rate != 0:
            level = (limits.rows[i] * toll).sum()
            one, other = (limits.floor[i] - level) / rate, (limits.ceiling[i] - level) / rate
            back, ahead = max(back, min(one, other)), min(ahead, max(one, other))
    return min(back, 0.0), max(ahead, 0.0)


@kernel(allocates=False)
def _envelope(pool: Paths, group: int, paid: Floats, slope: Floats, lines: Floats) -> int:
    """List the slope, the length and the tolls of the commodity's cheapest path of each slope, and count them."""
    count = 0
    for path in range(pool.first[group], pool.first[group + 1]):
        line = 0
        while line < count and lines[line, 0] != slope[path]:
            line += 1
        if line == _MOST_LINES:
            continue
        cost = pool.length[path] + (1 - FAVOUR) * paid[path]
        if line == count or cost < lines[line, 1] + (1 - FAVOUR) * lines[line, 2]:
            lines[line, 0], lines[line, 1], lines[line, 2] = slope[path], pool.length[path], paid[path]
            count = max(count, line + 1)
    return count


@kernel(allocates=False)
def _crossings(lines: Floats, count: int, steps: Floats, listed: int) -> int:
    """Add the steps at which two lines cross, where those lie between `steps[1]` and `steps[2]`."""
    for one in range(count):
        for other in range(one):
            apart = lines[other, 1] + lines[other, 2] - lines[one, 1] - lines[one, 2]
            step = apart / (lines[one, 0] - lines[other, 0])
            if steps[1] < step < steps[2] and abs(apart) > FAVOUR * (lines[one, 1] + lines[one, 2]):
                steps[listed] = step
                listed += 1
    return listed


@kernel(allocates=False)
def _revenue(weight: Floats, lines: Floats, count: Integers, step: float) -> float:
    total = 0.0
    for group in range(weight.size):
        least, earned = np.inf, 0.0
        for line in range(count[group]):
            paid = lines[group, line, 2] + step * lines[group, line, 0]
            cost = lines[group, line, 1] + (1 - FAVOUR) * paid
            if cost < least:
                least, earned = cost, paid
        total += weight[group] * earned
    return total
