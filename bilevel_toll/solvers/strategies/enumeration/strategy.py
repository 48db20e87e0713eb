"""The strategy: the problems that it takes, and its turns, between which the tree is kept."""

import math
from typing import Any

from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over, unfit, unrelated
from bilevel_toll.network.compiled import clock
from bilevel_toll.solvers.oracles.oracle import oracle_refusal
from bilevel_toll.solvers.strategies.enumeration.choice import leaders_forms
from bilevel_toll.solvers.strategies.enumeration.decisions import Decisions
from bilevel_toll.solvers.strategies.enumeration.linear import LinearAssessor
from bilevel_toll.solvers.strategies.enumeration.settings import SETTINGS
from bilevel_toll.solvers.strategies.enumeration.tree import Assessment, Assessor, Tree
from bilevel_toll.solvers.strategies.enumeration.unique import UniqueAssessor, has_unique_replies
from bilevel_toll.solvers.strategy import Attempt, Strategy


class Enumeration(Strategy):
    name = "enumeration"
    summary = "a tree over the leader's integers, which branches only on what the followers' replies depend on"

    def decline(self, problem: Problem) -> Refusal | None:
        if isinstance(links := _links(problem), Refusal):
            return links
        leader = problem.leader
        if unbounded := [variable for variable in links if math.isinf(sum(map(abs, leader.box[variable])))]:
            return unfit(unbounded[0], "has no bounds, so its values cannot be listed")
        if len(links) * len(leader.rows) > SETTINGS.most_cells:
            return Refusal("the leader's rows are too many for its dense arrays")
        decisions = Decisions(leader, links)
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


def _links(problem: Problem) -> list[Any] | Refusal:
    """The variables to branch on: those that the followers see if the rest is linear, and else all the integers."""
    leader, followers = problem.leader, problem.followers
    if problem.blocks or problem.special_parts or not followers:
        return unrelated("it needs declared followers, and a leader with plain rows")
    seen = [variable for variable in leader.variables if variable in problem.parameters]
    if continuous := [variable for variable in seen if not variable.is_integer()]:
        return unrelated(f"a follower sees '{continuous[0].name}', which is continuous")
    integers = [variable for variable in leader.variables if variable.is_integer()]
    if len(integers) == len(leader.variables) and has_unique_replies(problem):
        return integers
    if problem.followers_interact or not all(follower.is_linear and follower.variables for follower in followers):
        return unrelated("the followers are neither linear nor proved to have just one reply")
    if any(dual.fixed for follower in followers for dual in follower.duals.values()):
        return unrelated("a follower's dual is fixed")
    if exposed := [row for row in leader.rows if any(v in problem.pessimistic_variables for v in row.variables)]:
        return unrelated(f"'{exposed[0].name}' must hold for every reply of a pessimist")
    for links in (seen, integers):
        cost, forms = leaders_forms(problem, links, leader.own_linear.others)
        if all(form.is_linear for form in (cost, *forms.values())):
            return oracle_refusal(problem) or links
    return unrelated("the leader is not linear once its integers are known")


def _assessor(problem: Problem, decisions: Decisions) -> Assessor:
    is_linear = all(follower.is_linear for follower in problem.followers)
    return LinearAssessor(problem, decisions) if is_linear else UniqueAssessor(problem)


class _Search:
    """The tree's best answer waits until the tree has run several times as long as the last check took."""

    def __init__(self, problem: Problem, attempt: Attempt) -> None:
        links = _links(problem)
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
                    attempt.foreseen_seconds = tree.nodes_left * (clock() - started) / max(tree.nodes - nodes, 1)
                    return
                if tree.best is not self._checked and clock() >= self._check_due:
                    self._check()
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

    def _check(self) -> None:
        best, started = self._tree.best, clock()
        if best is not None and best.answer is not None and best is not self._checked:
            self._checked = best
            self._attempt.submit(best.answer())
            self._attempt.end_round(Enumeration.name)
            self._check_due = clock() + SETTINGS.search_per_check * (clock() - started)
