"""The scaling of a single-level Pyomo model, for the backends that take nonlinear ones."""

import math
from collections.abc import Sequence
from typing import Any

from bilevel_toll.core.algebra.expressions import ordinary_size, term_sizes, variables_in
from bilevel_toll.core.scaling.evidence import Evidence
from bilevel_toll.core.scaling.factors import divisors

REMOTE = 1e12  # a scaled limit beyond this is left out, which can only relax the model


class Scaling:
    """A solver sees each variable over its `size`, each row over its entry in `divisors`, and the cost over `unit`.

    A variable keeps the size that analysis gave it, and the others' are found from those.
    """

    def __init__(self, constraints: Sequence[Any], cost: Any) -> None:
        bodies = [constraint.body for constraint in constraints]
        sizes = {id(v): 1.0 if v.is_integer() else ordinary_size(v, math.nan) for v in variables_in([*bodies, cost])}
        if any(map(math.isnan, sizes.values())):
            evidence = Evidence()
            for constraint, body in zip(constraints, bodies, strict=True):
                lower, upper = constraint.lb, constraint.ub
                evidence.add_row(-math.inf if lower is None else lower, body, math.inf if upper is None else upper)
            evidence.add_objective(cost)
            sizes = evidence.sizes(sizes)
        self._sizes = sizes
        terms = [term_sizes(body, self.size) for body in (*bodies, cost)]
        groups = [index for index, found in enumerate(terms) for _ in found]
        factors = divisors(groups, [term for found in terms for term in found], len(terms))
        self.divisors, self.unit = factors[:-1], float(factors[-1])

    def size(self, variable: Any) -> float:
        return self._sizes.get(id(variable)) or ordinary_size(variable)
