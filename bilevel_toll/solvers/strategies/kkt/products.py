"""A binary b times a variable v in [l, u] is a variable p, with the linear rows of McCormick (1976):

    l·b <= p <= u·b,    l·(1 − b) <= v − p <= u·(1 − b).

They are exact. Where l or u is not known, none is guessed: the ordered sets {1 − b, p} and {b, v − p} say the same.
"""

from typing import Any

import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import bounds, is_linear, ordinary_size, set_size
from bilevel_toll.core.algebra.polynomials import Term, expression_of, polynomial
from bilevel_toll.core.algebra.rows import Row, between
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.solvers.strategies.kkt.settings import GLOBAL


def is_binary(variable: Any) -> bool:
    """Whether it takes two whole values, whichever they are."""
    lower, upper = bounds(variable)
    return variable.is_integer() and upper - lower == 1 and lower % 1 == 0


def define_binary_products(copy: WorkingCopy) -> list[Pair]:
    """Rewrite each row and objective of the copy that has such products. The caller must keep the pairs apart."""
    products = _Products(copy)
    for constraint in list(copy.model.component_data_objects(pyo.Constraint, active=True)):
        row = Row.of(constraint, constraint.expr)
        if (body := products.replaced(row.body)) is not None:
            constraint.set_value(between(row.lower, body, row.upper))
    for objective in copy.model.component_data_objects(pyo.Objective, active=True):
        if (body := products.replaced(objective.expr)) is not None:
            objective.set_value(body)
    return products.pairs


class _Products:
    def __init__(self, copy: WorkingCopy) -> None:
        self._copy, self._block = copy, add_block(copy.block, "products")
        self._block.value, self._block.rows = pyo.VarList(), pyo.ConstraintList()
        self._formulas: dict[Term, Any] = {}
        self.pairs: list[Pair] = []

    def replaced(self, expression: Any) -> Any | None:
        """None if the expression has no such product."""
        if is_linear(expression):
            return None
        self._copy.check_time()
        terms = polynomial(expression)
        found = [term for term in terms if term.is_quadratic and any(map(is_binary, term.variables))]
        if not found:
            return None
        for term in found:
            if term not in self._formulas:
                self._formulas[term] = self._product(*sorted(term.variables, key=is_binary, reverse=True))
        return sum(terms.pop(term) * self._formulas[term] for term in found) + expression_of(terms)

    def _product(self, binary: Any, factor: Any) -> Any:
        origin, size = bounds(binary)[0], ordinary_size(factor)
        lower, upper = self._copy.problem.box.get(factor) or bounds(factor)
        on, product = binary - origin, self._new(size, min(lower, 0.0), max(upper, 0.0))
        known = [(sign, end) for sign, end in ((-1, lower), (1, upper)) if abs(end) <= GLOBAL.largest_limit * size]
        for sign, end in known:
            self._block.rows.add(sign * (product - end * on) / size <= 0)
            self._block.rows.add(sign * (factor - product - end * (1 - on)) / size <= 0)
        if len(known) < 2:
            is_on, is_off, rest = self._new(1.0, 0, 1), self._new(1.0, 0, 1), self._new(size, *bounds(product))
            for row in (is_on == on, is_off == 1 - on, (product + rest - factor) / size == 0):
                self._block.rows.add(row)
            self.pairs += [Pair(self._block, is_off, product), Pair(self._block, is_on, rest)]
        return product + origin * factor

    def _new(self, size: float, lower: float, upper: float) -> Any:
        variable = self._block.value.add()
        variable.bounds = lower, upper
        set_size(variable, size)
        return variable
