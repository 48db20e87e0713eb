"""A variable that the objective presses against one inequality gives way to that limit.

If w appears only in min c·w + F and in w >= g, with c > 0, then w = g at every optimum.
"""

import math
from collections import defaultdict
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import bounds, interval, minimised, variables_in
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.reduction import Reduction, replace_outside_blocks


def close_epigraphs(problem: Problem) -> Reduction | None:
    if not (lone := _lone_variables(problem)):
        return None
    cost, reduction = generate_standard_repn(minimised(problem.objective), quadratic=False), Reduction()
    curved = ComponentSet(cost.nonlinear_vars)
    for variable, price in zip(cost.linear_vars, cost.linear_coefs, strict=True):
        row = lone.get(variable)
        if row is None or row in reduction.rows or variable in curved:
            continue
        if (limit := _pressed_limit(problem, row, variable, price)) is not None:
            reduction.removed[variable], reduction.rows[row] = limit, []
            lower, upper = bounds(variable)
            far_side = (
                Row(variable, -math.inf, variable, upper) if price > 0 else Row(variable, lower, variable, math.inf)
            )
            reduction.leader_rows.extend([far_side] if far_side.sides() else [])
    return reduction if reduction.removed else None


def _lone_variables(problem: Problem) -> ComponentMap:
    """The leader's continuous variables that no follower sees and just one row holds, each with that row."""
    rows_of = defaultdict(list)
    for row in problem.rows:
        for variable in row.variables:
            rows_of[id(variable)].append(row)
    paired = ComponentSet(variables_in(side for pair in problem.complements for side in (pair.row.body, pair.force)))
    return ComponentMap(
        (variable, rows_of[id(variable)][0])
        for variable in problem.leader_variables
        if len(rows_of[id(variable)]) == 1 and variable.is_continuous()
        if not (variable in problem.parameters or variable in problem.held_variables or variable in paired)
    )


def _pressed_limit(problem: Problem, row: Row, variable: Any, price: float) -> Any | None:
    """The formula at which the row stops the variable, if it does so before the variable's own bound."""
    if len(row.sides()) != 1 or any(other in problem.pessimistic_variables for other in row.variables):
        return None
    form, ((side, limit),) = generate_standard_repn(row.body, quadratic=False), row.sides()
    factor = ComponentMap(zip(form.linear_vars, form.linear_coefs, strict=True)).get(variable, 0.0)
    if side * factor * price >= 0 or variable in ComponentSet(form.nonlinear_vars):
        return None
    formula = (limit - replace_outside_blocks(row.body, ComponentMap([(variable, 0.0)]))) / factor
    (least, most), (lower, upper) = interval(formula, problem.box), bounds(variable)
    return formula if (least >= lower if price > 0 else most <= upper) else None
