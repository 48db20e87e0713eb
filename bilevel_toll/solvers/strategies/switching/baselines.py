"""Ekström's (2008, chapter 5) two heuristics for where to toll, as baselines."""

from collections.abc import Callable

import numpy as np

from bilevel_toll.solvers.options import Options
from bilevel_toll.solvers.strategies.switching.ability import Flags, HasLayout
from bilevel_toll.solvers.strategies.switching.continuation import sigmoid, smoothed
from bilevel_toll.solvers.strategies.switching.designs import Design, Designer
from bilevel_toll.solvers.strategies.switching.levels import DENSE, refine, trim
from bilevel_toll.solvers.strategies.switching.rows import RowKeeper
from bilevel_toll.solvers.strategies.switching.search import SwitchingSearch, figures

NEARLY_ALL = 0.99  # the share of its cost that every switch must be charged for the continuation to end
INCREMENT = 0.25  # of the steepness
MOST_STAGES = 60


class Approximation(SwitchingSearch):
    name = "approximation"
    summary = "Ekström's continuation on a smoothed cost of the switches; local"

    def design(self, designer: Designer, options: Options, end_round: Callable[..., None]) -> None:
        """It starts from the ideal levels, with every switch on."""
        board, design, steepness = designer.board, designer.full, 0.0
        for _ in range(MOST_STAGES):
            penalty = smoothed(designer, board.costs, sigmoid, steepness)
            design = refine(designer, design, np.flatnonzero(board.usable), penalty, solves=60)
            end_round(steepness=steepness, **figures(design))
            charged, _ = sigmoid(abs(design.level / designer.typical)[design.used], steepness)
            if designer.stopped() or (charged > NEARLY_ALL).all():
                break
            steepness += max(INCREMENT, 0.15 * steepness)
        design = trim(designer, refine(designer, design, np.flatnonzero(design.setting.open)))
        design = refine(designer, design, np.flatnonzero(design.setting.open))
        RowKeeper(designer).hold(closely=True)
        end_round(**figures(design))


class Incremental(SwitchingSearch):
    name = "incremental"
    summary = "Ekström's method of turning on one switch at a time, by Verhoef's index, while that pays; local"

    def design(self, designer: Designer, options: Options, end_round: Callable[..., None]) -> None:
        board, design, chosen = designer.board, designer.idle, designer.idle.setting.open.copy()
        while not designer.stopped() and (entry := _next_level(designer, design, chosen)) is not None:
            chosen[entry] = True
            chosen |= board.setting(chosen).open
            before, design = design, refine(designer, design, np.flatnonzero(chosen), solves=60)
            end_round(**figures(design))
            if design.net_gain < before.net_gain + designer.tolerance:
                break
        RowKeeper(designer).hold(closely=True)
        end_round(**figures(designer.best))


def _next_level(designer: Designer, design: Design, chosen: Flags) -> int | None:
    """The level with the best index less its cost.

    The index is half the gain's derivative times the level at which that derivative would vanish if the external
    costs stayed as they are.
    """
    board, gains = designer.board, design.lone_gains() * ~chosen
    entries = np.sort(np.argsort(-gains, kind="stable")[: min(np.count_nonzero(gains), DENSE)])
    settings = [board.setting(chosen | (np.arange(chosen.size) == entry)) for entry in entries]
    if not any(setting.allowed for setting in settings):
        return None
    gradient, diversion = design.gradient[entries], np.zeros(entries.size)
    known = (reply for reply in design.reduced.replies if isinstance(reply.block, HasLayout))
    for reply, layout in zip(known, designer.layouts, strict=True):
        leverage = reply.leverage[board.levels[entries]]
        touched = np.unique(leverage.indices)
        diversion += leverage[:, touched].power(2) @ layout.diversion(reply.response, reply.driven[touched])
    if not diversion.any():
        diversion = designer.model(design, entries).curvature.diagonal()
    level = np.divide(gradient, diversion, out=np.zeros(entries.size), where=diversion > 1e-9 * diversion.max())
    level = np.clip(level, board.least[entries], board.most[entries])
    costs = np.array([setting.cost if setting.allowed else np.inf for setting in settings])
    return int(entries[np.argmax(gradient * level / 2 - costs)])
