"""A disjunct's row z·g <= 0 becomes g <= M·(1 − z), where M is a proved upper limit of g.

Without such a limit, or with one so large that a solver's tolerance on z would show, the product stays.
"""

import math
from typing import Any

from pyomo.core import expr as ex

from bilevel_toll.core.algebra.expressions import interval, is_linear, is_number, scale_of
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.reduction import Reduction

_LARGEST_M = 1e4  # times a typical term of g


def linearise_indicators(problem: Problem) -> Reduction | None:
    if not problem.has_logic:
        return None
    rows = {row: found for row in problem.rows if (found := _linearised(row, problem)) is not None}
    return Reduction(rows=rows) if rows else None


def _linearised(row: Row, problem: Problem) -> list[Row] | None:
    if not isinstance(row.body, ex.ProductExpression) or is_linear(row.body) or any(end for _, end in row.sides()):
        return None
    chosen, excess = row.body.args
    if not _is_binary(chosen):
        return None
    rows, restated = [], problem.restated(excess)
    for sign, _ in row.sides():
        most = interval(sign * restated, problem.box)[1]
        if most > _LARGEST_M * scale_of(restated):
            return None
        if most > 0:
            rows.append(Row(row.source, -math.inf, sign * excess + most * chosen, most))
    return rows


def _is_binary(node: Any) -> bool:
    return not is_number(node) and node.is_variable_type() and node.is_binary()
