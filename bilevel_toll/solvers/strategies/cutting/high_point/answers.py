"""The best answer for given links.

The links are the leader's integers that the followers' rows hold. Once they are known, each follower's program gives
its least cost, and one more program gives the best answer in which no follower pays more.
"""

import math

import numpy as np
from scipy import sparse

from bilevel_toll.core.algebra.linear import activities
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_program import MixedProgram, Repeated
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.high_point.relaxation import HighPointRelaxation
from bilevel_toll.solvers.strategy import Attempt


class Answers:
    """Keeps the `best` point, and a `cutoff` that any better one must be below. `bound` is the best one reported."""

    def __init__(self, problem: HighPointRelaxation, attempt: Attempt, run: Run) -> None:
        self.problem, self._attempt, master = problem, attempt, problem.master
        self._noise = 0.1 * attempt.negligible / problem.scale
        self.best: Floats | None = None
        self._submitted: Floats | None = None
        self.cutoff, self.bound = math.inf, -math.inf
        self._followers, self._links, size = problem.followers, problem.links, master.cost.size
        self._read_rivalry()
        self._free = np.setdiff1d(np.arange(size), self._links)
        values = sparse.eye_array(size, format="csr")[[follower.value for follower in self._followers]]
        self._rows = sparse.csr_array(sparse.vstack([master.matrix, values]))
        self._linked = self._rows[:, self._links]
        unknown = np.full(self._rows.shape[0], math.inf)
        free = self._free
        columns = master.cost[free], master.lower[free], master.upper[free], master.integer[free]
        self._rest = Repeated(MixedProgram(*columns, self._rows[:, free], -unknown, unknown), run)
        self._settled: set[bytes] = set()

    def start(self, relaxed: Floats) -> None:
        """The first answers come from the best one so far, from doing nothing, and from the relaxation's own links."""
        attempt, master = self._attempt, self.problem.master
        known = [] if attempt.incumbent is None else [self.problem.point(attempt.incumbent.values)]
        for point in (*known, np.clip(0.0, master.lower, master.upper), relaxed):
            self.settle(point)
            self.report(float(master.cost @ relaxed))
            if attempt.closed:
                break
        attempt.end_round("first answers")

    def report(self, bound: float = -math.inf) -> None:
        """Submit the best point if it is new, and a bound on the master's cost."""
        problem, attempt = self.problem, self._attempt
        if self.best is not None and self.best is not self._submitted:
            self._submitted = self.best
            attempt.submit(problem.values(self.best))
        self.bound = max(self.bound, bound)
        attempt.tighten(attempt.sign * problem.scale * (self._rounded_up(self.bound) + problem.offset))

    def settle(self, point: Floats) -> None:
        """Keep the best answer whose links are those of a point, rounded."""
        master, point = self.problem.master, self.problem.rounded(point)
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
        if not (holds and self.rivalry and not self.own_cost[self._free].any()):
            used, least = self._linked @ x, point[[follower.value for follower in self._followers]]
            low, high = np.r_[master.row_lower, np.full(least.size, -math.inf)], np.r_[master.row_upper, least]
            rest = self._rest.solve(low - used, high - used, self.cutoff - master.cost[self._links] @ x)
            if rest is not None:
                point[self._free] = rest
                self._keep(point)
        self._settled.add(x.tobytes())

    @property
    def floor(self) -> float:
        """The least that a rival pays at any point below the cutoff."""
        return (self._least_own - self.cutoff) / self.rivalry if self.rivalry and self.best is not None else -math.inf

    def _rounded_up(self, bound: float) -> float:
        """A bound, raised to the next cost that is possible."""
        return math.ceil(bound - _blur(bound)) if self.problem.whole_costs and math.isfinite(bound) else bound

    def _read_rivalry(self) -> None:
        """`rivalry` is λ > 0 if the leader sees one follower only through a cost of −λ times that follower's own."""
        master, follower, self.rivalry = self.problem.master, self._followers[0], 0.0
        cost, coupled = master.cost[follower.own], master.matrix[: self.problem.leader_rows][:, follower.own].nnz
        if len(self._followers) == 1 and not coupled and follower.cost.any():
            ratio = -float(cost @ follower.cost / (follower.cost @ follower.cost))
            if ratio > 0 and np.allclose(cost, -ratio * follower.cost, rtol=1e-12, atol=0):
                self.rivalry, self.own_cost = ratio, master.cost.copy()
                self.own_cost[follower.own] = 0.0
                self._least_own = activities(sparse.csr_array([self.own_cost]), master.lower, master.upper)[0].item()

    def _keep(self, point: Floats) -> None:
        cost = float(self.problem.master.cost @ point)
        if cost < self.cutoff:
            least_gain = 1 - 2 * _blur(cost) if self.problem.whole_costs else self._noise
            self.best, self.cutoff = point.copy(), cost - least_gain


def _blur(cost: float) -> float:
    """How far a linear program's value may be from a whole cost that it stands for."""
    return min(0.25, 1e-4 + 1e-7 * abs(cost))
