"""Lowering a rival's profit level by level.

A better decision must close each reply that earns as much as the follower now does, so it moves one of the links that
threaten that reply. These rows are far stronger for a reply that only just earns enough than for an optimal one. A
local search seeks links that meet them all, in turns with HiGHS, which can also prove that there are none.
"""

import math

import numpy as np
from scipy import sparse

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram
from bilevel_toll.solvers.strategies.cutting.covering.packing import Packing
from bilevel_toll.solvers.strategies.cutting.covering.weighting import WeightingSearch
from bilevel_toll.solvers.strategies.cutting.high_point.answers import Answers
from bilevel_toll.solvers.strategies.cutting.settings import COVERING
from bilevel_toll.solvers.strategy import Attempt


def lower_profit(packing: Packing, answers: Answers, attempt: Attempt, run: Run) -> None:
    """Improve the answer until it is proved, time runs out, or the open replies can no longer be found."""
    rng, moved = np.random.default_rng(run.options.seed), np.zeros(packing.idle.size)
    while answers.best is not None and not (attempt.closed or run.stopped):
        cutoff, target = answers.cutoff, -answers.floor
        rows = packing.threats(np.zeros(moved.size), target, rng)
        while answers.cutoff == cutoff:
            found = _hitting_set(rows, packing, moved, rng, run)
            if found is None:
                if not run.stopped:
                    answers.report(cutoff)
                return
            answers.settle(packing.point(moved := found))
            if answers.cutoff == cutoff:
                if not (missed := packing.threats(moved, target, rng)).shape[0]:
                    return
                rows = sparse.csr_array(sparse.vstack([rows, missed]))
        answers.report()
        attempt.end_round("hitting set")


def _hitting_set(
    rows: sparse.csr_array, packing: Packing, start: Floats, rng: np.random.Generator, run: Run
) -> Floats | None:
    """Links that meet each row within the budgets. None if there are none, or the run has stopped."""
    if not np.diff(rows.indptr).all():
        return None
    search, seconds = WeightingSearch(rows, packing.burdens, packing.budgets, start), COVERING.first_turn
    while not run.stopped:
        turn = run.part(seconds=seconds)
        while not turn.stopped:
            if search.go_on(COVERING.work_per_look, rng):
                return search.moved
        program = LinearProgram()
        program.add_columns(np.zeros(start.size), 0.0, 1.0, integer=True)
        program.add_rows(rows, 1.0, math.inf)
        program.add_rows(packing.burdens, upper=packing.budgets)
        solution = program.solve(run.part(seconds=COVERING.proof_share * seconds))
        if solution.found or solution.status == "infeasible":
            return solution.values if solution.found else None
        seconds *= COVERING.growth
    return None
