"""Setting a design's levels, and bringing its binaries within their rows."""

import math
from collections.abc import Callable

import numpy as np

from bilevel_toll.core.abilities.layout import Flags, Positions
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.numerics.quasi_newton import descend
from bilevel_toll.solvers.numerics.region import Region
from bilevel_toll.solvers.strategies.switching.designs import Design, DesignEvaluator
from bilevel_toll.solvers.strategies.switching.settings import ACCURACY

Penalty = Callable[[Floats], tuple[float, Floats]]  # the value and the gradient at some levels


def fit(
    evaluator: DesignEvaluator, design: Design, *, mark: float = -math.inf, steps: int = 25, price: Floats | None = None
) -> Design:
    """Set the open levels by Newton's method, and give up once the net gain cannot reach the `mark`.

    `price` is a charge for each unit of each level, in a continuation.
    """
    switches, entries, length, model = evaluator.switches, np.flatnonzero(design.setting.open), 1.0, None
    if entries.size > ACCURACY.most_dense:
        return refine(evaluator, design, entries, solves=2 * steps) if price is None else design
    charge, damping = (np.zeros(entries.size), 0.0) if price is None else (price[entries], 0.01)
    lower, upper = (switches.lowest, switches.highest) if price is None else (switches.least, switches.most)
    for _ in range(steps):
        if evaluator.stopped() or not entries.size:
            break
        if model is None:
            model = evaluator.model(design, entries, damping)
            model.gradient[:] -= charge
        level = design.level.copy()
        step, promise = model.best_step(np.arange(entries.size), (lower - level)[entries], (upper - level)[entries])
        level[entries] += step
        saving = max(design.setting.cost - switches.binaries_for(level != 0).cost, 0.0)
        if promise <= evaluator.tolerance or design.net_gain + saving + ACCURACY.optimism * promise < mark:
            break
        for _ in range(3):
            level[entries] = design.level[entries] + length * step
            found = evaluator.evaluate(level, design, 0.02 * length * promise, relaxed=price is not None)
            if (progress := found.gain - design.gain - length * charge @ step) > 0:
                break
            length /= 4
        else:
            break
        before, design, length = design, found, min(2 * length, 1.0)
        if progress <= evaluator.tolerance or design.net_gain + 2 * ACCURACY.optimism * progress < mark:
            break
        sound = abs(progress - promise) < promise / 3 or not evaluator.layouts
        if sound and np.array_equal(before.weights != 0, design.weights != 0):
            model = model.after((design.level - before.level)[entries], design.gradient[entries] - charge)
        else:
            model = None
    return design


def refine(
    evaluator: DesignEvaluator,
    design: Design,
    entries: Positions,
    penalty: Penalty | None = None,
    *,
    solves: int = 200,
    error: float = 0.0,
) -> Design:
    """Maximise the gain less a penalty over these levels. This is slower than `fit`, but passes kinks."""
    switches, last, best, least, count = evaluator.switches, design, design, math.inf, 0

    def loss(levels: Floats) -> tuple[float, Floats]:
        nonlocal last, best, least, count
        level = design.level.copy()
        level[entries] = levels
        found, count = evaluator.evaluate(level, last, error, relaxed=penalty is not None), count + 1
        value, slope = penalty(found.level) if penalty else (0.0, 0.0)
        last = found if math.isfinite(found.gain) else last
        if value - found.gain < least:
            best, least = found, value - found.gain
        return value - found.gain, (slope - found.gradient)[entries]

    if entries.size and not evaluator.stopped():
        lower, upper = (switches.least, switches.most) if penalty else (switches.lowest, switches.highest)
        region = Region.box(lower[entries], upper[entries])
        start = np.clip(design.level[entries], region.lower, region.upper)

        def stop() -> bool:
            return count >= solves or evaluator.stopped()

        descend(loss, start, region, lambda: 0.15 * last.steps[entries], stop=stop, noise=evaluator.tolerance / 10)
    return best


