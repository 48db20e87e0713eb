"""A subgame as a response. Each reply is a solve, and its gradient comes from finite differences."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from pyomo.common.collections import ComponentSet

from bilevel_toll.core.algebra.expressions import bounds, holding, variables_in
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.core.subgames import Subgame
from bilevel_toll.solvers.oracles.plain import Unadvised
from bilevel_toll.solvers.run import Run

_STEP = 1e-3  # of an input's ordinary change. A shorter step would measure the inner solves' errors


@runtime_checkable
class HasTies(Protocol):
    """A subgame that leaves its remaining ties to the leader."""

    is_exact: bool

    def is_indifferent(self, goal: Any, rows: list[Row]) -> bool: ...

    def favouring(self, goal: Any, rows: list[Row], run: Run) -> list[float] | None: ...


def coupling_rows(problem: Problem, subgame: Subgame) -> list[Row]:
    outputs = ComponentSet(subgame.outputs())
    return [row for row in problem.leader.rows if any(variable in outputs for variable in row.variables)]


def has_ties_that_matter(problem: Problem, subgame: Subgame) -> bool:
    return isinstance(subgame, HasTies) and not subgame.is_indifferent(
        problem.leader.cost, coupling_rows(problem, subgame)
    )


class SubgameResponse(Unadvised):
    """Its inputs are the `parameters`, which hold the leader's other variables too if ties turn on them."""

    def __init__(self, problem: Problem, subgame: Subgame, parameters: list[Any], *, is_final: bool = True) -> None:
        """Unless the reply `is_final`, ties are broken only in a subgame that is exact, where they are common."""
        super().__init__(problem, parameters)
        is_worthwhile = is_final or (isinstance(subgame, HasTies) and subgame.is_exact)
        self._subgame, self._breaks_ties = subgame, is_worthwhile and has_ties_that_matter(problem, subgame)
        self._known: dict[bytes, Floats | None] = {}
        self._last: tuple[Floats, Floats, Run] | None = None

    def respond(self, inputs: Floats, gap: float, run: Run) -> Floats | None:
        outputs = self._reply(inputs, run)
        self._last = None if outputs is None else (inputs.copy(), outputs, run)
        return outputs

    def pull_back(self, slope: Floats) -> Floats:
        """The slope is 0 along an integer, and where a step has no reply."""
        assert self._last is not None
        (inputs, outputs, run), gradient = self._last, np.zeros(len(self.parameters))
        for j, variable in enumerate(self.parameters):
            step = _STEP * self.useful[j] * (1 if inputs[j] + _STEP * self.useful[j] <= bounds(variable)[1] else -1)
            moved = inputs + step * (np.arange(inputs.size) == j)
            if variable.is_continuous() and (near := self._reply(moved, run)) is not None:
                gradient[j] = slope @ (near - outputs) / step
        return gradient

    def _reply(self, inputs: Floats, run: Run) -> Floats | None:
        if inputs.tobytes() not in self._known and not run.stopped:
            with holding(self._problem.with_hidden(self.given(inputs))):
                outputs = self._solve(run)
            if outputs is not None or not run.stopped:
                self._known[inputs.tobytes()] = None if outputs is None else np.array(outputs, dtype=float)
        return self._known.get(inputs.tobytes())

    def _solve(self, run: Run) -> Sequence[float] | None:
        problem, subgame = self._problem, self._subgame
        if self._breaks_ties and isinstance(subgame, HasTies):
            return subgame.favouring(problem.leader.cost, coupling_rows(problem, subgame), run)
        return subgame.reply(run)


def subgame_parameters(problem: Problem, subgame: Subgame, inputs: list[Any]) -> list[Any]:
    if not has_ties_that_matter(problem, subgame):
        return variables_in(inputs)
    outputs, parts = (
        ComponentSet(subgame.outputs()),
        [problem.leader.cost, *(row.body for row in coupling_rows(problem, subgame))],
    )
    return [variable for variable in variables_in([*inputs, *parts]) if variable not in outputs]
