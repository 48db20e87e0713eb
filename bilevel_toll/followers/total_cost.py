"""Recognising a leader who minds a block's total cost, however the objective spells it."""

import math
from collections import defaultdict
from typing import Any

from bilevel_toll.core.algebra.expressions import evaluate, is_constant
from bilevel_toll.core.algebra.terms import weighted_terms
from bilevel_toll.errors import ModelError


def as_multiple(cost: Any, total: Any, curved: Any) -> tuple[float, float]:
    """The weight, not below 0, and the constant for which cost = weight · total + constant.

    The total is linear in a block's outputs and its named expression `curved`.

    Raises:
        ModelError: If there are none.
    """
    own, wanted = (_weights(expression, curved) for expression in (cost, total))
    constant, weight = own.pop(None, 0.0), own[id(curved)] / wanted[id(curved)]
    constant -= weight * wanted.pop(None, 0.0)
    if weight < 0 or not all(math.isclose(own[key], weight * wanted[key]) for key in {*own, *wanted}):
        raise ModelError(f"'{curved.parent_block().name}' can bound only a multiple of its total cost")
    return weight, constant


def _weights(expression: Any, curved: Any) -> dict[int | None, float]:
    weights: dict[int | None, float] = defaultdict(float)
    for weight, term in weighted_terms(expression, lambda node: node is curved):
        if term is not curved and is_constant(term):
            weights[None] += weight * evaluate(term)
        else:
            weights[id(term)] += weight
    return weights
