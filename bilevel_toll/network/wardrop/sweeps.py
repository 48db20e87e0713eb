"""Kernels that balance swaps, by a safeguarded Newton step on one at a time.

Swaps that share a steep link undo each other's work, and the flows then creep in one direction for thousands of sweeps.
So do classes that trade places on a link. Every few sweeps, therefore, that drift is extrapolated. Long runs sweep back
and forth, which keeps the drift from turning.
"""

from typing import Any

import numpy as np

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Integers
from bilevel_toll.network.link_costs import CONICAL, POWER
from bilevel_toll.network.wardrop.curves import COST, MOVED, RANGE, SLOPE, DemandCurves, LinkCurves
from bilevel_toll.network.wardrop.swaps import Swaps

LINEAR_RANGE = 0.02  # a link's cost follows its tangent over this share of the load in which it bends
REACH = 4.0  # the longest extrapolation, as a multiple of the drift
LEAST_LOAD = 1e-12  # as a share of capacity, or of all the trips; a power below 1 has no slope at 0


def set_loads(links: LinkCurves, load: Floats) -> None:
    """Make every link's cost and slope exact for these loads."""
    links.anchor[:], links.tangent[:, MOVED] = load, 0.0
    evaluate(links, True)


@kernel(allocates=False)
def _evaluate(links: LinkCurves, link: int) -> None:
    row, tangent = links.formula[link], links.tangent[link]
    form, base, delay, capacity, preload, a, b = row[0], row[1], row[2], row[3], row[4], row[5], row[6]
    links.anchor[link] += tangent[MOVED]
    own = max(links.anchor[link], 0.0) / capacity
    x = own + preload / capacity
    if form == POWER:
        width = max(x, LEAST_LOAD * min(links.traffic / capacity, 1.0))
        lower = width * width * width if a == 4.0 else 1.0 if a == 1.0 else width ** (a - 1.0)
        rise, slope, bend = lower * x, a * lower, a * (a - 1.0) * lower / width
    elif form == CONICAL:
        spare = a * (1.0 - x)
        root = np.sqrt(spare * spare + b * b)
        rise, slope, bend, width = 1.0 + root - spare - b, a - a * spare / root, (a * b / root) ** 2 / root, root / a
    else:
        width = np.sqrt((x - 1.0) ** 2 + a * x)
        rise, slope, bend = x - 1.0 + width, 1.0 + (x - 1.0 + a / 2) / width, (a - a * a / 4) / width**3
    if links.external:
        rise, slope = rise + links.external * own * slope, slope + links.external * (slope + own * bend)
    tangent[COST], tangent[SLOPE] = base + delay * rise, delay * slope / capacity
    tangent[MOVED], tangent[RANGE] = 0.0, LINEAR_RANGE * width * capacity if delay else np.inf


@kernel(allocates=False)
def evaluate(links: LinkCurves, unmoved: bool) -> None:
    """Make the tangents exact: those of the links whose load has moved, or even the `unmoved` ones."""
    for link in range(links.anchor.size):
        if unmoved or links.tangent[link, MOVED]:
            _evaluate(links, np.uint32(link))


@kernel(allocates=False, inline=True)
def _add(tangent: Floats, link: int, amount: float) -> bool:
    """Add load to a link, and say whether it left the range of its tangent."""
    tangent[link, COST] += tangent[link, SLOPE] * amount
    tangent[link, MOVED] += amount
    return abs(tangent[link, MOVED]) > tangent[link, RANGE]


@kernel(allocates=False, inline=True)
def _shift(links: LinkCurves, link: int, amount: float) -> bool:
    """Add flow to a link and its share to the opposite ones, and keep their tangents within range."""
    if links.share:
        for entry in range(links.opposite_start[link], links.opposite_start[link + 1]):
            if _add(links.tangent, links.opposite[entry], links.share * amount):
                _evaluate(links, links.opposite[entry])
    far = _add(links.tangent, link, amount)
    if far:
        _evaluate(links, link)
    return far


@kernel(allocates=False, inline=True)
def _entries(swaps: Swaps, swap: int) -> tuple[Any, Any, Any]:
    return np.uint64(swaps.start[swap]), np.uint64(swaps.middle[swap]), np.uint64(swaps.start[swap + 1])


