"""A variable whose range lies far from zero is measured from the nearer end of that range: x = a + x′.

Solvers' tolerances are relative to a number's size. On [1e7, 1e7 + 10] they would hide a miss of 0.5.
"""

import math
from typing import Any

from bilevel_toll.core.algebra.expressions import bounds, new_variable
from bilevel_toll.core.leader.form import narrowed_ranges
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.reduction import Reduction

_NARROW = 64  # a range is far from zero if its distance is this many times its width,
_FAR = 1000  # or more than this in any case


def move_origins(problem: Problem) -> Reduction | None:
    """Only bounds and rows of one variable count. A flow that other rows force to be large has its origin at zero."""
    ranges = narrowed_ranges([row for row in problem.binding_rows if len(row.variables) == 1])
    origins = [(v, origin) for v in problem.variables if (origin := _origin(v, *ranges.get(v) or bounds(v)))]
    if not origins:
        return None
    owner_of = {id(variable): follower.block for follower in problem.followers for variable in follower.variables}
    reduction = Reduction(resizes=True)
    for variable, origin in origins:
        if variable in problem.held_variables:
            continue
        lower, upper = bounds(variable)
        moved = new_variable(variable.name, lower - origin, upper - origin, integer=variable.is_integer())
        moved.set_value(None if variable.value is None else variable.value - origin, skip_validation=True)
        reduction.removed[variable], reduction.added[moved] = moved + origin, variable - origin
        if id(variable) in owner_of:
            reduction.owners[moved] = owner_of[id(variable)]
    return reduction if reduction.removed else None


def _origin(variable: Any, lower: float, upper: float) -> float:
    """The end of the variable's range that is nearer to zero, if that is far from it, and else 0."""
    nearer = min(max(0.0, lower), upper)
    is_far = abs(nearer) > min(_NARROW * (upper - lower), _FAR) and lower < upper
    if not is_far or math.isinf(nearer):
        return 0.0
    return float(round(nearer)) if variable.is_integer() else nearer
