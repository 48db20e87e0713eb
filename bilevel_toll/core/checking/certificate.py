"""Checks an answer against the model as the user wrote it, by solving each follower again.

No reformulation is involved. Every residual is relative, so rescaling a row or an objective changes no verdict.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.domains import enter_domain
from bilevel_toll.core.algebra.expressions import evaluate, holding, largest_term, load, minimised, ordinary_size
from bilevel_toll.core.checking.replies import ExactSolver, Reply, ReplyModel, best_reply, near_optimal_replies
from bilevel_toll.core.checking.true_replies import move_to_true_reply
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.result import TOLERANCE, Certificate
from bilevel_toll.core.scaling.factors import Floats

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run

_LARGEST_VALUE = 1e15
_ROUNDING = 1e-12
_MOST_SWEEPS = 8
_INTEGER_SHARPNESS = 1e-5  # integers carry no solver noise, so their regret gets this share of the usual tolerance


@dataclass(frozen=True)
class Checked:
    """`values` are those checked, with each follower at a true reply, and a pessimistic one at its worst.

    `objective` is taken there, and so is its `largest_term`.
    """

    certificate: Certificate
    objective: float
    values: ComponentMap
    largest_term: float = 0.0


@dataclass(frozen=True)
class Accuracy:
    """What is asked of an answer. It is less than usual only where the answer is a block's own iterate.

    Attributes:
        tolerance: The most that a residual may be.
        rated: The kinds of residual that only say how far from optimal a feasible iterate is, where a bound on the
            objective says that too. They are left out if one is too large, and the result's gap stands for them.
    """

    tolerance: float = TOLERANCE
    rated: tuple[str, ...] = ()

    def counted(self, residuals: dict[str, float]) -> dict[str, float]:
        if any(self.tolerance < residuals[kind] < math.inf for kind in self.rated if kind in residuals):
            return {kind: residual for kind, residual in residuals.items() if kind not in self.rated}
        return residuals


FULL_ACCURACY = Accuracy()


class _Findings:
    """The largest residual of each kind, and the component behind each one that is too large."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.residuals = {"leader_feasibility": 0.0}
        self.faults: dict[str, str] = {}

    def add(self, kind: str, residual: float, component: Any, problem: str) -> None:
        residual = math.inf if math.isnan(residual) else float(residual)
        if residual >= self.residuals.get(kind, 0.0):
            self.residuals[kind] = residual
            if residual > self.tolerance:
                self.faults[kind] = f"'{component.name}' {problem}"


def certify(
    problem: Problem, values: ComponentMap, solver: ExactSolver, run: "Run", accuracy: Accuracy = FULL_ACCURACY
) -> Checked:
    """Check `values`, which cover `problem.variables`. The model keeps its own values."""
    findings = _Findings(accuracy.tolerance)
    if run.options.milp_solver or run.options.nlp_solver:  # a block is checked on our own solvers too
        run = run.part(milp_solver=None, nlp_solver=None)
    with holding(values):
        _check_domains(problem, findings)
        if not findings.faults:
            for block in problem.blocks:
                for kind, residual in accuracy.counted(block.verify(run)).items():
                    findings.add(kind, residual, block, block.fault)
            _check_followers(problem, solver, findings)
        if not findings.faults and any(follower.pessimistic for follower in problem.followers):
            _check_worst_replies(problem, solver, findings)
        _check_leader(problem, findings)
        objective = 0.0 if problem.objective is None else evaluate(problem.objective.expr)
        if not math.isfinite(objective):
            findings.add("leader_feasibility", math.inf, problem.objective, "has no value here")
        final = ComponentMap((variable, variable.value) for variable in values)
        terms = largest_term(minimised(problem.objective))
    certificate = Certificate(findings.residuals, accuracy.tolerance, tuple(findings.faults.values()))
    return Checked(certificate, objective, final, terms)


def _check_domains(problem: Problem, findings: _Findings) -> None:
    if not problem.variables:
        return
    values, (box, sizes, integer, replied) = (
        np.array([v.value for v in problem.variables], dtype=float),
        problem.columns,
    )
    known = abs(values) < _LARGEST_VALUE * sizes
    values[~known] = 0.0
    outside = np.maximum(box[:, 0] - values, values - box[:, 1]) / np.maximum(sizes, abs(values))
    tests = {
        "has no value, or one too large to check": np.where(known, 0.0, math.inf),
        "is out of bounds": np.where(known, outside.clip(0), 0.0),
        "is not an integer": integer * abs(values - np.round(values)),
    }
    for kind, members in (("leader_feasibility", ~replied), ("follower_feasibility", replied)):
        for fault, residuals in tests.items() if members.any() else ():
            worst = int(np.where(members, residuals, -1.0).argmax())
            findings.add(kind, residuals[worst], problem.variables[worst], fault)


def _check_leader(problem: Problem, findings: _Findings) -> None:
    for row in problem.open_rows:
        findings.add("leader_feasibility", row.violation(), row, "is violated")
    for pair in problem.complements:
        findings.add("complementarity", pair.violation(), pair.row, "is violated")
    for members in problem.ordered_sets:
        sizes = [abs(evaluate(v)) for v, _ in sorted(members.get_items(), key=lambda item: item[1])]
        allowed = max(sum(sizes[first : first + members.level]) for first in range(len(sizes)))
        floor = min(map(ordinary_size, members.get_variables()))
        findings.add("leader_feasibility", (sum(sizes) - allowed) / max(floor, allowed), members, "is violated")


