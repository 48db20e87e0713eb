"""A variable whose domain is a finite set of numbers a₀ < a₁ < … gives way to integers.

If they are evenly spaced, v = a₀ + step·n. Otherwise v = a₀ + Σ (aₖ − a₀)·zₖ, for binaries with Σ zₖ = 1.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import has_listed_values, listed_values, new_variable
from bilevel_toll.core.algebra.rows import Derived, Row
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.reduction import Reduction
from bilevel_toll.errors import ModelError

_ROUNDING = 1e-9  # of the least distance between two members


def number_finite_sets(problem: Problem) -> Reduction | None:
    if not (listed := [variable for variable in problem.variables if has_listed_values(variable)]):
        return None
    owner_of = {id(variable): follower.block for follower in problem.followers for variable in follower.variables}
    reduction = Reduction(resizes=True)
    for variable in listed:
        if variable in problem.held_variables:
            raise ModelError(
                f"'{variable.name}' has a finite set as its domain, so it cannot be in an ordered set or have a big_m; "
                "use a continuous variable there, and a row that makes the two equal"
            )
        members, owner = listed_values(variable), owner_of.get(id(variable))
        steps = np.diff(members)
        if len(members) <= 2 or np.ptp(steps) <= _ROUNDING * steps.min():
            integers = [_count_steps(variable, members, reduction)]
        else:
            integers = _choose_one(variable, members, reduction)
            row = Row(Derived(f"the domain of {variable.name}"), 1.0, sum(integers), 1.0)
            (reduction.leader_rows if owner is None else reduction.follower_rows[owner]).append(row)
        reduction.owners.update((integer, owner) for integer in integers if owner is not None)
    return reduction


def _count_steps(variable: Any, members: list[float], reduction: Reduction) -> Any:
    first = members[0] if members else 0.0
    step = (members[-1] - first) / (len(members) - 1) if len(members) > 1 else 1.0
    count = new_variable(variable.name, 0, len(members) - 1, integer=True)
    reduction.removed[variable], reduction.added[count] = first + step * count, (variable - first) / step
    return count


def _choose_one(variable: Any, members: list[float], reduction: Reduction) -> list[Any]:
    binaries = [new_variable(f"{variable.name} = {member:g}", 0, 1, integer=True) for member in members]
    pairs, near = list(zip(members, binaries, strict=True)), _ROUNDING * float(np.diff(members).min())
    reduction.removed[variable] = members[0] + sum((member - members[0]) * binary for member, binary in pairs[1:])
    for member, binary in pairs:
        reduction.added[binary] = pyo.Expr_if(abs(variable - member) <= near, 1, 0)
    return binaries
