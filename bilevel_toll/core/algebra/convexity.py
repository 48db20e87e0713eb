"""Proofs that an expression is convex in a follower's variables, and has no `abs`, whatever the leader chooses.

Three sufficient tests are tried: the eigenvalues of the quadratic part, composition rules, and interval bounds on
the Hessian. An expression that passes none is not known to be convex.
"""

import itertools
import math
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import expr as ex
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_sd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel_toll.core.algebra.expressions import (
    bounds,
    evaluate,
    interval,
    is_constant,
    is_number,
    ordinary_size,
    variables_in,
)
from bilevel_toll.core.algebra.forms import Form, Viewpoint

_MOST_HESSIAN_VARIABLES = 8
_MOST_BOXES = 64
_ROUNDING = 1e-12


class Convexity:
    """Curvature from one viewpoint, over the variables' bounds or their narrower ranges in `box`."""

    def __init__(self, view: Viewpoint, box: ComponentMap) -> None:
        self.view, self.box = view, box

    def holds(self, node: Any, sign: int = 1) -> bool:
        """Whether sign · node is proved convex."""
        form = self.view.form(node)
        if form.is_linear:
            return True
        if self.has_kink(node):
            return False
        if self._semidefinite(form, sign) and (form.nonlinear is None or self._composed(form.nonlinear, sign)):
            return True
        return self._composed(node, sign) or self._hessian_test(node, sign)

    def has_kink(self, expression: Any) -> bool:
        return any(isinstance(node, ex.AbsExpression) and self.view.involves(node) for node in nodes(expression))

    def has_steep_edge(self, expression: Any) -> bool:
        """Whether a root can reach zero, where its slope is infinite and no multiplier need exist."""
        for base, (least, most) in map(root_of, nodes(expression)):
            is_steep = base is not None and least < 1 and most > 0
            if is_steep and self.view.involves(base) and lowest(base, self.box) <= 0:
                return True
        return False

    def is_squared_norm(self, node: Any) -> bool:
        """Whether it is ‖Ay + b‖² for some A and b: a quadratic that is never negative, even outside the box."""
        form = self.view.form(node)
        if form.nonlinear is not None or not form.quadratic:
            return False
        return self._is_sum_of_squares(node) or _least_of_quadratic(node) >= 0

    def _is_sum_of_squares(self, node: Any) -> bool:
        if not self.view.involves(node):
            return lowest(node, self.box) >= 0
        if isinstance(node, ex.SumExpression | ex.ProductExpression | ex.DivisionExpression):
            if all(map(self._is_sum_of_squares, node.args)):
                return True
        elif node.is_named_expression_type():
            return self._is_sum_of_squares(node.expr)
        return as_power(node)[1] == 2 or _least_of_quadratic(node) >= 0

    def _range(self, node: Any) -> tuple[float, float]:
        return interval(node, self.box)

    def _sign(self, node: Any) -> int:
        return sign_of(node, self.box)

    def _semidefinite(self, form: Form, sign: int) -> bool:
        entries = {key: self._range(sign * value) for key, value in form.quadratic.items()}
        return _semidefinite(entries, len(self.view.own))

    def _composed(self, node: Any, sign: int) -> bool:
        if node.is_named_expression_type():
            return self.holds(node.expr, sign)
        if isinstance(node, ex.SumExpression):
            return all(self.holds(term, sign) for term in node.args)
        if isinstance(node, ex.NegationExpression):
            return self.holds(node.args[0], -sign)
        if isinstance(node, ex.ProductExpression | ex.DivisionExpression):
            return self._product(node, sign)
        base, power = as_power(node)
        if power is not None:
            return self._power(base, power, sign)
        if is_call(node, "exp"):
            return sign > 0 and self.holds(node.args[0])
        if is_call(node, "log", "log10"):
            return self._sum_of_exponentials(node.args[0]) if sign > 0 else self.holds(node.args[0], -1)
        return False

    def _product(self, node: Any, sign: int) -> bool:
        varying = []
        for factor, power in _factors(node):
            if self.view.involves(factor):
                varying.append((factor, power))
            else:
                sign *= self._sign(factor)
        if not sign:
            return False
        if len(varying) == 1:
            return self._power(*varying[0], sign)
        if len(varying) == 2 and sign > 0 and all(power == 1 for _, power in varying):
            return any(self._entropy(a, b) for (a, _), (b, _) in itertools.permutations(varying))
        return False

    def _power(self, base: Any, power: float, sign: int) -> bool:
        if power == 1:
            return self.holds(base, sign)
        if power >= 0.5 and sign > 0 and self.is_squared_norm(base):
            return True
        if 0 < power < 1:
            return sign < 0 and self.holds(base, -1)
        side = self._sign(base)
        if power % 2 == 0 and power > 0 and self.view.form(base).is_linear:
            return sign > 0
        if power % 1 and self.view.form(base).is_linear:  # a fractional power is defined only where its base is >= 0
            return sign > 0
        if side > 0:
            return sign > 0 and self.holds(base, 1 if power > 1 else -1)
        return side < 0 and power % 1 == 0 and self._power(-base, power, sign if power % 2 == 0 else -sign)

    def _sum_of_exponentials(self, node: Any) -> bool:
        """Whether the node is log-convex: a positive combination of exponentials of convex functions."""
        if not self.view.involves(node):
            return self._sign(node) > 0
        if isinstance(node, ex.SumExpression | ex.ProductExpression):
            return all(map(self._sum_of_exponentials, node.args))
        return is_call(node, "exp") and self.holds(node.args[0])

    def _entropy(self, amount: Any, rest: Any) -> bool:
        """Whether amount · rest is u · (log(k·u) + c), for an affine u and k > 0."""
        terms = rest.args if isinstance(rest, ex.SumExpression) else [rest]
        varying = [term for term in terms if self.view.involves(term)]
        if len(varying) != 1 or not is_call(varying[0], "log"):
            return False
        outer, inner = self.view.form(amount), self.view.form(varying[0].args[0])
        if not all(f.is_numeric and f.linear for f in (outer, inner)):
            return False
        u, v = (
            np.array([form.constant, *(form.linear.get(j, 0) for j in outer.linear | inner.linear)], dtype=float)
            for form in (outer, inner)
        )
        k = v[1] / u[1]
        return bool(k > 0 and np.allclose(v, k * u, rtol=1e-14, atol=0.0))  # term by term, since each has its own unit

    def _hessian_test(self, node: Any, sign: int) -> bool:
        """Bound the Hessian by intervals, halving the box where the bounds are too loose."""
        form = self.view.form(node)
        variables = variables_in([node])
        if form.nonlinear is None or len(variables) > _MOST_HESSIAN_VARIABLES:
            return False
        hessian = {}
        for i, slope in self.view.gradient(form).items():
            second = ComponentMap() if is_number(slope) else reverse_sd(slope)
            for j in (self.view.position.get(id(variable), -1) for variable in variables_in([slope])):
                if j >= i:
                    hessian[i, j] = sign * (1 if i == j else 2) * second[self.view.own[j]]
        boxes = [ComponentMap((variable, self.box.get(variable) or bounds(variable)) for variable in variables)]
        for _ in range(_MOST_BOXES):
            box = boxes.pop()
            entries = {key: interval(value, box) for key, value in hessian.items()}
            no_pole = np.isfinite(list(entries.values())).all()
            if not (no_pole and _semidefinite(entries, len(self.view.own))):
                widest, (lower, upper) = max(box.items(), key=lambda item: np.ptp(item[1]) / ordinary_size(item[0]))
                if not math.isfinite(middle := (lower + upper) / 2):
                    return False
                boxes += [ComponentMap([*box.items(), (widest, half)]) for half in ((lower, middle), (middle, upper))]
            if not boxes:
                return True
        return False


