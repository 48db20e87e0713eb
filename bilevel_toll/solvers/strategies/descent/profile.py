"""The objective along a leader's only variable, which a report draws."""

import math

import numpy as np
import pandas as pd

from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from bilevel_toll.solvers.strategies.descent.settings import PROFILE
from bilevel_toll.solvers.strategy import Attempt


def profile(leader: LeaderForm, attempt: Attempt) -> pd.DataFrame | None:
    """It spans the variable's range, or else up to three times the answer. None if there is no time for all of it."""
    lower, upper = leader.lower, leader.upper
    free = np.flatnonzero(lower < upper)
    if free.size != 1 or attempt.incumbent is None or attempt.run.stopped:
        return None
    run, place = attempt.run.part(seconds=PROFILE.share * (attempt.run.options.time_limit or math.inf)), free[0]
    reduced = ReducedProblem(leader, run)
    point = np.array([attempt.incumbent.values[variable] for variable in leader.variables])
    answer = point[place]
    if not math.isfinite(reach := 2 * abs(answer) or 3 * reduced.useful[place]):
        return None
    first, last = (
        end if math.isfinite(end) else answer + side * reach for end, side in ((lower[place], -1), (upper[place], 1))
    )
    rows = [(answer, attempt.objective, True)]
    for value in np.setdiff1d(np.linspace(first, last, PROFILE.points), answer):
        point[place] = value
        values = reduced.values_at(point.copy(), PROFILE.gap)
        if run.stopped:
            return None
        if values is not None:
            rows.append((value, attempt.sign * values[0], not reduced.violation(values)))
    table = pd.DataFrame(sorted(rows), columns=["value", "objective", "feasible"])
    table.insert(0, "variable", leader.variables[place].name)
    return table
