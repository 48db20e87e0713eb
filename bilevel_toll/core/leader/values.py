"""Functions of the leader that feel the followers only through their own costs fₖ, as in interdiction."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from bilevel_toll.core.algebra.expressions import variables_in
from bilevel_toll.core.algebra.polynomials import Term, cancelled, expression_of, polynomial
from bilevel_toll.core.algebra.rows import Row


class Player(Protocol):
    """It minimises `varying_cost` over `variables`, which keep to `rows`."""

    variables: list[Any]
    rows: list[Row]

    @property
    def varying_cost(self) -> Any: ...


class ThroughCosts(NamedTuple):
    """rest + Σ weights[k]·fₖ, where fₖ is a follower's `varying_cost`, and `rest` holds no follower's variable."""

    rest: Any
    weights: dict[Any, float]


def through_costs(expression: Any, followers: Sequence[Player]) -> ThroughCosts | None:
    """The expression in that form, or None. It need only agree where the followers' equalities hold."""
    held = set(map(id, variables_in([expression])))
    felt = [follower for follower in followers if not held.isdisjoint(map(id, follower.variables))]
    if not felt:
        return ThroughCosts(expression, {})
    replied = {id(variable) for follower in followers for variable in follower.variables}
    target, known = polynomial(expression), [polynomial(follower.varying_cost) for follower in felt]

    def is_replied(term: Term) -> bool:
        return any(id(variable) in replied for variable in term.variables)

    if (found := cancelled(target, known, is_replied)) is None:
        equalities = [polynomial(row.body - row.lower) for follower in felt for row in follower.rows if row.is_equality]
        if not equalities or (found := cancelled(target, known + equalities, is_replied)) is None:
            return None
    weights, rest = found
    return ThroughCosts(expression_of(rest), {f: w for f, w in zip(felt, weights.tolist(), strict=False) if w})
