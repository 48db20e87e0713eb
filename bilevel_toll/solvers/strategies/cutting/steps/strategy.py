"""The strategy: the problems that it takes, and its rounds.

Each round solves the master. The links of its points give answers. Where a follower's part of a point is not optimal,
steps that improve it are forbidden. There are finitely many steps, so the master's optimum is an answer in the end.
"""

import math
from contextlib import suppress

from bilevel_toll.core.algebra.expressions import bounds
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.errors import OutOfTime
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.high_point.answers import Answers
from bilevel_toll.solvers.strategies.cutting.high_point.opening import beyond_linear, first_answers, is_interdiction
from bilevel_toll.solvers.strategies.cutting.settings import STEPS
from bilevel_toll.solvers.strategies.cutting.steps.master import StepMaster
from bilevel_toll.solvers.strategies.cutting.steps.search import StepSearch
from bilevel_toll.solvers.strategies.cutting.steps.sides import LEAST_GAIN, Sides
from bilevel_toll.solvers.strategies.cutting.tree.strategy import BranchAndCut
from bilevel_toll.solvers.strategy import Attempt, Strategy


class ImprovingSteps(Strategy):
    name = "improving-steps"
    summary = "a master in which the integer followers can take none of the steps that would improve their replies"

    def decline(self, problem: Problem) -> Refusal | None:
        variables = [variable for follower in problem.followers for variable in follower.variables]
        if continuous := [variable for variable in variables if not variable.is_integer()]:
            return unrelated(f"the follower's variable '{continuous[0].name}' is not an integer")
        if (cause := beyond_linear(problem)) is not None:
            return unrelated(cause)
        ranges = (problem.box.get(variable) or bounds(variable) for variable in variables)
        if any(upper - lower >= 2 for lower, upper in ranges):
            return passed_over("its master needs many binaries for a follower whose own variables are not binary")
        if is_interdiction(problem):
            return passed_over("the cuts for interdiction are stronger")
        return None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        run = attempt.run
        if is_tree_waiting := run.options.strategy == "auto" and BranchAndCut().decline(problem) is None:
            run = run.part(seconds=min(STEPS.share * attempt.whole_run.remaining, STEPS.most_seconds), quiet=False)
        with suppress(OutOfTime):
            if (answers := first_answers(problem, attempt, run, self.name)) is not None:
                rounds = _Rounds(answers, attempt, run, is_tree_waiting=is_tree_waiting)
                drive(rounds.propose, rounds.separate, attempt, step=self.name)


class _Rounds:
    """The master is solved roughly for as long as its points show new steps, and otherwise to the run's gap."""

    def __init__(self, answers: Answers, attempt: Attempt, run: Run, *, is_tree_waiting: bool) -> None:
        self._answers, self._attempt, self._run = answers, attempt, run
        self._relaxation = answers.problem.master
        self._master = StepMaster(self._relaxation)
        every = (Sides(follower, self._relaxation) for follower in answers.problem.followers)
        self._searches = {sides: StepSearch(sides) for sides in every}
        for sides, search in self._searches.items():
            for step in search.single_moves():
                self._master.forbid(sides, step)
        self._has_solved = False
        self._first_bound, self._is_rough, self._is_tree_waiting = answers.bound, True, is_tree_waiting

    def propose(self) -> list[Floats] | None:
        if self._is_tree_waiting and self._is_tree_better():
            return None
        found = self._master.solve(self._run, self._gap(), self._answers.best)
        if found.status == "infeasible":
            self._answers.report(math.inf)
        elif found.bound is not None:
            self._answers.report(found.bound)
        points = [found.values, *found.pool][: STEPS.points_per_round] if found.found else []
        return [point[: self._relaxation.cost.size] for point in points] or None

    def separate(self, points: list[Floats]) -> int:
        """Return a positive number if another round could achieve more."""
        added, self._has_solved = 0, True
        try:
            for point in points:
                whole = self._answers.problem.rounded(point)
                self._answers.settle(whole)
                added += sum(self._cut_off(sides, whole) for sides in self._searches)
        finally:
            self._answers.report()
        was_rough, self._is_rough = self._is_rough, added > 0
        return added or was_rough

    def _is_tree_better(self) -> bool:
        """Whether no step is left to forbid, or the links are few and the steps have done little."""
        answers, arrays = self._answers, self._relaxation
        if all((arrays.lower == arrays.upper)[follower.own].all() for follower in answers.problem.followers):
            return True
        if not (self._has_solved and answers.problem.has_few_links) or answers.best is None:
            return False
        return answers.bound - self._first_bound < STEPS.least_progress * (answers.cutoff - self._first_bound)

    def _cut_off(self, sides: Sides, point: Floats) -> int:
        """Forbid short steps from the point, or else the step to the best reply. Return how many are new."""
        follower = sides.follower
        reply = follower.reply(point[follower.links])
        if reply is None or follower.cost @ (whole_way := reply - point[follower.own]) >= -LEAST_GAIN:
            return 0
        added = sum(self._master.forbid(sides, step) for step in self._searches[sides].open_at(point, self._run))
        return added or self._master.forbid(sides, whole_way)

    def _gap(self) -> float:
        """Relative to the master's cost, which lacks the objective's constant."""
        attempt, best = self._attempt, self._answers.best
        if best is None or attempt.objective is None:
            return STEPS.first_gap if self._is_rough else 0.0
        cost, scale = float(self._relaxation.cost @ best), self._answers.problem.scale
        size = max(abs(cost), 1.0)
        final = 0.9 * attempt.tolerance(attempt.objective) / scale / size
        if not self._is_rough:
            return final
        return max(final, STEPS.gap_step * (cost - self._answers.bound) / size)
