"""`search`: local search over the binaries that switch a leader's continuous variables on, from several kinds of start.

The best designs often work only as a whole, as a cut of a road network does, and no single switch leads towards them.
So the starts are continuations, the groups that a block suggests, and shaken copies of the best design.

Moves change a few switches, and stop at designs that a larger change would mend. Regrowing makes such changes, but is
too dear for every start. It is given to the best design, and now and then to the best rival that is unlike it.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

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


def _is_unlike(design: Design, other: Design) -> bool:
    return (design.used ^ other.used).sum() > EFFORT.unlike * (design.used | other.used).sum()


class _Start(NamedTuple):
    """`make` gives a design, from which moves are screened with this `damping`."""

    name: str
    make: Callable[[], Design]
    damping: float


class _LocalSearch:
    def __init__(self, evaluator: DesignEvaluator, options: Options, end_round: Callable[..., None]) -> None:
        self.evaluator, self.options, self.end_round = evaluator, options, end_round
        self.random = np.random.default_rng(options.seed)
        self.generator, self.multipliers = MoveGenerator(evaluator), RowMultipliers(evaluator)
        self.groups = GroupStarts(evaluator, self.generator.groups(self.random))
        self.visited: dict[tuple[bytes, float], float] = {}  # the net gain, by the levels in use and the damping
        self._rivals: list[Design] = []  # where the starts have ended
        self._regrown: list[Design] = []  # the rivals that have had their turn

    def run(self) -> None:
        evaluator, polished = self.evaluator, self.evaluator.idle
        switches, record = evaluator.switches.usable.sum(), -math.inf
        solves = EFFORT.solves
        is_large = switches > ACCURACY.most_dense
        evaluator.settle(self._pass(evaluator.idle, ACCURACY.strong_damping))  # a first answer, should time be short
        for count, (name, make, damping) in enumerate(self._starts(), 1):
            design = self.improve(trim(evaluator, make()), damping)
            self._rivals.append(design)
            if count > 1 or name != "continuation" or is_large:
                self._enforce_rows()  # so the first cut is still chosen without the rows, and only then retuned
            self.end_round(name, **figures(design))
            spent = evaluator.reduced.evaluations
            if evaluator.best.net_gain > record + evaluator.progress:
                solves, record = max(EFFORT.solves, EFFORT.patience * spent), evaluator.best.net_gain
            is_enough = count >= max(switches, EFFORT.polish_every) or (count >= EFFORT.starts and spent >= solves)
            is_last = count == self.options.starts if self.options.starts else is_enough
            if is_due := count % EFFORT.polish_every == 0:
                self._regrow_rival()
            if (is_last or is_due or is_large) and evaluator.best is not polished:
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
            if count > 2 and hope < evaluator.best.net_gain - EFFORT.hopeful_lag * evaluator.worth:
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
            self._regrow(evaluator.best)
            if (level := self.generator.mirrored(evaluator.best.level)) is not None:
                evaluator.settle(fit(evaluator, trim(evaluator, evaluator.evaluate(level, evaluator.best)), steps=6))
            for _ in range(EFFORT.perturbations):
                self._perturbed(evaluator.best)
            refine(evaluator, evaluator.best, np.flatnonzero(evaluator.best.setting.open), solves=40)
            self._enforce_rows()
            before = evaluator.best.net_gain
            self._move_widely(evaluator.best)
            self._enforce_rows()
            self.end_round("polish", **figures(evaluator.best))
        self._enforce_rows(closely=True)
        return evaluator.best

    def _move_widely(self, design: Design) -> Design:
        """The best design that follows from a pass over twice the usual moves, with either damping."""
        reached = [design]
        for damping in (ACCURACY.strong_damping, ACCURACY.weak_damping):
            if (moved := self._pass(design, damping, breadth=2)) is not design:
                reached.append(self.evaluator.settle(self.improve(moved, damping)))
        return max(reached, key=lambda design: design.net_gain)

    def _regrow_rival(self) -> None:
        """Regrow and move in turn, while that gains, the best close rival that is unlike those regrown so far."""
        evaluator, record = self.evaluator, self.evaluator.best
        least = record.net_gain - EFFORT.rival_lag * evaluator.worth
        self._rivals = [
            rival
            for rival in map(evaluator.revalued, self._rivals)
            if rival.net_gain > least and all(_is_unlike(rival, other) for other in (record, *self._regrown))
        ]
        if not self._rivals:
            return
        rival = max(self._rivals, key=lambda design: design.net_gain)
        self._regrown.append(rival)
        failures = 0
        while failures < EFFORT.rival_patience and evaluator.best is record and not evaluator.stopped():
            grown = self._regrow(rival)
            is_new = grown.net_gain > rival.net_gain + evaluator.progress
            moved = self._move_widely(grown if is_new else self._perturbed(grown))  # other levels suggest other moves
            reached = max(grown, moved, key=lambda design: design.net_gain)
            failures = 0 if reached.net_gain > rival.net_gain + evaluator.progress else failures + 1
            rival = reached

    def _perturbed(self, design: Design) -> Design:
        """The same switches, with their levels fitted from a random point nearby."""
        evaluator = self.evaluator
        level = design.level + self.random.normal(0, 0.15 * evaluator.typical) * design.used
        level = np.where(level < evaluator.switches.least, abs(level), level)
        return fit(evaluator, evaluator.evaluate(level, design, evaluator.rough), steps=6)

    def _regrow(self, design: Design) -> Design:
        """Regrow a design until that has failed several times in a row, and more often for a larger one."""
        evaluator, failures = self.evaluator, 0
        while failures < 2 + design.used.sum() // 5 and not evaluator.stopped():
            before, record = design, evaluator.best
            if (grown := regrow(evaluator, design, self.random)).net_gain > design.net_gain:
                design = evaluator.settle(grown)
            is_best = before is record or evaluator.best is not record
            has_gained = (evaluator.best if is_best else design).net_gain > before.net_gain + evaluator.progress
            failures = 0 if has_gained else failures + 1
            if is_best and has_gained:
                self._enforce_rows()
                self.end_round("regrow", **figures(evaluator.best))
            design = evaluator.best if is_best else design
        return design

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

    def _starts(self) -> Iterator[_Start]:
        evaluator, strong, weak = self.evaluator, ACCURACY.strong_damping, ACCURACY.weak_damping
        cut = _Start("cut", lambda: self.groups.best() or self._shake(), strong)
        shake = _Start("shake", self._shake, weak)
        merging = _Start("continuation", partial(self._continuation, logarithm, 0.3), weak)
        thinning = _Start("continuation", partial(self._continuation, sigmoid, 0.5), strong)
        given = evaluator.reduced.start[evaluator.switches.levels]
        if (given != evaluator.idle.level).any() and not evaluator.switches.has_gaps:
            yield _Start("present values", partial(evaluator.evaluate, given, evaluator.idle), strong)
        yield _Start("continuation", partial(self._continuation, sigmoid, 0.0), strong)
        yield cut
        yield _Start("all off", lambda: evaluator.idle, strong)
        yield from cycle([cut, merging, cut, shake, thinning, cut, shake])

    def _continuation(self, shape: Shape, noise: float) -> Design:
        """Thin out the ideal levels, with each binary's cost times a lognormal weight of this spread."""
        weights = self.random.lognormal(0, noise, self.evaluator.switches.binaries.size)
        return thin_out(self.evaluator, self.evaluator.full, weights, shape)

    def _shake(self) -> Design:
        """The best design, with some switches turned off and a random part of the ideal levels mixed in."""
        evaluator, best = self.evaluator, self.evaluator.best
        closed, opened = self.random.random((2, best.level.size))
        redrawn = evaluator.switches.switched & ((closed < 0.1) | ~best.used)
        level = np.where(redrawn, evaluator.full.level * (opened < 0.4), best.level)
        design = evaluator.evaluate(level, best, evaluator.rough, relaxed=True)
        weights = 0.5 + self.random.random(evaluator.switches.binaries.size)
        return thin_out(evaluator, design, weights, sigmoid, first=2.0)
