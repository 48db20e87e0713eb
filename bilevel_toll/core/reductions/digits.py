"""A row of integers whose coefficients have too many digits for a solver is written digit by digit.

With Σ aⱼxⱼ <= b in whole numbers, and aⱼ = Σₖ aⱼₖ·Bᵏ and b = Σₖ bₖ·Bᵏ in base B, the row holds exactly when

    Σⱼ aⱼₖ·xⱼ + cₖ₋₁ − B·cₖ <= bₖ    for each digit k

holds for some whole carries c, of which the first and the last are 0. The same goes for an equality. No coefficient
then exceeds B, so a miss of 1 is far above any solver's tolerance.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import interval, is_number, new_variable, set_size
from bilevel_toll.core.algebra.lattice import lattice_step
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.reduction import Reduction

_RESOLUTION = 1e5  # the largest whole coefficient beside which a solver still tells a miss of 1
_BASE = 256
_LARGEST_MULTIPLE = 1e15
_NARROW = 1e-3  # of a row's largest coefficient
_ROUNDING = 1e-7


class _Side(NamedTuple):
    """Σ a·x + rest <= limit, or = limit, where the `terms` (a, x) are whole and `rest` is continuous and small."""

    terms: list[tuple[int, Any]]
    rest: Any
    limit: float
    is_equality: bool = False


def split_digits(problem: Problem) -> Reduction | None:
    if not problem.has_integers or problem.blocks:
        return None
    reduction = Reduction()
    has_pessimist = any(follower.pessimistic for follower in problem.followers)
    for follower, rows in [(None, problem.rows), *((follower, follower.rows) for follower in problem.followers)]:
        for row in pinning_rows(rows):
            if follower is None and has_pessimist and row in problem.coupling_rows:
                continue  # the leader's carries could not follow the worst reply
            if not (sides := _in_whole_numbers(row, problem)):
                continue
            known = len(reduction.added)
            reduction.rows[row] = [new for side in sides for new in _digit_rows(row, side, problem, reduction)]
            if follower is not None:
                reduction.owners.update((carry, follower.block) for carry in list(reduction.added)[known:])
    return reduction if reduction.rows else None


def pinning_rows(rows: list[Row]) -> list[Row]:
    """The rows that hold a sum of several integers within a narrow window, alone or with an opposite row.

    A solver may meet a lone inequality a little loosely, which loses no answer. A pinned sum can lose them all.
    """
    alike = defaultdict(list)
    for row in rows:
        if sum(variable.is_integer() for variable in row.variables) > 1:
            alike[frozenset(map(id, row.variables))].append(row)
    groups = [group for group in alike.values() if len(group) > 1 or len(group[0].sides()) == 2]
    return [row for group in groups for row in _pinning(group)]


def _pinning(group: list[Row]) -> list[Row]:
    """Among rows over the same variables. Each is divided by its largest coefficient, so parallel ones are equal."""
    columns, parallel = Columns(group[0].variables), defaultdict(list)
    for row in group:
        if (body := columns.linear(row.body)) is not None and body.terms:
            largest = max(sorted(body.terms.items()), key=lambda term: abs(term[1]))[1]
            direction = tuple(f"{body.terms.get(j, 0.0) / largest + 0.0:.9e}" for j in range(len(row.variables)))
            parallel[direction].append(
                (row, sorted((limit - body.constant) / largest for limit in (row.lower, row.upper)))
            )
    found = []
    for members in parallel.values():
        floors, ceilings = zip(*(limits for _, limits in members), strict=True)
        if min(ceilings) - max(floors) <= _NARROW:
            found += [row for row, _ in members]
    return found


def unresolved_row(problem: Problem) -> Row | None:
    """A row of integers that pins a sum more finely than a solver can tell, and has no digits to be split into."""
    if not problem.has_integers or problem.blocks:
        return None
    for rows in (problem.rows, *(follower.rows for follower in problem.followers)):
        for row in pinning_rows(rows):
            coefficients = generate_standard_repn(row.body, quadratic=False).linear_coefs
            if all(variable.is_integer() for variable in row.variables) and not lattice_step(coefficients, _RESOLUTION):
                return row
    return None


def _in_whole_numbers(row: Row, problem: Problem) -> list[_Side]:
    """The sides of a row that needs splitting, in steps of its integers' common divisor."""
    form = generate_standard_repn(row.body, quadratic=False)
    terms = list(zip(form.linear_coefs, form.linear_vars, strict=True)) if form.is_linear() else []
    whole = [(a, x) for a, x in terms if x.is_integer()]
    step = lattice_step((a for a, _ in whole), _LARGEST_MULTIPLE)
    if not step or max(abs(a) for a, _ in whole) <= _RESOLUTION * step:
        return []
    rest = sum(a / step * x for a, x in terms if not x.is_integer())
    if not max(map(abs, interval(rest, problem.box))) <= _RESOLUTION:
        return []
    sides = []
    for sign, limit in row.sides():
        limit = sign * (limit - form.constant) / step
        sides.append(
            _Side(
                [(sign * round(a / step), x) for a, x in whole],
                sign * rest,
                _floor(limit) if is_number(rest) else limit,
            )
        )
    is_equality = len(sides) == 2 and sides[0].limit == -sides[1].limit
    return [sides[1]._replace(is_equality=True)] if is_equality else sides


def _floor(limit: float) -> int:
    return round(limit) if math.isclose(limit, round(limit), rel_tol=1e-14) else math.floor(limit)


def _digit_rows(row: Row, side: _Side, problem: Problem, reduction: Reduction) -> list[Row]:
    """The rows for one side, from the lowest digit up. Their carries are added to the reduction."""
    (terms, carry, limit, is_equality), rows = side, []
    while max(abs(a) for a, _ in terms) > _BASE:
        limit, digit = divmod(limit, _BASE)
        body = sum(a % _BASE * x for a, x in terms if a % _BASE) + carry
        terms = [(a // _BASE, x) for a, x in terms]
        least, most = ((end - digit) / _BASE for end in interval(body, problem.box))
        carry = new_variable(f"a carry of {row.name}", np.floor(least), np.ceil(most), integer=True)
        set_size(carry)
        reduction.added[carry] = pyo.ceil((body - digit) / _BASE - _ROUNDING)
        rows.append(Row(row.source, digit if is_equality else -math.inf, body - _BASE * carry, digit))
    body = sum(a * x for a, x in terms if a) + carry
    return [*rows, Row(row.source, limit if is_equality else -math.inf, body, limit)]
