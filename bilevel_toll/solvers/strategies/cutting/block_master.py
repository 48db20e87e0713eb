"""The master problem over a `Separable` block: the leader's own rows, and those that the block adds."""

import math

import numpy as np

from bilevel_toll.core.abilities.separable import Separable
from bilevel_toll.core.algebra.expressions import evaluate, holding
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import SHARP_HIGHS
from bilevel_toll.solvers.strategies.cutting.scaled_leader import LinearLeader
from bilevel_toll.solvers.strategies.cutting.settings import LOOP
from bilevel_toll.solvers.strategy import Attempt

_TUNING = {"mip_feasibility_tolerance": 1e-7}  # a cut that is met with a millionth to spare must count as met
_NOISE = 1e-8


class BlockMaster:
    """Answers are kept as points, and go to the certificate once a round.

    Attributes:
        leader: The leader, as arrays.
        program: The relaxation, whose first columns and rows are the leader's.
        search: The best point and its cost, with a bound that may rest on the separator's `condition`.
        whole: Whether the program's integer columns are integer yet.
    """

    def __init__(self, attempt: Attempt, block: Separable, formulation: str | None) -> None:
        self.attempt, self.whole = attempt, False
        leader = self.leader = LinearLeader(attempt.problem, *block.units())
        self.run = attempt.run.part(seconds=math.inf if attempt.run.options.time_limit else LOOP.default_seconds)
        self.search: Search[Floats] = Search(self.run, unit=max(float(abs(leader.cost[leader.outputs]).sum()), 1.0))
        attempt.unit = self.search.unit * leader.scale
        for bound in (attempt.bound, attempt.summary.get("conditional_bound")):
            self.search.tighten(None if bound is None else attempt.sign * bound / leader.scale)
        self._published: Floats | None = None
        self._gap = 1.0
        self.separator = block.separator(self, formulation)

    @property
    def settled(self) -> bool:
        return self.search.closed or self.run.stopped

    @property
    def overtime(self) -> Run:
        """A run for work on the last point, which goes on briefly once the search has stopped."""
        return self.run.overtime(LOOP.finishing_seconds) if self.run.remaining < LOOP.finishing_seconds else self.run

    def begin(self) -> None:
        """The first answer is an earlier strategy's, or else the nearest to doing nothing."""
        leader, earlier = self.leader, self.attempt.incumbent
        first = self.nearest(np.zeros(leader.inputs.size))
        if earlier is not None:
            with holding(earlier.values):
                first = (
                    np.array([evaluate(item) for item in self.attempt.problem.inputs[0]]) / leader.units[leader.inputs]
                )
        if first is not None:
            self.offer(first[leader.inputs], self.separator.reply(first[leader.inputs]))
        self.separator.warm_up()
        self.program = leader.program(_TUNING)
        if not self.settled:
            self.separator.relax()
        self.whole = not self.separator.cuts_fractions
        self._publish()

    def propose(self) -> Floats | None:
        search, run = self.search, self.run
        if self.settled:
            return None
        if self.whole:
            self._gap = max(min(self._gap, LOOP.gap_step * (search.gap or 1.0)), run.options.gap / 2)
            start, best, slack = None, np.zeros(0), -math.inf
            if search.incumbent is not None and search.objective is not None:
                best, slack = search.incumbent, run.options.gap * abs(search.objective)
                start = self._start(best)
            found = self.program.minimise_whole(run, self._gap, start, best, slack)
        else:
            found = self.program.minimise(run)
        if found.status == "unbounded":
            self.attempt.notes.append("The master is unbounded: the added variables need limits.")
        self._tighten(math.inf if found.status == "infeasible" else found.bound, proved=not self.separator.condition)
        return found.values if found.found else None

    def separate(self, point: Floats) -> int:
        """Cut a point off. If nothing does, ask more of the next one: that it is integer, and then nearer optimal."""
        if self.search.closed:
            return 0
        added = self.separator.cut(point)
        if self.whole and not self.settled:
            inputs = np.clip(point[: self.leader.cost.size], self.leader.lower, self.leader.upper)[self.leader.inputs]
            self.offer(inputs, self.separator.reply(inputs))
        self._publish()
        if added or (self.whole and self._gap <= self.run.options.gap / 2 + _NOISE):
            return added
        self.whole, self._gap = True, self._gap * LOOP.gap_step
        return 1

    def conclude(self) -> None:
        attempt, search = self.attempt, self.search
        try:
            self.separator.finish()
        finally:
            self._publish()
            attempt.cut_short = self.run.stop_reason or attempt.cut_short or (None if search.closed else "stalled")
            if (condition := self.separator.condition) and not attempt.closed:
                bound = None if search.bound is None else attempt.sign * search.bound * self.leader.scale
                attempt.summary["conditional_bound"] = bound
                attempt.notes += [condition] * (condition not in attempt.notes)

    def offer(self, inputs: Floats, outputs: Floats, *, ties: bool = False) -> bool:
        """Keep some inputs and their true outputs if the leader can do best with them, or with `ties` no worse."""
        leader, search, known = self.leader, self.search, np.r_[inputs, outputs]
        best = math.inf if search.objective is None else search.objective
        cutoff = best if math.isinf(best) else best + (1 if ties else -1) * _NOISE * max(abs(best), 1.0)
        if (point := self._complete(known, cutoff)) is None or (cost := leader.cost @ point + leader.offset) >= cutoff:
            return False
        return search.offer(float(cost), point, tie=max(cutoff - best, 0.0) if math.isfinite(best) else 0.0)

    def raise_floor(self, outputs: Floats) -> None:
        """Take note of limits that the outputs never fall below, and of the bound that they give."""
        leader, columns = self.leader, self.leader.outputs
        if (outputs > leader.upper[columns] + 1e-6 * np.maximum(abs(outputs), 1.0)).any():
            self._tighten(math.inf)
        leader.lower[columns] = np.minimum(np.maximum(leader.lower[columns], outputs), leader.upper[columns])
        if leader.row_lower.size:
            self._tighten(leader.program().minimise(self.overtime).bound)
        elif math.isfinite(leader.least_cost):
            self._tighten(leader.least_cost)

    def nearest(self, inputs: Floats) -> Floats | None:
        """A point that meets the leader's rows, whose inputs are as near as may be to these."""
        leader = self.leader
        if not leader.row_lower.size:
            return np.clip(np.pad(inputs, (0, leader.cost.size - inputs.size)), leader.lower, leader.upper)
        program = leader.program(SHARP_HIGHS)
        program.set_costs(np.arange(leader.cost.size), 0.0)
        program.set_sense("min")
        over, under = program.add_columns(np.ones(2 * inputs.size), size=1.0).reshape(2, -1)
        for j, value in enumerate(inputs.tolist()):
            program.add_row([(j, 1.0), (over[j], -1.0), (under[j], 1.0)], value, value)
        found = program.minimise(self.overtime.part(0.1, seconds=5.0), whole=True, gap=0.01)
        return found.values[: leader.cost.size] if found.found else None

    def record(self, step: str, *, after: float = 0.0) -> None:
        """End a round of the separator's own, unless the last one ended less than `after` seconds ago."""
        history = self.attempt.history
        if not history or self.run.elapsed - history[-1]["seconds"] >= after:
            self._publish()
            self.attempt.end_round(step)

    def _complete(self, known: Floats, cutoff: float) -> Floats | None:
        """The best values of the leader's other variables, given the inputs and outputs."""
        leader, size = self.leader, known.size
        room = 1e-7 * np.maximum(abs(known), 1.0)
        if (known < leader.lower[:size] - room).any() or (known > leader.upper[:size] + room).any():
            return None
        if size == leader.cost.size:
            if not leader.row_lower.size:
                return known
            rows, room = leader.matrix @ known, _NOISE * (1 + abs(leader.matrix) @ abs(known))
            return known if ((rows >= leader.row_lower - room) & (rows <= leader.row_upper + room)).all() else None
        if not leader.cost[size:].any() and leader.cost[:size] @ known + leader.offset >= cutoff:
            return None
        program = leader.program(dict.fromkeys(SHARP_HIGHS, _NOISE))
        program.set_bounds(np.arange(size), known, known)
        found = program.minimise(self.overtime, whole=True, gap=0.0)
        return np.r_[known, found.values[size:]] if found.found else None

    def _start(self, best: Floats) -> Floats:
        """The best answer's integers, which the solver completes."""
        point = np.full(self.program.shape[1], math.nan)
        point[: best.size] = np.where(self.leader.integer, best, math.nan)
        self.separator.start(point)
        return point

    def _tighten(self, bound: float | None, *, proved: bool = True) -> None:
        """The program may leave out what is worse than the best answer, and it always holds that answer."""
        if bound is not None and not (bound == math.inf and self.search.objective is not None):
            self.search.tighten(bound)
            if proved:
                self.attempt.tighten(self.attempt.sign * self.leader.scale * bound)

    def _publish(self) -> None:
        """A tidied answer takes the place of one that is as good."""
        attempt, best = self.attempt, self.search.incumbent
        if best is not None and best is not self._published:
            self._published = best
            noise = 10 * _NOISE * max(abs(attempt.objective or 0.0), attempt.unit)
            attempt.submit(self.leader.values(best), tie=noise)
