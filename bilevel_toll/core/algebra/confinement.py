"""A finite box that holds a best reply, where the rows leave a variable unbounded.

Suppose that wherever y >= T, the cost does not fall as y rises, and each side of a row either holds throughout or only
gets harder to meet. Any reply can then be moved back to y = T, and stays feasible and no dearer. So y <= T keeps the
least cost. It may lose replies that tie, so it serves to find that cost, and is no row of the follower's.
"""

import itertools
import math
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_sd
from scipy.optimize import nnls

from bilevel_toll.core.algebra.convexity import sign_of
from bilevel_toll.core.algebra.expressions import bounds, interval, is_number, ordinary_size, variables_in
from bilevel_toll.core.algebra.forms import Form
from bilevel_toll.core.algebra.rows import Row

MOST_OPEN_VARIABLES = 20  # a global solve over more is hopeless anyway
_DISTANCES = [2.0**power for power in (*range(1, 8), *range(8, 21, 2))]  # of T, in ordinary sizes
_MOST_DERIVATIVES = 6


def open_variables(variables: list[Any], box: ComponentMap) -> list[Any]:
    return [variable for variable in variables if not all(map(math.isfinite, box.get(variable) or bounds(variable)))]


def confined(variables: list[Any], cost: Any, rows: list[Row], box: ComponentMap) -> ComponentMap:
    """The box, with a limit T on each infinite end of these variables for which one is proved."""
    box, has_gained = ComponentMap(box.items()), True
    while has_gained and len(left := open_variables(variables, box)) <= MOST_OPEN_VARIABLES:
        has_gained = False
        for variable, way in itertools.product(left, (1, -1)):
            lower, upper = box.get(variable) or bounds(variable)
            if math.isinf(upper if way > 0 else lower) and (edge := _edge(variable, way, cost, rows, box)) is not None:
                box[variable], has_gained = (lower, edge) if way > 0 else (edge, upper), True
    return box


def _edge(variable: Any, way: int, cost: Any, rows: list[Row], box: ComponentMap) -> float | None:
    """T, for the upper end if `way` is 1 and for the lower if it is −1."""
    held = (row for row in rows if any(other is variable for other in row.variables))
    excesses = [sign * (row.body - limit) for row in held for sign, limit in row.sides()]
    cost_slope, *slopes = (way * _derivative(function, variable) for function in (cost, *excesses))
    other_end = (box.get(variable) or bounds(variable))[way < 0]
    start = other_end if math.isfinite(other_end) and way * other_end > 0 else 0.0
    edges = [start + way * distance * ordinary_size(variable) for distance in _DISTANCES]
    edges = [float(round(edge)) for edge in edges] if variable.is_integer() else edges

    def is_proved(edge: float) -> bool:
        keeps = _Beyond(variable, way, edge, box).keeps
        sides = zip(excesses, slopes, strict=True)
        return keeps(cost_slope) and all(keeps(slope) or keeps(-excess) for excess, slope in sides)

    return next(filter(is_proved, edges)) if is_proved(edges[-1]) else None


class _Beyond:
    """The part of a box in which one variable has passed an edge."""

    def __init__(self, variable: Any, way: int, edge: float, box: ComponentMap) -> None:
        self._variable, self._way = variable, way
        self._whole = ComponentMap([*box.items(), (variable, tuple(sorted((edge, way * math.inf))))])
        self._face = ComponentMap([*box.items(), (variable, (edge, edge))])

    def keeps(self, function: Any) -> bool:
        """Whether the function is never negative: by intervals, or because it starts so and does not fall."""
        for _ in range(_MOST_DERIVATIVES):
            if sign_of(function, self._whole) > 0:
                return True
            if is_number(function) or function.polynomial_degree() is None or interval(function, self._face)[0] < 0:
                return False
            function = self._way * _derivative(function, self._variable)
        return False


def _derivative(function: Any, variable: Any) -> Any:
    return reverse_sd(function)[variable] if any(other is variable for other in variables_in([function])) else 0.0


def is_enclosed(forms: dict[Row, Form], count: int) -> bool:
    """Whether the linear rows A·y <= b(x) among these bound all of the `count` variables, whatever b is.

    They do exactly if A has full rank, and Aᵀλ = 0 for some λ > 0 (Stiemke's lemma).
    """
    linear = [(row, form) for row, form in forms.items() if form.has_fixed_coefficients and form.linear]
    normals = np.zeros((sum(len(row.sides()) for row, _ in linear), count))
    for normal, (sign, form) in zip(normals, ((s, f) for row, f in linear for s, _ in row.sides()), strict=True):
        normal[list(form.linear)] = [sign * value * form.sizes[j] for j, value in form.linear.items()]
    if len(normals) <= count:
        return False
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.linalg.matrix_rank(normals) == count and nnls(normals.T, -normals.sum(axis=0))[1] <= 1e-12 * len(normals)
