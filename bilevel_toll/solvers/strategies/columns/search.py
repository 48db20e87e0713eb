"""The record of one search among a block's replies."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.abilities.priceable import ColumnCounts, Priceable, Pricing
from bilevel_toll.core.algebra.expressions import holding, sense_of
from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.core.problem import Problem
from bilevel_toll.errors import listing
from bilevel_toll.network.compiled import clock
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.columns.own_variables import complete
from bilevel_toll.solvers.strategies.columns.settings import SETTINGS
from bilevel_toll.solvers.strategy import Attempt


class Answer(NamedTuple):
    """A reply, and the values of the leader's own variables that suit it best."""

    reply: ColumnCounts
    own: Floats


def read(problem: Problem, run: Run) -> tuple[ScaledLeader, Pricing]:
    """The leader of a problem without a `linear_refusal`, and the oracle of its block."""
    block = problem.blocks[0]
    assert isinstance(block, Priceable)
    pricing = block.pricing(run)
    leader = ScaledLeader.of(problem).for_columns(pricing.most)
    pricing.observe(leader)
    return leader, pricing


class ReplySearch(Search[Answer]):
    """It checks replies against the leader's rows alone. Unless it is `thorough`, methods skip slow integer solves.

    `conflict` says why there is no answer, once that is proved: for each row or group at fault, how far it falls short.
    """

    def __init__(self, leader: ScaledLeader, pricing: Pricing, run: Run, *, unit: float, thorough: bool = True) -> None:
        super().__init__(run, sense_of(leader.problem.objective), unit=unit)
        self.leader, self.pricing, self.thorough = leader, pricing, thorough
        self.conflict: list[tuple[str, float]] = []

    @property
    def reply(self) -> ColumnCounts | None:
        return None if self.incumbent is None else self.incumbent.reply

    @property
    def cost(self) -> float:
        """The incumbent's scaled cost."""
        return math.inf if self.objective is None else self.leader.cost_of(self.objective)

    @property
    def over(self) -> bool:
        return self.closed or self.run.stopped

    def propose(self, reply: ColumnCounts) -> None:
        """Offer the block's repair of a reply, and the reply itself."""
        repaired = self.pricing.repair(reply, self.leader, self.run)
        self.consider(repaired)
        if repaired != reply:
            self.consider(reply)

    def consider(self, reply: ColumnCounts) -> None:
        """Offer a reply, if it is whole and the leader's rows allow it."""
        groups, copies = self.pricing.groups, np.fromiter(reply.values(), float)
        taken = np.bincount(np.array([column.group for column in reply], dtype=int), copies, len(groups))
        if all(group.least <= count <= group.most for group, count in zip(groups, taken, strict=True)):
            outputs = self.pricing.entries(list(reply)) @ copies if reply else np.zeros(self.leader.outputs)
            point = complete(self.leader, outputs, self.run.overtime(0.5))
            if point is not None and (cost := float(self.leader.cost @ point)) < self.cost - 1e-12 * abs(cost):
                self.offer(self.leader.objective(cost), Answer(reply, point[outputs.size :]))

    def limit(self, cost: float | None) -> None:
        """Record a bound on the scaled cost, rounded up to a cost that an answer can have."""
        if cost == math.inf and self.incumbent is None:
            self.prove_infeasible()
        elif cost is not None and math.isfinite(cost):
            if step := self.leader.step:
                cost = max(cost, step * math.ceil(cost / step - 1e-4 - 1e-7 * abs(cost / step)))
            self.tighten(self.leader.objective(cost))

    def values(self) -> ComponentMap:
        """The incumbent, as values for the problem's variables."""
        assert self.incumbent is not None
        reply, own = self.incumbent
        outputs = self.pricing.values(reply) if reply else np.zeros(self.leader.outputs)
        return self.leader.named(outputs, own)


class AttemptSearch(ReplySearch):
    """A search that starts from an attempt's answer and bound, and passes its own on to it."""

    def __init__(self, attempt: Attempt) -> None:
        started = clock()
        leader, pricing = read(attempt.problem, attempt.run)
        self._check_seconds = clock() - started
        seconds = attempt.run.remaining - min(3 * self._check_seconds, attempt.run.remaining / 2)
        super().__init__(leader, pricing, attempt.run.part(seconds=seconds, quiet=False), unit=attempt.unit)
        self._attempt, self._checked_at = attempt, -math.inf
        self._submitted: Answer | None = None
        self.tighten(attempt.bound)
        if attempt.incumbent is not None:
            with holding(attempt.incumbent.values):
                self.consider(pricing.held() or {})

    def end_round(self, step: str = "", **figures: Any) -> None:
        is_due = clock() - self._checked_at >= SETTINGS.search_per_check * self._check_seconds
        self._pass_on(submitting=is_due or self.closed)
        self._attempt.end_round(step, **figures)

    def finish(self) -> None:
        """Hand over all that is left."""
        self._pass_on(submitting=True)
        attempt = self._attempt
        attempt.cut_short = self.run.stop_reason or self.cut_short
        attempt.unbounded = self.unbounded and attempt.incumbent is not None
        if self.infeasible and attempt.incumbent is None:
            attempt.prove_infeasible()
            if self.conflict:
                kinds = Counter(name.partition("[")[0] for name, _ in self.conflict)
                rarest_first = sorted((name for name, _ in self.conflict), key=lambda n: kinds[n.partition("[")[0]])
                names = listing(name if "'" in name else f"'{name}'" for name in rarest_first)
                attempt.notes.append(f"Not even fractions of the columns can satisfy all of these: {names}.")
                attempt.tables["conflict"] = pd.DataFrame(self.conflict, columns=["name", "shortfall"])

    def _pass_on(self, *, submitting: bool) -> None:
        self._attempt.tighten(self.bound)
        fresh = self.incumbent is not self._submitted and self.objective is not None
        if submitting and fresh and self._attempt.improves(self.objective or 0.0):
            started, self._submitted = clock(), self.incumbent
            self._attempt.submit(self.values())
            self._checked_at = clock()
            self._check_seconds = self._checked_at - started
