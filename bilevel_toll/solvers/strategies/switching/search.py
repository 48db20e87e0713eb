"""`search`: local search over the binaries that switch a leader's continuous variables on, from several kinds of start.

The best designs often work only as a whole, as a cut of a road network does, and no single switch leads towards them.
So the starts are continuations, the groups that a block suggests, and shaken copies of the best design.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unfit, unrelated
from bilevel_toll.solvers.options import Options
from bilevel_toll.solvers.strategies.descent.ability import Differentiable
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from bilevel_toll.solvers.strategies.descent.sensitivity import Sensitivity, evaluation_budget, gradient_refusal
from bilevel_toll.solvers.strategies.switching.board import is_on_board
from bilevel_toll.solvers.strategies.switching.continuation import Shape, logarithm, sigmoid, thin_out
from bilevel_toll.solvers.strategies.switching.designs import Design, Designer
from bilevel_toll.solvers.strategies.switching.groups import Groups
from bilevel_toll.solvers.strategies.switching.levels import DENSE, fit, refine, regrow, trim
from bilevel_toll.solvers.strategies.switching.moves import Mover
from bilevel_toll.solvers.strategies.switching.rows import RowKeeper
from bilevel_toll.solvers.strategy import Attempt

STARTS, SOLVES = 16, 4000  # the least effort, unless there are few switches: quick starts are made in greater number
PATIENCE = 3  # times the effort that it took to find the best design
POLISH_EVERY = 4  # starts
WARY, BOLD = 0.05, 0.002  # the model's caution: wary keeps groups whole, and bold lets levels stand in for each other
JOLTS = 6
HOPE = 6  # a start is left when this many more rounds of moves like the last would not bring it up to the best
SECOND_LOOKS = 4  # moves whose levels are fitted although they lost at first sight


class SwitchingSearch(Sensitivity):
    name = "search"
    summary = "continuation and cuts as starts, then moves that add, drop and swap switches or shift a cut; local"
    needs = Differentiable

    def decline(self, problem: Problem) -> Refusal | None:
        if not problem.leader.is_discrete:
            return unrelated("the leader has no integer variable")
        return gradient_refusal(problem) or switching_refusal(problem)

    def leader(self, problem: Problem) -> LeaderForm:
        return problem.leader.switched

    def search(self, reduced: ReducedProblem, attempt: Attempt, end_round: Callable[..., None]) -> None:
        budget = evaluation_budget(attempt)

        def stopped() -> bool:
            return reduced.run.stopped or reduced.evaluations >= budget or attempt.closed

        self.design(Designer(reduced, reduced.leader.switches, stopped), attempt.run.options, end_round)
        attempt.cut_short = "iteration_limit" if reduced.evaluations >= budget else None

    def design(self, designer: Designer, options: Options, end_round: Callable[..., None]) -> None:
        _LocalSearch(designer, options, end_round).run()


def switching_refusal(problem: Problem) -> Refusal | None:
    """Why the leader's integers are not all switches, or binaries that only their rows and costs concern, or None."""
    leader = problem.leader.switched
    sense = {id(switch.binary): switch.on for switch in leader.switches}
    if both := [switch.binary for switch in leader.switches if switch.on != sense[id(switch.binary)]]:
        return unfit(both[0], "turns some variables on and others off")
    gates = {id(switch.binary) for switch in leader.switches if switch.gated}
    in_rows = {id(variable): row for row in leader.rows if not is_on_board(row) for variable in row.variables}
    for variable in (variable for variable in leader.variables if variable.is_integer()):
        lower, upper = leader.box[variable]
        if lower < 0 or upper > 1:
            return unfit(variable, "is an integer, and no binary")
        if lower < upper and variable in problem.parameters and id(variable) not in gates:
            return unfit(variable, "acts on the followers directly, and not by switching a variable on")
        if lower < upper and id(variable) not in sense and id(variable) in in_rows:
            return unfit(in_rows[id(variable)], f"uses '{variable.name}', which switches no variable on")
        if lower < upper and variable.parent_block() is None and id(variable) in in_rows:
            return unfit(in_rows[id(variable)], "does more than keep a continuous variable at 0")
    return None if sense else Refusal("no binary switches a continuous variable on")


def figures(design: Design) -> dict[str, Any]:
    return {"booths": int(design.setting.on.sum()), "net_gain": design.net_gain}