@kernel(allocates=False, inline=True)
def _weight(swaps: Swaps, entry: int, middle: int) -> float:
    return swaps.weight[entry] if swaps.weight.size else 1.0 if entry < middle else -1.0


@kernel(allocates=False, inline=True)
def _move(links: LinkCurves, swaps: Swaps, swap: int, amount: float) -> bool:
    far, (begin, middle, end) = False, _entries(swaps, swap)
    if not links.share:
        for entry in range(begin, end):
            far |= _add(links.tangent, swaps.links[entry], amount * _weight(swaps, entry, middle))
        if not far:
            return False
    for entry in range(begin, end):
        far |= _shift(links, swaps.links[entry], amount * _weight(swaps, entry, middle) if links.share else 0.0)
    return far


@kernel(allocates=False, inline=True)
def _imbalance(tangent: Floats, curves: DemandCurves, swaps: Swaps, swap: int) -> tuple[float, float, float]:
    """The target's cost above the source's, or else the trips above the demand curve; its rate; and its bend."""
    cost, slope, (begin, middle, end) = swaps.constant[swap], 0.0, _entries(swaps, swap)
    if swaps.weight.size:
        for entry in range(begin, end):
            cost += swaps.weight[entry] * tangent[swaps.links[entry], COST]
            slope += swaps.weight[entry] ** 2 * tangent[swaps.links[entry], SLOPE]
    else:
        for entry in range(begin, end):
            cost += (1.0 - 2.0 * (entry >= middle)) * tangent[swaps.links[entry], COST]
            slope += tangent[swaps.links[entry], SLOPE]
    if swaps.source[swap] >= 0:
        return cost, slope, 0.0
    pair = swaps.pair[swap]
    size, saving, dispersion = curves.size[pair], curves.choke[pair] - cost, curves.dispersion[pair]
    if not dispersion:
        return curves.trips[pair] - size * saving, 1.0 + size * slope, 0.0
    share = 1.0 / (1.0 + np.exp(-dispersion * saving))
    bend = dispersion * slope
    return curves.trips[pair] - size * share, 1.0 + size * share * (1.0 - share) * bend, bend


@kernel(allocates=False, inline=True)
def _transfer(swaps: Swaps, flow: Floats, swap: int, amount: float) -> None:
    flow[swaps.target[swap]] += amount
    if swaps.source[swap] >= 0:
        flow[swaps.source[swap]] -= amount


@kernel(allocates=False)
def sweep(
    links: LinkCurves,
    curves: DemandCurves,
    swaps: Swaps,
    flow: Floats,
    drift: Floats,
    order: Integers,
    least: float,
    backwards: bool,
) -> float:
    """Balance these swaps in turn, add the moves to `drift`, and return the excess cost that was met.

    A swap whose imbalance is below `least` is left alone, unless its whole flow would move.
    """
    excess = 0.0
    for turn in range(order.size):
        swap = order[order.size - 1 - turn if backwards else turn]
        source = swaps.source[swap]
        low, high = -flow[swaps.target[swap]], flow[source] if source >= 0 else np.inf
        if low == high:
            continue
        first, rate, bend = _imbalance(links.tangent, curves, swaps, swap)
        movable = -low if first > 0 else high
        if movable == 0 or not abs(first) > 0 or (source >= 0 and abs(first) < min(least, movable * rate)):
            continue
        excess += abs(first) * movable if source >= 0 else min(abs(first), movable) * curves.weight
        moved, step = 0.0, min(max(-first / rate, low), high)
        for _ in range(60):
            far = _move(links, swaps, swap, step)
            moved += step
            if source < 0:
                curves.trips[swaps.pair[swap]] += step
            if not far and bend * abs(step) < LINEAR_RANGE:
                break
            if _imbalance(links.tangent, curves, swaps, swap)[0] / first > -0.5:
                break
            step = -0.5 * moved
        drift[swap] += moved
        _transfer(swaps, flow, swap, moved)
    return excess


