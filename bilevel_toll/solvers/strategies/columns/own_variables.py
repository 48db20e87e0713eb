"""Programs in the leader's own variables."""

from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.core.leader.scaled import SLACK, ScaledLeader
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram


def own_program(leader: ScaledLeader, tuning: dict[str, Any] | None = None, *, relaxed: bool = False) -> LinearProgram:
    """A program with the rows, and a column for each of the leader's own variables."""
    own, program = slice(leader.outputs, None), LinearProgram(tuning=tuning)
    program.add_rows(sparse.csr_array((leader.row_lower.size, 0)), leader.row_lower, leader.row_upper)
    integer = leader.integer[own] & (not relaxed)
    program.add_columns(leader.cost[own], leader.lower[own], leader.upper[own], leader.by_own, integer=integer)
    return program


def complete(leader: ScaledLeader, outputs: Floats, run: Run) -> Floats | None:
    """The best x with these outputs, or None if there is none."""
    activity, (least, most) = leader.by_output @ outputs, leader.room
    slack = SLACK + 1e-12 * abs(activity)
    if (activity < least - slack).any() or (activity > most + slack).any():
        return None
    if leader.outputs == leader.cost.size:
        return outputs
    activity, program = np.clip(activity, least, most), own_program(leader)
    program.set_row_bounds(np.arange(activity.size), leader.row_lower - activity, leader.row_upper - activity)
    found = program.solve(run, gap=0.0)
    if found.status == "unbounded":
        program.set_costs(np.arange(program.shape[1]), 0.0)
        found = program.solve(run)
    return np.append(outputs, found.values) if found.found else None
