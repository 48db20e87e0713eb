"""A follower who packs items, against a rival whose binary links take room from its rows."""

from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.cutting.high_point.answers import Answers
from bilevel_toll.solvers.strategies.cutting.high_point.follower import SLACK
from bilevel_toll.solvers.strategies.cutting.settings import COVERING


class Packing:
    """The follower maximises `profits @ y` over binary y, with `weights @ y <= room − taken @ u`.

    u says which links have moved from their `idle` values. The leader's rows are `burdens @ u <= budgets`.
    """

    def __init__(self, answers: Answers) -> None:
        problem, master = answers.problem, answers.problem.master
        follower, self._links = problem.followers[0], problem.links
        self._size, spans = master.cost.size, (master.upper - master.lower)[self._links]
        is_loosening = (follower.link_rows < 0).any(axis=0)
        self.idle = np.where(is_loosening, master.upper[self._links], master.lower[self._links])
        self._moves = np.where(is_loosening, -spans, spans)
        self.profits, self.weights = -follower.cost, sparse.csc_array(follower.own_sides)
        self.room = follower.limit - follower.link_rows @ self.idle
        self.taken = sparse.csr_array(follower.link_rows * self._moves)

        rows = master.matrix[: problem.leader_rows]
        limits = np.r_[master.row_upper[: problem.leader_rows], -master.row_lower[: problem.leader_rows]]
        sides = sparse.csr_array(sparse.vstack([rows, -rows]))[np.isfinite(limits)]
        linked = sides[:, self._links].toarray()
        self.burdens, self.budgets = linked * self._moves, limits[np.isfinite(limits)] - linked @ self.idle

        is_binary = follower.integer.all() and (follower.lower == 0).all() and (follower.upper == 1).all()
        self.is_faithful = bool(
            is_binary
            and (spans <= 1).all()
            and (np.diff(self.taken.indptr) <= 1).all()
            and np.count_nonzero(linked) == sides.count_nonzero()
            and all((part >= 0).all() for part in (self.weights.data, self.taken.data, self.burdens, self.budgets))
        )

    @classmethod
    def of(cls, answers: Answers) -> "Packing | None":
        """None unless the problem has this form, and some link acts on several items together."""
        if not answers.rivalry or answers.own_cost.any():
            return None
        follower = answers.problem.followers[0]
        is_shared = follower.link_rows.any(axis=1) & (np.count_nonzero(follower.own_rows, axis=1) > 1)
        return packing if is_shared.any() and (packing := cls(answers)).is_faithful else None

    def point(self, moved: Floats) -> Floats:
        """A point of the master with these links."""
        point = np.zeros(self._size)
        point[self._links] = self.idle + self._moves * moved
        return point

    def threats(self, moved: Floats, target: float, rng: np.random.Generator) -> sparse.csr_array:
        """A row for each of many replies that are open and just reach a profit, with 1 for the links that close it."""
        items = rng.permutation(np.flatnonzero(self.profits > 0))
        items = items[np.argsort(-self.profits[items], kind="stable")]
        columns = self.weights.indptr.astype(np.int64), self.weights.indices.astype(np.int64), self.weights.data
        link = np.zeros(self.room.size, dtype=np.int64)
        link[np.diff(self.taken.indptr) > 0] = self.taken.indices
        rows = self.room - self.taken @ moved + SLACK, self.taken @ (1 - moved), link
        closing = np.zeros((min(COVERING.most_replies, COVERING.most_cells // moved.size), moved.size), dtype=np.bool_)
        count = _list_replies(columns, rows, self.profits, items, target, closing, COVERING.most_nodes)
        return sparse.csr_array(closing[:count])


@kernel
def _list_replies(columns: Any, rows: Any, profits: Any, items: Any, target: float, closing: Any, nodes: int) -> int:
    """Pack the items depth first. Fill a row of `closing` for each reply that reaches the target, and count those.

    Each of the `rows` has its room, how much of that its link could still take, and that link.
    """
    (starts, places, weights), (room, at_risk, link) = columns, rows
    packed, gained = np.zeros(items.size + 1, np.int64), np.zeros(items.size + 1)
    left = np.zeros(items.size + 1)  # the profit of the items from each position on
    for position in range(items.size - 1, -1, -1):
        left[position] = left[position + 1] + profits[items[position]]
    depth = position = count = 0
    while nodes > 0 and count < closing.shape[0]:
        nodes -= 1
        if gained[depth] >= target:
            for level in range(depth):
                item = items[packed[level]]
                for k in range(starts[item], starts[item + 1]):
                    if room[places[k]] < at_risk[places[k]]:
                        closing[count, link[places[k]]] = True
            count += 1
        elif position < items.size and gained[depth] + left[position] >= target:
            item, fits = items[position], True
            for k in range(starts[item], starts[item + 1]):
                fits = fits and weights[k] <= room[places[k]]
            if fits:
                for k in range(starts[item], starts[item + 1]):
                    room[places[k]] -= weights[k]
                packed[depth], gained[depth + 1] = position, gained[depth] + profits[item]
                depth += 1
            position += 1
            continue
        if depth == 0:
            break
        depth -= 1
        item, position = items[packed[depth]], packed[depth] + 1
        for k in range(starts[item], starts[item + 1]):
            room[places[k]] += weights[k]
    return count
