"""Continuation: each binary's cost is charged through a smooth function of its levels, which steepens to a step."""

from collections.abc import Callable

import numpy as np

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.switching.designs import Design, DesignEvaluator
from bilevel_toll.solvers.strategies.switching.levels import Penalty, fit, refine, rough_losses

Shape = Callable[[Floats, float], tuple[Floats, Floats]]  # the share of a cost that is charged, and its slope


def sigmoid(size: Floats, steepness: float) -> tuple[Floats, Floats]:
    """2 / (1 + exp(−steepness · size)) − 1, as in Ekström (2008). It leaves large levels alone."""
    charged = np.tanh(steepness * size / 2)
    return charged, steepness / 2 * (1 - charged**2)


def logarithm(size: Floats, steepness: float) -> tuple[Floats, Floats]:
    """ln(1 + steepness · size) / ln(1 + steepness). It also merges large levels into fewer."""
    return np.log1p(steepness * size) / np.log1p(steepness), 1 / (1 / steepness + size) / np.log1p(steepness)


def smoothed(evaluator: DesignEvaluator, costs: Floats, shape: Shape, steepness: float) -> Penalty:
    """The binaries' `costs`, each charged by the mean size of its levels, counted in typical ones."""
    switches = evaluator.switches
    counts, downward = switches.by_binary(np.ones(switches.levels.size)).clip(min=1), switches.most <= 0

    def penalty(level: Floats) -> tuple[float, Floats]:
        charged, slope = shape(switches.by_binary(abs(level) / evaluator.typical) / counts, steepness)
        sign = np.where((level < 0) | downward, -1.0, 1.0)
        return float(costs @ charged), sign * (switches.needs @ (costs * slope / counts)) / evaluator.typical

    return penalty


def thin_out(evaluator: DesignEvaluator, design: Design, weights: Floats, shape: Shape, first: float = 0.5) -> Design:
    """A quick continuation, with the costs times `weights`.

    While their rows are broken, the binaries that would be turned off first get dearer, and the others do not. For a
    limit on their number, this is the penalty on the distance from the largest levels of Guo, Li, Nie and Xie (2024).
    """
    switches, usable, surcharge = evaluator.switches, np.flatnonzero(evaluator.switches.usable), 0.0
    for steepness in np.geomspace(first, 20.0, 7):
        costs = switches.costs.clip(min=0)
        if not design.setting.allowed and not evaluator.stopped():
            surcharge = max(2 * surcharge, evaluator.worth / design.setting.on.sum() / 2)
            worth = rough_losses(evaluator, design) / (switches.needs @ weights).clip(min=1e-9)
            spared = design.setting.on.copy()
            spared[switches.to_close(design.used, worth)] = False
            costs = costs + surcharge * switches.scarcity(design.setting.on) * ~spared
        elif surcharge:
            costs = costs + surcharge * ~design.setting.on
        penalty = smoothed(evaluator, weights * costs, shape, steepness)
        design = fit(evaluator, design, steps=3, price=penalty(design.level)[1])
        design = refine(evaluator, design, usable, penalty, solves=12, error=30 * evaluator.tolerance)
    return evaluator.evaluate(design.level, design, 10 * evaluator.tolerance) if switches.has_gaps else design
