"""The values of the leader's rows under a partial reply, for heuristics that build one piece by piece."""

from typing import Any

import numpy as np

from bilevel_toll.core.leader.scaled import SLACK, ScaledLeader
from bilevel_toll.network.graph import Floats


class RowActivity:
    """The rows' values under the pieces taken so far. A piece is a column of a sparse matrix with the leader's rows."""

    def __init__(self, leader: ScaledLeader) -> None:
        self._leader, (self._least, self._most) = leader, leader.room
        self.activity = np.zeros(self._least.size)

    @property
    def needed(self) -> np.ndarray:
        """Which outputs would help a row that is broken."""
        shortage = (self.activity < self._least - SLACK).astype(float) - (self.activity > self._most + SLACK)
        return self._leader.by_output.T @ shortage > 0

    def take(self, pieces: Any, index: int) -> bool:
        """Take a piece unless it would break a row, or break it further, and say whether it was taken."""
        span = slice(pieces.indptr[index], pieces.indptr[index + 1])
        rows, change = pieces.indices[span], pieces.data[span]
        after = self.activity[rows] + change
        if np.where(change > 0, after > self._most[rows] + SLACK, after < self._least[rows] - SLACK).any():
            return False
        self.activity[rows] = after
        return True

    def take_all(self, pieces: Any) -> bool:
        """Take all the pieces if the rows then hold, or else none, and say which."""
        after = self.activity + pieces @ np.ones(pieces.shape[1])
        if holds := bool(((self._least - SLACK <= after) & (after <= self._most + SLACK)).all()):
            self.activity = after
        return holds

    def deterring(self, cost: Floats) -> Floats:
        """The costs, made prohibitive for the whole-numbered outputs of which no further unit fits."""
        entries = self._leader.by_output.tocoo()
        rising = np.bincount(entries.row, entries.data < 0, self.activity.size) == 0
        over = rising[entries.row] & (self.activity[entries.row] + entries.data > self._most[entries.row] + SLACK)
        full = (np.bincount(entries.col, over, cost.size) > 0) & self._leader.integer[: cost.size]
        return np.where(full, abs(cost).sum() + 1.0, cost)
