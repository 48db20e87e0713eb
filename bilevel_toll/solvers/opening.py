"""The answers that cost no search: the model's present values, and doing nothing."""

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import holding, nearest_allowed
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.solvers.oracles.replies import with_replies
from bilevel_toll.solvers.strategy import Attempt

_CLEAR = 100 * TOLERANCE  # a violation that no more exact reply would mend


def try_present_values(attempt: Attempt) -> None:
    """Submit the model's own values, or else the replies to those of the leader."""
    stated = attempt.presolve.stated
    if all(variable.value in (None, stated.nearest_in_box(variable, 0.0)) for variable in stated.leader_variables):
        return
    if not stated.blocks and all(variable.value is not None for variable in stated.variables):
        present = ComponentMap((variable, variable.value) for variable in stated.variables)
        if attempt.try_out(attempt.presolve.completed(present, stated)):
            return
    _try_decision(attempt, ComponentMap((v, v.value or 0.0) for v in stated.leader_variables))


def try_doing_nothing(attempt: Attempt) -> None:
    """Submit the decision nearest to zero with its replies, unless that has been done."""
    if attempt.idle_seconds is None:
        _try_decision(attempt, ComponentMap())
        attempt.idle_seconds = attempt.run.elapsed


def _try_decision(attempt: Attempt, decision: ComponentMap) -> None:
    """`decision` has values for some of the leader's variables as the user stated them. The others are about 0."""
    presolve, problem = attempt.presolve, attempt.problem
    stated, leader = presolve.stated, problem.leader
    given = ComponentMap((v, stated.nearest_in_box(v, decision.get(v, 0.0))) for v in stated.variables)
    given = presolve.completed(given, stated)
    point = [nearest_allowed(variable, given[variable], leader.box[variable]) for variable in leader.variables]
    with holding(ComponentMap(zip(leader.variables, point, strict=True))):
        if any(row.violation() > _CLEAR for row in leader.own_linear.rows):
            return
    if (values := with_replies(problem, point, attempt.run.overtime())) is None:
        return
    with holding(values):
        is_hopeless = not problem.blocks and any(row.violation() > _CLEAR for row in leader.rows)
    if not is_hopeless:
        attempt.try_out(values)