def rough_losses(evaluator: DesignEvaluator, design: Design) -> Floats:
    """What turning each level off would lose, by how far it is from 0 in ordinary steps. They add up to the worth."""
    stiffness = (evaluator.typical / design.steps) ** 2
    loss = design.used * (design.level / evaluator.typical) ** 2 * (stiffness - 0.99 * stiffness.min())
    return loss * evaluator.worth / (loss.sum() or 1.0)


def losses(evaluator: DesignEvaluator, design: Design) -> Floats:
    """What turning each level x off would lose while the others adjust: x² / (2 · H⁻¹[x, x]), for the curvature H.

    With too many levels for that, it is `rough_losses`.
    """
    entries, loss = np.flatnonzero(design.used), np.zeros(design.level.size)
    if entries.size > ACCURACY.most_dense:
        return rough_losses(evaluator, design)
    inverse = np.linalg.inv(evaluator.model(design, entries).curvature)
    loss[entries] = design.level[entries] ** 2 / inverse.diagonal() / 2
    return loss


def trim(evaluator: DesignEvaluator, design: Design, keep: Flags | None = None) -> Design:
    """Turn off the switches that would be missed least, a few at a time, until the rows on binaries hold.

    If they cannot, the idle design is returned.
    """
    switches = evaluator.switches
    while not design.setting.allowed:
        if evaluator.stopped():
            return evaluator.idle
        loss = losses(evaluator, design)
        if keep is not None:
            loss = loss + keep * (loss.sum() + switches.costs.sum())
        closed = switches.to_close(design.used, loss)
        design = _without(evaluator, design, closed[: 1 + design.setting.on.sum() // 8])
        if not (closed.size or design.setting.allowed):
            return evaluator.idle
        design = fit(evaluator, design, steps=2)
    return design


def regrow(evaluator: DesignEvaluator, design: Design, random: np.random.Generator) -> Design:
    """Turn a few switches off at random and many promising ones on, and prune those that do not earn their place."""
    switches, count, rough = evaluator.switches, int(design.used.sum()), evaluator.rough
    mark = design.net_gain
    dropped = switches.needs @ (random.random(switches.binaries.size) < random.uniform(0, 0.15)) > 0
    design = evaluator.evaluate(np.where(dropped, 0.0, design.level), design, rough)
    gains = design.lone_gains() * ~design.setting.open * random.lognormal(0, 0.5, design.level.size)
    added = np.argsort(-gains, kind="stable")[: min(3 + int(random.uniform(0.1, 0.6) * count), np.count_nonzero(gains))]
    entries, level = np.union1d(np.flatnonzero(design.setting.open), added), design.level.copy()
    if not 0 < entries.size <= ACCURACY.most_dense:
        return evaluator.idle
    limits = (switches.lowest - level)[entries], (switches.highest - level)[entries]
    level[entries] += evaluator.model(design, entries, 0.05).best_step(np.arange(entries.size), *limits)[0]
    design = trim(evaluator, fit(evaluator, evaluator.evaluate(level, design, rough), steps=3))
    while switches.costs.any() and design.used.any() and not evaluator.stopped():
        is_needed = switches.by_binary(design.used) > 0
        saving = (switches.costs - switches.by_binary(losses(evaluator, design))) * is_needed
        closed = np.argsort(-saving, kind="stable")[: min(1 + count // 8, np.count_nonzero(saving > 0))]
        if not closed.size:
            break
        design = fit(evaluator, _without(evaluator, design, closed), steps=2)
    return fit(evaluator, trim(evaluator, design), mark=mark)


def _without(evaluator: DesignEvaluator, design: Design, binaries: Positions) -> Design:
    off = evaluator.switches.needs @ np.isin(np.arange(evaluator.switches.binaries.size), binaries) > 0
    return evaluator.evaluate(np.where(off, 0.0, design.level), design, 10 * evaluator.tolerance)