def nodes(expression: Any) -> list[Any]:
    """Every operator in an expression."""
    found, stack = [], [expression]
    while stack:
        node = stack.pop()
        if not is_number(node) and node.is_expression_type():
            found.append(node)
            stack.extend(node.args)
    return found


def _semidefinite(entries: dict[tuple[int, int], tuple[float, float]], size: int) -> bool:
    """Whether Σ cᵢⱼ·yᵢyⱼ is convex for every choice of coefficients within their intervals."""
    if not entries:
        return True
    i, j = np.array(list(entries)).T
    lower, upper = np.array(list(entries.values()), dtype=float).T
    upper = np.where(i == j, lower, upper)  # a square's least coefficient is its worst
    if not np.isfinite(lower + upper).all():
        return False
    middle, radius = (sparse.csr_array((v / 4, (i, j)), shape=(size, size)) for v in (lower + upper, upper - lower))
    middle, radius = middle + middle.T, radius + radius.T
    diagonal = middle.diagonal()
    if (diagonal < 0).any():
        return False
    _, labels = connected_components(abs(middle) + radius, directed=False)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        if not diagonal[members].all():
            return False
        unit = np.outer(*[diagonal[members] ** -0.5] * 2)  # so that a small negative direction is not lost in rounding
        least = np.linalg.eigvalsh(unit * middle[members][:, members].toarray())[0]
        if least - np.linalg.eigvalsh(unit * radius[members][:, members].toarray())[-1] < -1e-12 * members.size:
            return False
    return True


