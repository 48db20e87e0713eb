"""A row of integers whose coefficients have too many digits for a solver is written digit by digit.

With Σ aⱼxⱼ <= b in whole numbers, and aⱼ = Σₖ aⱼₖ·Bᵏ and b = Σₖ bₖ·Bᵏ in base B, the row holds exactly when

    Σⱼ aⱼₖ·xⱼ + cₖ₋₁ − B·cₖ <= bₖ    for each digit k

holds for some whole carries c, of which the first and the last are 0. The same goes for an equality. No coefficient
then exceeds B, so a miss of 1 is far above any solver's tolerance.
"""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.expressions import interval, new_variable
from bilevel_toll.core.lattice import lattice_step
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.reduction import Reduction
from bilevel_toll.core.rows import Row

RESOLUTION = 1e5  # the largest whole coefficient beside which a solver still tells a miss of 1
_BASE = 256
_LARGEST_MULTIPLE = 1e15


def split_digits(problem: Problem) -> Reduction | None:
    reduction = Reduction(resizes=True)
    owned = [(None, problem.rows), *((follower, follower.rows) for follower in problem.followers)]
    for follower, rows in owned:
        for row in rows if problem.has_integers else ():
            is_robust = follower is None and any(v in problem.reply_variables for v in row.variables)
            if is_robust and any(other.pessimistic for other in problem.followers):
                continue  # the leader's carries could not follow the worst reply
            if (whole := _in_whole_numbers(row)) is None:
                continue
            known = len(reduction.added)
            reduction.rows[row] = [new for side in whole for new in _digit_rows(row, *side, reduction)]
            if follower is not None:
                reduction.owners.update((carry, follower.block) for carry in list(reduction.added)[known:])
    return reduction if reduction.rows else None


def _in_whole_numbers(row: Row) -> list[tuple[list[tuple[int, Any]], int, bool]] | None:
    """For a row that needs splitting, each side's terms and upper limit, and whether it is an equality."""
    if len(row.variables) < 2 or not all(variable.is_integer() for variable in row.variables):
        return None
    form = generate_standard_repn(row.body, quadratic=False)
    step = lattice_step(form.linear_coefs, _LARGEST_MULTIPLE) if form.is_linear() else 0.0
    if not step or max(map(abs, form.linear_coefs)) <= RESOLUTION * step:
        return None
    terms = [(round(a / step), x) for a, x in zip(form.linear_coefs, form.linear_vars, strict=True)]
    sides = [
        ([(sign * a, x) for a, x in terms], _floor(sign * (limit - form.constant) / step))
        for sign, limit in row.sides()
    ]
    is_equality = len(sides) == 2 and sides[0][1] == -sides[1][1]
    return [(*sides[1], True)] if is_equality else [(*side, False) for side in sides]


def _floor(limit: float) -> int:
    return round(limit) if math.isclose(limit, round(limit), rel_tol=1e-14) else math.floor(limit)


def _digit_rows(
    row: Row, terms: list[tuple[int, Any]], limit: int, is_equality: bool, reduction: Reduction
) -> list[Row]:
    """The rows for Σ a·x <= limit, from the lowest digit up. Their carries are added to the reduction."""
    rows: list[Row] = []
    carry: Any = 0
    while max(abs(a) for a, _ in terms) > _BASE:
        limit, digit = divmod(limit, _BASE)
        body = sum(a % _BASE * x for a, x in terms if a % _BASE) + carry
        terms = [(a // _BASE, x) for a, x in terms]
        least, most = ((end - digit) / _BASE for end in interval(body))
        carry = new_variable(f"a carry of {row.name}", np.ceil(least), np.ceil(most), integer=True)
        reduction.added[carry] = pyo.ceil((body - digit) / _BASE)
        rows.append(Row(row.source, digit if is_equality else -math.inf, body - _BASE * carry, digit))
    body = sum(a * x for a, x in terms if a) + carry
    return [*rows, Row(row.source, limit if is_equality else -math.inf, body, limit)]
