"""Bounds that nonlinear rows imply, by Pyomo's feasibility-based bound tightening."""

import math
from collections.abc import Iterable

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import InfeasibleConstraintException, IntervalException
from pyomo.contrib.fbbt.fbbt import FBBTException, fbbt

from bilevel_toll.core.algebra.expressions import bounds, substitute, variables_in
from bilevel_toll.core.algebra.rows import Row, between

_PADDING = 1e-9  # of an end, since Pyomo does not round outwards


def tightened(rows: Iterable[Row], box: ComponentMap) -> ComponentMap:
    """The box, with each infinite end made finite where the rows imply that. Rows that cannot hold imply nothing."""
    rows = [row for row in rows if row.variables and row.sides()]
    ranges = ComponentMap((v, box.get(v) or bounds(v)) for v in variables_in(row.body for row in rows))
    if all(math.isfinite(upper - lower) for lower, upper in ranges.values()):
        return box
    scratch, ends = pyo.ConcreteModel(), list(ranges.values())
    scratch.copy = pyo.Var(range(len(ends)), bounds=lambda _, j: ends[j])
    copies = dict(zip(map(id, ranges), scratch.copy.values(), strict=True))
    scratch.rows = pyo.ConstraintList()
    for row in rows:
        scratch.rows.add(between(row.lower, substitute(row.body, copies), row.upper))
    try:
        fbbt(scratch, feasibility_tol=1e-300)
    except (InfeasibleConstraintException, IntervalException, FBBTException, ArithmeticError, ValueError):
        return box
    found = ComponentMap(box.items())
    for variable, (lower, upper) in ranges.items():
        least, most = bounds(copies[id(variable)])
        found[variable] = (
            lower if math.isfinite(lower) else least - _PADDING * abs(least),
            upper if math.isfinite(upper) else most + _PADDING * abs(most),
        )
    return found