class _LocalSearch:
    def __init__(self, designer: Designer, options: Options, end_round: Callable[..., None]) -> None:
        self.designer, self.options, self.end_round = designer, options, end_round
        self.random = np.random.default_rng(options.seed)
        self.mover, self.keeper = Mover(designer), RowKeeper(designer)
        self.groups = Groups(designer, self.mover.groups(self.random))
        self.visited: dict[tuple[bytes, float], float] = {}  # the net gain, by the levels in use and the caution

    def run(self) -> None:
        designer, polished = self.designer, self.designer.idle
        solves, switches, record = SOLVES, designer.board.usable.sum(), -math.inf
        designer.settle(self._move(designer.idle, WARY))  # a first answer, should time be short
        for count, (name, start, caution) in enumerate(self._starts(), 1):
            design = self.improve(trim(designer, start()), caution)
            if count > 1 or name != "continuation" or switches > DENSE:
                self._hold()  # so the first cut is still chosen without the rows, and only then retuned
            self.end_round(name, **figures(design))
            if designer.best.net_gain > record + 30 * designer.tolerance:
                solves, record = max(SOLVES, PATIENCE * designer.reduced.evaluations), designer.best.net_gain
            enough = count >= max(switches, POLISH_EVERY) or (
                count >= STARTS and designer.reduced.evaluations >= solves
            )
            last = count == self.options.starts if self.options.starts else enough
            if (last or count % POLISH_EVERY == 0 or switches > DENSE) and designer.best is not polished:
                polished = self.polish()
            if last or designer.stopped():
                break

    def _hold(self, *, closely: bool = False) -> None:
        if self.keeper.hold(closely=closely):
            self.visited.clear()

    def improve(self, design: Design, caution: float) -> Design:
        """Make moves until none helps, or the design is one that has been examined before."""
        designer, rounds = self.designer, 0
        while not designer.stopped():
            design = designer.settle(fit(designer, designer.settle(design)))
            key = design.used.tobytes(), caution
            if self.visited.get(key, -math.inf) > design.net_gain - 30 * designer.tolerance:
                break
            self.visited[key] = design.net_gain
            if (moved := self._move(design, caution)) is design:
                break
            design, progress, rounds = moved, moved.net_gain - design.net_gain, rounds + 1
            if rounds > 2 and design.net_gain + HOPE * progress < designer.best.net_gain - designer.worth / 20:
                break
        return design

    def polish(self) -> Design:
        """Work harder on the best design. The same switches can have several local optima, so levels are jolted too."""
        designer, before = self.designer, -math.inf
        while designer.best.net_gain > before + 30 * designer.tolerance and not designer.stopped():
            self._regrow()
            if (level := self.mover.mirrored(designer.best.level)) is not None:
                designer.settle(fit(designer, trim(designer, designer.evaluate(level, designer.best)), steps=6))
            for _ in range(JOLTS):
                best = designer.best
                level = best.level + self.random.normal(0, 0.15 * designer.typical) * best.used
                level = np.where(level < designer.board.least, abs(level), level)
                fit(designer, designer.evaluate(level, best, 100 * designer.tolerance), steps=6)
            best = refine(designer, designer.best, np.flatnonzero(designer.best.setting.open), solves=40)
            self._hold()
            best, before = designer.best, designer.best.net_gain
            for caution in (WARY, BOLD):
                if (moved := self._move(best, caution, breadth=2)) is not best:
                    self.improve(moved, caution)
            self._hold()
            self.end_round("polish", **figures(designer.best))
        self._hold(closely=True)
        return designer.best

    def _regrow(self) -> None:
        """It goes on until it has failed several times in a row, and more often for a larger design."""
        designer, failures = self.designer, 0
        while failures < 2 + designer.best.used.sum() // 5 and not designer.stopped():
            before = designer.best.net_gain
            if (design := regrow(designer, designer.best, self.random)).net_gain > before:
                designer.settle(design)
            failures = 0 if designer.best.net_gain > before + 30 * designer.tolerance else failures + 1
            if not failures:
                self._hold()
                self.end_round("regrow", **figures(designer.best))

    def _move(self, start: Design, caution: float, breadth: int = 1) -> Design:
        """Try the promising moves in turn, and keep each that gains."""
        designer, design = self.designer, start
        losers: list[Design] = []
        for move in self.mover.promising(start, caution, breadth):
            if designer.stopped() or (design is not start and move.promise < 0):
                break
            if not design.used[move.dropped].all() or design.used[move.added].any():
                continue
            level = np.clip(design.level + move.step * (design.used | ~start.used), designer.board.least, None)
            level[move.dropped] = 0.0
            level, _ = self.mover.make_room(level, move.added)
            keep = np.isin(np.arange(level.size), move.added)
            trial = trim(designer, designer.evaluate(level, design, 10 * designer.tolerance), keep)
            if trial.net_gain > design.net_gain + designer.tolerance:
                design = fit(designer, trial, steps=2)
            else:
                losers = sorted([*losers, trial], key=lambda loser: -loser.net_gain)[: breadth * SECOND_LOOKS]
        for loser in losers if design is start else ():
            if (trial := fit(designer, loser, mark=start.net_gain)).net_gain > start.net_gain + designer.tolerance:
                return trial
        return design

    def _starts(self) -> Iterator[tuple[str, Callable[[], Design], float]]:
        def continuation(shape: Shape, noise: float, caution: float) -> tuple[str, Callable[[], Design], float]:
            return "continuation", partial(self._continuation, shape, noise), caution

        cut, shake = ("cut", lambda: self.groups.best() or self._shake(), WARY), ("shake", self._shake, BOLD)
        given = self.designer.reduced.start[self.designer.board.levels]
        if (given != self.designer.idle.level).any() and not self.designer.board.has_gaps:
            yield "present values", partial(self.designer.evaluate, given, self.designer.idle), WARY
        yield from (continuation(sigmoid, 0, WARY), cut, ("all off", lambda: self.designer.idle, WARY))
        yield from cycle(
            [cut, continuation(logarithm, 0.3, BOLD), cut, shake, continuation(sigmoid, 0.5, WARY), cut, shake]
        )

    def _continuation(self, shape: Shape, noise: float) -> Design:
        weights = self.random.lognormal(0, noise, self.designer.board.binaries.size)
        return thin_out(self.designer, self.designer.full, weights, shape)

    def _shake(self) -> Design:
        """The best design, with some switches turned off and a random part of the ideal levels mixed in."""
        designer, best = self.designer, self.designer.best
        closed, opened = self.random.random((2, best.level.size))
        redrawn = designer.board.switched & ((closed < 0.1) | ~best.used)
        level = np.where(redrawn, designer.full.level * (opened < 0.4), best.level)
        design = designer.evaluate(level, best, 100 * designer.tolerance, relaxed=True)
        return thin_out(designer, design, 0.5 + self.random.random(designer.board.binaries.size), sigmoid, first=2.0)
