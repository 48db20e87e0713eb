"""The constraint handler for the followers' optimality."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_program import MixedProgram
from bilevel_toll.solvers.backends.scip_tree import Cut, Node, Verdict
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.high_point.answers import Answers
from bilevel_toll.solvers.strategies.cutting.settings import TREE
from bilevel_toll.solvers.strategies.cutting.tree.interdiction import Interdiction
from bilevel_toll.solvers.strategies.cutting.tree.intersection import Intersections

_WHOLE = 1e-6
_VIOLATION = 1e-5


class BilevelHandler:
    """Where the links are few, or the two levels are rivals, it is `eager`: the tree branches on the links first, and a
    point is settled as soon as they are whole.
    """

    def __init__(self, answers: Answers, run: Run) -> None:
        problem, master = answers.problem, answers.problem.master
        self.problem, self._answers = problem, answers
        self._followers, self._links, size = problem.followers, problem.links, master.cost.size
        dearest = [problem.relaxed(-np.eye(1, size, f.value)[0], run).bound for f in self._followers]
        self._interdictions = [
            Interdiction(follower, master, math.inf if bound is None else 1e-6 * (1 + abs(bound)) - bound)
            for follower, bound in zip(self._followers, dearest, strict=True)
        ]
        self.projected = self._answers.rivalry > 0 and self._interdictions[0].packing
        self._intersections = [] if self.projected else [Intersections(f, size) for f in self._followers]
        self._rounds = (0, 0)
        self.eager = self._answers.rivalry > 0 or problem.has_few_links

    @property
    def cutoff(self) -> float:
        return self._answers.cutoff

    def master(self) -> MixedProgram:
        """The tree's program. A rival's packing always has a reply, so only its cost is kept, which the cuts bound."""
        master, follower, kept = self.problem.master, self._followers[0], self.problem.leader_rows
        if not self.projected:
            return master
        cost, lower, upper = self._answers.own_cost.copy(), master.lower.copy(), master.upper.copy()
        cost[follower.value], lower[follower.own], upper[follower.own] = -self._answers.rivalry, 0.0, 0.0
        rows, low, high = master.matrix[:kept], master.row_lower[:kept], master.row_upper[:kept]
        if self._interdictions[0].knapsack:
            burdens = np.vstack(
                [self._answers.own_cost, rows[high < math.inf].toarray(), -rows[low > -math.inf].toarray()]
            )
            order = self._interdictions[0].dominance(burdens)
            rows = sparse.csr_array(sparse.vstack([rows, *(sparse.csr_array([cut.normal]) for cut in order)]))
            low, high = np.r_[low, [cut.least for cut in order]], np.r_[high, np.full(len(order), math.inf)]
        return replace(master, cost=cost, lower=lower, upper=upper, matrix=rows, row_lower=low, row_upper=high)

    def separate(self, node: Node) -> Verdict:
        self._rounds = node.number, (self._rounds[1] + 1 if node.number == self._rounds[0] else 1)
        if self._rounds[1] > (TREE.node_rounds if node.depth else TREE.root_rounds):
            return Verdict()
        cuts = [cut for source in self._intersections for cut in source.cuts(node)]
        for follower, interdiction in zip(self._followers, self._interdictions, strict=True):
            if interdiction.knapsack:
                cuts += interdiction.greedy_cuts(node.point[follower.links], self._answers.floor)
        return Verdict(cuts=_violated(cuts, node.point))

    def enforce(self, node: Node) -> Verdict:
        master, point, links = self.problem.master, node.point, self._links
        rounded = self.problem.rounded(point)
        broken = abs(point - rounded) > _WHOLE
        if broken[links].any() or (broken.any() and not self.eager and (node.box[0] < node.box[1])[links].any()):
            return Verdict()
        self._answers.settle(point)
        loose = links[(node.box[0] < node.box[1] - 0.5)[links]]
        if not loose.size or (not self.projected and master.cost @ point >= self.cutoff):
            return Verdict(prune=True)
        cuts = self._no_good(rounded[links])
        for k, follower in enumerate(self._followers):
            if (reply := follower.reply(rounded[follower.links])) is not None:
                cuts += self._interdictions[k].cuts(rounded[follower.links], reply, self._answers.floor)
                if self._intersections:
                    if not broken.any():
                        self._intersections[k].learn(reply - rounded[follower.own])
                    cuts += self._intersections[k].cuts(node)
        if cuts := _violated(cuts, point):
            return Verdict(cuts=cuts)
        return Verdict(branch=int(loose[np.argmax((node.box[1] - node.box[0])[loose])]))

    def _no_good(self, x: Floats) -> list[Cut]:
        """The best answer with these links is known, so one must move. That is linear if each is at a bound."""
        master, normal = self.problem.master, np.zeros(self.problem.master.cost.size)
        low, high = x == master.lower[self._links], x == master.upper[self._links]
        normal[self._links] = 1.0 * low - high
        return [Cut(normal, float(normal[self._links] @ x) + 1)] if (low | high).all() else []


def _violated(cuts: list[Cut], point: Floats) -> list[Cut]:
    """Those that SCIP's tolerance cannot take to be met."""
    return [cut for cut in cuts if cut.least - cut.normal @ point > _VIOLATION * max(1.0, abs(cut.least))]
