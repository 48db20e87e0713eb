"""A variable that the followers see only as what is left of its upper bound u gives way to that: x′ = u − x.

So a discount becomes a toll, and `closed` becomes `open`.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import bounds, is_number, new_variable, ordinary_size, set_size, variables_in
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.reduction import Reduction


def mirror_variables(problem: Problem) -> Reduction | None:
    votes: dict[int, list[bool]] = defaultdict(list)
    for variable, is_mirrored in (*_in_inputs(problem), *_in_prices(problem)):
        votes[id(variable)].append(is_mirrored)
    chosen = [v for v in problem.leader_variables if all(votes.get(id(v), [False])) and v not in problem.held_variables]
    reduction, switched = Reduction(), _beside_integers(problem) if chosen else set()
    for variable in chosen:
        if variable.is_integer() or id(variable) not in switched:  # a switch holds its variable at 0, and not at u
            upper = _upper(problem, variable)
            lowest, highest = (upper - end for end in reversed(bounds(variable)))
            image = new_variable(variable.name, lowest, highest, integer=variable.is_integer())
            set_size(image, ordinary_size(variable))
            image.set_value(upper - problem.nearest_in_box(variable, variable.value or 0.0), skip_validation=True)
            reduction.removed[variable], reduction.added[image] = upper - image, upper - variable
    return reduction if reduction.removed else None


def _in_inputs(problem: Problem) -> Iterator[tuple[Any, bool]]:
    """For each use of a variable in a block's input, whether that input is a positive multiple of u − x."""
    for item in (item for inputs in problem.inputs for item in inputs if not is_number(item)):
        if item.is_variable_type():
            yield item, False
        else:
            rest = _at_upper_bounds(problem, item)
            yield from ((variable, rest == 0) for variable in variables_in([item]))


def _in_prices(problem: Problem) -> Iterator[tuple[Any, bool]]:
    """The same for declared followers, whose price must be a cost that the variable lowers, but not below 0."""
    for follower in problem.followers:
        if not follower.is_linear or follower.cost_form.has_fixed_coefficients:
            yield from ((variable, False) for variable in follower.parameters)
            continue
        limits = (row.body for row, form in follower.forms.items() if not form.is_numeric)
        yield from ((variable, False) for variable in variables_in(limits))
        for price in (price for price in follower.cost_form.linear.values() if not is_number(price)):
            rest = _at_upper_bounds(problem, price)
            yield from ((variable, rest >= 0) for variable in variables_in([price]))


def _at_upper_bounds(problem: Problem, expression: Any) -> float:
    """The least value of a linear expression that falls as each of its variables rises, and else NaN."""
    form = generate_standard_repn(expression, quadratic=False)
    if not form.is_linear() or any(slope > 0 for slope in form.linear_coefs):
        return math.nan
    terms = zip(form.linear_coefs, form.linear_vars, strict=True)
    least = form.constant + sum(slope * _upper(problem, variable) for slope, variable in terms)
    return 0.0 if abs(least) <= 1e-12 * abs(form.constant) and form.constant else least or math.nan


def _upper(problem: Problem, variable: Any) -> float:
    upper = (problem.box.get(variable) or bounds(variable))[1]
    return math.floor(upper + 1e-9) if variable.is_integer() and math.isfinite(upper) else upper


def _beside_integers(problem: Problem) -> set[int]:
    mixed = (row for row in problem.rows if any(variable.is_integer() for variable in row.variables))
    paired = variables_in(side for pair in problem.complements for side in (pair.row.body, pair.force))
    return {id(variable) for row in mixed for variable in row.variables} | set(map(id, paired))
