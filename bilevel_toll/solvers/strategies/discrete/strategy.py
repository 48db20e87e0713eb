"""`neighbourhood`: a leader with discrete choices of any kind, over any mixture of followers.

It builds greedily from the model's present values, by the single step that gains most. Where none gains, it swaps one
choice for another, and then starts again from a disturbed copy of the best. For each choice, the other continuous
variables are set as `sensitivity` sets them. The method is local, and proves no bound.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from bilevel_toll.core.abilities.differentiable import Differentiable
from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.network.compiled import clock
from bilevel_toll.solvers.numerics.moves import Moves, improvements
from bilevel_toll.solvers.oracles.oracle import oracle_refusal, unsloped_variables
from bilevel_toll.solvers.strategies.descent.augmented import minimise
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem, Visit
from bilevel_toll.solvers.strategies.descent.sensitivity import Sensitivity, evaluation_budget
from bilevel_toll.solvers.strategies.descent.starts import starting_point
from bilevel_toll.solvers.strategies.discrete.steps import Step, Steps, taken
from bilevel_toll.solvers.strategies.switching.search import SwitchingSearch
from bilevel_toll.solvers.strategy import Attempt


@dataclass(frozen=True)
class Settings:
    """More of each gives better answers, later.

    Attributes:
        patience: Starts in a row that may gain nothing.
        least_evaluations: Which must be spent before the search gives up, since a small problem makes them cheap.
        least_evaluations_with_levels: The same where each choice takes a descent.
        most_starts: Unless `starts` is set.
        scan_share: Of the time left, for finding the best step once a good one is known.
        longest_scan: The most steps that are tried for that.
        swaps: Tried at each local optimum.
        disturbance: The most random steps that make a new start from the best point.
        least_gain: Relative to the cost. A step that gains less is not taken.
    """

    patience: int = 6
    least_evaluations: int = 300
    least_evaluations_with_levels: int = 2000
    most_starts: int = 200
    scan_share: float = 0.1
    longest_scan: int = 1500
    swaps: int = 200
    disturbance: int = 5
    least_gain: float = 1e-8


SETTINGS = Settings()


class Neighbourhood(Sensitivity):
    name = "neighbourhood"
    summary = "greedy steps and swaps in the leader's discrete choices, with the rest set by descent; local"

    def decline(self, problem: Problem) -> Refusal | None:
        if not any(variable in problem.parameters for variable in problem.leader_variables):
            return unrelated("no follower sees a decision of the leader")
        has_plain_block = not all(isinstance(block, Differentiable) for block in problem.blocks)
        if not problem.leader.is_discrete and (has_plain_block or not unsloped_variables(problem)):
            return unrelated("the leader has no integer variable")
        if refusal := oracle_refusal(problem):
            return refusal
        return (
            passed_over("search suits switches better")
            if problem.blocks and not SwitchingSearch().decline(problem)
            else None
        )

    def leader(self, problem: Problem) -> LeaderForm:
        return problem.leader.switched

    def search(self, reduced: ReducedProblem, attempt: Attempt, end_round: Callable[..., None]) -> None:
        """Unless `starts` is set, the starts go on until several in a row have gained nothing."""
        options, budget, best, idle = attempt.run.options, evaluation_budget(attempt), None, 0

        def stop() -> bool:
            return attempt.closed or reduced.run.stopped or reduced.evaluations >= budget

        walk = _Walk(reduced, np.random.default_rng(options.seed), stop)
        for start in range(options.starts or SETTINGS.most_starts):
            idle += 1
            for visit in walk.descent(walk.start(start, best)):
                if math.isfinite(visit.cost) and (best is None or _beats(visit, best)):
                    reduced.best, best, idle = visit, visit, 0
                    end_round()
            least = SETTINGS.least_evaluations_with_levels if walk.has_levels else SETTINGS.least_evaluations
            is_spent = reduced.evaluations >= least or idle >= 5 * SETTINGS.patience
            if stop() or (idle >= SETTINGS.patience and is_spent and not options.starts):
                break
        attempt.cut_short = "iteration_limit" if reduced.evaluations >= budget else None


def _beats(visit: Visit, other: Visit) -> bool:
    if visit.violation or other.violation:
        return visit.beats(other)
    return visit.cost < other.cost - SETTINGS.least_gain * abs(other.cost)


class _Walk:
    """The `stepped` variables are the integers, and the continuous ones along which no gradient tells anything."""

    def __init__(self, reduced: ReducedProblem, rng: np.random.Generator, stop: Callable[[], bool]) -> None:
        self._reduced, self._rng, self._stop = reduced, rng, stop
        leader = self._leader = reduced.leader
        unsloped = unsloped_variables(leader.problem)
        self._stepped = leader.integer | [variable in unsloped for variable in leader.variables]
        self._rigid = np.array([variable in unsloped for variable in leader.variables], dtype=bool)
        rigid = (variable for oracle in reduced.oracles for variable in oracle.rigid_parameters())
        self._rigid[[leader.columns[variable] for variable in rigid if variable in leader.box]] = True
        self.has_levels = bool((~self._stepped & (leader.lower < leader.upper)).any())
        self._steps = Steps(leader, self._stepped, np.where(np.isfinite(reduced.span), reduced.span, 10 * leader.sizes))
        ungated = [switch for switch in leader.switches if not switch.gated]
        switches = [(leader.columns[switch.variable], leader.columns[switch.binary], switch.on) for switch in ungated]
        self._level, self._binary, self._on = np.array(switches, dtype=np.intp).reshape(-1, 3).T
        self._visits: dict[bytes, Visit] = {}
        self._gains: dict[Step, float] = {}  # what each step gained when it was last tried
        self._base: ReducedProblem | None = None  # stands at the point whose neighbours are being tried
        self._scan_ends = math.inf

    def descent(self, start: Visit) -> Iterator[Visit]:
        yield start
        kinds = [Moves(self._singles, self._has_scanned_enough), Moves(self._swaps)]
        yield from improvements(start, kinds, _beats, self._stop)

    # ---- Starts

    def start(self, count: int, best: Visit | None) -> Visit:
        """The first point, then a rounded optimum of the relaxation, and then changes to the best and random points."""
        reduced, self._base = self._reduced, None
        self._confine(None)
        if count == 0:
            point = reduced.start
        elif count == 1 and (self._stepped & ~self._rigid).any():
            point = self._relaxed(reduced.start if best is None else best.point)
        elif best is not None and count % 3:
            point = self._disturbed(best.point)
            if self.has_levels:
                point = np.where(self._stepped, point, starting_point(reduced, count, best, self._rng))
        else:
            point = starting_point(reduced, count, None, self._rng)
            random = self._rng.uniform(0, 1, point.size) < self._rng.uniform()
            is_binary = self._leader.integer & (self._leader.upper - self._leader.lower == 1)
            point = np.where(is_binary, self._leader.lower + random, point)
        point = self._rounded(point)
        if self.has_levels:  # the same choices may have a better optimum from other levels
            self._visits.pop(point[self._stepped].tobytes(), None)
        return self._visit(point)

    def _relaxed(self, near: Floats) -> Floats:
        """The optimum with the integers set free. Those that have no gradient stay as they are."""
        reduced, held = self._reduced, self._rounded(near)[self._rigid]
        point = reduced.suggestion(0.5, near)
        point[self._rigid] = reduced.lower[self._rigid] = reduced.upper[self._rigid] = held
        minimise(reduced, point, self._stop)
        point = reduced.best.point.copy() if reduced.best else point
        point[self._binary] = np.where(point[self._level] != 0, self._on, 1 - self._on)
        self._confine(None)
        return point

    def _disturbed(self, point: Floats) -> Floats:
        """A few random steps, each completed if it breaks a row. Half of them undo a change from the first point."""
        for _ in range(self._rng.integers(2, SETTINGS.disturbance + 1)):
            steps = self._steps.around(point)
            back = [step for step in steps if point[step.variable] != self._reduced.start[step.variable]]
            if not (among := back if back and self._rng.random() < 0.5 else steps):
                break
            step = among[self._rng.integers(len(among))]
            if not self._steps.broken(taken(point, step)).size:
                point = taken(point, step)
            elif mends := self._steps.completions(point, step, steps):
                point = taken(point, step, mends[self._rng.integers(len(mends))])
        return point

    def _rounded(self, point: Floats) -> Floats:
        """The nearest integers if the linear rows allow them, and else some near ones that they do."""
        leader, integer = self._leader, self._leader.integer
        point = np.clip(point, leader.lower, leader.upper)
        rounded = np.where(integer, np.round(point), point) + 0.0
        region = replace(self._reduced.region, lower=leader.lower, upper=leader.upper)
        if not region.excess(rounded).any():
            return rounded
        with np.errstate(invalid="ignore"):
            pull = np.nan_to_num(np.clip((leader.lower + leader.upper) / 2 - point, -1, 1)) * self._stepped
        pull *= self._rng.uniform(0.2, 1.0, point.size)
        for is_near in (integer & (leader.upper - leader.lower > 1), np.zeros_like(integer)):
            lower, upper = (
                np.where(is_near, np.floor(point), leader.lower),
                np.where(is_near, np.ceil(point), leader.upper),
            )
            cost = pull * np.isfinite(upper - lower)
            if (
                found := replace(region, lower=lower, upper=upper).cheapest(cost, integer, self._reduced.run)
            ) is not None:
                return np.where(self._stepped, found, rounded) + 0.0
        return rounded

    # ---- Moves

    def _singles(self, here: Visit) -> Iterator[Visit]:
        """Each step that keeps to the rows, alone or with the completion that an equality forces."""
        steps = self._ranked(here)
        self._scan_ends = clock() + SETTINGS.scan_share * self._reduced.run.remaining
        for step in steps:
            broken = self._steps.broken(taken(here.point, step))
            if not broken.size or self._steps.broken(here.point).size:
                visits = iter([self._visit(taken(here.point, step), here)])
            else:
                mends = self._steps.completions(here.point, step, steps) if self._steps.is_forced(broken) else []
                visits = (self._visit(taken(here.point, step, mend), here) for mend in mends)
            for visit in visits:
                self._gains[step] = _gain(here, visit)
                yield visit

    def _has_scanned_enough(self, count: int) -> bool:
        """With levels to set, each step costs a descent, so the first that gains is taken."""
        return self.has_levels or count >= SETTINGS.longest_scan or clock() >= self._scan_ends

    def _swaps(self, here: Visit) -> Iterator[Visit]:
        """Two steps at once: one that a row forbids with one that makes room, or two in opposite directions."""
        steps, point = self._ranked(here), here.point
        blocked: list[Step] = []
        free: list[Step] = []
        for step in steps:
            (blocked if self._steps.broken(taken(point, step)).size else free).append(step)
        width = math.isqrt(SETTINGS.swaps)
        ups, downs = (
            [step for step in free if sign * (step.value - point[step.variable]) > 0][:width] for sign in (1, -1)
        )
        pairs = [(up, down) for up in ups for down in downs if up.variable != down.variable]
        for step in blocked[: SETTINGS.swaps]:
            pairs += [(step, mend) for mend in self._steps.completions(point, step, steps)[:width]]
        rank = {step: position for group in (blocked, ups, downs) for position, step in enumerate(group)}
        pairs.sort(key=lambda pair: (pair[0] not in rank or pair[0] in ups, rank[pair[0]] + rank.get(pair[1], width)))
        for first, second in islice(pairs, 2 * SETTINGS.swaps):
            yield self._visit(taken(point, first, second), here)

    def _ranked(self, here: Visit) -> list[Step]:
        """The steps from a point: first those that gained most when last tried, or that the gradient favours."""
        reduced, slope, self._base = self._reduced, np.zeros(here.point.size), None
        if math.isfinite(here.cost) and reduced.values_at(here.point, reduced.gap) is not None:
            self._base = reduced.copy()
            if (self._stepped & ~self._rigid).any():
                slope = reduced.gradient(np.eye(1, reduced.sizes.size)[0])
        steps = self._steps.around(here.point)
        promise = [self._gains.get(s, slope[s.variable] * (here.point[s.variable] - s.value)) for s in steps]
        shuffled = self._rng.permutation(len(steps))
        return [steps[k] for k in shuffled[np.argsort(-np.array(promise)[shuffled], kind="stable")]]

    # ---- Evaluation

    def _visit(self, point: Floats, rival: Visit | None = None) -> Visit:
        """The best point with these stepped values. Its violation is inf if a row or a follower rules them out."""
        reduced, key = self._reduced, point[self._stepped].tobytes()
        if key not in self._visits:
            if self._base is not None:
                reduced.restore(self._base)
            self._confine(point)
            minimise(reduced, point, self._stop, rival)
            self._visits[key] = reduced.best or Visit(math.inf, math.inf, point)
        return self._visits[key]

    def _confine(self, point: Floats | None) -> None:
        """Hold the stepped variables at a point, with the levels that it switches off. With no point, free them all."""
        reduced = self._reduced
        reduced.lower[:], reduced.upper[:], reduced.best = self._leader.lower, self._leader.upper, None
        if point is not None:
            off = self._level[point[self._binary] != self._on]
            reduced.lower[self._stepped] = reduced.upper[self._stepped] = point[self._stepped]
            reduced.lower[off] = reduced.upper[off] = 0.0


def _gain(before: Visit, after: Visit) -> float:
    """The fall in the cost. A step into or out of the rows counts as the worst or the best of all."""
    if before.violation or after.violation:
        return math.inf if after.violation < before.violation else -math.inf
    return before.cost - after.cost
