"""The system optimum within the leader's linear rows on a block's outputs, such as limits on flows.

That is a convex problem. Its rows are priced into the objective, and their multipliers rise along the dual function's
gradient. Every set of multipliers gives a bound.
"""

import math
from contextlib import suppress

import numpy as np

from bilevel_toll.core.abilities.supportable import Planner
from bilevel_toll.core.algebra.linear import LinearRows
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import OutOfTime
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.direct.settings import SETTINGS


def limited_optimum(planner: Planner, rows: LinearRows, run: Run) -> tuple[Floats | None, float]:
    """The cheapest outputs found that hold the rows, and a lower bound on their cost."""
    from scipy.optimize import minimize

    row, side = np.nonzero(np.isfinite([rows.floor, rows.ceiling]).T)
    sign, limit = 2.0 * side - 1, np.where(side, rows.ceiling[row], rows.floor[row])
    outputs, cost, bound = planner.least(np.zeros(rows.matrix.shape[1]), run)
    size = np.maximum(abs(limit), (abs(rows.matrix) @ abs(outputs))[row])
    size, worth = np.where(size > 0, size, abs(outputs).max()), SETTINGS.row_worth * (abs(cost) or 1.0)
    clearance = SETTINGS.clearance * ((rows.floor < rows.ceiling)[row] & (limit != 0))
    best, least = None, math.inf

    def loss(multipliers: Floats) -> tuple[float, Floats]:
        nonlocal best, least, bound
        if run.stopped:
            raise OutOfTime
        prices = worth * multipliers * sign / size
        found, paid, floor = planner.least(np.bincount(row, prices, rows.floor.size) @ rows.matrix, run)
        excess, bound = sign * ((rows.matrix @ found)[row] - limit) / size, max(bound, floor - prices @ limit)
        if paid < least and (excess <= np.where(clearance, 0.0, TOLERANCE / 10)).all():
            best, least = found, paid
        return (cost - paid) / worth - multipliers @ (excess + clearance), -(excess + clearance)

    settings = {"maxfun": SETTINGS.dual_solves, "ftol": 0.0, "gtol": SETTINGS.clearance / 4, "maxls": 10}
    with suppress(OutOfTime):
        minimize(loss, np.zeros(row.size), jac=True, method="L-BFGS-B", bounds=[(0, None)] * row.size, options=settings)
    return best, bound
