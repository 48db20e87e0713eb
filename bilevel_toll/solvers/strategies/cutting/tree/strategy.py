"""The strategy: the problems that it takes, its first answers, and the rounds in which its tree grows."""

from contextlib import suppress

import numpy as np

from bilevel_toll.core.algebra.expressions import is_linear
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unrelated
from bilevel_toll.errors import ModelError, OutOfTime
from bilevel_toll.solvers.backends.scip_tree import Tree, search_tree
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.settings import TREE
from bilevel_toll.solvers.strategies.cutting.tree.answers import Answers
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
                answers = Answers(arrays, attempt, run)
                answers.start(root.values)
                _search_tree(answers, attempt, run)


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


def _search_tree(answers: Answers, attempt: Attempt, run: Run) -> None:
    def grow(tree: Tree) -> int:
        try:
            tree.grow(min(max(tree.nodes, 10), TREE.longest_round))
        finally:
            answers.report(tree.bound)
            attempt.summary["nodes"] = tree.nodes
        return not (tree.finished or run.stopped)

    handler, links = BilevelHandler(answers, run), answers.problem.links
    with search_tree(handler.master(), handler, run, links if handler.eager else links[:0]) as tree:
        drive(lambda: grow(tree), lambda going: going, attempt, step="branch-and-cut")
