"""`alternating`: the followers reply to a decision, and the leader takes the best point that keeps their active set.

The search then crosses into neighbouring active sets while that helps, and starts again with a few of the leader's
variables moved. Where the optimality conditions are not linear, it supplies only a first answer. It proves no bound.
"""

import math

import numpy as np
from pyomo.common.collections import ComponentSet

from bilevel_toll.core.algebra.expressions import is_linear
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.errors import ModelError
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.oracles.oracle import oracle_refusal
from bilevel_toll.solvers.oracles.replies import Replies, with_replies
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import optimize
from bilevel_toll.solvers.strategies.alternating.active_sets import ActiveSets, Point
from bilevel_toll.solvers.strategies.kkt.complementarity import kkt_refusal
from bilevel_toll.solvers.strategy import Attempt, Strategy

_PATIENCE, _MORE_PATIENCE = 20, 15  # starts in a row without a gain: in all, and for each variable that followers see
_MOST_MOVED = 3
_GAIN = 1e-6


class Alternating(Strategy):
    name = "alternating"
    summary = "replies and the leader's best point on their active set, in turn, from many starts; local"
    exact = False

    def decline(self, problem: Problem) -> Refusal | None:
        if parts := [*problem.blocks, *problem.special_parts]:
            return unrelated(f"'{parts[0].name}' has no active sets to search")
        if refusal := kkt_refusal(problem) if problem.followers else unrelated("there is no follower"):
            return refusal
        is_whole = problem.parameters and all(variable.is_integer() for variable in problem.parameters)
        if is_whole and not problem.coupling_rows and oracle_refusal(problem) is None:
            return passed_over("the followers see only integers, which neighbourhood searches faster")
        return None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        run, rng = attempt.run, np.random.default_rng(attempt.run.options.seed)
        copy = WorkingCopy(problem, run)
        copy.add_kkt()
        try:
            sets = ActiveSets(copy, rng)
        except ModelError:
            return _first_answer(problem, attempt)
        seen = ComponentSet(variable for follower in copy.problem.followers for variable in follower.parameters)
        linking = np.array([sets.columns[v] for v in copy.problem.leader_variables if v in seen], dtype=int)
        leader = [sets.columns[variable] for variable in copy.problem.leader_variables]
        followers = Replies(problem)
        best, idle, starts, submit_at = None, 0, run.options.starts or math.inf, 0.0
        while idle < _PATIENCE + _MORE_PATIENCE * linking.size and starts and not (run.stopped or attempt.closed):
            if best is None and attempt.incumbent is not None and not idle:
                replies = attempt.incumbent.values
            else:
                start = _start(sets, best, linking, rng, run)
                replies = None if start is None else followers.to(start[leader], run)
            found, idle, starts = replies and sets.around(replies, run), idle + 1, starts - 1
            if found and (best is None or found.cost < best.cost - _GAIN * abs(best.cost)):
                best, idle = found, 0
                if run.elapsed >= submit_at:  # checking takes no more than a fifth of the time
                    submit_at = -4 * run.elapsed + 5 * self._submit(sets, best, attempt)
        if best is not None:
            self._submit(sets, best, attempt)
        return None

    def _submit(self, sets: ActiveSets, point: Point, attempt: Attempt) -> float:
        """Submit the point if it is the best so far, and return the time after that."""
        if attempt.improves(attempt.sign * (point.cost + _GAIN / 10 * abs(point.cost))):
            attempt.submit(sets.named(point.values))
            attempt.end_round(self.name)
        return attempt.run.elapsed


def better_by_active_sets(problem: Problem) -> Refusal | None:
    """Why a search that moves the leader's variables is passed over where they are only prices in linear programs.

    The replies are then step functions of them. If the leader earns those prices, and its rows leave the replies
    free, one linear program over an active set moves all of them to its edge.
    """
    leader = problem.leader
    if leader.is_discrete or Alternating().decline(problem) or problem.coupling_rows or leader.by_column.linear.others:
        return None
    if is_linear(leader.cost):
        return None
    for follower in problem.followers:
        has_fixed_rows = all(form.is_numeric for form in follower.forms.values())
        if not (follower.is_linear and has_fixed_rows and all(map(is_linear, follower.cost_form.linear.values()))):
            return None
    return passed_over("the leader only earns from prices in linear programs, which alternating searches faster")


def _start(
    sets: ActiveSets, best: Point | None, linking: np.ndarray, rng: np.random.Generator, run: Run
) -> Floats | None:
    """A decision part of the way from the best one to a corner, at which only a few variables differ from it."""
    lower, upper, cost = sets.lower.copy(), sets.upper.copy(), np.zeros(sets.lower.size)
    here = sets.relaxed(cost, lower, upper, run) if best is None else best.values
    if here is None or not linking.size:
        return here
    reach = 2 * (abs(here[linking]).max() or 1.0)
    moved = linking if best is None or rng.random() < 0.1 else rng.choice(linking, rng.integers(_MOST_MOVED) + 1)
    lower[linking] = upper[linking] = here[linking]
    lower[moved] = np.where(np.isfinite(sets.lower[moved]), sets.lower[moved], here[moved] - reach)
    upper[moved] = np.where(np.isfinite(sets.upper[moved]), sets.upper[moved], here[moved] + reach)
    cost[moved] = rng.normal(size=moved.size) / np.where(upper > lower, upper - lower, 1.0)[moved]
    if (corner := sets.relaxed(cost, lower, upper, run)) is None:
        return here
    between = here + rng.random() ** rng.choice([1, 3]) * (corner - here)
    whole = np.where(sets.integer, np.where(corner > here, np.ceil(between), np.floor(between)), between)
    return corner if best is None and (corner != here)[sets.integer].any() else whole


def _first_answer(problem: Problem, attempt: Attempt) -> None:
    """Let the followers reply to some decision that the rows allow, and then to the leader's favourite one."""
    run, copy = attempt.run, WorkingCopy(problem, attempt.run)
    for objective in (None, copy.problem.objective):
        if copy.problem.objective is not None:
            copy.problem.objective.activate() if objective is not None else copy.problem.objective.deactivate()
        if (found := optimize(copy.model, run.part(0.3, seconds=2.0))).found:
            decision = copy.to_original(found.values)
            if values := with_replies(problem, [decision[variable] for variable in problem.leader_variables], run):
                attempt.submit(values)
                attempt.end_round(Alternating.name)
