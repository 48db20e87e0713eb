"""The sizes of a bilevel problem's variables: first from all of its numbers, and then from those at an answer.

The first sizes condition the solvers. They are a guess, which a loose bound or a slack row can mislead. So they are
compared with the sizes that the answer's own numbers give, and a verdict stands only if they were not far larger.
"""

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import (
    bounds,
    holding,
    is_number,
    largest_term,
    minimised,
    ordinary_size,
    scale_of,
    set_size,
    with_formulas,
)
from bilevel_toll.core.algebra.rows import Complement
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.core.problem import Level, Problem
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.core.scaling.evidence import Evidence


def set_sizes(
    levels: Sequence[Level],
    complements: list[Complement],
    blocks: list[FollowerBlock],
    variables: list[Any],
    hidden: ComponentMap,
) -> None:
    """Infer and record the size of each variable. The leader's level comes first. `hidden` is as in `Problem`."""
    known, sized_expressions = _declared_sizes(blocks, hidden)
    if all(id(variable) in known and variable.is_continuous() for variable in variables):
        for variable in variables:
            set_size(variable, known[id(variable)])
        return
    evidence = Evidence()
    for level in levels:
        for row in level.rows:
            evidence.add_row(row.lower, row.body, row.upper)
        evidence.add_objective(minimised(level.objective))
    for pair in complements:
        evidence.add_row(pair.row.lower, pair.row.body, pair.row.upper)
        evidence.add_row(-math.inf, pair.force, math.inf)
    for expression, size in sized_expressions:
        evidence.add_size(expression, size)

    def record() -> None:
        sizes = known | evidence.sizes(known)
        for variable in variables:
            set_size(variable, sizes.get(id(variable), 1.0))

    record()
    if priced := [level for level in levels[1:] if level.block._duals]:
        for level in priced:  # a dual is a cost per unit of its row
            cost, duals = scale_of(minimised(level.objective)), dict(level.block._duals)
            rows = (row for row in level.rows if row.source.ctype is pyo.Constraint and row.source in duals)
            known |= {id(duals[row.source]): _power_of_two(cost / scale_of(row.body)) for row in rows}
        record()


def sizes_at(problem: Problem, answer: ComponentMap) -> ComponentMap:
    """Each variable whose size is too large for this answer, and the size that the answer supports.

    That is inferred without the bounds and the limits that do not bind there, and is at least the variable's value.
    """
    known, sized_expressions = _declared_sizes(problem.blocks, problem.hidden)
    suspects = [
        variable
        for variable in problem.variables
        if variable.is_continuous()
        and id(variable) not in known
        and abs(answer[variable]) < ordinary_size(variable) / 2
    ]
    if not suspects:
        return ComponentMap()
    evidence = Evidence(ranges=lambda variable: _binding_bounds(variable, answer[variable]))
    for expression, size in sized_expressions:
        evidence.add_size(expression, size)
    with holding(answer):
        own_rows = (row for follower in problem.followers for row in follower.rows)
        for row in (*problem.rows, *own_rows, *(pair.row for pair in problem.complements)):
            if row.excess() > TOLERANCE * largest_term(row.body):  # a limit that is missed is a size, however small
                evidence.add_size(row.body, max(abs(limit) for _, limit in row.sides()))
            elif row.is_binding():
                evidence.add_row(row.lower, row.body, row.upper)
            else:
                evidence.add_ratios(row.body)
        for pair in problem.complements:
            evidence.add_row(-math.inf, pair.force, math.inf)
        for cost in (minimised(problem.objective), *(follower.cost for follower in problem.followers)):
            evidence.add_objective(cost)
    supported, smaller = evidence.sizes(known, seeded=False), ComponentMap()
    for variable in suspects:
        size, value = supported.get(id(variable), math.nan), abs(answer[variable])
        if math.isnan(size) and value > TOLERANCE * ordinary_size(variable):
            size = value
        if max(size, value) < ordinary_size(variable) / 2:
            smaller[variable] = _power_of_two(max(size, value))
    return smaller


def _binding_bounds(variable: Any, value: float) -> tuple[float, float]:
    """The variable's range without the ends that this value is clear of."""
    (lower, upper), room = bounds(variable), TOLERANCE * abs(value)
    return lower if value <= lower + room else -math.inf, upper if value >= upper - room else math.inf


def _declared_sizes(
    blocks: list[FollowerBlock], hidden: ComponentMap
) -> tuple[dict[int, float], list[tuple[Any, float]]]:
    """The sizes that blocks give for variables, by `id`, and those that they give for expressions."""
    known, sized_expressions = {}, []
    for block in blocks:
        for given, size in block.sizes():
            item = with_formulas(given, hidden)
            if not is_number(item) and item.is_variable_type() and 0 < size < math.inf:
                known[id(item)] = _power_of_two(size)
            else:
                sized_expressions.append((item, size))
    return known, sized_expressions


def _power_of_two(size: float) -> float:
    return 2.0 ** round(math.log2(size))
