"""Interdiction cuts (Fischetti, Ljubić, Monaci and Sinnl, 2019).

A reply ŷ stays open until the leader moves one of the links that can rule it out. So

    the follower's cost  <=  the cost of ŷ  +  Σ loss[j] · (how far link j has moved).

Where a link only forbids one variable, which the follower can give up without harm to any row, the loss is that
variable's worth. For any other link it is all that the follower can lose.
"""

import math
import operator

import numpy as np
from scipy.optimize import linear_sum_assignment

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_program import MixedProgram
from bilevel_toll.solvers.backends.scip_tree import Cut
from bilevel_toll.solvers.strategies.cutting.high_point.follower import SLACK, MatrixFollower


class Interdiction:
    """The cuts of one follower, whose cost is at most `dearest` in the master.

    An item is a variable that can be given up, with the one binary link that forbids it. That link is at `forbidding`
    when it does. The follower is a `packing` if all its variables can be given up, and the links do nothing else.
    """

    def __init__(self, follower: MatrixFollower, master: MixedProgram, dearest: float) -> None:
        self._follower, self._size, self._dearest = follower, master.cost.size, dearest
        self._box = np.array([master.lower[follower.links], master.upper[follower.links]])
        links, own = follower.link_rows, follower.own_rows
        self._reach = np.maximum(links, 0) @ self._box[1] + np.minimum(links, 0) @ self._box[0]
        droppable = (own >= 0).all(axis=0) & (follower.lower == 0)
        rows = np.flatnonzero((np.count_nonzero(links, axis=1) == 1) & (np.count_nonzero(own, axis=1) == 1))
        link, item = np.nonzero(links[rows])[1], np.nonzero(own[rows])[1]
        forbids = droppable[item] & (self._box[1, link] - self._box[0, link] <= 1)
        forbids &= follower.limit[rows] >= self._reach[rows] - SLACK  # giving the variable up is always enough
        self._rows, self._link, self._item = rows[forbids], link[forbids], item[forbids]
        self._sign = np.sign(links[self._rows, self._link])
        self._allowing = np.where(self._sign > 0, *self._box[:, self._link])
        self._others = np.setdiff1d(np.arange(follower.limit.size), self._rows)
        self.packing = bool(
            droppable.all() and not links[self._others].any() and (follower.limit[self._others] >= 0).all()
        )
        self._weights, self._profits = own[self._others], np.maximum(-follower.cost, 0.0)
        weight, (spent, saved) = (
            own[self._rows, self._item],
            (self._reach[self._rows], abs(links[self._rows, self._link])),
        )
        switched = (follower.limit[self._rows] - spent < weight - SLACK) & (
            follower.limit[self._rows] - spent + saved >= weight
        )
        distinct = np.unique(self._link).size == np.unique(self._item).size == self._rows.size
        binary = follower.integer.all() and (follower.upper == 1).all()
        self.knapsack = (
            self.packing and binary and distinct and switched.all() and (np.diff(self._box, axis=0) == 1).all()
        )
        if self.knapsack:
            self._lighter = (self._weights[:, None, :] <= self._weights[:, :, None]).all(axis=0)  # [a, b]: b fits for a

    def cuts(self, x: Floats, y: Floats, floor: float) -> list[Cut]:
        """The cuts of a reply y to whole links x. Only points at which the follower pays at least `floor` matter."""
        follower = self._follower
        if self.knapsack:
            return self._lifted(self._blocked(x), y, floor)
        value, at_risk = float(follower.cost @ y), self._reach >= follower.closing_for(y) - SLACK
        links = follower.link_rows[self._others[at_risk[self._others]]]
        rising, falling = (links > 0).any(axis=0) & (x < self._box[1]), (links < 0).any(axis=0) & (x > self._box[0])
        if (rising & (x > self._box[0])).any() or (falling & (x < self._box[1])).any():
            return []
        loss = np.where(rising | falling, max(self._dearest - value, 0.0), 0.0)
        open_now = at_risk[self._rows] & (x[self._link] == self._allowing)
        np.add.at(loss, self._link[open_now], (self._profits * y)[self._item[open_now]])
        return self._bounding(value, loss, x, np.where(x == self._box[0], 1.0, -1.0), floor)

    def greedy_cuts(self, x: Floats, floor: float) -> list[Cut]:
        """The cuts of a knapsack that is filled greedily, at links that need not be whole."""
        blocked, room = self._blocked(x), self._follower.limit[self._others]
        strain = (self._weights / np.maximum(room, SLACK)[:, None]).sum(axis=0)
        y, weights, left = np.zeros(blocked.size), self._weights.T.tolist(), room.tolist()
        for j in np.argsort(-self._profits * (1 + 1e-6 - blocked) / (strain + 1e-12), kind="stable").tolist():
            if all(map(operator.le, weights[j], left)):
                y[j], left = 1.0, list(map(operator.sub, left, weights[j]))
        return self._lifted(blocked, y, floor)

    def dominance(self, burdens: Floats) -> list[Cut]:
        """For a leader who wants the knapsack's profit low: an item that is better in every way is forbidden first.

        `burdens` has the leader's cost and its rows, each to be kept low, over the master's columns.
        """
        columns, items, count = self._follower.links[self._link], self._item, self._item.size
        traits = np.vstack([burdens[:, columns] * self._sign, self._weights[:, items], -self._profits[items]])
        no_worse = [(traits[:, [j]] <= traits).all(axis=0) for j in range(count)]
        covers = np.array(no_worse, dtype=bool).reshape(count, count)
        covers &= ~covers.T | np.triu(np.ones_like(covers), 1)
        cuts = []
        for j, k in np.argwhere(covers & ((1.0 * covers) @ covers == 0)).tolist():
            normal = np.zeros(self._size)
            normal[columns[[j, k]]] = self._sign[j], -self._sign[k]
            cuts.append(Cut(normal, float(normal[columns[[j, k]]] @ self._allowing[[j, k]])))
        return cuts

    def _blocked(self, x: Floats) -> Floats:
        blocked = np.zeros(self._profits.size)
        blocked[self._item] = self._sign * (x[self._link] - self._allowing)
        return blocked

    def _lifted(self, blocked: Floats, y: Floats, floor: float) -> list[Cut]:
        """Each packed item may share its place with a lighter one that is left out.

        The place is then worth the lower profit if that item is free, and the difference if the other is.
        """
        profits, free = self._profits, 1 - blocked
        packed, spare = np.flatnonzero(y > 0.5), np.flatnonzero(y < 0.5)
        extra = profits[spare] - profits[packed, None]
        gains = np.where(extra > 0, extra * free[spare], profits[spare] * (free[spare] - free[packed, None]))
        gains = np.maximum(gains + 1e-9 * extra * (extra > 0), 0.0) * self._lighter[packed][:, spare]
        places, sharers = linear_sum_assignment(gains, maximize=True)
        a, b = packed[places[gains[places, sharers] > 0]], spare[sharers[gains[places, sharers] > 0]]
        worth = profits * y
        worth[b] = np.where(profits[b] > profits[a], profits[b] - profits[a], profits[b])
        worth[a] -= np.where(profits[b] > profits[a], 0.0, profits[b])
        loss, start, way = np.zeros((3, self._box.shape[1]))
        loss[self._link], start[self._link], way[self._link] = worth[self._item], self._allowing, self._sign
        return self._bounding(-float(worth.sum()), loss, start, way, floor)

    def _bounding(self, value: float, loss: Floats, start: Floats, way: Floats, floor: float) -> list[Cut]:
        """The cut, and its form for a known `floor`: the links must make up the difference, and none adds more."""
        cuts, links = [], self._follower.links
        if np.isfinite(loss).all():
            normal = np.zeros(self._size)
            normal[links], normal[self._follower.value] = loss * way, -1.0
            cuts.append(Cut(normal, float(normal[links] @ start) - value))
        if math.isfinite(floor) and 1e-3 < (needed := floor - value) < loss.max(initial=0.0):
            normal = np.zeros(self._size)
            normal[links] = np.minimum(loss / needed, 1.0) * way
            cuts.append(Cut(normal, float(normal[links] @ start) + 1))
        return cuts
