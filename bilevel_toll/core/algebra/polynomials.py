"""Expressions with their like terms collected, and the combinations of some that cancel terms of another."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse
from scipy.sparse.linalg import splu

from bilevel_toll.core.algebra.expressions import evaluate, is_constant, ordinary_size, scale_of, variables_in
from bilevel_toll.core.algebra.terms import weighted_terms
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.network.graph import Indices

_ROUNDING = 1e-11  # of the terms that have cancelled
_DAMPING = 1e-11  # of the normal equations, whose diagonal is about 1
_BALANCING_PASSES = _REFINEMENTS = 8
_LARGEST_DENSE = 30  # unknowns


@dataclass(frozen=True)
class Term:
    """A product of up to two `variables`, or else some other `function` of them. Equal terms have equal keys."""

    key: tuple[Any, ...]
    variables: Sequence[Any] = field(compare=False)
    function: Any = field(default=None, compare=False)

    @classmethod
    def product(cls, *variables: Any) -> "Term":
        return cls(tuple(sorted(map(id, variables))), variables)

    @property
    def is_linear(self) -> bool:
        return self.function is None and len(self.variables) < 2

    @property
    def is_quadratic(self) -> bool:
        return self.function is None and len(self.variables) == 2

    @property
    def size(self) -> float:
        return math.prod(map(ordinary_size, self.variables)) if self.function is None else scale_of(self.function)

    def times(self, weight: float) -> Any:
        if self.function is not None:
            return weight * self.function
        if self.is_quadratic:
            first, second = self.variables
            return weight * (first**2 if first is second else first * second)
        return weight * self.variables[0] if self.variables else weight


Polynomial = dict[Term, float]


def polynomial(expression: Any) -> Polynomial:
    form, terms = generate_standard_repn(expression), defaultdict[Term, float](float)
    terms[Term.product()] = form.constant
    for variable, weight in zip(form.linear_vars, form.linear_coefs, strict=True):
        terms[Term.product(variable)] += weight
    for pair, weight in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
        terms[Term.product(*pair)] += weight
    for weight, function in () if form.nonlinear_expr is None else weighted_terms(form.nonlinear_expr):
        terms[Term((_shape(function),), variables_in([function]), function)] += weight
    return {term: float(weight) for term, weight in terms.items() if weight}


def expression_of(terms: Polynomial) -> Any:
    return sum(term.times(weight) for term, weight in terms.items())


def cancelled(
    target: Polynomial, others: Sequence[Polynomial], is_unwanted: Callable[[Term], bool]
) -> tuple[Floats, Polynomial] | None:
    """Weights w and a rest with no unwanted term, such that target = Σ wₖ·others[k] + rest. None if there are none."""
    terms = list(dict.fromkeys(term for part in (target, *others) for term in part))
    position = {term: i for i, term in enumerate(terms)}
    entries = [(position[term], k, weight) for k, other in enumerate(others) for term, weight in other.items()]
    table = np.array(entries, dtype=float).reshape(-1, 3)
    (i, k), values = table[:, :2].T.astype(np.intp), table[:, 2]
    wanted = np.array([target.get(term, 0.0) for term in terms])
    unwanted = np.array([is_unwanted(term) for term in terms], dtype=bool)
    kept = unwanted[i]
    sizes = np.array([term.size for term in terms])  # so that no unit matters
    weights = _least_squares(i[kept], k[kept], (values * sizes[i])[kept], wanted * unwanted * sizes, len(others))
    taken = values * weights[k]
    rest = wanted - np.bincount(i, taken, len(terms))
    rest[abs(rest) <= _ROUNDING * (abs(wanted) + np.bincount(i, abs(taken), len(terms)))] = 0.0
    if rest[unwanted].any():
        return None
    return weights, {term: weight for term, weight in zip(terms, rest.tolist(), strict=True) if weight}


def _least_squares(rows: Indices, columns: Indices, entries: Floats, target: Floats, count: int) -> Floats:
    """The solution of least norm, once rows and columns are balanced. A part of it that is only rounding is 0."""
    if not (entries.size and target.any()):
        return np.zeros(count)
    column_factors = _balancing(columns, entries, count) ** 2
    entries = entries * column_factors[columns]
    for _ in range(_BALANCING_PASSES):
        by_row, by_column = _balancing(rows, entries, target.size), _balancing(columns, entries, count)
        entries = entries * by_row[rows] * by_column[columns]
        target, column_factors = target * by_row, column_factors * by_column
    matrix = sparse.csr_array((entries, (rows, columns)), shape=(target.size, count))
    solve, solution = _normal_solver(matrix), np.zeros(count)
    for _ in range(_REFINEMENTS):
        solution += solve(target - matrix @ solution)
    solution[abs(solution) <= _ROUNDING / 100 * abs(solution).max()] = 0.0
    return solution * column_factors


def _normal_solver(matrix: sparse.csr_array) -> Callable[[Floats], Floats]:
    if matrix.shape[1] <= _LARGEST_DENSE:
        return np.linalg.pinv(matrix.toarray(), rcond=_ROUNDING).dot
    factors = splu(sparse.csc_array(matrix.T @ matrix + _DAMPING * sparse.eye_array(matrix.shape[1])))
    return lambda target: factors.solve(target @ matrix)


def _balancing(lines: Indices, entries: Floats, count: int) -> Floats:
    """For each row or column, the inverse square root of its largest entry (Ruiz, 2001)."""
    largest = np.zeros(count)
    np.maximum.at(largest, lines, abs(entries))
    return np.where(largest > 0, largest, 1.0) ** -0.5


def _shape(node: Any) -> Any:
    """Nested tuples that are equal for expressions that are written alike."""
    if is_constant(node):
        return evaluate(node)
    if node.is_variable_type():
        return "variable", id(node)
    if node.is_named_expression_type():
        return _shape(node.expr)
    return node.getname(), *map(_shape, node.args)
