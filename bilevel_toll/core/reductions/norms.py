"""A follower's row c·√q(y) <= r(x), where √q is a norm, becomes q(y) <= (r/c)² and r >= 0, which are smooth.

A row whose dual is in use stays, since squaring would change that.
"""

import math

from bilevel_toll.core.algebra.convexity import Convexity, as_power
from bilevel_toll.core.algebra.expressions import interval, is_number
from bilevel_toll.core.algebra.rows import Derived, Row
from bilevel_toll.core.algebra.terms import weighted_terms
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.reductions.reduction import Reduction


def square_norms(problem: Problem) -> Reduction | None:
    reduction = Reduction()
    for follower in problem.followers:
        for row, form in follower.forms.items():
            is_open = form.nonlinear is not None and row.source not in follower.duals
            if is_open and (rows := _squared(row, follower, problem)):
                reduction.rows[row] = rows
    return reduction if reduction.rows else None


def _squared(row: Row, follower: FollowerProblem, problem: Problem) -> list[Row] | None:
    terms = list(weighted_terms(row.body))
    own = [(weight, term) for weight, term in terms if follower.view.involves(term)]
    if len(own) != 1 or len(row.sides()) != 1:
        return None
    ((weight, root),), ((sign, limit),) = own, row.sides()
    square, power = as_power(root)
    if power != 0.5 or sign * weight <= 0 or not Convexity(follower.view, problem.box).is_squared_norm(square):
        return None
    radius = (limit - sum(factor * term for factor, term in terms if term is not root)) / weight
    if is_number(radius):
        return [Row(row.source, -math.inf, square, radius**2)] if radius >= 0 else None
    rows = [Row(row.source, -math.inf, square - radius**2, 0.0)]
    if interval(radius)[0] < 0:
        rows.append(Row(Derived(f"the radius of {row.name}"), 0.0, radius, math.inf))
    return rows
