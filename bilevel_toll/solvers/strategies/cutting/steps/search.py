"""Finding short steps that are open to a follower and lower its cost.

A step is a chain of unit moves. It begins with one that lowers the cost, and each later one relieves a side that the
chain has overfilled, as in an ejection chain.
"""

from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np
from scipy import sparse

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.high_point.follower import SLACK
from bilevel_toll.solvers.strategies.cutting.settings import STEPS
from bilevel_toll.solvers.strategies.cutting.steps.sides import LEAST_GAIN, Sides

_COMPARED = 6  # overfilled sides, of which the one with the fewest ways out is relieved first


class StepSearch:
    """Of n variables, move j raises the j-th by one, and move n + j lowers it."""

    def __init__(self, sides: Sides) -> None:
        self._sides, self._count = sides, sides.follower.own.size
        self._first_bound = sides.follower.limit.size  # the side that bounds move 0
        moves = sparse.csc_array(sparse.hstack([sides.own, -sides.own]))
        entries = list(zip(moves.indices.tolist(), moves.data.tolist(), strict=True))
        self._strains = [entries[start:end] for start, end in pairwise(moves.indptr)]
        self._costs: list[float] = np.r_[sides.follower.cost, -sides.follower.cost].tolist()
        self._gainful = [move for move, cost in enumerate(self._costs) if cost < -LEAST_GAIN]
        self._relieving: list[list[int]] = [[] for _ in sides.limit]  # cheapest first
        for move in np.argsort(self._costs, kind="stable").tolist():
            for side, strain in self._strains[move]:
                if strain < 0:
                    self._relieving[side].append(move)
        self._room: list[float] = []
        self._nodes_left = 0

    def single_moves(self) -> Iterator[Floats]:
        """Every improving step of one move."""
        return (self._step([move]) for move in self._gainful)

    def open_at(self, point: Floats, run: Run) -> Iterator[Floats]:
        """Some of the shortest improving steps that the follower can take from a whole point of the master."""
        self._room = (self._sides.limit - self._sides.matrix @ point).tolist()
        for move in filter(self._is_within_bounds, self._gainful):
            run.check_time()
            self._nodes_left = STEPS.nodes_per_move
            for length in STEPS.lengths:
                chains: list[list[int]] = []
                self._extend([move], [], length, chains)
                yield from map(self._step, chains)
                if chains or self._nodes_left <= 0:
                    break

    def _extend(self, chain: list[int], overfilled: list[int], length: int, found: list[list[int]]) -> None:
        """Make the chain's last move, add to `found` the improving chains that begin so, and take the move back."""
        room, strains = self._room, self._strains[chain[-1]]
        self._nodes_left -= 1
        for side, strain in strains:
            room[side] -= strain
        suspects = dict.fromkeys([*overfilled, *(side for side, _ in strains)])
        overfilled = [side for side in suspects if room[side] < -SLACK]
        if not overfilled and sum(self._costs[move] for move in chain) < -LEAST_GAIN:
            found.append(chain)
        elif overfilled and len(chain) < length:
            for move in min((self._ways_out(side, chain) for side in islice(overfilled, _COMPARED)), key=len):
                if self._nodes_left <= 0 or len(found) >= STEPS.steps_per_move:
                    break
                self._extend([*chain, move], overfilled, length, found)
        for side, strain in strains:
            room[side] += strain

    def _ways_out(self, side: int, chain: list[int]) -> list[int]:
        undoing = {(move + self._count) % (2 * self._count) for move in chain}
        return [move for move in self._relieving[side] if self._is_within_bounds(move) and move not in undoing]

    def _is_within_bounds(self, move: int) -> bool:
        return self._room[self._first_bound + move] >= 1

    def _step(self, chain: list[int]) -> Floats:
        raised, lowered = np.bincount(chain, minlength=2 * self._count).reshape(2, -1)
        return 1.0 * (raised - lowered)
