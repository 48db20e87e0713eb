"""A proof that a linear follower loses nothing by choosing whole numbers (Hoffman and Kruskal, 1956)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import bounds, interval
from bilevel_toll.core.algebra.forms import Form
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.algebra.networks import network_factors
from bilevel_toll.core.algebra.rows import Row

_ROUNDING = 1e-12


def has_whole_vertices(variables: list[Any], forms: dict[Row, Form]) -> bool:
    """Whether the rows are a network's or its transpose, with limits that are whole at every decision."""
    if not _are_whole(end for variable in variables for end in bounds(variable)):
        return False
    signs = []
    for row, form in forms.items():
        if not form.has_fixed_coefficients:
            return False
        least, most = interval(row.body)
        if not form.linear or (row.lower <= least and most <= row.upper):
            continue
        entries = np.array(list(form.linear.values()), dtype=float)
        unit = abs(entries[0])
        if not (np.allclose(abs(entries), unit, rtol=_ROUNDING, atol=0.0) and _has_whole_limits(row, form, unit)):
            return False
        if entries.size > 1:
            signs.append(dict(zip(form.linear, np.sign(entries), strict=True)))
    matrix = Columns(variables).matrix(signs)
    return network_factors(matrix) is not None or network_factors(matrix.T.tocsr()) is not None


def _has_whole_limits(row: Row, form: Form, unit: float) -> bool:
    shift = generate_standard_repn(form.constant, quadratic=False)
    if not (shift.is_linear() and all(variable.is_integer() for variable in shift.linear_vars)):
        return False
    numbers = row.lower - shift.constant, row.upper - shift.constant, *shift.linear_coefs
    return _are_whole(number / unit for number in numbers)


def _are_whole(numbers: Iterable[float]) -> bool:
    values = np.fromiter(numbers, float)
    return bool(np.allclose(values, values.round(), rtol=0.0, atol=_ROUNDING))
