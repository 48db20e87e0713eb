"""The high-point relaxation, with a disjunction of obstacles for each known step.

The obstacles on one side share a ladder of binaries w[1] >= w[2] >= ..., one for each of their rising levels t[k]:

    G·z >= t[0] + Σ (t[k] − t[k − 1]) · w[k],   where t[0] is the least that G·z can be.

A disjunction then says that its obstacles' binaries sum to at least 1. A side with only two values is its own binary.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from bilevel_toll.core.algebra.linear import Linear
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_program import MixedProgram
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import MatrixSolution
from bilevel_toll.solvers.strategies.cutting.program import Program
from bilevel_toll.solvers.strategies.cutting.steps.sides import Disjunction, Obstacle, Sides


class StepMaster:
    """It is written anew for each solve, since a new level changes its side's ladder."""

    def __init__(self, relaxation: MixedProgram) -> None:
        self._relaxation = relaxation
        self._disjunctions: dict[Sides, dict[Disjunction, None]] = defaultdict(dict)

    def forbid(self, sides: Sides, step: Floats) -> bool:
        """Keep only the points at which a follower cannot take this step. Say whether that is new."""
        obstacles = sides.obstacles(step)
        if obstacles is None or obstacles in self._disjunctions[sides]:
            return False
        self._disjunctions[sides][obstacles] = None
        return True

    def solve(self, run: Run, gap: float, answer: Floats | None) -> MatrixSolution:
        """Start from an `answer`, if there is one. The solution's first columns are the relaxation's."""
        arrays, program = self._relaxation, Program()
        program.add_columns(arrays.cost, arrays.lower, arrays.upper, integer=arrays.integer, size=1.0)
        program.add_rows(arrays.matrix, arrays.row_lower, arrays.row_upper)
        start = answer
        for sides, disjunctions in self._disjunctions.items():
            obstacles = sorted({obstacle for disjunction in disjunctions for obstacle in disjunction})
            is_met, rungs = _add_ladders(program, sides, obstacles)
            for disjunction in disjunctions:
                parts = [is_met[obstacle] for obstacle in disjunction]
                terms = [term for part in parts for term in part.terms.items()]
                program.add_row(terms, 1 - sum(part.constant for part in parts))
            if answer is not None:
                reached = sides.matrix @ answer
                start = np.r_[start, [reached[side] >= level for side, level in rungs]]
        return program.minimise(run, whole=True, gap=gap, start=start)


def _add_ladders(
    program: Program, sides: Sides, obstacles: list[Obstacle]
) -> tuple[dict[Obstacle, Linear], list[Obstacle]]:
    """For sorted obstacles, a 0–1 expression that is 1 only where each is met, and those that got a binary."""
    by_side: dict[int, list[Obstacle]] = defaultdict(list)
    for obstacle in obstacles:
        by_side[obstacle.side].append(obstacle)
    is_met, rungs, matrix = {}, [], sides.matrix
    for side, ladder in by_side.items():
        span, least = slice(*matrix.indptr[side : side + 2]), float(sides.least[side])
        body = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
        if sides.is_whole[side] and sides.most[side] == least + 1:
            is_met[ladder[0]] = Linear(body, -least)
            continue
        binaries = program.binaries(len(ladder))
        rises = np.diff([least, *(obstacle.level for obstacle in ladder)])
        program.add_row([*body.items(), *zip(binaries, -rises, strict=True)], least)
        for lower, higher in pairwise(binaries):
            program.add_row([(lower, 1.0), (higher, -1.0)])
        is_met |= {obstacle: Linear({binary: 1.0}, 0.0) for obstacle, binary in zip(ladder, binaries, strict=True)}
        rungs += ladder
    return is_met, rungs
