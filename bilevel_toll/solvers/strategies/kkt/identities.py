"""A price times a quantity, made linear by the optimality conditions (Ruiz and Conejo, 2009).

These products vanish wherever the conditions hold:

- each multiplier times its slack;
- each row of stationarity times its own variable;
- any linear equality times any variable.

So any combination of them may be taken from a function of the leader. If that leaves no product with a follower's
variable or multiplier, or only a convex quadratic, nothing but the complementarities is left to branch on.
"""

from collections import defaultdict
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.convexity import Convexity
from bilevel_toll.core.algebra.expressions import is_linear, minimised, variables_in
from bilevel_toll.core.algebra.forms import Viewpoint
from bilevel_toll.core.algebra.polynomials import Polynomial, Term, cancelled, expression_of, polynomial
from bilevel_toll.core.algebra.rows import Row, between
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.solvers.strategies.kkt.settings import GLOBAL


def apply_identities(copy: WorkingCopy) -> bool:
    """Rewrite the objective and the leader's rows where that can be done, and say whether they are then linear.

    The copy must have its KKT conditions.
    """
    identities, objective = _Identities(copy), copy.problem.objective
    if objective is not None and (plain := identities.plainer(objective.expr, [int(objective.sense)])) is not None:
        objective.set_value(plain)
    for row in copy.problem.coupling_rows:
        if (plain := identities.plainer(row.body, [sign for sign, _ in row.sides()])) is not None:
            row.source.set_value(between(row.lower, plain, row.upper, row.scale))
    return is_linear(minimised(objective)) and all(is_linear(row.source.body) for row in copy.problem.rows)


class _Identities:
    def __init__(self, copy: WorkingCopy) -> None:
        self._copy = copy
        self._conditions = [found for found in copy.conditions if found.follower.is_quadratic]
        self._decisions = ComponentSet(copy.problem.leader_variables)
        self._curved = ComponentSet(
            v for c in self._conditions if not c.follower.is_linear for v in c.follower.variables
        )

    def plainer(self, expression: Any, signs: list[int]) -> Any | None:
        """The expression without those products, or None. Times each of the `signs`, it must then be convex."""
        if is_linear(expression) or not self._conditions:
            return None
        target = polynomial(expression)
        products = [term for term in target if self._is_unwanted(term)]
        if not products or not all(term.is_quadratic for term in products):
            return None
        self._copy.check_time()
        found = cancelled(target, self._of_optimality + self._of_equalities(products), self._is_unwanted)
        if found is None:
            return None
        curved = {t: weight for t, weight in found[1].items() if not (t.is_linear or self._is_leaders(t))}
        view = Viewpoint(variables_in([rest := expression_of(curved)]), [])
        is_convex = all(Convexity(view, ComponentMap()).holds(rest, sign) for sign in signs)
        return expression_of(found[1]) if is_convex else None

    def _is_leaders(self, term: Term) -> bool:
        return all(variable in self._decisions for variable in term.variables)

    def _is_unwanted(self, term: Term) -> bool:
        is_curvature = term.is_quadratic and all(variable in self._curved for variable in term.variables)
        return not (term.is_linear or is_curvature or self._is_leaders(term))

    @cached_property
    def _of_optimality(self) -> list[Polynomial]:
        """A far limit is left out, since it would magnify the solver's errors in its multiplier."""
        found = []
        for conditions in self._conditions:
            self._copy.check_time()
            for multiplier in conditions.multipliers:
                product = polynomial(multiplier.variable * multiplier.slack)
                if abs(product.get(Term.product(multiplier.variable), 0.0)) <= GLOBAL.largest_limit:
                    found.append(product)
            own = conditions.follower.variables
            found += [polynomial(own[j] * row.body) for j, row in conditions.block.stationarity.items()]
        return found

    def _of_equalities(self, products: list[Term]) -> list[Polynomial]:
        """For each product u·v, u times the equalities that hold v, and v times those that hold u."""
        pairs = {
            (id(factor), row): factor
            for term in products
            for factor, other in (term.variables, term.variables[::-1])
            for row in self._equalities[id(other)]
        }
        return [polynomial(factor * (row.body - row.lower)) for (_, row), factor in pairs.items()]

    @cached_property
    def _equalities(self) -> dict[int, list[Row]]:
        """The linear equalities but for stationarity, by the `id` of each of their variables."""
        stationarity = {id(found.block.stationarity) for found in self._copy.conditions}
        by_variable = defaultdict(list)
        for constraint in self._copy.model.component_data_objects(pyo.Constraint, active=True):
            if id(constraint.parent_component()) not in stationarity:
                row = Row.of(constraint, constraint.expr)
                for variable in row.variables if row.is_equality and is_linear(row.body) else ():
                    by_variable[id(variable)].append(row)
        return by_variable
