"""How much a solved model's answer depends on the followers breaking ties in the leader's favour."""

import math
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.expressions import evaluate, holding, minimised, sense_of, variables_in
from bilevel_toll.core.algebra.rows import Row, between
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.checking.replies import best_reply
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.core.reformulation.kkt import define_kkt
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import ModelError
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import Solution, exact_solver, optimize
from bilevel_toll.solvers.strategies.kkt.complementarity import define_sos1
from bilevel_toll.solvers.strategy import check_stated


@dataclass(frozen=True)
class Audit:
    """`worst_objective` is infinite if the replies can harm the leader without limit. Unless `proved`, time ran out,
    and it is the worst found. `worst_reply` gives values by variable name. `broken_rows` names the coupling rows that
    some reply violates.
    """

    objective: float
    worst_objective: float
    proved: bool
    worst_reply: dict[str, float]
    broken_rows: tuple[str, ...]


def audit(model: Any, epsilon: float = 0.0, **options: Any) -> Audit:
    """The leader's worst objective over all replies less than `epsilon` from optimal, for its present decision.

    Duals count as part of a reply. A leader's variable that one coupling equality merely defines follows the reply.
    A traffic equilibrium's flows are taken as unique. The model is not changed. `options` are those of `solve`.
    """
    if not 0 <= epsilon < math.inf:
        raise ModelError(f"epsilon must be finite and not negative, not {epsilon}")
    problem = analyse(model)
    if epsilon and problem.blocks:
        raise ModelError(f"epsilon has no meaning for '{problem.blocks[0].name}'; see the satisficing template")
    with Run(**options) as run:
        present = ComponentMap((variable, variable.value) for variable in problem.variables)
        checked = check_stated(problem, present, run)
        if not checked.certificate.passed:
            raise ModelError(f"the model holds no solution to audit; solve it first ({checked.certificate})")
        presolve = Presolve(problem, is_literal=True)
        plain, present = presolve.reduced, presolve.completed(present, problem)
        with holding(present):
            copy, open_rows = _all_replies(plain, epsilon, run)
        worst = _maximise(copy, minimised(copy.problem.objective) / problem.unit, run)
        strains = [
            (row, _maximise(copy, sign * row.body / row.scale, run)) for row in open_rows for sign, _ in row.sides()
        ]
    twins = zip(plain.variables, copy.problem.variables, strict=True)
    values = presolve.completed(ComponentMap((v, worst.values.get(twin, present[v])) for v, twin in twins), plain)
    with holding(values):
        worst_objective = 0.0 if problem.objective is None else evaluate(problem.objective.expr)
    if worst.status == "unbounded":
        worst_objective = math.inf if sense_of(problem.objective) == "min" else -math.inf
    return Audit(
        objective=checked.objective,
        worst_objective=worst_objective,
        proved=all(found.status in ("optimal", "unbounded") for found in (worst, *(found for _, found in strains))),
        worst_reply={
            v.name: values[v] for f in problem.followers for v in (*f.variables, *f.duals.values()) if v in values
        },
        broken_rows=tuple(dict.fromkeys(row.name for row, found in strains if _breaks(row, found))),
    )


def _all_replies(problem: Problem, epsilon: float, run: Run) -> tuple[WorkingCopy, list[Row]]:
    """A model whose feasible points are the replies, and the coupling rows that it does not enforce."""
    copy = WorkingCopy(problem)
    twin, definitions = copy.problem, _definitions(copy.problem)
    for component in (twin.objective, *(row.source for row in twin.rows if row not in definitions), *twin.ordered_sets):
        if component is not None:
            component.deactivate()
    for pair in twin.complements:
        pair.row.source.deactivate()
    copy.block.near_optimal = pyo.ConstraintList()
    for follower in twin.followers:
        _define_replies(copy, follower, epsilon, run)
    define_sos1(copy, copy.take_pairs())
    free = ComponentSet(
        [*definitions.values(), *(v for f in twin.followers for v in (*f.variables, *f.duals.values()))]
    )
    for variable in twin.variables:
        if variable not in free:
            variable.fix()
    for variable in definitions.values():
        variable.domain, variable.bounds = pyo.Reals, (None, None)
    return copy, [row for row in twin.coupling_rows if row not in definitions]


def _define_replies(copy: WorkingCopy, follower: FollowerProblem, epsilon: float, run: Run) -> None:
    convex = follower not in copy.problem.nonconvex
    entangled = bool(follower.duals) or any(v in copy.problem.reply_variables for v in follower.parameters)
    has_kkt = not epsilon and convex and not follower.has_integers and not follower.apexes
    if has_kkt and (entangled or (follower.has_linear_rows and not follower.is_linear)):
        copy.conditions.append(define_kkt(follower, copy.problem.box))
    elif entangled:
        raise ModelError(
            f"the follower '{follower.name}' has a dual in use or depends on another follower, "
            "so it can be audited only if it is continuous and epsilon is 0"
        )
    else:
        cost = follower.varying_cost
        with holding(best_reply(follower, exact_solver(run.overtime()), convex=convex, forgiving=True).values):
            limit = evaluate(cost) + follower.allowance(epsilon)
        copy.block.near_optimal.add(between(-math.inf, cost, max(limit, evaluate(cost)), follower.cost_form.scale))


def _definitions(problem: Problem) -> dict[Row, Any]:
    """The coupling equalities with just one leader's variable that no follower sees, and that variable."""
    seen = ComponentSet([*problem.reply_variables, *(v for follower in problem.followers for v in follower.parameters)])
    seen.update(variables_in(item for block in problem.blocks for item in block.inputs()))
    unseen = {row: [v for v in row.variables if v not in seen] for row in problem.coupling_rows if row.is_equality}
    return {row: variables[0] for row, variables in unseen.items() if len(variables) == 1}


def _maximise(copy: WorkingCopy, expression: Any, run: Run) -> Solution:
    copy.block.del_component("goal")
    copy.block.goal = pyo.Objective(expr=expression, sense=pyo.maximize)
    return optimize(copy.model, run, gap=0.0)


def _breaks(row: Row, strain: Solution) -> bool:
    with holding(strain.values):
        return strain.status == "unbounded" or row.violation() > TOLERANCE
