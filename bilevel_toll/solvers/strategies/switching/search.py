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

from bilevel_toll.core.abilities.differentiable import Differentiable
from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unfit, unrelated
from bilevel_toll.solvers.numerics.moves import Moves, improvements
from bilevel_toll.solvers.options import Options
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from bilevel_toll.solvers.strategies.descent.sensitivity import Sensitivity, evaluation_budget, gradient_refusal
from bilevel_toll.solvers.strategies.switching.constraints import is_in_binaries
from bilevel_toll.solvers.strategies.switching.continuation import Shape, logarithm, sigmoid, thin_out
from bilevel_toll.solvers.strategies.switching.designs import Design, DesignEvaluator
from bilevel_toll.solvers.strategies.switching.groups import GroupStarts
from bilevel_toll.solvers.strategies.switching.levels import fit, refine, regrow, trim
from bilevel_toll.solvers.strategies.switching.moves import MoveGenerator
from bilevel_toll.solvers.strategies.switching.multipliers import RowMultipliers
from bilevel_toll.solvers.strategies.switching.settings import ACCURACY, EFFORT
from bilevel_toll.solvers.strategy import Attempt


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

        self.design(DesignEvaluator(reduced, stopped), attempt.run.options, end_round)
        attempt.cut_short = "iteration_limit" if reduced.evaluations >= budget else None

    def design(self, evaluator: DesignEvaluator, options: Options, end_round: Callable[..., None]) -> None:
        _LocalSearch(evaluator, options, end_round).run()


def switching_refusal(problem: Problem) -> Refusal | None:
    """Why the leader's integers are not all switches, or binaries that only their rows and costs concern, or None."""
    leader = problem.leader.switched
    sense = {id(switch.binary): switch.on for switch in leader.switches}
    if both := [switch.binary for switch in leader.switches if switch.on != sense[id(switch.binary)]]:
        return unfit(both[0], "turns some variables on and others off")
    gates = {id(switch.binary) for switch in leader.switches if switch.gated}
    in_rows = {id(variable): row for row in leader.rows if not is_in_binaries(row) for variable in row.variables}
    for variable in (variable for variable in leader.variables if variable.is_integer()):
        lower, upper = leader.box[variable]
        if lower < 0 or upper > 1:
            return unfit(variable, "is an integer, and no binary")
        if lower < upper and variable in problem.parameters and id(variable) not in gates:
            return unfit(variable, "acts on the followers directly, and not by switching a variable on")
        if lower < upper and id(variable) in in_rows and variable not in problem.leader.box:  # it stands for a pair
            return unfit(in_rows[id(variable)], "does more than keep a continuous variable at 0")
        if lower < upper and id(variable) in in_rows and id(variable) not in sense:
            return unfit(in_rows[id(variable)], f"uses '{variable.name}', which switches no variable on")
    return None if sense else Refusal("no binary switches a continuous variable on")


def figures(design: Design) -> dict[str, Any]:
    return {"booths": int(design.setting.on.sum()), "net_gain": design.net_gain}


def _gains_more(design: Design, other: Design) -> bool:
    return design.net_gain > other.net_gain


