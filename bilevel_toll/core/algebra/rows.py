"""Constraints and complementarities, each in one normal form."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo.core import expr as ex

from bilevel_toll.core.algebra.expressions import (
    evaluate,
    is_constant,
    is_number,
    largest_term,
    ordinary_size,
    scale_of,
    term_sizes,
    variables_in,
)
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.core.scaling.factors import INFINITE
from bilevel_toll.errors import ModelError

_INTEGER_ROUNDING = 1e-5  # integers carry no solver noise, so their rows get this share of the usual tolerance
_EXACT_UP_TO = 2.0**52
_CANCELLATION = 1e3  # terms that cancel tighten a row's tolerance by at most this factor


@dataclass(eq=False)
class Derived:
    """The source of a row that is no `Constraint` of the user's."""

    name: str
    ctype = None

    @property
    def local_name(self) -> str:
        return self.name


@dataclass(eq=False)
class Row:
    """`lower <= body <= upper`, where the limits are numbers. `source` is the component that it came from."""

    source: Any
    lower: float
    body: Any
    upper: float

    @classmethod
    def of(cls, source: Any, relation: Any) -> "Row":
        """The row for a relation. A bare expression has no limits.

        An equality `a == b` has the body a − b. Where Python hides the order of the sides, it is taken as reflected.
        """
        if isinstance(relation, ex.EqualityExpression):
            left, right = relation.args[::-1] if _may_be_reflected(relation) else relation.args
            if is_constant(right):
                return cls(source, _limit(source, right), left, _limit(source, right))
            return cls(source, 0.0, left - right, 0.0)
        if isinstance(relation, ex.RangedExpression):
            lower, body, upper = relation.args
            return cls(source, _limit(source, lower, -math.inf), body, _limit(source, upper, math.inf))
        if isinstance(relation, ex.InequalityExpression):
            left, right = relation.args
            if is_constant(right):
                return cls(source, -math.inf, left, _limit(source, right))
            if is_constant(left):
                return cls(source, _limit(source, left), right, math.inf)
            return cls(source, -math.inf, left - right, 0.0)
        return cls(source, -math.inf, relation, math.inf)

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    @cached_property
    def variables(self) -> list[Any]:
        return variables_in([self.body])

    @cached_property
    def scale(self) -> float:
        return scale_of(self.body)

    def sides(self) -> list[tuple[int, float]]:
        """A (sign, limit) for each finite limit, meaning sign · (body − limit) <= 0."""
        return [(sign, limit) for sign, limit in ((-1, self.lower), (1, self.upper)) if math.isfinite(limit)]

    def with_body(self, body: Any) -> "Row":
        return self if body is self.body else Row(self.source, self.lower, body, self.upper)

    def relation(self, body: Any = None) -> Any:
        """The row divided by its scale, with `body` in place of its own if given, as a `Constraint` takes it."""
        return between(self.lower, self.body if body is None else body, self.upper, self.scale)

    def excess(self) -> float:
        """By how much the present values break the row."""
        value = evaluate(self.body)
        return max(self.lower - value, value - self.upper, 0.0) if math.isfinite(value) else math.inf

    def violation(self) -> float:
        """The excess, relative to the numbers in the row at the present values.

        A row of integers may miss by rounding alone, and not at all if its data are whole. Any other is measured by its
        largest term, or by its limit where terms far larger than that cancel.
        """
        if not 0 < (excess := self.excess()) < math.inf:
            return excess
        terms = largest_term(self.body)
        if all(variable.is_integer() for variable in self.variables):
            is_whole = excess % 1 == 0 and terms % 1 == 0 and terms < _EXACT_UP_TO
            return excess if is_whole else excess / (_INTEGER_ROUNDING * (terms or excess))
        limit = min((abs(limit) for _, limit in self.sides() if limit), default=math.inf)
        terms = min(terms, max(_CANCELLATION * limit, terms / _CANCELLATION))
        noisy = term_sizes(self.body, lambda v: 0.0 if v.is_integer() else ordinary_size(v))  # a big-M earns nothing
        return excess / max(min(self.scale, max(noisy, default=self.scale)), terms)

    def is_binding(self) -> bool:
        """Whether the present values break the row, or meet one of its limits."""
        value, room = evaluate(self.body), TOLERANCE * largest_term(self.body)
        return not self.lower + room < value < self.upper - room


def has_unclear_sides(relation: Any) -> bool:
    """Whether an equality has variables on both sides, and may have been written either way round."""
    is_equality = isinstance(relation, ex.EqualityExpression)
    return is_equality and _may_be_reflected(relation) and not any(map(is_constant, relation.args))


def is_turned(relation: Any) -> bool:
    """Whether the relation's `Row` has the opposite sign to the body that Pyomo gives its `Constraint`."""
    if isinstance(relation, ex.RangedExpression):
        return False
    left, right = relation.args
    if isinstance(relation, ex.EqualityExpression):
        row_adds_right = _may_be_reflected(relation)
    else:
        row_adds_right = is_constant(left) and not is_constant(right)
    pyomo_adds_right = is_number(left) or not left.is_potentially_variable()
    return row_adds_right != pyomo_adds_right


def _may_be_reflected(equality: Any) -> bool:
    """Python hands `a == b` over as (b, a) when the class of b derives from that of a."""
    first, second = map(type, equality.args)
    return first is not second and issubclass(first, second)


def between(lower: float, body: Any, upper: float, scale: float = 1.0) -> Any:
    """`lower <= body <= upper`, divided by `scale`, as a `Constraint` takes it, even if `body` is a number."""
    body = body if scale == 1 else body * (1 / scale)
    if lower == upper:
        return ex.EqualityExpression((body, lower / scale))
    if lower == -math.inf:
        return ex.InequalityExpression((body, upper / scale), False)
    if upper == math.inf:
        return ex.InequalityExpression((lower / scale, body), False)
    return ex.RangedExpression((lower / scale, body, upper / scale), False)


@dataclass(eq=False)
class Complement:
    """A `pyomo.mpec` complementarity: `force` >= 0 at the lower limit of `row`, <= 0 at its upper, and 0 between."""

    row: Row
    force: Any

    @classmethod
    def of(cls, source: Any) -> "Complement":
        first, second = sorted((Row.of(source, side) for side in source._args), key=lambda row: -len(row.sides()))
        if len(first.sides()) + len(second.sides()) != 2:
            raise ModelError(f"the complementarity '{source.name}' must have exactly two finite bounds")
        if not second.sides():
            return cls(first, second.body)
        slack, force = (sign * (limit - row.body) for row in (first, second) for sign, limit in row.sides())
        return cls(Row(source, 0.0, slack, math.inf), force)

    def violation(self) -> float:
        """The natural residual, with each side relative to the size of its terms."""
        value, force = evaluate(self.row.body), evaluate(self.force)
        if not math.isfinite(value + force):
            return math.inf
        size = max(self.row.scale, largest_term(self.row.body))
        force /= max(scale_of(self.force), largest_term(self.force))
        return abs(min(max(force, (value - self.row.upper) / size), (value - self.row.lower) / size))


def _limit(source: Any, limit: Any, missing: float = math.nan) -> float:
    if limit is None:
        return missing
    if not is_constant(limit):
        raise ModelError(f"the ranged row '{source.name}' has a variable in a limit; write it as two rows")
    if math.isnan(value := evaluate(limit)):
        raise ModelError(f"'{source.name}' uses '{limit}', which has no value")
    return value if abs(value) < INFINITE else math.copysign(math.inf, value)
