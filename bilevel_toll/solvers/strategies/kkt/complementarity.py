"""What the strategies built on complementarity pairs share: who they accept, polishing, and the global solve."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import bounds, evaluate, holding, minimised
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.core.refusal import Refusal, unrelated
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import SHARP_HIGHS, LinearModel, SmoothModel, Solution, is_linear_model, optimize
from bilevel_toll.solvers.strategies.kkt.active_set import on_face, pinned
from bilevel_toll.solvers.strategies.kkt.alternation import alternate
from bilevel_toll.solvers.strategies.kkt.settings import GLOBAL
from bilevel_toll.solvers.strategy import Attempt

_POLISH_IPOPT = {"bound_relax_factor": 0.0, "mu_init": 1e-4, "bound_push": 1e-6, "tol": 1e-10, "max_iter": 200}
_TIGHT = 1e-8
_FAR = 1e7  # an objective this far out marks a direction worth testing for unboundedness


def kkt_refusal(problem: Problem, *, exact: bool = True, integral: bool = False) -> Refusal | None:
    """Why optimality conditions cannot stand in for the followers, or None. Unless `exact`, points are enough.

    With `integral`, the solver keeps integers whole, so the conditions of a relaxation that loses nothing will do.
    """
    for follower in problem.followers:
        if follower.pessimistic:
            return unrelated(
                f"the follower '{follower.name}' is pessimistic, and KKT conditions let the leader pick the reply"
            )
        if follower.has_integers and not (integral and follower.is_integral and not follower.duals):
            integer = next(variable for variable in follower.variables if variable.is_integer())
            return unrelated(f"the follower's variable '{integer.name}' is integer, which KKT conditions do not cover")
    for block in problem.blocks:
        if cause := block.expansion_refusal() or (block.expansion_omits() if exact else None):
            return Refusal(cause, block)
    return next(iter(problem.nonconvex.values()), None)


def define_sos1(copy: WorkingCopy, pairs: list[Pair]) -> None:
    block = add_block(copy.apart, "sos1")
    block.apart = pyo.SOSConstraint(range(len(pairs)), rule=lambda _, i: [pairs[i].first, pairs[i].second], sos=1)
    for pair in pairs:
        if pair.first is pair.second:
            pair.first.setub(0)


def polish(copy: WorkingCopy, pairs: list[Pair], values: ComponentMap, run: Run) -> Solution:
    """The best point on the face that `values` lies on, to full accuracy. The copy then keeps no pair apart."""
    copy.apart.deactivate()
    with on_face(pairs, values):
        if is_linear_model(copy.model):
            return LinearModel(copy.model, SHARP_HIGHS).solve(run, relax=True)
        return face_model(copy).solve(run, values)


def face_model(copy: WorkingCopy) -> SmoothModel:
    """The copy for Ipopt, less the rows that its pairs restate. Two active twins make its multipliers run away."""
    restated = {m.row for found in copy.conditions for m in found.multipliers if m.condition is not None}
    rows = [row.source for row in restated if row.source.ctype is pyo.Constraint and row.source.active]
    for row in rows:
        row.deactivate()
    try:
        return SmoothModel(copy.model, _POLISH_IPOPT)
    finally:
        for row in rows:
            row.activate()


def solve_single_level(
    copy: WorkingCopy,
    pairs: list[Pair],
    attempt: Attempt,
    step: str,
    *,
    valid: bool,
    scip: dict[str, Any] | None = None,
) -> Solution:
    """Solve the copy globally and submit its answer. With `valid`, it is a relaxation, so its bound counts."""
    run = attempt.run.part(scip=scip | attempt.run.options.scip) if scip else attempt.run
    found = attempt.incumbent if attempt.history else None  # by a search, and not by doing nothing
    start = None if found is None else _completed(copy, pairs, found.values, run.part(0.1))
    lacks_start = found is None and len(pairs) >= GLOBAL.least_pairs_for_heuristic and is_linear_model(copy.model)
    are_signed = all(bounds(pair.second)[0] >= 0 for pair in pairs)
    if lacks_start and are_signed and (start := alternate(copy, pairs, run.part(0.3))):
        attempt.submit(copy.to_original(start))
        attempt.end_round("alternation")
    solution = optimize(copy.model, run, gap=run.options.gap / 2, start=start)
    if solution.status == "unbounded":
        solution = _settle_unbounded(copy, pairs, attempt, solution.pool)
    if valid and solution.status == "infeasible":
        attempt.prove_infeasible()
    if valid and solution.bound is not None:
        attempt.tighten(solution.bound)
    for values in [solution.values, *solution.pool] if solution.found else []:
        if _submit(copy, pairs, values, attempt) or run.stopped:
            break
    attempt.end_round(step)
    return solution


def _completed(copy: WorkingCopy, pairs: list[Pair], answer: ComponentMap, run: Run) -> ComponentMap | None:
    """An answer with multipliers to match, as a start for the solver. It is sought only where that is a linear task."""
    values = copy.from_original(answer)
    if not pairs or copy.problem.blocks or any(follower.kind == "NLP" for follower in copy.problem.followers):
        return None
    with holding(values):
        slack = {m.condition: evaluate(m.slack) for found in copy.conditions for m in found.multipliers}
        loose = ComponentMap((p.first, 0.0) for p in pairs if slack.get(p.source, 0.0) > _TIGHT)
        for variable in (free := [variable for variable in values if not variable.fixed]):
            variable.fix(skip_validation=True)
        with pinned(loose):
            found = LinearModel(copy.model).solve(run) if is_linear_model(copy.model) else None
        for variable in free:
            variable.unfix()
    return ComponentMap([*values.items(), *found.values.items()]) if found and found.found else None


def _submit(copy: WorkingCopy, pairs: list[Pair], values: ComponentMap, attempt: Attempt) -> bool:
    """Submit the polished point. The solver's own, which leans on its tolerances, serves only if polishing strays."""
    polished, raw = polish(copy, pairs, values, attempt.run.overtime(1.0)), copy.to_original(values)
    if polished.found and (checked := attempt.submit(copy.to_original(polished.values))).certificate.passed:
        with holding(raw):
            loss = attempt.sign * checked.objective - evaluate(minimised(copy.original.objective))
        if loss <= GLOBAL.loss_in_polishing * max(abs(checked.objective), attempt.unit / 50):
            return True
    return attempt.submit(raw).certificate.passed


def _settle_unbounded(copy: WorkingCopy, pairs: list[Pair], attempt: Attempt, far: list[ComponentMap]) -> Solution:
    """Test a solver's claim, by showing that one of the `far` points is a true reply on a face that is unbounded."""
    objective, run = copy.problem.objective, attempt.run
    if not far and objective is not None:
        objective.deactivate()
        if not (found := optimize(copy.model, run)).found:
            return found
        copy.block.far = pyo.Constraint(expr=between(-math.inf, minimised(objective), -_FAR * attempt.unit))
        far = [optimize(copy.model, run).values or found.values]
        copy.block.del_component("far")
        objective.activate()
    provable = is_linear_model(copy.model) and not copy.problem.ordered_sets
    for values in far:
        if attempt.submit(copy.to_original(values)).certificate.passed and provable:
            attempt.unbounded = polish(copy, pairs, values, run).status == "unbounded"
        if attempt.unbounded:
            return Solution("unknown")
    attempt.notes.append("The objective seems to improve without limit, but that is unproved.")
    return Solution("unknown")
