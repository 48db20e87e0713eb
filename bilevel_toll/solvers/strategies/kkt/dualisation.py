"""`dualisation`: the leader feels each follower only through that follower's least cost φ(x).

Where the leader gains from a lower φ, any reply's cost can stand for it, since the leader will choose the best reply
itself. Where it gains from a higher one, the value of the follower's dual can (Wood, 1993). Either way one level is
left, with no complementarity.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import is_linear, minimised, sense_of, variables_in
from bilevel_toll.core.algebra.rows import Complement, between
from bilevel_toll.core.leader.values import ThroughCosts, through_costs
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.reformulation.kkt import define_kkt
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.core.refusal import Declined, Refusal, unfit, unrelated
from bilevel_toll.solvers.oracles.oracle import oracle_refusal
from bilevel_toll.solvers.oracles.replies import with_replies
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearModel, has_ordered_sets, is_linear_model, optimize
from bilevel_toll.solvers.strategies.kkt.active_set import pinned
from bilevel_toll.solvers.strategies.kkt.complementarity import define_sos1, polish
from bilevel_toll.solvers.strategies.kkt.duality import dual_value, limit_multipliers
from bilevel_toll.solvers.strategies.kkt.multiplier_bounds import prove_multiplier_bounds
from bilevel_toll.solvers.strategies.kkt.products import define_binary_products, is_binary
from bilevel_toll.solvers.strategies.kkt.settings import GLOBAL
from bilevel_toll.solvers.strategy import Attempt, Strategy


class Dualisation(Strategy):
    name = "dualisation"
    summary = "each follower replaced by its dual where the leader opposes its cost, and by its rows where it shares it"

    def decline(self, problem: Problem) -> Refusal | None:
        if not problem.followers or problem.blocks or problem.followers_interact:
            return unrelated("it needs declared followers that do not see each other, and no other kind")
        if any(follower.duals or follower.epsilon for follower in problem.followers):
            return unrelated("the leader uses a follower's dual, or plans for replies that are not optimal")
        if (functions := _leaders_functions(problem)) is None:
            return unrelated("the leader cares for more of a reply than its cost to the follower")
        for follower in _opposed(functions):
            if not follower.is_quadratic or follower in problem.nonconvex:
                return unrelated(f"the follower '{follower.name}' is neither an LP nor a convex QP")
            if follower.has_integers and not follower.is_integral:
                return unrelated(f"the follower '{follower.name}' has integers, and so no dual")
        if paired := next((pair for pair in problem.complements if _holds_reply(problem, pair)), None):
            return unfit(paired.row, "holds a follower's variable")
        if any(variable in problem.reply_variables for s in problem.ordered_sets for variable in s.get_variables()):
            return unfit(problem.ordered_sets[0], "holds a follower's variable")
        return oracle_refusal(problem)

    def finds_answers(self, problem: Problem) -> bool:
        """So it does if the model is mixed-integer linear, since it has a point for every decision."""
        functions = _leaders_functions(problem) or []
        own_rows = set(problem.rows) - set(problem.coupling_rows)
        parts = [*(found.rest for found, _ in functions), *(row.body for row in own_rows)]
        parts += [f.varying_cost for found, _ in functions for f, weight in found.weights.items() if weight > 0]
        parts += [row.body for follower in problem.followers for row in follower.rows]
        is_plain = all(map(is_linear, parts)) and not problem.special_parts
        return is_plain and all(_has_linear_dual(problem, follower) for follower in _opposed(functions))

    def reformulate(self, problem: Problem) -> Any:
        return _build(problem)[0].model

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        run, (copy, pairs) = attempt.run, _build(problem, attempt.run)
        start = None if attempt.incumbent is None else copy.from_original(attempt.incumbent.values)
        is_plain = is_linear_model(copy.model) and not has_ordered_sets(copy.model)
        if start is not None and is_plain and problem.objective is not None and problem.leader.is_discrete:
            start = _descended(copy, start, run.part(GLOBAL.descent_share))
        solution = optimize(copy.model, run, gap=run.options.gap / 2, start=start)
        if solution.status == "infeasible":
            attempt.prove_infeasible()
        attempt.tighten(solution.bound)
        if solution.found:
            polished = polish(copy, pairs, solution.values, run.overtime(1.0))
            for found in (polished, solution):
                if found.found and not attempt.closed:
                    values = copy.to_original(found.values)
                    decision = [values[variable] for variable in problem.leader_variables]
                    attempt.try_out(with_replies(problem, decision, run.overtime()))
        attempt.end_round(self.name)


def _leaders_functions(problem: Problem) -> list[tuple[ThroughCosts, float | None]] | None:
    """The cost, and then each side of a coupling row as `function <= limit`. None if one has another form."""
    if (cost := through_costs(minimised(problem.objective), problem.followers)) is None:
        return None
    functions: list[tuple[ThroughCosts, float | None]] = [(cost, None)]
    for row in problem.coupling_rows:
        for sign, limit in row.sides():
            if (found := through_costs(sign / row.scale * row.body, problem.followers)) is None:
                return None
            functions.append((found, sign / row.scale * limit))
    return functions


def _opposed(functions: list[tuple[ThroughCosts, float | None]]) -> list[FollowerProblem]:
    """The followers whose cost the leader wants to be high somewhere."""
    return list(dict.fromkeys(f for found, _ in functions for f, weight in found.weights.items() if weight < 0))


def _has_linear_dual(problem: Problem, follower: FollowerProblem) -> bool:
    """Whether the leader moves its limits only by binaries, and only where the multipliers have proved bounds."""
    if not (follower.is_linear and all(map(is_linear, follower.cost_form.coefficients))):
        return False
    moving = {row: form.constant for row, form in follower.forms.items() if form.linear and not form.is_numeric}
    if not all(map(is_binary, variables_in(moving.values()))):
        return False
    ranges = prove_multiplier_bounds(follower, problem.box) if moving else {}
    ends = (ranges[row.source][sign > 0] for row in moving for sign, _ in row.sides())
    return all(abs(end) <= GLOBAL.largest_limit for end in ends)


def _holds_reply(problem: Problem, pair: Complement) -> bool:
    return any(variable in problem.reply_variables for variable in variables_in([pair.row.body, pair.force]))


def _build(problem: Problem, run: Run | None = None) -> tuple[WorkingCopy, list[Pair]]:
    copy = WorkingCopy(problem, run)
    if (functions := _leaders_functions(copy.problem)) is None:
        raise Declined(Refusal("rounding hides how the leader's functions depend on the followers' costs"))
    duals = {}
    for follower in _opposed(functions):
        copy.check_time()
        copy.conditions.append(conditions := define_kkt(follower, copy.problem.box))
        conditions.block.slackness.deactivate()
        limit_multipliers(copy, conditions)
        duals[follower] = dual_value(conditions)
    for row in copy.problem.coupling_rows:
        row.source.deactivate()
    copy.block.coupling = pyo.ConstraintList()
    for (rest, weights), limit in functions:
        function = rest + sum(w * (duals[f] if w < 0 else f.varying_cost) for f, w in weights.items())
        if limit is not None:
            copy.block.coupling.add(between(-math.inf, function, limit))
        elif (objective := copy.problem.objective) is not None:
            objective.set_value(int(objective.sense) * function)
    pairs = copy.take_pairs() + define_binary_products(copy)
    define_sos1(copy, pairs)
    return copy, pairs


def _descended(copy: WorkingCopy, start: ComponentMap, run: Run) -> ComponentMap:
    """A better start, by turns: the best multipliers for a decision, and the best decision for some of those.

    The multipliers of the rows that the leader moves are left free, which makes the second step much like a knapsack.
    """
    program, best, sign = LinearModel(copy.model), math.inf, 1 if sense_of(copy.problem.objective) == "min" else -1
    multipliers = (multiplier for found in copy.conditions for multiplier in found.multipliers)
    steady = [m.variable for m in multipliers if m.form.is_numeric and len(m.form.linear) > 1]
    decisions = [variable for variable in copy.problem.leader_variables if variable.is_integer()]
    while not run.stopped:
        with pinned(ComponentMap((variable, start[variable]) for variable in decisions if variable in start)):
            priced = program.solve(run)
        if priced.objective is None or (cost := sign * priced.objective) >= best:
            break
        with pinned(
            ComponentMap((variable, priced.values[variable]) for variable in steady if variable in priced.values)
        ):
            start, best = program.solve(run, start=priced.values).values or priced.values, cost
    return start