def is_call(node: Any, *names: str) -> bool:
    return isinstance(node, ex.UnaryFunctionExpression) and node.getname() in names


def as_power(node: Any) -> tuple[Any, float | None]:
    """A node's base and constant exponent, or the node and None."""
    if is_call(node, "sqrt"):
        return node.args[0], 0.5
    if isinstance(node, ex.PowExpression) and is_constant(node.args[1]):
        return node.args[0], evaluate(node.args[1])
    return node, None


def root_of(node: Any) -> tuple[Any | None, tuple[float, float]]:
    """For a power whose exponent may be fractional, its base and the range of that exponent. Else the base is None."""
    base, power = as_power(node)
    if power is not None:
        return (base if power % 1 else None), (power, power)
    if isinstance(node, ex.PowExpression):
        return node.args[0], interval(node.args[1])
    return None, (0.0, 0.0)


def poles(expression: Any, box: ComponentMap) -> list[Any]:
    """The arguments at which the expression is not proved to stay finite, while its variables stay within the box."""
    found = []
    for node in nodes(expression):
        base, power = (node.args[1], -1.0) if isinstance(node, ex.DivisionExpression) else as_power(node)
        if is_call(node, "log", "log10"):
            base, power = node.args[0], -1.0
        elif power is None and isinstance(node, ex.PowExpression):
            base, power = node.args[0], interval(node.args[1], box)[0]
        if power is not None and power < 0 and lowest(base, box) <= 0 and lowest(-base, box) <= 0:
            found.append(base)
        elif is_call(node, "tan") and not all(map(math.isfinite, interval(node, box))):
            found.append(node.args[0])
    return found


def sign_of(node: Any, box: ComponentMap) -> int:
    """1 if the node is proved never negative, −1 if never positive, and else 0. Intervals alone lose it at 0·∞."""
    lower, upper = interval(node, box)
    if lower >= 0 or upper <= 0:
        return 1 if lower >= 0 else -1
    if math.isfinite(upper - lower) or not node.is_expression_type():
        return 0
    if isinstance(node, ex.ProductExpression | ex.DivisionExpression | ex.NegationExpression):
        return math.prod(sign_of(factor, box) for factor, _ in _factors(node))
    if isinstance(node, ex.SumExpression) or node.is_named_expression_type():
        signs = (sign_of(term, box) for term in node.args if not (is_number(term) and term == 0))
        first = next(signs, 0)
        return first if first and all(sign == first for sign in signs) else 0
    return 0


def lowest(node: Any, box: ComponentMap | None = None) -> float:
    """A proved lower limit: by intervals, or as the least value of a convex quadratic."""
    by_intervals = interval(node, box)[0]
    return by_intervals if by_intervals > 0 else max(by_intervals, _least_of_quadratic(node))


def _least_of_quadratic(node: Any) -> float:
    """c − ¼·gᵀQ⁺g for a convex quadratic that is bounded below, and else −∞."""
    if is_number(node) or node.polynomial_degree() != 2:
        return -math.inf
    variables = variables_in([node])
    form = Viewpoint(variables, []).form(node)
    if not _semidefinite({key: (value, value) for key, value in form.quadratic.items()}, len(variables)):
        return -math.inf
    curvature, slope = np.zeros((len(variables),) * 2), np.zeros(len(variables))
    for (i, j), value in form.quadratic.items():
        curvature[i, j] += value / 2
        curvature[j, i] += value / 2
    slope[list(form.linear)] = list(form.linear.values())
    bottom = np.linalg.lstsq(2 * curvature, -slope, rcond=None)[0]
    is_stationary = abs(2 * curvature @ bottom + slope) <= _ROUNDING * (abs(slope) + abs(curvature) @ abs(bottom))
    least = form.constant + slope @ bottom / 2
    is_rounding = abs(least) <= _ROUNDING * abs(form.constant)
    return (0.0 if is_rounding else least) if is_stationary.all() else -math.inf


def _factors(node: Any, power: int = 1) -> list[tuple[Any, int]]:
    """A product as (factor, ±1) pairs."""
    if isinstance(node, ex.ProductExpression | ex.DivisionExpression):
        second = -power if isinstance(node, ex.DivisionExpression) else power
        return _factors(node.args[0], power) + _factors(node.args[1], second)
    if isinstance(node, ex.NegationExpression):
        return [(-1, 1), *_factors(node.args[0], power)]
    return [(node, power)]
