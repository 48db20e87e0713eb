"""Setting a design's levels, and bringing its binaries within their rows."""

import math
from collections.abc import Callable

import numpy as np

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.numerics.quasi_newton import descend
from bilevel_toll.solvers.numerics.region import Region
from bilevel_toll.solvers.strategies.switching.ability import Flags, Positions
from bilevel_toll.solvers.strategies.switching.designs import Design, Designer

OPTIMISM = 3.0  # a fit is given up if this many times its promise would not reach the mark
DENSE = 400  # the most levels that Newton's method takes on

Penalty = Callable[[Floats], tuple[float, Floats]]  # the value and the gradient at some levels


def fit(
    designer: Designer, design: Design, *, mark: float = -math.inf, steps: int = 25, price: Floats | None = None
) -> Design:
    """Set the open levels by Newton's method, and give up once the net gain cannot reach the `mark`.

    `price` is a charge for each unit of each level, in a continuation.
    """
    board, entries, length, model = designer.board, np.flatnonzero(design.setting.open), 1.0, None
    if entries.size > DENSE:
        return refine(designer, design, entries, solves=2 * steps) if price is None else design
    charge, caution = (np.zeros(entries.size), 0.0) if price is None else (price[entries], 0.01)
    lower, upper = (board.lowest, board.highest) if price is None else (board.least, board.most)
    for _ in range(steps):
        if designer.stopped() or not entries.size:
            break
        if model is None:
            model = designer.model(design, entries, caution)
            model.gradient[:] -= charge
        level = design.level.copy()
        step, promise = model.best_step(np.arange(entries.size), (lower - level)[entries], (upper - level)[entries])
        level[entries] += step
        saving = max(design.setting.cost - board.setting(level != 0).cost, 0.0)
        if promise <= designer.tolerance or design.net_gain + saving + OPTIMISM * promise < mark:
            break
        for _ in range(3):
            level[entries] = design.level[entries] + length * step
            found = designer.evaluate(level, design, 0.02 * length * promise, relaxed=price is not None)
            if (progress := found.gain - design.gain - length * charge @ step) > 0:
                break
            length /= 4
        else:
            break
        before, design, length = design, found, min(2 * length, 1.0)
        if progress <= designer.tolerance or design.net_gain + 2 * OPTIMISM * progress < mark:
            break
        sound = abs(progress - promise) < promise / 3 or not designer.layouts
        if sound and np.array_equal(before.weights != 0, design.weights != 0):
            model = model.after((design.level - before.level)[entries], design.gradient[entries] - charge)
        else:
            model = None
    return design


def refine(
    designer: Designer,
    design: Design,
    entries: Positions,
    penalty: Penalty | None = None,
    *,
    solves: int = 200,
    error: float = 0.0,
) -> Design:
    """Maximise the gain less a penalty over these levels. This is slower than `fit`, but passes kinks."""
    board, last, best, least, count = designer.board, design, design, math.inf, 0

    def loss(levels: Floats) -> tuple[float, Floats]:
        nonlocal last, best, least, count
        level = design.level.copy()
        level[entries] = levels
        found, count = designer.evaluate(level, last, error, relaxed=penalty is not None), count + 1
        value, slope = penalty(found.level) if penalty else (0.0, 0.0)
        last = found if math.isfinite(found.gain) else last
        if value - found.gain < least:
            best, least = found, value - found.gain
        return value - found.gain, (slope - found.gradient)[entries]

    if entries.size and not designer.stopped():
        lower, upper = (board.least, board.most) if penalty else (board.lowest, board.highest)
        region = Region.box(lower[entries], upper[entries])
        start = np.clip(design.level[entries], region.lower, region.upper)

        def stop() -> bool:
            return count >= solves or designer.stopped()

        descend(loss, start, region, lambda: 0.15 * last.steps[entries], stop=stop, noise=designer.tolerance / 10)
    return best


def rough_losses(designer: Designer, design: Design) -> Floats:
    """What turning each level off would lose, by how far it is from 0 in ordinary steps. They add up to the worth."""
    stiffness = (designer.typical / design.steps) ** 2
    loss = design.used * (design.level / designer.typical) ** 2 * (stiffness - 0.99 * stiffness.min())
    return loss * designer.worth / (loss.sum() or 1.0)


def losses(designer: Designer, design: Design) -> Floats:
    """The same by the quadratic model, in which the others make up for it, unless there are too many."""
    entries, loss = np.flatnonzero(design.used), np.zeros(design.level.size)
    if entries.size > DENSE:
        return rough_losses(designer, design)
    inverse = np.linalg.inv(designer.model(design, entries).curvature)
    loss[entries] = design.level[entries] ** 2 / inverse.diagonal() / 2
    return loss


def trim(designer: Designer, design: Design, keep: Flags | None = None) -> Design:
    """Turn off the switches that would be missed least, a few at a time, until the rows on binaries hold.

    If they cannot, the idle design is returned.
    """
    board = designer.board
    while not design.setting.allowed:
        if designer.stopped():
            return designer.idle
        loss = losses(designer, design)
        closed = board.to_close(design.used, loss if keep is None else loss + keep * (loss.sum() + board.costs.sum()))
        design = _without(designer, design, closed[: 1 + design.setting.on.sum() // 8])
        if not (closed.size or design.setting.allowed):
            return designer.idle
        design = fit(designer, design, steps=2)
    return design


def regrow(designer: Designer, design: Design, random: np.random.Generator) -> Design:
    """Turn a few switches off at random and many promising ones on, and prune those that do not earn their place."""
    board, count, rough = designer.board, int(design.used.sum()), 100 * designer.tolerance
    dropped = board.needs @ (random.random(board.binaries.size) < random.uniform(0, 0.15)) > 0
    design = designer.evaluate(np.where(dropped, 0.0, design.level), design, rough)
    gains = design.lone_gains() * ~design.setting.open * random.lognormal(0, 0.5, design.level.size)
    added = np.argsort(-gains, kind="stable")[: min(3 + int(random.uniform(0.1, 0.6) * count), np.count_nonzero(gains))]
    entries, level = np.union1d(np.flatnonzero(design.setting.open), added), design.level.copy()
    if not 0 < entries.size <= DENSE:
        return designer.idle
    limits = (board.lowest - level)[entries], (board.highest - level)[entries]
    level[entries] += designer.model(design, entries, 0.05).best_step(np.arange(entries.size), *limits)[0]
    design = trim(designer, fit(designer, designer.evaluate(level, design, rough), steps=3))
    while board.costs.any() and design.used.any() and not designer.stopped():
        saving = (board.costs - board.by_binary(losses(designer, design))) * (board.by_binary(design.used) > 0)
        closed = np.argsort(-saving, kind="stable")[: min(1 + count // 8, np.count_nonzero(saving > 0))]
        if not closed.size:
            break
        design = fit(designer, _without(designer, design, closed), steps=2)
    return fit(designer, trim(designer, design), mark=designer.best.net_gain)


def _without(designer: Designer, design: Design, binaries: Positions) -> Design:
    off = designer.board.needs @ np.isin(np.arange(designer.board.binaries.size), binaries) > 0
    return designer.evaluate(np.where(off, 0.0, design.level), design, 10 * designer.tolerance)
