"""The strategy: the problems that it takes, and its turns, between which the tree is kept."""

import math

from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over
from bilevel_toll.network.compiled import clock
from bilevel_toll.solvers.strategies.enumeration.decisions import Decisions
from bilevel_toll.solvers.strategies.enumeration.linear import LinearAssessor
from bilevel_toll.solvers.strategies.enumeration.links import links_of
from bilevel_toll.solvers.strategies.enumeration.nested import nested_assessor
from bilevel_toll.solvers.strategies.enumeration.settings import SETTINGS
from bilevel_toll.solvers.strategies.enumeration.tree import Assessment, Assessor, Tree
from bilevel_toll.solvers.strategies.enumeration.unique import UniqueAssessor
from bilevel_toll.solvers.strategy import Attempt, Strategy


class Enumeration(Strategy):
    name = "enumeration"
    summary = "a tree over the leader's integers, which branches only on what the followers' replies depend on"

    def decline(self, problem: Problem) -> Refusal | None:
        if isinstance(links := links_of(problem), Refusal):
            return links
        decisions = Decisions(problem.leader, links)
        count = decisions.count(decisions.whole)
        is_few = count <= SETTINGS.most_decisions or (
            count <= SETTINGS.most_decisions_with_pruning and _assessor(problem, decisions).can_prune
        )
        return None if is_few else passed_over(f"the leader has about {count:.0e} decisions")

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        if self.name not in attempt.memory:
            attempt.memory[self.name] = _Search(problem, attempt)
        attempt.memory[self.name].go_on()
        attempt.end_round(self.name)


def _assessor(problem: Problem, decisions: Decisions) -> Assessor:
    if problem.blocks:
        return nested_assessor(problem, decisions)
    is_linear = all(follower.is_linear for follower in problem.followers)
    return LinearAssessor(problem, decisions) if is_linear else UniqueAssessor(problem)


class _Search:
    """The tree's best answer waits until the tree has run several times as long as the last check took."""

    def __init__(self, problem: Problem, attempt: Attempt) -> None:
        links = links_of(problem)
        assert not isinstance(links, Refusal)
        self._attempt, decisions = attempt, Decisions(problem.leader, links)
        self._tree = Tree(decisions, _assessor(problem, decisions), decisions.whole, self._cutoff, attempt.whole_run)
        self._steps = self._tree.steps()
        self._checked: Assessment | None = None
        self._check_due = -math.inf

    def go_on(self) -> None:
        """Explore until the turn ends, and then say how long the rest would take at this turn's pace."""
        attempt, tree = self._attempt, self._tree
        started, nodes = clock(), tree.nodes
        if attempt.objective is not None:
            tree.cutoff = min(tree.cutoff, self._cutoff(attempt.sign * attempt.objective))
        try:
            for _ in self._steps:
                if attempt.run.stopped:
                    pace = (clock() - started) / max(tree.nodes - nodes, 1)
                    attempt.foreseen_seconds = tree.nodes_left * pace * min(tree.nodes / SETTINGS.slow_nodes, 1.0) ** 2
                    return
                if tree.best is not self._checked and clock() >= self._check_due:
                    started += self._check()
        except BaseException:
            self._steps = tree.steps()  # the node at hand is still open
            raise
        finally:
            attempt.summary["nodes"] = tree.nodes
            self._check()
        if tree.bound == math.inf:
            attempt.prove_infeasible()
        else:
            attempt.tighten(attempt.sign * tree.bound)

    def _cutoff(self, cost: float) -> float:
        return cost - SETTINGS.gap_share * self._attempt.tolerance(cost)

    def _check(self) -> float:
        """Submit the best answer if it is new, and return the seconds that took."""
        best, started = self._tree.best, clock()
        if best is None or best.answer is None or best is self._checked:
            return 0.0
        self._checked = best
        self._attempt.submit(best.answer())
        self._attempt.end_round(Enumeration.name)
        seconds = clock() - started
        self._check_due = clock() + SETTINGS.search_per_check * seconds
        return seconds
