"""The constraint handler for the followers' optimality.

The links are the leader's integers that the followers' rows hold. Once they are known, each follower's program gives
its least cost, and one more program gives the best answer in which no follower pays more.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from bilevel_toll.core.algebra.linear import activities
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_program import MixedProgram, Repeated
from bilevel_toll.solvers.backends.scip_tree import Cut, Node, Verdict
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.settings import TREE
from bilevel_toll.solvers.strategies.cutting.tree.high_point import HighPointRelaxation
from bilevel_toll.solvers.strategies.cutting.tree.interdiction import Interdiction
from bilevel_toll.solvers.strategies.cutting.tree.intersection import Intersections

_WHOLE = 1e-6
_VIOLATION = 1e-5


class BilevelHandler:
    """Keeps the `best` point, and a `cutoff` that any better one must be below.

    Where the links are few, or the two levels are rivals, it is `eager`: the tree branches on the links first, and a
    point is settled as soon as they are whole.
    """

    def __init__(self, problem: HighPointRelaxation, run: Run, noise: float) -> None:
        self.problem, self._noise, master = problem, noise, problem.master
        self.best: Floats | None = None
        self.cutoff = math.inf
        self._followers, self._links, size = problem.followers, problem.links, master.cost.size
        dearest = [problem.relaxed(-np.eye(1, size, f.value)[0], run).bound for f in self._followers]
        self._interdictions = [
            Interdiction(follower, master, math.inf if bound is None else 1e-6 * (1 + abs(bound)) - bound)
            for follower, bound in zip(self._followers, dearest, strict=True)
        ]
        self._read_rivalry()
        self.projected = self._rivalry > 0 and self._interdictions[0].packing
        self._intersections = [] if self.projected else [Intersections(f, size) for f in self._followers]
        self._free = np.setdiff1d(np.arange(size), self._links)
        values = sparse.eye_array(size, format="csr")[[follower.value for follower in self._followers]]
        self._rows = sparse.csr_array(sparse.vstack([master.matrix, values]))
        self._linked = self._rows[:, self._links]
        unknown = np.full(self._rows.shape[0], math.inf)
        free = self._free
        columns = master.cost[free], master.lower[free], master.upper[free], master.integer[free]
        self._rest = Repeated(MixedProgram(*columns, self._rows[:, free], -unknown, unknown), run)
        self._settled: set[bytes] = set()
        self._rounds = (0, 0)
        self.eager = self._rivalry > 0 or 2 * self._links.size <= master.integer.sum()

    def rounded_up(self, bound: float) -> float:
        """A bound, raised to the next cost that is possible."""
        return math.ceil(bound - _blur(bound)) if self.problem.whole_costs and math.isfinite(bound) else bound

    def _read_rivalry(self) -> None:
        """`_rivalry` is λ > 0 if the leader sees one follower only through a cost of −λ times that follower's own."""
        master, follower, self._rivalry = self.problem.master, self._followers[0], 0.0
        cost, coupled = master.cost[follower.own], master.matrix[: self.problem.leader_rows][:, follower.own].nnz
        if len(self._followers) == 1 and not coupled and follower.cost.any():
            ratio = -float(cost @ follower.cost / (follower.cost @ follower.cost))
            if ratio > 0 and np.allclose(cost, -ratio * follower.cost, rtol=1e-12, atol=0):
                self._rivalry, self._own_cost = ratio, master.cost.copy()
                self._own_cost[follower.own] = 0.0
                self._least_own = activities(sparse.csr_array([self._own_cost]), master.lower, master.upper)[0].item()

    def master(self) -> MixedProgram:
        """The tree's program. A rival's packing always has a reply, so only its cost is kept, which the cuts bound."""
        master, follower, kept = self.problem.master, self._followers[0], self.problem.leader_rows
        if not self.projected:
            return master
        cost, lower, upper = self._own_cost.copy(), master.lower.copy(), master.upper.copy()
        cost[follower.value], lower[follower.own], upper[follower.own] = -self._rivalry, 0.0, 0.0
        rows, low, high = master.matrix[:kept], master.row_lower[:kept], master.row_upper[:kept]
        if self._interdictions[0].knapsack:
            burdens = np.vstack([self._own_cost, rows[high < math.inf].toarray(), -rows[low > -math.inf].toarray()])
            order = self._interdictions[0].dominance(burdens)
            rows = sparse.csr_array(sparse.vstack([rows, *(sparse.csr_array([cut.normal]) for cut in order)]))
            low, high = np.r_[low, [cut.least for cut in order]], np.r_[high, np.full(len(order), math.inf)]
        return replace(master, cost=cost, lower=lower, upper=upper, matrix=rows, row_lower=low, row_upper=high)

    def settle(self, point: Floats) -> None:
        """Keep the best answer whose links are those of a point, rounded."""
        master, point = self.problem.master, np.where(self.problem.master.integer, point.round(), point) + 0.0
        x = point[self._links]
        if x.tobytes() in self._settled:
            return
        replies = [follower.reply(point[follower.links]) for follower in self._followers]
        for follower, reply in zip(self._followers, replies, strict=True):
            if reply is None:
                self._settled.add(x.tobytes())
                return
            point[follower.own], point[follower.value] = reply, follower.cost @ reply
        holds = self.problem.holds(point)
        if holds:
            self._keep(point)
        if not (holds and self._rivalry and not self._own_cost[self._free].any()):
            used, least = self._linked @ x, point[[follower.value for follower in self._followers]]
            low, high = np.r_[master.row_lower, np.full(least.size, -math.inf)], np.r_[master.row_upper, least]
            rest = self._rest.solve(low - used, high - used, self.cutoff - master.cost[self._links] @ x)
            if rest is not None:
                point[self._free] = rest
                self._keep(point)
        self._settled.add(x.tobytes())

    def separate(self, node: Node) -> Verdict:
        self._rounds = node.number, (self._rounds[1] + 1 if node.number == self._rounds[0] else 1)
        if self._rounds[1] > (TREE.node_rounds if node.depth else TREE.root_rounds):
            return Verdict()
        cuts = [cut for source in self._intersections for cut in source.cuts(node)]
        for follower, interdiction in zip(self._followers, self._interdictions, strict=True):
            if interdiction.knapsack:
                cuts += interdiction.greedy_cuts(node.point[follower.links], self._floor)
        return Verdict(cuts=_violated(cuts, node.point))

    def enforce(self, node: Node) -> Verdict:
        master, point, links = self.problem.master, node.point, self._links
        rounded = np.where(master.integer, point.round(), point)
        broken = abs(point - rounded) > _WHOLE
        if broken[links].any() or (broken.any() and not self.eager and (node.box[0] < node.box[1])[links].any()):
            return Verdict()
        self.settle(point)
        loose = links[(node.box[0] < node.box[1] - 0.5)[links]]
        if not loose.size or (not self.projected and master.cost @ point >= self.cutoff):
            return Verdict(prune=True)
        cuts = self._no_good(rounded[links])
        for k, follower in enumerate(self._followers):
            if (reply := follower.reply(rounded[follower.links])) is not None:
                cuts += self._interdictions[k].cuts(rounded[follower.links], reply, self._floor)
                if self._intersections:
                    if not broken.any():
                        self._intersections[k].learn(reply - rounded[follower.own])
                    cuts += self._intersections[k].cuts(node)
        if cuts := _violated(cuts, point):
            return Verdict(cuts=cuts)
        return Verdict(branch=int(loose[np.argmax((node.box[1] - node.box[0])[loose])]))

    @property
    def _floor(self) -> float:
        """The least that a rival pays at any point below the cutoff."""
        return (self._least_own - self.cutoff) / self._rivalry if self._rivalry and self.best is not None else -math.inf

    def _no_good(self, x: Floats) -> list[Cut]:
        """The best answer with these links is known, so one must move. That is linear if each is at a bound."""
        master, normal = self.problem.master, np.zeros(self.problem.master.cost.size)
        low, high = x == master.lower[self._links], x == master.upper[self._links]
        normal[self._links] = 1.0 * low - high
        return [Cut(normal, float(normal[self._links] @ x) + 1)] if (low | high).all() else []

    def _keep(self, point: Floats) -> None:
        cost = float(self.problem.master.cost @ point)
        if cost < self.cutoff:
            least_gain = 1 - 2 * _blur(cost) if self.problem.whole_costs else self._noise
            self.best, self.cutoff = point.copy(), cost - least_gain


def _blur(cost: float) -> float:
    """How far a linear program's value may be from a whole cost that it stands for."""
    return min(0.25, 1e-4 + 1e-7 * abs(cost))


def _violated(cuts: list[Cut], point: Floats) -> list[Cut]:
    """Those that SCIP's tolerance cannot take to be met."""
    return [cut for cut in cuts if cut.least - cut.normal @ point > _VIOLATION * max(1.0, abs(cut.least))]
