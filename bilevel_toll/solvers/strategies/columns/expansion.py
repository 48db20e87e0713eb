"""Solving a model on its blocks' expansions, which is the way for rows that no master can take."""

from typing import Any

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.abilities.priceable import Formulated
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.disjunctions import read_stand_ins
from bilevel_toll.core.problem import Problem
from bilevel_toll.errors import OutOfTime
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.selection import solve_within
from bilevel_toll.solvers.strategy import Attempt

_WRITING_SHARE = 0.5  # of the time. Reading an expansion takes longer than writing it


class Expansion:
    """A copy of a model in which the `Formulated` blocks are plain algebra."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._original, self.model = problem, problem.model.clone()
        copy = analyse(self.model, check_time=run.check_time)
        self._twins, self._stand_ins = copy.variables, copy.stand_ins
        self._blocks: list[Any] = [block for block in problem.blocks if isinstance(block, Formulated)]
        self.blocks: list[Any] = [block for block in copy.blocks if isinstance(block, Formulated)]
        for block in self.blocks:
            block.expand_within(run)
            block._reformulated = True

    def values(self) -> ComponentMap:
        """The copy's present values, for the original's variables."""
        for block, twin in zip(self._blocks, self.blocks, strict=True):
            block.adopt(twin)
        read_stand_ins(self._stand_ins)
        return ComponentMap(zip(self._original.variables, (twin.value for twin in self._twins), strict=True))


def solve_expanded(attempt: Attempt) -> None:
    """Leave the expanded model to the general strategies."""
    run, stated = attempt.run, attempt.presolve.stated
    try:
        expansion = Expansion(stated, run.part(_WRITING_SHARE))
    except OutOfTime:
        size = sum(block.expanded_size() for block in stated.blocks)
        attempt.cut_short = "time_limit"
        attempt.notes.append(f"There was too little time to write the expansion, which has about {size:,} entries.")
        return
    found = solve_within(expansion.model, run.part(0.9, strategy="auto"))
    if found.verified:
        attempt.submit(attempt.presolve.completed(expansion.values(), stated))
    if found.status == "infeasible":
        attempt.prove_infeasible()
    attempt.tighten(found.bound)
    attempt.unbounded, attempt.cut_short = found.status == "unbounded", found.stop_reason
    attempt.notes += found.notes if found.status != "infeasible" else []
    attempt.end_round("expansion")
