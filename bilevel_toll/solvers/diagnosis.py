"""Finds the component behind a problem's infeasibility, or behind an answer that cannot be trusted to be exact."""

import math
import operator

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.mpec import Complementarity

from bilevel_toll.core.algebra.expressions import bounds, evaluate, holding
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.checking.replies import best_reply
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import listing
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import exact_solver, optimize

_SECONDS = 10.0
_UNKNOWN = "unknown", "The problem is infeasible, but no single part could be shown to be the cause."


def cause_of_infeasibility(problem: Problem, run: Run) -> tuple[str, str]:
    """The cause (`leader`, `follower`, `coupling`, `complementarity` or `unknown`), and a sentence about it."""
    for variable in (variable for variable in problem.variables if operator.gt(*bounds(variable))):
        owner = "follower" if variable in problem.reply_variables else "leader"
        return owner, f"The bounds of '{variable.name}' leave it no value."
    run, copy = run.part(seconds=_SECONDS), WorkingCopy(problem)
    followers, coupling = copy.problem.followers, copy.problem.coupling_rows
    for kind in (pyo.Objective, Complementarity):
        for component in copy.model.component_objects(kind, active=True):
            component.deactivate()
    for row in (*coupling, *(row for follower in followers for row in follower.rows)):
        row.source.deactivate()
    solution = optimize(copy.model, run)
    if solution.status == "infeasible":
        return "leader", "The leader's own rows and bounds are infeasible, whatever the followers do."
    for follower in followers:
        for row in follower.rows:
            row.source.activate()
        if (solution := optimize(copy.model, run)).status == "infeasible":
            return "follower", f"No decision open to the leader leaves the follower '{follower.name}' a feasible reply."
    if not solution.found:
        return _UNKNOWN
    if problem.complements:
        return _UNKNOWN if followers or problem.blocks else ("complementarity", "The complementarities cannot hold.")
    return _blame_replies(problem, copy.to_original(solution.values), run)


def _blame_replies(problem: Problem, values: ComponentMap, run: Run) -> tuple[str, str]:
    """`values` satisfy everything but the coupling rows and the followers' optimality."""
    with holding(values):
        replies = {f: best_reply(f, exact_solver(run), convex=f not in problem.nonconvex) for f in problem.followers}
    for follower, reply in replies.items():
        if reply.status == "unbounded":
            return "follower", f"The follower '{follower.name}' is unbounded, so it has no optimal reply."
    independent = not problem.followers_interact
    if problem.coupling_rows and independent and all(reply.status == "optimal" for reply in replies.values()):
        names = listing(f"'{row.name}'" for row in problem.coupling_rows)
        return "coupling", f"The followers have optimal replies, but none satisfies the leader's coupling rows {names}."
    return _UNKNOWN


def flat_violation(problem: Problem, values: ComponentMap) -> Row | None:
    """A nonlinear row whose violation, though small, is large beside its slope: the point is far from meeting it."""
    with holding(values):
        for follower in problem.followers:
            sizes = [max(size, abs(variable.value)) for variable, size in follower.sized_variables]
            for row, form in follower.forms.items():
                if not form.is_linear:
                    slopes = follower.view.gradient(form).items()
                    slope = math.hypot(*(evaluate(slope) * sizes[j] for j, slope in slopes))
                    if row.excess() > TOLERANCE * slope:
                        return row
    return None
