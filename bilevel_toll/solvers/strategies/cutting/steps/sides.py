"""What can stop an integer follower from taking a step.

Write its rows and bounds as the sides G·z <= h, where z holds the links and its own variables y. A step Δ in y adds
the strain s = G·Δ to them. If Δ lowers its cost, then y is optimal only if some side has no room for that:

    G[i]·z > h[i] − s[i]   for some i with s[i] > 0.

This holds whatever the leader decides (Wang and Xu, 2017). The fewer sides a step strains, the more it says.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bilevel_toll.core.algebra.linear import activities
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_program import MixedProgram
from bilevel_toll.solvers.strategies.cutting.high_point.follower import SLACK, MatrixFollower
from bilevel_toll.solvers.strategies.cutting.settings import STEPS

LEAST_GAIN = 1e-6  # of the follower's scaled cost, for a step to count as improving
_GRID = 2.0**-13  # levels that are not whole are rounded down to this, so that no two are nearly the same


class Obstacle(NamedTuple):
    """G[side]·z >= level."""

    side: int
    level: float


Disjunction = tuple[Obstacle, ...]


class Sides:
    """`matrix` is G and `limit` is h. The upper and then the lower bounds of y come last.

    In the master each side lies between `least` and `most`. It takes only whole values if it `is_whole`.
    """

    def __init__(self, follower: MatrixFollower, master: MixedProgram) -> None:
        picked = sparse.eye_array(master.cost.size, format="csr")[follower.own]
        self.follower = follower
        self.matrix = sparse.csr_array(sparse.vstack([follower.sides, picked, -picked]))
        self.own = self.matrix[:, follower.own]
        self.is_whole = abs(self.matrix - self.matrix.rint()).sum(axis=1) == 0
        limit = np.r_[follower.limit, follower.upper, -follower.lower]
        self.limit = np.where(self.is_whole, np.floor(limit + SLACK), limit)
        self.least, most = activities(self.matrix, master.lower, master.upper)
        self.most = np.minimum(most, self.limit)

    def obstacles(self, step: Floats) -> Disjunction | None:
        """One of these is met by every answer. None if that says nothing, or cannot be written with binaries."""
        strain = self.own @ step
        strained = np.flatnonzero((strain > 0) & np.isfinite(self.limit))
        room = (self.limit - strain)[strained]
        levels = np.where(self.is_whole[strained], room + 1, _GRID * np.floor(room / _GRID))
        is_reached = levels <= self.most[strained] + SLACK
        sides, levels = strained[is_reached], levels[is_reached]
        ranges = levels - self.least[sides]
        if (ranges <= SLACK).any() or (ranges > STEPS.widest_range).any():
            return None
        return tuple(map(Obstacle, sides.tolist(), levels.tolist()))