@kernel(allocates=False)
def _best_share(links: LinkCurves, curves: DemandCurves, swaps: Swaps, step: Floats, change: Floats) -> float:
    """The share of a step that minimises the Beckmann function's quadratic model. `change` is the step by link."""
    rate = bend = more = 0.0
    for link in range(change.size):
        if change[link]:
            rate += links.tangent[link, COST] * change[link]
            bend += links.tangent[link, SLOPE] * change[link] * change[link]
    for swap in range(step.size):
        pair = swaps.pair[swap]
        rate += swaps.constant[swap] * step[swap]
        more += step[swap] if swaps.source[swap] < 0 else 0.0
        if more and (swap + 1 == step.size or swaps.pair[swap + 1] != pair):
            trips, size, dispersion = curves.trips[pair], curves.size[pair], curves.dispersion[pair]
            if not dispersion:
                rate -= more * (curves.choke[pair] - trips / size)
                bend += more * more / size
            elif 0 < trips < size:
                rate -= more * (curves.choke[pair] + np.log((size - trips) / trips) / dispersion)
                bend += more * more * size / (dispersion * trips * (size - trips))
            more = 0.0
    return min(-rate / bend, 1.0) if rate < 0 else 0.0


@kernel(allocates=False)
def _extrapolate(
    links: LinkCurves, curves: DemandCurves, swaps: Swaps, flow: Floats, drift: Floats, change: Floats
) -> None:
    """Carry on along the drift as far as that pays and no flow turns negative. That step becomes the drift."""
    for link in range(change.size):
        change[link] = 0.0
    for swap in range(drift.size):
        source = swaps.source[swap]
        low, high = -flow[swaps.target[swap]], flow[source] if source >= 0 else np.inf
        amount = drift[swap] = min(max(REACH * drift[swap], low), high) if low < 0 < high else 0.0
        if amount:
            _transfer(swaps, flow, swap, amount)
            begin, middle, end = _entries(swaps, swap)
            for entry in range(begin, end):
                change[swaps.links[entry]] += amount * _weight(swaps, entry, middle)
    share = _best_share(links, curves, swaps, drift, change)
    for swap in range(drift.size - 1, -1, -1):
        _transfer(swaps, flow, swap, (share - 1) * drift[swap])
        drift[swap] *= share
        if swaps.source[swap] < 0:
            curves.trips[swaps.pair[swap]] += drift[swap]
    for swap in range(drift.size):
        for path in (swaps.target[swap], max(swaps.source[swap], 0)):
            flow[path] = max(flow[path], 0.0)
    for link in range(change.size):
        if change[link]:
            _shift(links, np.uint32(link), share * change[link])


@kernel(allocates=False)
def survey(
    links: LinkCurves, curves: DemandCurves, swaps: Swaps, flow: Floats, begin: int, end: int, found: Floats
) -> tuple[float, float, float]:
    """Write the imbalance of swaps `begin` to `end` in `found[0]`, and how much each could put right in `found[1]`.

    Return the excess cost of the trips that are off their curves, that of the flow on dearer paths, and that flow.
    """
    off_curve = excess = moving = 0.0
    for swap in range(begin, end):
        source, held, imbalance, rate = swaps.source[swap], flow[swaps.target[swap]], 0.0, 1.0
        if held > 0 or source < 0 or flow[source] > 0:
            imbalance, rate, _ = _imbalance(links.tangent, curves, swaps, swap)
        movable = held if imbalance > 0 else flow[source] if source >= 0 else np.inf
        size = abs(imbalance) if movable else 0.0
        if source < 0:
            off_curve += min(size, movable) * curves.weight
            found[0, swap], found[1, swap] = np.inf if size else 0.0, 0.0
        else:
            excess, moving = excess + size * movable, moving + (movable if size else 0.0)
            found[0, swap], found[1, swap] = size, size * movable / rate
    return off_curve, excess, moving


@kernel(allocates=False)
def settle(
    links: LinkCurves,
    curves: DemandCurves,
    swaps: Swaps,
    flow: Floats,
    drift: Floats,
    live: Integers,
    change: Floats,
    sweeps: tuple[int, int],
    cut: float,
    enough: float,
) -> tuple[int, float]:
    """Sweep until the excess cost falls to `cut` of the first, or to `enough`. Return the last sweep's number and that.

    `live` is every swap's position, `change` is room for a number for each link, and `sweeps` the range of numbers.
    """
    first = 0.0
    for count in range(*sweeps):
        excess = sweep(links, curves, swaps, flow, drift, live, 0.0, count > 100 and count % 2 == 0)
        first = first or excess
        if not excess > max(cut * first, enough):
            break
        if count % (4 + 2 * (count // 200)) == 0:
            _extrapolate(links, curves, swaps, flow, drift, change)
            evaluate(links, False)
    evaluate(links, False)
    return count, excess
