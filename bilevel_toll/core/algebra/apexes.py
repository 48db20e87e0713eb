"""A norm √q has no gradient at its apex, where a best reply often lies, as in a group lasso.

For Ipopt it is rounded to √(q + r²) − r, which is smooth, convex, and less than r below the norm. The radius r then
shrinks to within the certificate's tolerance, each solve starting from the last.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from bilevel_toll.core.algebra.convexity import Convexity, as_power, lowest, nodes
from bilevel_toll.core.algebra.expressions import scale_of, substitute
from bilevel_toll.core.algebra.forms import Form

RADII = (1e-1, 1e-3, 1e-5, 1e-7)  # of each norm's ordinary size


def find_apexes(convexity: Convexity, expressions: Iterable[Any]) -> list[Any]:
    """The norms in some expressions that can reach zero."""
    roots = (node for expression in expressions for node in nodes(expression) if as_power(node)[1] == 0.5)
    return [r for r in roots if convexity.is_squared_norm(r.args[0]) and lowest(r.args[0], convexity.box) <= 0]


def rounded(expression: Any, apexes: list[Any], radius: Any) -> Any:
    """The expression with these norms rounded. `radius` is a number or a mutable parameter."""
    formulas = {}
    for norm in apexes:
        square = norm.args[0]
        own_radius = radius * scale_of(square) ** 0.5
        formulas[id(norm)] = pyo.sqrt(square + own_radius**2) - own_radius
    return substitute(expression, formulas) if formulas else expression


def smoothed(form: Form, apexes: list[Any]) -> Form:
    """The form as the last of those solves sees it."""
    return form if form.nonlinear is None else replace(form, nonlinear=rounded(form.nonlinear, apexes, RADII[-1]))
