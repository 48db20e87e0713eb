"""The strategies for a `Steppable` block."""

import math
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import cast

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet

from bilevel_toll.core.abilities.steppable import Steppable
from bilevel_toll.core.algebra.expressions import holding, minimised, scale_of, variables_in
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.core.refusal import Refusal, passed_over, unfit
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import optimize
from bilevel_toll.solvers.strategies.columns.refusals import structure_refusal
from bilevel_toll.solvers.strategies.kkt.complementarity import define_sos1
from bilevel_toll.solvers.strategies.sequential_lp.linearisation import Point, SmoothLeader
from bilevel_toll.solvers.strategies.sequential_lp.local_search import local_search
from bilevel_toll.solvers.strategies.sequential_lp.settings import SETTINGS, PenaltySchedule
from bilevel_toll.solvers.strategy import Attempt, Strategy

_POLISH = PenaltySchedule(penalty=1e3, radius=1e-3)


class Multistart(Strategy):
    name = "multistart"
    summary = "sequential linear programming with generated columns, from several starts; local"
    exact = False
    needs = Steppable

    def decline(self, problem: Problem) -> Refusal | None:
        if refusal := structure_refusal(problem):
            return refusal
        form, block = problem.leader, problem.blocks[0]
        assert isinstance(block, Steppable)
        for integer in (variable for variable in form.variables if variable.is_integer()):
            return unfit(integer, "is an integer, which a linear step cannot keep whole")
        details = ComponentSet(form.outputs[len(block.totals()) :])
        only_totals = f"and its steps follow only the totals of '{block.name}'"
        for limited in (v for v in details if v.fixed or v.lb or v.ub is not None):
            return unfit(limited, f"is limited, {only_totals}")
        for user, body in [*((row, row.body) for row in form.rows), (problem.objective, form.cost)]:
            for used in (variable for variable in variables_in([body]) if variable in details):
                return unfit(user, f"uses '{used.name}', {only_totals}")
        return None

    def is_final(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        starts = _Starts(problem, attempt)
        list(starts.turns())


class Global(Multistart):
    name = "global"
    summary = "multistart, then the block's complementarity model on SCIP; proves optimality on tiny problems"
    exact = True

    def decline(self, problem: Problem) -> Refusal | None:
        block = next(block for block in problem.blocks if isinstance(block, Steppable))
        if cause := block.proof_refusal():
            return Refusal(cause, block)
        reservation = block.proof_reservation()
        return super().decline(problem) or (passed_over(reservation) if reservation else None)

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        starts, run = _Starts(problem, attempt), attempt.run
        turns, asked_for = starts.turns(), run.options.strategy == self.name
        list(islice(turns, None if asked_for else SETTINGS.starts_before_proof))
        if not (attempt.closed or run.stopped):
            nodes = SETTINGS.requested_nodes if asked_for else SETTINGS.auto_nodes
            limit = {} if asked_for and run.options.time_limit else {"limits/totalnodes": nodes}
            _prove(
                starts, attempt, run.part(SETTINGS.search_share if asked_for else 0.7, scip=limit | run.options.scip)
            )
        list(turns)


class _Starts:
    """Local searches for one attempt. They begin with the reply that the model holds, and some that cost little."""

    def __init__(self, problem: Problem, attempt: Attempt) -> None:
        block = problem.blocks[0]
        assert isinstance(block, Steppable)
        self._attempt, self._run = attempt, attempt.run.part(SETTINGS.search_share, quiet=False)
        self.space = block.search_space(self._run)
        self.leader = SmoothLeader(problem, self.space)
        self._best: Point | None = None
        self._rest = self.leader.settled(self.space.rest(), self._run)
        attempt.tighten(self.leader.bound(self.space, self._run), f"the limits that '{block.name}' proves")
        self._lead = self._rest  # the best reply so far if the leader had no rows, from which the first search starts
        self.offer(self._rest)
        if (held := self.space.held()) is not None:
            self.offer(self.leader.settled(held, self._run))
        for guess in takewhile(lambda _: self._is_open(), self.space.guesses(self.leader.slope)):
            self.offer(self.leader.settled(guess, self._run))
        attempt.end_round("guesses")

    def offer(self, point: Point | None) -> None:
        if point is None or point.iterate.excess:
            return
        self._lead = max(self._lead, point, key=lambda point: point.score)
        if not point.broken and (self._best is None or point.score > self._best.score):
            passed = self._attempt.submit(self.leader.values(point)).certificate.passed
            self._best = point if passed else self._best

    def turns(self) -> Iterator[None]:
        """Search from one more start at each turn, until there have been enough, or the attempt is closed or stopped.

        A restart begins at a low penalty, and forgets most of its start. In a large problem it then seldom beats the
        incumbent, since it needs luck in many columns at once. So there, most turns refine the incumbent instead.
        """
        space, run = self.space, self._run
        rng = np.random.default_rng(run.options.seed)
        promising = space.promising(self.leader.slope) if self._is_open() else []
        for turn in range(run.options.starts or space.usual_starts + len(promising)):
            if not self._is_open():
                break
            random_turn = turn - len(promising) - 1
            if turn < len(promising):
                self._search(self.leader.settled(promising[turn], run), PenaltySchedule())
            elif turn == len(promising):
                self._search(self._lead, PenaltySchedule())
            elif space.is_large and self._best is not None and random_turn % SETTINGS.restart_period:
                self._refine(rng)
            else:
                self._restart(rng)
            self._attempt.end_round("multistart")
            yield
        self._attempt.cut_short = run.stop_reason

    def _restart(self, rng: np.random.Generator) -> None:
        """Search under a random schedule, from the incumbent or from a fresh start."""
        large = self.space.is_large
        schedule = PenaltySchedule(
            penalty=2 ** rng.uniform(*SETTINGS.restart_log2_penalty),
            growth=rng.uniform(*(SETTINGS.large_growth if large else SETTINGS.small_growth)),
            radius=rng.uniform(*SETTINGS.restart_radius),
        )
        returning = rng.random() < (SETTINGS.large_return_rate if large else SETTINGS.small_return_rate)
        if returning and self._best is not None:
            self._search(self._best, schedule)
        else:
            self._search(self.leader.settled(self.space.at_random(rng), self._run), schedule)

    def _refine(self, rng: np.random.Generator) -> None:
        """Iterated local search: from the incumbent, at random penalties that change only a few of its columns."""
        for _ in range(SETTINGS.refinements):
            schedule = PenaltySchedule(
                penalty=2 ** rng.uniform(*SETTINGS.refining_log2_penalty),
                growth=SETTINGS.refining_growth,
                radius=rng.uniform(*SETTINGS.refining_radius),
            )
            if self._best is not None and self._is_open():
                self._search(self._best, schedule)

    def _search(self, start: Point, schedule: PenaltySchedule) -> None:
        cutoff = -math.inf
        if self._best is not None:
            gain = abs(self._best.score - self._rest.score)
            cutoff = self._best.score - SETTINGS.cutoff_share * gain
        self.offer(local_search(self.leader, start, schedule, self._run, cutoff))

    def _is_open(self) -> bool:
        return not (self._attempt.closed or self._run.stopped)


def _prove(starts: _Starts, attempt: Attempt, run: Run) -> None:
    """Ask SCIP for an answer that beats the incumbent by half the gap. If there is none, that margin is a bound."""
    copy, gap, sign = WorkingCopy(attempt.problem, attempt.run), run.options.gap / 2, attempt.sign
    copy.add_kkt()
    cast(Steppable, copy.problem.blocks[0]).strengthen()
    target, cost = math.inf, minimised(copy.problem.objective)
    if attempt.objective is not None:
        target = sign * attempt.objective - gap * abs(attempt.objective)
        copy.block.better = pyo.Constraint(expr=between(-math.inf, cost, target, scale_of(cost)))
    define_sos1(copy, copy.take_pairs())
    solution = optimize(copy.model, run, gap=gap)
    if solution.status == "infeasible":
        attempt.tighten(sign * target)
    elif solution.bound is not None:
        attempt.tighten(sign * min(sign * solution.bound, target))
    if solution.found:
        with holding(copy.to_original(solution.values)):
            found = starts.space.held()
        if found is not None:
            overtime = attempt.run.overtime(1.0)
            starts.offer(local_search(starts.leader, starts.leader.settled(found, overtime), _POLISH, overtime))
    attempt.end_round("global")
