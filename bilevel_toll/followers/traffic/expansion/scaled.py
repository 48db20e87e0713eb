"""Variables and rows that are free of units: a flow is a share of its limit, and a cost a multiple of a trip's.

In the data's own units, a solver's presolve meets coefficients such as capacity⁻⁴, and takes them for zero.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr as ex
from pyomo.mpec import ComplementarityList, complements

from bilevel_toll.core.algebra.expressions import bounds, interval, is_linear, is_number, ordinary_size, set_size
from bilevel_toll.core.algebra.rows import between

RANGE = 20.0  # a gain is a small difference of large terms, which need more digits than a range of 1 gives
_FARTHEST = 1e9  # units: a limit beyond this helps no solver


class ScaledAlgebra:
    """Writes into an empty block. It takes and returns expressions in the data's units."""

    def __init__(self, block: Any, total_unit: float) -> None:
        block.scaled, block.rows, block.apart = pyo.VarList(), pyo.ConstraintList(), ComplementarityList()
        self._block, self._total_unit, self.rows = block, total_unit, block.rows

    def variable(self, lower: float, upper: float, unit: float) -> Any:
        variable, unit = self._block.scaled.add(), float(unit) or 1.0
        variable.bounds = tuple(float(end) / unit if abs(end) < _FARTHEST * unit else None for end in (lower, upper))
        set_size(variable)
        return unit * variable

    def amount(self, lower: float, upper: float) -> Any:
        """A flow or a number of trips."""
        return self.variable(lower, upper, upper) if upper else 0.0

    def equate(self, one: Any, other: Any, unit: float) -> None:
        self.rows.add(between(0, one - other, 0, float(unit) or 1.0))

    def keep_apart(self, one: Any, other: Any) -> None:
        """Neither is negative, and one is 0. Both must be free of units already."""
        self._block.apart.add(complements(*(ex.InequalityExpression((0, side), False) for side in (one, other))))

    def named(self, expression: Any, lower: float, upper: float, unit: float) -> Any:
        if is_number(expression):
            return expression
        self.equate(quantity := self.variable(lower, upper, unit), expression, unit)
        return quantity

    def linear(self, total: Any) -> Any:
        """A solver's absolute tolerance is too fine for a large total, so each curved term gets a variable."""
        if is_linear(total):
            return total
        if isinstance(total, ex.SumExpression):
            return sum(map(self.linear, total.args))
        ends = interval(total)
        return self.named(total, *ends, min(_largest(ends) / RANGE or math.inf, self._total_unit))

    def define_output(self, variable: Any, expression: Any) -> None:
        """The variable keeps any bounds that the user gave it."""
        ends, own = interval(expression), bounds(variable)
        if (lower := max(ends[0], own[0])) <= (upper := min(ends[1], own[1])):
            variable.bounds = lower, upper
        self.equate(variable, expression, _largest(ends) / RANGE or ordinary_size(variable))


def _largest(ends: tuple[float, float]) -> float:
    return max((abs(end) for end in ends if math.isfinite(end)), default=0.0)
