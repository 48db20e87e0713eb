"""The strategy: the problems that it takes, its first answers, and the rounds in which its tree grows."""

from contextlib import suppress

from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unrelated
from bilevel_toll.errors import OutOfTime
from bilevel_toll.solvers.backends.scip_tree import Tree, search_tree
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.covering.packing import Packing
from bilevel_toll.solvers.strategies.cutting.covering.search import lower_profit
from bilevel_toll.solvers.strategies.cutting.high_point.answers import Answers
from bilevel_toll.solvers.strategies.cutting.high_point.opening import beyond_linear, first_answers
from bilevel_toll.solvers.strategies.cutting.settings import COVERING, TREE
from bilevel_toll.solvers.strategies.cutting.tree.handler import BilevelHandler
from bilevel_toll.solvers.strategy import Attempt, Strategy


class BranchAndCut(Strategy):
    name = "branch-and-cut"
    summary = "one tree, with interdiction, intersection and no-good cuts from the integer followers' replies"

    def decline(self, problem: Problem) -> Refusal | None:
        if (cause := beyond_linear(problem)) is not None:
            return unrelated(cause)
        size = len(problem.variables)
        cells = size * (size + sum(len(follower.rows) for follower in problem.followers))
        return Refusal("the problem is too large for its dense arrays") if cells > TREE.most_cells else None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        run = attempt.run
        if len(problem.followers) > 1 and run.options.strategy == "auto":
            run = run.part(TREE.trial_share, seconds=TREE.trial_seconds, quiet=False)
        with suppress(OutOfTime):
            if (answers := first_answers(problem, attempt, run, self.name)) is None:
                return
            if (packing := Packing.of(answers)) is not None:
                part = run.part(COVERING.share, seconds=COVERING.most_seconds, quiet=False)
                lower_profit(packing, answers, attempt, part)
            if not attempt.closed:
                _search_tree(answers, attempt, run)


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
