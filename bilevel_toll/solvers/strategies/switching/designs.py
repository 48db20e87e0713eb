"""A design is a level for each switched variable, with the followers' replies. The evaluator keeps the best."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilevel_toll.core.abilities.layout import Flags, HasLayout, Positions
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.descent.augmented import Lagrangian
from bilevel_toll.solvers.strategies.descent.reduced import SEARCH_GAP, ReducedProblem, Visit
from bilevel_toll.solvers.strategies.switching.constraints import Binaries, SwitchConstraints, is_in_binaries
from bilevel_toll.solvers.strategies.switching.quadratic import Quadratic, gauss_newton
from bilevel_toll.solvers.strategies.switching.settings import ACCURACY

_LEAST_LEVEL = 1e-8  # of its span: anything smaller is off
_DIFFERENCE = 0.02  # of an ordinary change


@dataclass(frozen=True, eq=False)
class Design:
    """`reduced` stands at the replies to these levels, solved to `gap`, and must be copied to be moved.

    `net_gain` is the fall in the leader's cost from the evaluator's `origin`, less the penalties on broken rows. It is
    -inf where there is no reply. `weights` are its derivatives by the problem's `values`.
    """

    switches: SwitchConstraints
    level: Floats
    setting: Binaries
    reduced: ReducedProblem
    gap: float
    values: Floats
    weights: Floats
    net_gain: float

    @property
    def gain(self) -> float:
        """Before the cost of the binaries."""
        return self.net_gain + self.setting.cost

    @cached_property
    def used(self) -> Flags:
        return (self.level != 0) & self.switches.switched

    @cached_property
    def state(self) -> Floats:
        point = self.switches.point(self.level, self.setting.on, open_gates=True)
        return np.append(point, self.reduced.state[point.size :])

    @cached_property
    def gradient(self) -> Floats:
        """The derivative of the gain by each level."""
        if not math.isfinite(self.net_gain):
            return np.zeros(self.level.size)
        return -self.reduced.gradient(self.weights, self.state)[self.switches.levels]

    @cached_property
    def steps(self) -> Floats:
        return self.reduced.scale()[self.switches.levels]

    def lone_gains(self) -> Floats:
        """A rough figure, in no unit, for what moving each level alone could gain."""
        switches, gradient = self.switches, self.gradient
        has_room = np.where(gradient > 0, self.level < switches.most, self.level > switches.least)
        return (gradient * self.steps) ** 2 * has_room


class DesignEvaluator:
    """Makes designs for one problem. Each that is accurate and holds every row is a candidate for `reduced.best`.

    `idle` has every switch off, and `full` has the blocks' ideal inputs. `worth` is about the most that can be gained,
    and `tolerance`, `progress` and `rough` are the shares of it that `settings.Accuracy` describes.
    `best` has the highest net gain among the designs whose binaries are allowed, though it may break other rows.
    """

    def __init__(self, reduced: ReducedProblem, stopped: Callable[[], bool]) -> None:
        self.reduced, self.stopped = reduced, stopped
        switches = self.switches = SwitchConstraints(reduced)
        self.layouts = [reply.block.layout() for reply in reduced.replies if isinstance(reply.block, HasLayout)]
        self.lagrangian = Lagrangian(np.zeros(reduced.floor.size), 0.0)
        self.refuted: set[bytes] = set()  # settings that are not as good as they look, once the rows hold
        self._in_binaries = np.array([is_in_binaries(row) for row in reduced.leader.rows], dtype=bool)
        rest = np.where(switches.switched, 0.0, reduced.start[switches.levels])
        none = np.zeros(switches.binaries.size, bool)
        near = switches.point(rest, none, open_gates=True)
        reduced.measure(near)
        self.span = np.where(np.isfinite(reduced.span), reduced.span, 4 * reduced.scale())[switches.levels]
        self.typical = np.where(np.isfinite(reduced.useful), reduced.useful, reduced.scale())[switches.levels]
        values = reduced.values_at(switches.point(rest, none), SEARCH_GAP)
        self.origin = 0.0 if values is None else values[0]
        switches.price(reduced.functions.gradient(reduced.state, np.eye(1, reduced.sizes.size)[0]))
        self._gap, self._exposure = SEARCH_GAP, 1.0
        self.best = self.idle = self._design(rest, reduced.copy(), SEARCH_GAP)
        self._offer(self.idle)
        self._measure(near)

    def _measure(self, near: Floats) -> None:
        """A typical level is the ideal one where the gain is most sensitive, and no more than its range allows."""
        reduced, switches = self.reduced, self.switches
        ideal = reduced.ideal(near)
        level = (reduced.suggestion(0.5, near) if ideal is None else ideal)[switches.levels]
        self.full = self.evaluate(np.where(switches.switched, level, self.idle.level), self.idle, relaxed=True)
        self.typical = np.minimum(self.typical / 2, np.where(switches.usable, switches.most - switches.least, math.inf))
        first_order = (np.sqrt(self.idle.lone_gains()) * np.minimum(self.typical / self.idle.steps, 1.0)).max() / 4
        self._exposure = max(self.idle.reduced.exposure(), self.full.reduced.exposure()) / 4 or 1.0
        self.worth = max(self.full.gain, first_order, 1e-6 * self._exposure)
        self.tolerance = ACCURACY.precision * self.worth
        self.progress, self.rough = ACCURACY.progress * self.tolerance, ACCURACY.rough * self.tolerance
        self._gap = min(0.1 * self.tolerance / self._exposure, 1e-7)

    def evaluate(self, level: Floats, near: Design, error: float = 0.0, *, relaxed: bool = False) -> Design:
        """The design with these levels, solved from a design near it. Its gain may be out by about `error`.

        If `relaxed`, a level may lie between 0 and its range.
        """
        switches = self.switches
        level = np.clip(level, switches.least, switches.most)
        level[switches.switched & (abs(level) <= _LEAST_LEVEL * self.span)] = 0.0
        level = switches.snap(level) if switches.has_gaps and not relaxed else level
        self.reduced.evaluations += 1
        design = self._design(level, near.reduced.copy(), max(self._gap, min(error / self._exposure, 1e-4)))
        if design.gap <= self._gap and not (relaxed and switches.has_gaps):
            self._offer(design)
        return design

    def _design(self, level: Floats, reduced: ReducedProblem, gap: float) -> Design:
        setting, reduced.run = self.switches.binaries_for(level != 0), self.reduced.run
        if (values := reduced.values_at(self.switches.point(level, setting.on), gap)) is None:
            nothing = np.zeros(reduced.sizes.size)
            return Design(self.switches, level, setting, self.reduced, 0.0, nothing, nothing, -math.inf)
        return Design(self.switches, level, setting, reduced, gap, values, *self._merit(values))

    def _merit(self, values: Floats) -> tuple[Floats, float]:
        """The rows in binaries alone carry no penalty, since every design that is kept holds them."""
        if self.lagrangian.penalty:
            within = np.clip(values[1:], self.reduced.floor, self.reduced.ceiling)
            values = np.append(values[0], np.where(self._in_binaries, within, values[1:]))
        merit, weights = self.lagrangian.of(self.reduced, values)
        return weights, self.origin - merit

    def _offer(self, design: Design) -> None:
        if not (design.setting.allowed and math.isfinite(design.net_gain)):
            return
        better = design.net_gain > self.best.net_gain or not self.best.setting.allowed
        if better and design.setting.on.tobytes() not in self.refuted:
            self.best = design
        visit = Visit(self.reduced.violation(design.values), design.values[0], design.reduced.point.copy())
        if visit.beats(self.reduced.best) and (visit.violation or self.holds_rows(design)):
            self.reduced.best = visit

    def holds_rows(self, design: Design) -> bool:
        return not (self.reduced.violation(design.values) or self.reduced.in_doubt(design.values, design.gap))

    def settle(self, design: Design) -> Design:
        """The same design, at full accuracy."""
        return design if design.gap <= self._gap else self.evaluate(design.level, design)

    def revalued(self, design: Design) -> Design:
        """The same design, under the present multipliers."""
        if not math.isfinite(design.net_gain):
            return design
        weights, net_gain = self._merit(design.values)
        return replace(design, weights=weights, net_gain=net_gain)

    def model(self, design: Design, entries: Positions, damping: float = 0.0) -> Quadratic:
        """The quadratic model around a design, in these levels."""
        curvature = None
        if len(self.layouts) == len(self.reduced.replies) and entries.size and math.isfinite(design.net_gain):
            columns, penalty = self.switches.levels[entries], self.lagrangian.penalty
            curvature = gauss_newton(design.reduced, self.layouts, design.state, columns, design.weights, penalty)
        if curvature is None:
            curvature = np.array([self._difference(design, entry)[entries] for entry in entries])
        curvature = curvature.reshape(entries.size, entries.size)
        return Quadratic.convex(entries, design.gradient[entries], curvature, self.span[entries], damping)

    def _difference(self, design: Design, entry: int) -> Floats:
        level, step = design.level.copy(), _DIFFERENCE * self.typical[entry]
        level[entry] += step if level[entry] + step <= self.switches.most[entry] else -step
        if self.stopped() or not math.isfinite((moved := self.evaluate(level, design, relaxed=True)).net_gain):
            return np.zeros(level.size)
        return (design.gradient - moved.gradient) / ((moved.level - design.level)[entry] or math.inf)
