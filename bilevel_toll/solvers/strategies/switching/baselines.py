"""Ekström's (2008, chapter 5) two heuristics for where to toll, as baselines."""

from collections.abc import Callable

import numpy as np

from bilevel_toll.solvers.options import Options
from bilevel_toll.solvers.strategies.switching.ability import Flags, HasLayout
from bilevel_toll.solvers.strategies.switching.continuation import sigmoid, smoothed
from bilevel_toll.solvers.strategies.switching.designs import Design, DesignEvaluator
from bilevel_toll.solvers.strategies.switching.levels import refine, trim
from bilevel_toll.solvers.strategies.switching.multipliers import RowMultipliers
from bilevel_toll.solvers.strategies.switching.search import SwitchingSearch, figures
from bilevel_toll.solvers.strategies.switching.settings import ACCURACY

NEARLY_ALL = 0.99  # the share of its cost that every switch must be charged for the continuation to end
INCREMENT = 0.25  # of the steepness
MOST_STAGES = 60


class Approximation(SwitchingSearch):
    name = "approximation"
    summary = "Ekström's continuation on a smoothed cost of the switches; local"

    def design(self, evaluator: DesignEvaluator, options: Options, end_round: Callable[..., None]) -> None:
        """It starts from the ideal levels, with every switch on."""
        switches, design, steepness = evaluator.switches, evaluator.full, 0.0
        for _ in range(MOST_STAGES):
            penalty = smoothed(evaluator, switches.costs, sigmoid, steepness)
            design = refine(evaluator, design, np.flatnonzero(switches.usable), penalty, solves=60)
            end_round(steepness=steepness, **figures(design))
            charged, _ = sigmoid(abs(design.level / evaluator.typical)[design.used], steepness)
            if evaluator.stopped() or (charged > NEARLY_ALL).all():
                break
            steepness += max(INCREMENT, 0.15 * steepness)
        design = trim(evaluator, refine(evaluator, design, np.flatnonzero(design.setting.open)))
        design = refine(evaluator, design, np.flatnonzero(design.setting.open))
        RowMultipliers(evaluator).enforce(closely=True)
        end_round(**figures(design))


class Incremental(SwitchingSearch):
    name = "incremental"
    summary = "Ekström's method of turning on one switch at a time, by Verhoef's index, while that pays; local"

    def design(self, evaluator: DesignEvaluator, options: Options, end_round: Callable[..., None]) -> None:
        switches, design, chosen = evaluator.switches, evaluator.idle, evaluator.idle.setting.open.copy()
        while not evaluator.stopped() and (entry := _next_level(evaluator, design, chosen)) is not None:
            chosen[entry] = True
            chosen |= switches.binaries_for(chosen).open
            before, design = design, refine(evaluator, design, np.flatnonzero(chosen), solves=60)
            end_round(**figures(design))
            if design.net_gain < before.net_gain + evaluator.tolerance:
                break
        RowMultipliers(evaluator).enforce(closely=True)
        end_round(**figures(evaluator.best))


def _next_level(evaluator: DesignEvaluator, design: Design, chosen: Flags) -> int | None:
    """The level with the best index less its cost.

    The index is half the gain's derivative times the level at which that derivative would vanish if the external
    costs stayed as they are.
    """
    switches, gains = evaluator.switches, design.lone_gains() * ~chosen
    entries = np.sort(np.argsort(-gains, kind="stable")[: min(np.count_nonzero(gains), ACCURACY.most_dense)])
    settings = [switches.binaries_for(chosen | (np.arange(chosen.size) == entry)) for entry in entries]
    if not any(setting.allowed for setting in settings):
        return None
    gradient, diversion = design.gradient[entries], np.zeros(entries.size)
    known = (reply for reply in design.reduced.replies if isinstance(reply.block, HasLayout))
    for reply, layout in zip(known, evaluator.layouts, strict=True):
        leverage = reply.leverage[switches.levels[entries]]
        touched = np.unique(leverage.indices)
        diversion += leverage[:, touched].power(2) @ layout.diversion(reply.response, reply.driven[touched])
    if not diversion.any():
        diversion = evaluator.model(design, entries).curvature.diagonal()
    level = np.divide(gradient, diversion, out=np.zeros(entries.size), where=diversion > 1e-9 * diversion.max())
    level = np.clip(level, switches.least[entries], switches.most[entries])
    costs = np.array([setting.cost if setting.allowed else np.inf for setting in settings])
    return int(entries[np.argmax(gradient * level / 2 - costs)])
