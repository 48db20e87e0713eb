"""Holding a model to one face of its feasible set, on which no choice between pairs or integers is left."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.reformulation.working_copy import Pair


@contextmanager
def pinned(values: ComponentMap) -> Iterator[None]:
    """For a while, hold some variables at these values by their bounds."""
    saved = [(variable, variable.lower, variable.upper) for variable in values]
    try:
        for variable, value in values.items():
            variable.bounds = value, value
        yield
    finally:
        for variable, lower, upper in saved:
            variable.bounds = lower, upper


def on_face(pairs: list[Pair], values: ComponentMap) -> AbstractContextManager[None]:
    """For a while, hold the integers where `values` has them, and the smaller of each pair at zero."""
    held = ComponentMap((v, round(value)) for v, value in values.items() if v.is_integer())
    held.update((min(pair.first, pair.second, key=lambda v: abs(values.get(v, 0.0))), 0.0) for pair in pairs)
    return pinned(held)
