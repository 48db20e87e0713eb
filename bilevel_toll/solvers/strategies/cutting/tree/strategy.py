"""The strategy: the problems that it takes, its first answers, and the rounds in which its tree grows."""

from contextlib import suppress

import numpy as np

from bilevel_toll.core.algebra.expressions import is_linear
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unrelated
from bilevel_toll.errors import ModelError, OutOfTime
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_tree import Tree, search_tree
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.settings import TREE
from bilevel_toll.solvers.strategies.cutting.tree.handler import BilevelHandler
from bilevel_toll.solvers.strategies.cutting.tree.high_point import HighPointRelaxation
from bilevel_toll.solvers.strategy import Attempt, Strategy


class BranchAndCut(Strategy):
    name = "branch-and-cut"
    summary = "one tree, with interdiction, intersection and no-good cuts from the integer followers' replies"

    def decline(self, problem: Problem) -> Refusal | None:
        if not any(follower.has_integers for follower in problem.followers):
            return unrelated("no follower has an integer variable")
        if (cause := _beyond_linear(problem)) is not None:
            return unrelated(cause)
        size = len(problem.variables)
        cells = size * (size + sum(len(follower.rows) for follower in problem.followers))
        return Refusal("the problem is too large for its dense arrays") if cells > TREE.most_cells else None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        run = attempt.run
        if len(problem.followers) > 1 and run.options.strategy == "auto":
            run = run.part(TREE.trial_share, seconds=TREE.trial_seconds, quiet=False)
        arrays = HighPointRelaxation(problem, run)
        master, root = arrays.master, arrays.relaxed(arrays.master.cost, run)
        if root.status == "infeasible" or any(follower.is_unbounded() for follower in arrays.followers):
            attempt.prove_infeasible()
        elif root.status == "unbounded" or not np.isfinite([master.lower, master.upper])[:, arrays.links].all():
            raise ModelError(f"{self.name} needs bounds on the leader's integers, and on its objective over all rows")
        elif root.found:
            with suppress(OutOfTime):
                _TreeSearch(arrays, attempt, run).carry_out(root.values)


def _beyond_linear(problem: Problem) -> str | None:
    """Why it is no mixed-integer linear problem in which optimists see only the leader's integers, or None."""
    if parts := [*problem.blocks, *problem.special_parts]:
        return f"'{parts[0].name}' is not a linear row"
    for follower in problem.followers:
        if follower.pessimistic or follower.duals:
            return f"the follower '{follower.name}' is pessimistic, or has a dual in use"
        if not follower.cost_form.has_fixed_coefficients:
            return f"'{follower.objective.name}' is not linear"
        if curved := [row for row in follower.rows if not is_linear(row.body)]:
            return f"'{curved[0].name}' is not linear"
        for variable in (v for row in follower.rows for v in row.variables if id(v) not in follower.view.position):
            if variable in problem.reply_variables or not variable.is_integer():
                return f"the rows of '{follower.name}' hold '{variable.name}', which is not an integer of the leader"
    return "the leader is not linear" if problem.leader.nonlinear_parts else None


class _TreeSearch:
    def __init__(self, arrays: HighPointRelaxation, attempt: Attempt, run: Run) -> None:
        self.arrays, self.attempt, self.run = arrays, attempt, run
        self.handler = BilevelHandler(arrays, run, noise=0.1 * attempt.negligible / arrays.scale)
        self._submitted = self.handler.best

    def carry_out(self, relaxed: Floats) -> None:
        """The first answers come from the best one so far, from doing nothing, and from the relaxation's own links."""
        handler, master = self.handler, self.arrays.master
        known = [] if self.attempt.incumbent is None else [self.arrays.point(self.attempt.incumbent.values)]
        for point in (*known, np.clip(0.0, master.lower, master.upper), relaxed):
            handler.settle(point)
            self._report(float(master.cost @ relaxed))
            if self.attempt.closed:
                break
        self.attempt.end_round("first answers")
        first = self.arrays.links if handler.eager else self.arrays.links[:0]
        with search_tree(handler.master(), handler, self.run, first) as tree:
            drive(lambda: self._grow(tree), lambda going: going, self.attempt, step="branch-and-cut")

    def _grow(self, tree: Tree) -> int:
        try:
            tree.grow(min(max(tree.nodes, 10), TREE.longest_round))
        finally:
            self._report(tree.bound)
            self.attempt.summary["nodes"] = tree.nodes
        return not (tree.finished or self.run.stopped)

    def _report(self, bound: float) -> None:
        arrays, attempt, best = self.arrays, self.attempt, self.handler.best
        if best is not None and best is not self._submitted:
            self._submitted = best
            attempt.submit(arrays.values(best))
        attempt.tighten(attempt.sign * arrays.scale * (self.handler.rounded_up(bound) + arrays.offset))
