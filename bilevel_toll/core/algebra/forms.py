"""Expressions as one follower sees them: polynomials in its own variables, with all others as parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pyomo.core.expr.calculus.diff_with_pyomo import reverse_sd
from pyomo.repn.parameterized import ParameterizedQuadraticRepnVisitor
from pyomo.repn.util import OrderedVarRecorder

from bilevel_toll.core.algebra.expressions import (
    is_number,
    leading_factor,
    ordinary_size,
    substitute,
    term_sizes,
    typical,
    variables_in,
)
from bilevel_toll.core.algebra.terms import weighted_terms


@dataclass(frozen=True)
class Form:
    """constant + Σ linear[j]·yⱼ + Σ quadratic[i, j]·yᵢyⱼ + nonlinear, where i and j count the own variables.

    The constant and the coefficients are numbers, or expressions in the other variables.
    """

    constant: Any
    linear: dict[int, Any]
    quadratic: dict[tuple[int, int], Any]
    nonlinear: Any | None
    sizes: Sequence[float] = field(default=(), repr=False, compare=False)  # of the own variables; 1 if left out

    @property
    def is_linear(self) -> bool:
        return not self.quadratic and self.nonlinear is None

    @property
    def is_constant(self) -> bool:
        return self.is_linear and not self.linear

    @property
    def has_fixed_coefficients(self) -> bool:
        """Whether it is linear, and the other variables appear only in the constant."""
        return self.is_linear and all(map(is_number, self.linear.values()))

    @property
    def is_numeric(self) -> bool:
        """Whether it is linear, and holds no other variable."""
        return self.has_fixed_coefficients and is_number(self.constant)

    @property
    def coefficients(self) -> list[Any]:
        return [*self.linear.values(), *self.quadratic.values(), *([] if self.nonlinear is None else [self.nonlinear])]

    @cached_property
    def term_sizes(self) -> list[float]:
        """How large each term but the constant is, when the variables are of ordinary size."""
        size = self.sizes.__getitem__ if self.sizes else lambda _: 1.0
        terms = [leading_factor(value) * size(j) for j, value in self.linear.items()]
        terms += [leading_factor(value) * size(i) * size(j) for (i, j), value in self.quadratic.items()]
        return [term for term in terms if term] + ([] if self.nonlinear is None else term_sizes(self.nonlinear))

    @cached_property
    def scale(self) -> float:
        return typical(self.term_sizes)


class Viewpoint:
    """Splits expressions over the variables `own`, given the `others` that may appear in them."""

    def __init__(self, own: list[Any], others: list[Any]) -> None:
        self.own, self.sizes = own, [ordinary_size(variable) for variable in own]
        self.position = {id(variable): index for index, variable in enumerate(own)}
        recorder = OrderedVarRecorder({id(variable): variable for variable in own}, dict(self.position), None)
        self._visitor = ParameterizedQuadraticRepnVisitor({}, var_recorder=recorder, wrt=others)

    def form(self, expression: Any) -> Form:
        if is_number(expression):
            return Form(expression, {}, {}, None)
        parts, nonlinear = self._visitor.walk_expression(expression), None
        if parts.nonlinear is not None and self.involves(parts.nonlinear):
            plain, nonlinear = self._split(expression)
            parts = self._visitor.walk_expression(plain)
        at, constant = self.position, parts.constant if parts.nonlinear is None else parts.constant + parts.nonlinear
        linear = {at[key]: value for key, value in parts.linear.items() if not _is_zero(value)}
        quadratic = {(at[i], at[j]): value for (i, j), value in (parts.quadratic or {}).items() if not _is_zero(value)}
        return Form(constant, linear, quadratic, nonlinear, self.sizes)

    def _split(self, expression: Any) -> tuple[Any, Any]:
        """The terms that are at most quadratic in the own variables, and the others.

        Those stay as they were written. Multiplied out, exp(−10⁶·(y − 87)²) would lose its accuracy and its range.
        """
        plain: list[Any] = []
        others: list[Any] = []
        for weight, term in weighted_terms(expression):
            rest = None if is_number(term) else self._visitor.walk_expression(term).nonlinear
            (others if rest is not None and self.involves(rest) else plain).append(weight * term)
        return sum(plain), sum(others)

    def involves(self, expression: Any) -> bool:
        return any(id(variable) in self.position for variable in variables_in([expression]))

    def varying(self, form: Form) -> Any:
        """The form without its constant, as an expression."""
        return self.at(replace(form, constant=0), self.own)

    def at(self, form: Form, reply: list[Any]) -> Any:
        """The form with numbers or expressions in place of the own variables."""
        total = form.constant + sum(value * reply[j] for j, value in form.linear.items() if not _is_zero(reply[j]))
        total = total + sum(value * reply[i] * reply[j] for (i, j), value in form.quadratic.items())
        if form.nonlinear is None:
            return total
        return total + substitute(form.nonlinear, dict(zip(self.position, reply, strict=True)))

    def gradient(self, form: Form) -> dict[int, Any]:
        """The symbolic derivatives that are not zero."""
        terms: dict[int, list[Any]] = {j: [value] for j, value in form.linear.items()}
        for (i, j), value in form.quadratic.items():
            terms.setdefault(i, []).append(value * self.own[j])
            terms.setdefault(j, []).append(value * self.own[i])
        if form.nonlinear is not None:
            derivatives = reverse_sd(form.nonlinear)
            for variable in variables_in([form.nonlinear]):
                if id(variable) in self.position:
                    terms.setdefault(self.position[id(variable)], []).append(derivatives[variable])
        return {j: parts[0] if len(parts) == 1 else sum(parts) for j, parts in terms.items()}


def _is_zero(value: Any) -> bool:
    return is_number(value) and value == 0
