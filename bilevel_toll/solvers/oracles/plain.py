"""Responses that know nothing of good decisions, such as that of a block which offers only `reply`."""

import math
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import bounds, holding, ordinary_size
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.run import Run

_WIDEST_SPAN, _UNBOUNDED_SPAN = 1000, 10  # times a variable's size
_STEPS_IN_SPAN = 5


class Unadvised:
    """The part of a `Response` that follows from the ranges of its inputs, which are the variables `parameters`."""

    def __init__(self, problem: Problem, parameters: list[Any]) -> None:
        self._problem, self.parameters = problem, parameters

    @cached_property
    def span(self) -> Floats:
        return np.array([_span(self._problem, variable) for variable in self.parameters])

    @cached_property
    def useful(self) -> Floats:
        return self.span / _STEPS_IN_SPAN

    def steps(self) -> Floats:
        return self.useful

    def suggestion(self, share: float) -> Floats:
        return np.full(self.span.size, math.nan)

    def copy(self) -> Self:
        return copy(self)

    def given(self, inputs: Floats) -> ComponentMap:
        return ComponentMap(zip(self.parameters, inputs.tolist(), strict=True))


class PlainResponse(Unadvised):
    """Solves the block from scratch each time, and has no gradient."""

    def __init__(self, problem: Problem, block: Any, parameters: list[Any]) -> None:
        super().__init__(problem, parameters)
        self._block = block

    def respond(self, inputs: Floats, gap: float, run: Run) -> Floats | None:
        with holding(self._problem.with_hidden(self.given(inputs))):
            outputs = self._block.reply(run)
        return None if outputs is None else np.array(outputs, dtype=float)

    def pull_back(self, slope: Floats) -> Floats:
        return np.zeros(self.span.size)


def _span(problem: Problem, variable: Any) -> float:
    lower, upper = problem.leader.box.get(variable) or bounds(variable)
    size = max(ordinary_size(variable), abs(min(max(0.0, lower), upper)))
    return upper - lower if 0 < upper - lower <= _WIDEST_SPAN * size else _UNBOUNDED_SPAN * size
