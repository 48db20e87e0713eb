"""The dual of an LP or QP follower min ½·yᵀQy + c(x)ᵀy with rows A(x)·y <= b(x).

Wherever stationarity holds with λ >= 0, the value −½·yᵀQy − λᵀb(x) is at most the follower's least cost. The two are
equal at an optimal reply.
"""

import math
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import interval
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.core.reformulation.kkt import Conditions
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.solvers.strategies.kkt.multiplier_bounds import prove_multiplier_bounds
from bilevel_toll.solvers.strategies.kkt.settings import GLOBAL


def dual_value(conditions: Conditions) -> Any:
    follower = conditions.follower
    curvature = follower.view.varying(replace(follower.cost_form, linear={}))
    return -curvature - follower.cost_form.scale * sum(m.room * m.variable for m in conditions.multipliers)


def define_duality(copy: WorkingCopy, conditions: Conditions) -> None:
    """Add the row that says that the follower pays no more than its dual's value."""
    copy.check_time()
    follower = conditions.follower
    gap = follower.varying_cost - dual_value(conditions)
    block = add_block(copy.apart, f"duality_{copy.conditions.index(conditions)}")
    block.gap = pyo.Constraint(expr=between(-math.inf, gap, 0, follower.cost_form.scale))
    limit_multipliers(copy, conditions)


def define_least_dual_value(copy: WorkingCopy, conditions: Conditions) -> None:
    """The dual's value is at least the lowest cost in the follower's box. Add that row, if it is linear.

    It bounds the multipliers wherever the follower has a point that is clear of its inequalities.
    """
    follower = conditions.follower
    if follower.is_linear and all(form.is_numeric for form in follower.forms.values()):
        least = interval(follower.varying_cost, copy.problem.box)[0]
        if abs(least) <= GLOBAL.largest_limit * follower.cost_form.scale:
            row = between(least, dual_value(conditions), math.inf, follower.cost_form.scale)
            conditions.block.least_dual_value = pyo.Constraint(expr=row)


def limit_multipliers(copy: WorkingCopy, conditions: Conditions) -> None:
    """Impose whatever limits can be proved, since products with the multipliers need them."""
    if conditions.follower.duals:
        return
    proved = prove_multiplier_bounds(conditions.follower, copy.problem.box)
    for multiplier in conditions.multipliers:
        ends = proved[multiplier.row.source].of(multiplier)[:2]
        multiplier.variable.bounds = tuple(end if abs(end) <= GLOBAL.largest_limit else None for end in ends)
