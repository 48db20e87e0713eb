"""A local search for a set of links that meets every row of a 0–1 matrix, within some budgets.

Each step takes a row that is missed, and moves the link in it that gains most for its burden. The links that lose
least then move back until the budgets hold. Rows that stay missed gain weight, which leads out of local optima.
"""

from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.cutting.high_point.follower import SLACK


class WeightingSearch:
    """`moved` is its present set, and must begin within the budgets. Each row must have an entry."""

    def __init__(self, rows: sparse.csr_array, burdens: Floats, budgets: Floats, moved: Floats) -> None:
        self.moved, self._weights = moved.copy(), np.ones(rows.shape[0])
        self._structure = tuple(a.astype(np.int64) for m in (rows, rows.tocsc()) for a in (m.indptr, m.indices))
        shares = (burdens / np.maximum(budgets, SLACK)[:, None]).sum(axis=0) + SLACK
        self._budgets = np.ascontiguousarray(burdens), budgets + SLACK, shares

    def go_on(self, work: int, rng: np.random.Generator) -> bool:
        """Search until about this many entries have been read, and say whether every row is met."""
        return _search(self._structure, self._budgets, self.moved, self._weights, work, rng.integers(2**31))


@kernel
def _search(structure: Any, limits: Any, moved: Any, weights: Any, work: int, seed: int) -> bool:
    """A link's score is the weight of the rows that it alone meets if it has moved, or would newly meet if not."""
    (starts, links, _, _), (burdens, budgets, shares) = structure, limits
    hits, scores = np.zeros(weights.size, np.int64), np.zeros(moved.size)
    missed, place = np.arange(weights.size), np.arange(weights.size)  # the first `count` are missed
    count, left, changed = weights.size, budgets.copy(), np.zeros(moved.size, np.int64)
    for row in range(weights.size):
        for k in range(starts[row], starts[row + 1]):
            scores[links[k]] += weights[row]
    first, state = moved.copy(), (moved, weights, hits, scores, missed, place, left)
    for link in range(moved.size):
        moved[link] = 0.0
    for link in range(moved.size):
        if first[link]:
            count = _flip(structure, burdens, state, link, count)
    step, entries_per_link = 1, links.size // moved.size
    while count and work > 0:
        step, work = step + 1, work - moved.size - 2 * entries_per_link - count
        seed = (seed * 48271 + 1) % 2147483647
        row = missed[seed % count]
        entering, best = -1, (0, -np.inf, 0)
        for k in range(starts[row], starts[row + 1]):
            link = links[k]
            rank = _rank(scores[link] / shares[link], step - changed[link])
            if rank > best:
                entering, best = link, rank
        count = _flip(structure, burdens, state, entering, count)
        changed[entering] = step
        for budget in range(left.size):
            while left[budget] < 0:
                leaving = _leaving(entering, moved, burdens[budget], scores, shares, changed, step)
                count = _flip(structure, burdens, state, leaving, count)
                changed[leaving] = step
        for position in range(count):
            row = missed[position]
            weights[row] += 1
            for k in range(starts[row], starts[row + 1]):
                scores[links[k]] += 1
    return count == 0


@kernel(allocates=False)
def _leaving(entering: int, moved: Any, burdens: Any, scores: Any, shares: Any, changed: Any, step: int) -> int:
    """The link to move back for the sake of one budget. It is the one that has just entered only if no other helps."""
    leaving, best = entering, (0, -np.inf, 0)
    for link in range(moved.size):
        if moved[link] and burdens[link] > 0 and link != entering:
            rank = _rank(-scores[link] / shares[link], step - changed[link])
            if rank > best:
                leaving, best = link, rank
    return leaving


@kernel(allocates=False)
def _rank(gain: float, age: int) -> tuple[int, float, int]:
    """A link that changed in the last step ranks lowest. Of two with the same gain, the one that has waited wins."""
    return 1 if age > 1 else 0, gain, age


@kernel(allocates=False)
def _flip(structure: Any, burdens: Any, state: Any, link: int, count: int) -> int:
    """Move a link or move it back, and return how many rows are then missed."""
    (starts, links, column_starts, rows), (moved, weights, hits, scores, missed, place, left) = structure, state
    change = -1 if moved[link] else 1
    moved[link] += change
    for budget in range(left.size):
        left[budget] -= change * burdens[budget, link]
    for entry in range(column_starts[link], column_starts[link + 1]):
        row = rows[entry]
        others = hits[row] - (change < 0)
        hits[row] += change
        if others > 1:
            continue
        for k in range(starts[row], starts[row + 1]):
            if links[k] != link and (others == 0 or moved[links[k]]):
                scores[links[k]] -= change * weights[row]
        if others == 0:
            border = count - 1 if change > 0 else count
            other, position = missed[border], place[row]
            missed[border], missed[position], place[row], place[other] = row, other, border, position
            count -= change
    return count