def _check_followers(problem: Problem, solver: ExactSolver, findings: _Findings) -> None:
    """Followers that see each other are checked again whenever one has been moved."""
    for _ in range(_MOST_SWEEPS if problem.followers_interact else 1):
        moved = False
        for follower in problem.followers:
            moved |= _check_follower(follower, follower not in problem.nonconvex, solver, findings)
            if findings.faults:
                return
        if not moved:
            return


def _check_follower(follower: FollowerProblem, convex: bool, solver: ExactSolver, findings: _Findings) -> bool:
    """Check the present reply, move to the true one that it stands for, and say whether that is another."""
    enter_domain(follower.view, follower.domain)
    rows = follower.rows
    if follower.is_quadratic and (program := follower.parametric.now()) is not None:
        rows = [rows[index] for index in np.flatnonzero(program.excess(follower.parametric.point()) > _ROUNDING)]
    for row in (*rows, *follower.domain):
        findings.add("follower_feasibility", row.violation(), row, "is violated")
    if "follower_feasibility" in findings.faults:
        return False
    best = best_reply(follower, solver, convex=convex, forgiving=True)
    if best.status != "optimal":
        findings.add("follower_optimality", math.inf, follower, f"could not be solved again: it is {best.status}")
        return False
    findings.add("follower_optimality", _optimality_residual(follower, best), follower, "has a better reply")
    if follower.duals:
        findings.add("dual_optimality", _dual_residual(follower, solver), follower, "has other multipliers")
    if follower.pessimistic:
        load(best.values)
    return not (follower.pessimistic or findings.faults) and move_to_true_reply(follower, best, solver, convex=convex)


def _optimality_residual(follower: FollowerProblem, best: Reply) -> float:
    allowance = follower.allowance(follower.epsilon)
    if best.program is None:
        with holding(best.values):
            least = evaluate(follower.varying_cost)
        return _relative(evaluate(follower.varying_cost) - least - allowance, follower, best.values)
    point, scale = follower.parametric.point(), follower.cost_form.scale
    regret = float(best.program.gradient((point + best.point) / 2) @ (point - best.point))
    return _relative(regret * scale - allowance, follower, best.values, best.program.gradient(point) * scale)


def _relative(regret: float, follower: FollowerProblem, other: ComponentMap, slopes: Floats | None = None) -> float:
    """A follower's regret, over what noise in the variables that differ from the `other` reply could account for.

    A large term on which both replies agree earns no allowance, so it cannot hide a poor choice elsewhere.
    `slopes` are the cost's, per ordinary size of each variable.
    """
    if regret <= 0:
        return 0.0
    sizes, variables = np.array(follower.view.sizes), follower.variables
    if slopes is None:
        gradient = follower.view.gradient(follower.cost_form)
        slopes = np.array([evaluate(gradient.get(j, 0.0)) for j in range(sizes.size)]) * sizes
    point, rival = np.array([(v.value, other[v]) for v in variables], dtype=float).reshape(-1, 2).T / sizes
    step = abs(point - rival)
    reach = np.minimum(step / TOLERANCE, np.maximum(1.0, abs(point)))
    reach[[variable.is_integer() for variable in variables]] *= _INTEGER_SHARPNESS
    noise = np.where(np.isfinite(slopes), abs(slopes), 0.0) @ reach
    moved = step[slopes != 0].sum()
    return regret / (noise + min(follower.cost_form.term_sizes, default=1.0) * max(moved, 1.0))


def _dual_residual(follower: FollowerProblem, solver: ExactSolver) -> float:
    """Duals are right exactly when pricing their rows, in place of enforcing them, offers the follower no gain."""
    fresh = ReplyModel([follower], forgiving=True)
    lagrangian = cost = follower.varying_cost
    for row in (row for row in follower.rows if row.source in follower.duals):
        dual, sides = follower.duals[row.source].value, row.sides()
        if len(sides) == 1 and dual * row.scale < -TOLERANCE * follower.cost_form.scale:
            return math.inf
        sign, limit = sides[0 if dual >= 0 else -1]
        lagrangian = lagrangian + sign * abs(dual) * (row.body - limit)
        fresh.constraints[row].deactivate()
    fresh.confine(1.0)  # the problem is convex, so a neighbourhood is enough
    priced = fresh.minimise(lagrangian, solver, convex=True, scale=follower.cost_form.scale)
    if priced.status != "optimal":
        return math.inf
    with holding(priced.values):
        least = evaluate(lagrangian)
    return _relative(evaluate(cost) - least, follower, priced.values)


def _check_worst_replies(problem: Problem, solver: ExactSolver, findings: _Findings) -> None:
    """Test each coupling row at the reply that strains it most, then move to the worst reply for the objective."""
    replies = near_optimal_replies({f: f.allowance(f.epsilon) for f in problem.followers if f.pessimistic})
    own = {id(variable) for variable in replies.own}
    for row in problem.rows:
        for sign, _ in row.sides() if any(id(variable) in own for variable in row.variables) else ():
            worst = replies.minimise(-sign * row.body, solver, convex=False)
            with holding(worst.values):
                residual = row.violation() if worst.status == "optimal" else math.inf
            findings.add("worst_reply_feasibility", residual, row, "is violated by a reply within epsilon")
    worst = replies.minimise(-minimised(problem.objective), solver, convex=False)
    residual = 0.0 if worst.status == "optimal" else math.inf
    findings.add("worst_reply_feasibility", residual, problem.model, f"has no worst reply: it is {worst.status}")
    load(worst.values)
