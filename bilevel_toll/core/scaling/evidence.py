"""Reads Pyomo expressions as sums of monomials, from which `scaling` finds the sizes of their variables."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pyomo.core import expr as ex
from scipy import sparse

from bilevel_toll.core.algebra.expressions import bounds, evaluate, is_constant, is_number
from bilevel_toll.core.scaling.factors import INFINITE, Sums, infer_sizes

Term = tuple[float, tuple[tuple[int, float], ...]]  # a coefficient, and (column, power) pairs
_ONE: Term = (1.0, ())


class Evidence:
    """The sums in a model. One that is nested in a power or a product stands there as a variable of its own."""

    def __init__(self, ranges: Callable[[Any], tuple[float, float]] = bounds) -> None:
        self.variables: list[Any] = []
        self._ranges = ranges
        self._box: list[tuple[float, float]] = []
        self._column: dict[int, int] = {}
        self._named: dict[int, list[Term]] = {}
        self._sums: list[tuple[list[Term], bool]] = []

    def add_row(self, lower: float, body: Any, upper: float) -> None:
        terms = self._terms(body)
        if len(terms) == 1 and len(terms[0][1]) == 1 and terms[0][1][0][1] == 1:  # it is a bound
            slope, column = terms[0][0], terms[0][1][0][0]
            (least, most), (left, right) = self._box[column], sorted((lower / slope, upper / slope))
            self._box[column] = max(least, left), min(most, right)
        else:
            limit = max((abs(limit) for limit in (lower, upper) if abs(limit) < INFINITE), default=0.0)
            self._add_sum([*terms, *_constant(limit)])

    def add_ratios(self, body: Any) -> None:
        """Add a row without its constants, which leaves only how its variables compare in size."""
        self._add_sum([term for term in self._terms(body) if term[1]])

    def add_objective(self, expression: Any) -> None:
        self._add_sum([term for term in self._terms(expression) if term[1]], weak=True)

    def add_size(self, expression: Any, size: float) -> None:
        self._add_sum([*self._terms(expression), *_constant(size)])

    def sizes(self, known: dict[int, float], *, seeded: bool = True) -> dict[int, float]:
        """Each variable's size by its `id`, given some that are `known`, as in `infer_sizes`. An integer's is 1."""
        terms = [term for members, _ in self._sums for term in members]
        counts = [len(members) for members, _ in self._sums]
        entries = np.array([(t, *factor) for t, term in enumerate(terms) for factor in term[1]]).reshape(-1, 3)
        places = entries[:, 0].astype(np.intp), entries[:, 1].astype(np.intp)
        sums = Sums(
            np.repeat(np.arange(len(counts)), counts),
            abs(np.array([term[0] for term in terms], dtype=float)),
            sparse.coo_array((entries[:, 2], places), shape=(len(terms), len(self._box))),
            np.repeat(np.array([weak for _, weak in self._sums], dtype=bool), counts),
        )
        given = np.full(len(self._box), math.nan)
        columns = [self._column[id(variable)] for variable in self.variables]
        given[columns] = [1.0 if v.is_integer() else known.get(id(v), math.nan) for v in self.variables]
        found = infer_sizes(sums, np.array(self._box).reshape(-1, 2), given, seeded=seeded)
        return dict(zip(map(id, self.variables), found[columns].tolist(), strict=True))

    def _add_sum(self, terms: list[Term], *, weak: bool = False) -> None:
        """Terms that share a variable also balance without it, as y² − 10y does at y = 10."""
        self._sums.append((terms, weak))
        curved = {column for _, factors in terms for column, power in factors if power != 1 or len(factors) > 1}
        sharing = defaultdict(list)
        for term in terms if curved else ():
            for column, power in term[1]:
                if column in curved:
                    sharing[column].append((power, term))
        for column, found in sharing.items():
            if len(found) > 1:
                common = (1.0, ((column, -min(power for power, _ in found)),))
                self._sums.append(([_times(term, common) for _, term in found], False))

    def _terms(self, node: Any) -> list[Term]:
        if is_number(node):
            return _constant(node)
        if node.is_variable_type() and not node.fixed:
            if id(node) not in self._column:
                self._column[id(node)] = self._new_column(self._ranges(node))
                self.variables.append(node)
            return [(1.0, ((self._column[id(node)], 1.0),))]
        if not (node.is_expression_type() and node.is_potentially_variable()):
            return _constant(evaluate(node))
        if isinstance(node, ex.SumExpression):
            return [term for arg in node.args for term in self._terms(arg)]
        if node.is_named_expression_type():
            if id(node) not in self._named:
                self._named[id(node)] = self._terms(node.args[0])
            return self._named[id(node)]
        return self._compound(node, *map(self._terms, node.args))

    def _compound(self, node: Any, first: list[Term], second: list[Term] | None = None, *_: Any) -> list[Term]:
        if isinstance(node, ex.ProductExpression) and second is not None:
            short, long = (first, second) if len(first) < len(second) else (second, first)
            return _products(long, self._power(short, 1.0))
        if isinstance(node, ex.DivisionExpression) and second is not None:
            return _products(first, self._power(second, -1.0))
        if isinstance(node, ex.NegationExpression | ex.AbsExpression):
            return _products(first, [(-1.0, ())])
        if isinstance(node, ex.PowExpression) and is_constant(node.args[1]):
            return self._power(first, evaluate(node.args[1]))
        if node.getname() == "sqrt":
            return self._power(first, 0.5)
        self._add_sum([*(second or first), _ONE], weak=node.getname().startswith("log"))  # an argument has no unit
        return [_ONE]

    def _power(self, terms: list[Term], power: float) -> list[Term]:
        if len(terms) > 1:
            whole = (1.0, ((self._new_column((-math.inf, math.inf)), 1.0),))
            self._add_sum([*terms, whole])
            terms = [whole]
        if power == 1 or not terms:
            return terms
        with np.errstate(over="ignore"):
            coefficient = float(np.float64(abs(terms[0][0])) ** power)
        factors = tuple((column, own * power) for column, own in terms[0][1] if power)
        return [(coefficient, factors)] if _constant(coefficient) else []

    def _new_column(self, ends: tuple[float, float]) -> int:
        self._box.append(ends)
        return len(self._box) - 1


def _constant(value: float) -> list[Term]:
    return [(float(value), ())] if value and math.isfinite(value) else []


def _products(left: Iterable[Term], right: list[Term]) -> list[Term]:
    return [term for a in left for b in right if (term := _times(a, b))[0]]


def _times(a: Term, b: Term) -> Term:
    if not (a[1] and b[1]):
        return a[0] * b[0], a[1] or b[1]
    powers = dict(a[1])
    for column, power in b[1]:
        powers[column] = powers.get(column, 0.0) + power
    return a[0] * b[0], tuple((column, power) for column, power in powers.items() if power)
