"""Diving: round up the master's largest fraction, generate columns for what is left, and repeat."""

import math

import numpy as np

from bilevel_toll.core.abilities.priceable import ColumnCounts
from bilevel_toll.core.leader.activity import RowActivity
from bilevel_toll.solvers.single_level import MatrixSolution
from bilevel_toll.solvers.strategies.columns.master import WHOLE, Master
from bilevel_toll.solvers.strategies.columns.search import ReplySearch
from bilevel_toll.solvers.strategies.columns.settings import SETTINGS


def dive(master: Master, search: ReplySearch, kept: ColumnCounts, *, exact: bool = False) -> None:
    """Dive among the replies that contain `kept`. A fraction that leaves no solution is rounded down instead.

    With `exact`, the oracle is asked for columns whenever the heuristic finds none.
    """
    leader, box = search.leader, _Box(master)
    master.add(kept)
    for column, copies in kept.items():
        box.narrow(master.first + master.position[column], copies, math.inf)
    other_way, setbacks = None, 0
    while not search.over:
        if (relaxed := master.relax(search.run)) is None:
            if other_way is None or (setbacks := setbacks + 1) > SETTINGS.dive_setbacks:
                break
            box.narrow(*other_way)
            other_way = None
        elif not _generate(master, search, relaxed, box, exact=exact):
            search.propose(master.round(relaxed.values))
            fractions = relaxed.values - np.floor(relaxed.values + WHOLE)
            fractions[: box.own] *= leader.integer[leader.outputs :]
            if fractions.max(initial=0.0) < WHOLE or (relaxed.objective or 0.0) >= search.cost:
                break
            index = int(fractions.argmax())
            (lower, upper), whole = box.of(index), math.floor(relaxed.values[index])
            box.narrow(index, whole + 1, upper)
            other_way = index, lower, whole
    box.release()
    search.end_round("dive")


class _Box:
    """The bounds that a dive has put on the master's variables, of which the first `own` are the leader's."""

    def __init__(self, master: Master) -> None:
        self._master, self.own = master, master.leader.cost.size - master.leader.outputs
        self.narrowed: dict[int, tuple[float, float]] = {}

    def of(self, index: int) -> tuple[float, float]:
        leader = self._master.leader
        own = (leader.lower[index - self.own], leader.upper[index - self.own]) if index < self.own else None
        return self.narrowed.get(index) or own or (0.0, math.inf)

    def narrow(self, index: int, lower: float, upper: float) -> None:
        self.narrowed[index] = lower, upper
        self._master.program.set_bounds([index], lower, upper)

    def release(self) -> None:
        narrowed, self.narrowed = self.narrowed, {}
        for index in narrowed:
            self._master.program.set_bounds([index], *self.of(index))


def _generate(master: Master, search: ReplySearch, relaxed: MatrixSolution, box: _Box, *, exact: bool) -> int:
    """Add columns that fit beside those that are fixed, and count them."""
    prices, rows, pricing = master.prices(relaxed.duals), RowActivity(search.leader), search.pricing
    fixed = {index - master.first: lower for index, (lower, _) in box.narrowed.items() if index >= box.own}
    if fixed:
        rows.activity += search.leader.by_output @ (master.entries[:, list(fixed)] @ list(fixed.values()))
    cost = rows.deterring(prices.cost)
    columns = pricing.suggest(cost, prices.ceilings, quick=True)
    if (added := master.add(columns or ())) or not (exact or columns is None):
        return added
    return master.add(pricing.cheapest(cost, prices.ceilings, search.run).columns)