class _LocalSearch:
    def __init__(self, evaluator: DesignEvaluator, options: Options, end_round: Callable[..., None]) -> None:
        self.evaluator, self.options, self.end_round = evaluator, options, end_round
        self.random = np.random.default_rng(options.seed)
        self.generator, self.multipliers = MoveGenerator(evaluator), RowMultipliers(evaluator)
        self.groups = GroupStarts(evaluator, self.generator.groups(self.random))
        self.visited: dict[tuple[bytes, float], float] = {}  # the net gain, by the levels in use and the damping

    def run(self) -> None:
        evaluator, polished = self.evaluator, self.evaluator.idle
        switches, record = evaluator.switches.usable.sum(), -math.inf
        solves = EFFORT.solves
        is_large = switches > ACCURACY.most_dense
        evaluator.settle(self._pass(evaluator.idle, ACCURACY.strong_damping))  # a first answer, should time be short
        for count, (name, start, damping) in enumerate(self._starts(), 1):
            design = self.improve(trim(evaluator, start()), damping)
            if count > 1 or name != "continuation" or is_large:
                self._enforce_rows()  # so the first cut is still chosen without the rows, and only then retuned
            self.end_round(name, **figures(design))
            spent = evaluator.reduced.evaluations
            if evaluator.best.net_gain > record + evaluator.progress:
                solves, record = max(EFFORT.solves, EFFORT.patience * spent), evaluator.best.net_gain
            is_enough = count >= max(switches, EFFORT.polish_every) or (count >= EFFORT.starts and spent >= solves)
            is_last = count == self.options.starts if self.options.starts else is_enough
            if (is_last or count % EFFORT.polish_every == 0 or is_large) and evaluator.best is not polished:
                polished = self.polish()
            if is_last or evaluator.stopped():
                break

    def _enforce_rows(self, *, closely: bool = False) -> None:
        if self.multipliers.enforce(closely=closely):
            self.visited.clear()

    def improve(self, design: Design, damping: float) -> Design:
        """Make passes of moves until none helps, or the design cannot hope to catch up with the best."""
        evaluator = self.evaluator
        passes = Moves(partial(self._after_pass, damping))
        for count, better in enumerate(improvements(design, [passes], _gains_more, evaluator.stopped), 1):
            hope = better.net_gain + EFFORT.hopeful_passes * (better.net_gain - design.net_gain)
            design = better
            if count > 2 and hope < evaluator.best.net_gain - evaluator.worth / 20:
                break
        return design

    def _after_pass(self, damping: float, design: Design) -> Iterator[Design]:
        """The design with its levels fitted and one pass of moves made, unless it has been examined before."""
        evaluator = self.evaluator
        fitted = evaluator.settle(fit(evaluator, evaluator.settle(design)))
        key = fitted.used.tobytes(), damping
        if self.visited.get(key, -math.inf) <= fitted.net_gain - evaluator.progress:
            self.visited[key] = fitted.net_gain
            if (moved := self._pass(fitted, damping)) is not fitted:
                yield moved

    def polish(self) -> Design:
        """Work harder on the best design. The same switches can have several optima, so levels are perturbed too."""
        evaluator, before = self.evaluator, -math.inf
        while evaluator.best.net_gain > before + evaluator.progress and not evaluator.stopped():
            self._regrow()
            if (level := self.generator.mirrored(evaluator.best.level)) is not None:
                evaluator.settle(fit(evaluator, trim(evaluator, evaluator.evaluate(level, evaluator.best)), steps=6))
            for _ in range(EFFORT.perturbations):
                best = evaluator.best
                level = best.level + self.random.normal(0, 0.15 * evaluator.typical) * best.used
                level = np.where(level < evaluator.switches.least, abs(level), level)
                fit(evaluator, evaluator.evaluate(level, best, evaluator.rough), steps=6)
            best = refine(evaluator, evaluator.best, np.flatnonzero(evaluator.best.setting.open), solves=40)
            self._enforce_rows()
            best, before = evaluator.best, evaluator.best.net_gain
            for damping in (ACCURACY.strong_damping, ACCURACY.weak_damping):
                if (moved := self._pass(best, damping, breadth=2)) is not best:
                    self.improve(moved, damping)
            self._enforce_rows()
            self.end_round("polish", **figures(evaluator.best))
        self._enforce_rows(closely=True)
        return evaluator.best

    def _regrow(self) -> None:
        """It goes on until it has failed several times in a row, and more often for a larger design."""
        evaluator, failures = self.evaluator, 0
        while failures < 2 + evaluator.best.used.sum() // 5 and not evaluator.stopped():
            before = evaluator.best.net_gain
            if (design := regrow(evaluator, evaluator.best, self.random)).net_gain > before:
                evaluator.settle(design)
            failures = 0 if evaluator.best.net_gain > before + evaluator.progress else failures + 1
            if not failures:
                self._enforce_rows()
                self.end_round("regrow", **figures(evaluator.best))

    def _pass(self, start: Design, damping: float, breadth: int = 1) -> Design:
        """Try the promising moves in turn, and keep each that gains."""
        evaluator, design = self.evaluator, start
        losers: list[Design] = []
        for move in self.generator.promising(start, damping, breadth):
            if evaluator.stopped() or (design is not start and move.promise < 0):
                break
            if not design.used[move.dropped].all() or design.used[move.added].any():
                continue
            level = np.clip(design.level + move.step * (design.used | ~start.used), evaluator.switches.least, None)
            level[move.dropped] = 0.0
            level, _ = self.generator.make_room(level, move.added)
            keep = np.isin(np.arange(level.size), move.added)
            trial = trim(evaluator, evaluator.evaluate(level, design, 10 * evaluator.tolerance), keep)
            if trial.net_gain > design.net_gain + evaluator.tolerance:
                design = fit(evaluator, trial, steps=2)
            else:
                losers = sorted([*losers, trial], key=lambda loser: -loser.net_gain)[: breadth * EFFORT.second_looks]
        for loser in losers if design is start else ():
            if (trial := fit(evaluator, loser, mark=start.net_gain)).net_gain > start.net_gain + evaluator.tolerance:
                return trial
        return design

    def _starts(self) -> Iterator[tuple[str, Callable[[], Design], float]]:
        def continuation(shape: Shape, noise: float, damping: float) -> tuple[str, Callable[[], Design], float]:
            return "continuation", partial(self._continuation, shape, noise), damping

        cut, shake = (
            ("cut", lambda: self.groups.best() or self._shake(), ACCURACY.strong_damping),
            ("shake", self._shake, ACCURACY.weak_damping),
        )
        given = self.evaluator.reduced.start[self.evaluator.switches.levels]
        if (given != self.evaluator.idle.level).any() and not self.evaluator.switches.has_gaps:
            yield (
                "present values",
                partial(self.evaluator.evaluate, given, self.evaluator.idle),
                ACCURACY.strong_damping,
            )
        yield from (
            continuation(sigmoid, 0, ACCURACY.strong_damping),
            cut,
            ("all off", lambda: self.evaluator.idle, ACCURACY.strong_damping),
        )
        yield from cycle(
            [
                cut,
                continuation(logarithm, 0.3, ACCURACY.weak_damping),
                cut,
                shake,
                continuation(sigmoid, 0.5, ACCURACY.strong_damping),
                cut,
                shake,
            ]
        )

    def _continuation(self, shape: Shape, noise: float) -> Design:
        weights = self.random.lognormal(0, noise, self.evaluator.switches.binaries.size)
        return thin_out(self.evaluator, self.evaluator.full, weights, shape)

    def _shake(self) -> Design:
        """The best design, with some switches turned off and a random part of the ideal levels mixed in."""
        evaluator, best = self.evaluator, self.evaluator.best
        closed, opened = self.random.random((2, best.level.size))
        redrawn = evaluator.switches.switched & ((closed < 0.1) | ~best.used)
        level = np.where(redrawn, evaluator.full.level * (opened < 0.4), best.level)
        design = evaluator.evaluate(level, best, evaluator.rough, relaxed=True)
        return thin_out(
            evaluator, design, 0.5 + self.random.random(evaluator.switches.binaries.size), sigmoid, first=2.0
        )
