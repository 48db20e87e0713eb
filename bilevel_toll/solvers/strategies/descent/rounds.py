"""Passing a search's best points to the certificate."""

import math
from typing import Any

import numpy as np

from bilevel_toll.core.checking.certificate import Checked
from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.network.compiled import clock
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.opening import try_doing_nothing
from bilevel_toll.solvers.oracles.replies import with_replies
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem, Visit
from bilevel_toll.solvers.strategies.descent.settings import SEARCH
from bilevel_toll.solvers.strategy import Attempt


class Rounds:
    """Doing nothing goes first, so that there is an answer.

    If the blocks are `large`, a point waits until the search has run some times as long as a check takes, or has ended.
    """

    def __init__(self, leader: LeaderForm, attempt: Attempt, *, large: bool) -> None:
        self._large = large
        self.warm: ReducedProblem | None = None  # whose replies those of large blocks may start from
        self._leader, self._attempt, self._ranges = leader, attempt, (leader.lower, leader.upper)
        self._best: Visit | None = None
        self._submitted: Visit | None = None
        try_doing_nothing(attempt)
        self._due = clock() + attempt.run.elapsed / 2 if large else -math.inf

    def end(self, visit: Visit | None, step: str, **figures: Any) -> None:
        if visit:
            self._best = visit if visit.beats(self._best) else self._best
            if clock() >= self._due or self._meets_bound(visit):
                self._submit_best()
            self._attempt.end_round(step, **figures)

    def finish(self, step: str) -> Visit | None:
        """Submit what is waiting. If no point holds the rows, the certificate says which one the best breaks."""
        attempt = self._attempt
        if self._submit_best():
            attempt.end_round(step)
        if attempt.incumbent is None and attempt.rejected is None:
            self._submit(self._best.point if self._best else np.clip(0.0, *self._ranges))
        return self._best

    def _meets_bound(self, visit: Visit) -> bool:
        attempt = self._attempt
        return attempt.bound is not None and visit.cost - attempt.sign * attempt.bound <= attempt.tolerance(visit.cost)

    def _submit_best(self) -> bool:
        """An input that ties two replies may gain only on one side of the tie, so both are tried if it disappoints."""
        attempt, best, began = self._attempt, self._best, clock()
        if not best or best.violation or best is self._submitted:
            return False
        margin = 0.0 if self._submitted else SEARCH.least_gain * attempt.unit
        if not attempt.improves(attempt.sign * (best.cost + margin)):
            return False
        promised = 0.0 if attempt.objective is None else attempt.sign * attempt.objective - best.cost
        if self._large and self.warm:
            self.warm.hand_over()
        checked, self._submitted = self._submit(best.point), best
        shortfall = attempt.sign * checked.objective - best.cost if checked else 0.0
        if not self._large and shortfall > max(promised / 100, 1e-5 * abs(best.cost)):
            for change in (-SEARCH.tie_step, SEARCH.tie_step):
                changes = [0.0 if variable.is_integer() else change for variable in self._leader.variables]
                self._submit(np.clip(best.point * np.add(1, changes), *self._ranges))
        if self._large:
            self._due = clock() + SEARCH.search_per_check * (clock() - began)
        return True

    def _submit(self, point: Floats) -> Checked | None:
        problem = self._leader.problem
        values = with_replies(problem, point[: len(problem.leader_variables)], self._attempt.run.overtime())
        return None if values is None else self._attempt.submit(values)
