"""The block proposes replies that would suit everybody, and the leader seeks inputs that produce them."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.abilities.supportable import Proposal, Supportable
from bilevel_toll.core.algebra.expressions import evaluate, holding, minimised
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal
from bilevel_toll.solvers.strategies.direct.multipliers import limited_optimum
from bilevel_toll.solvers.strategies.direct.support import Support
from bilevel_toll.solvers.strategy import Attempt, Strategy

_SAME = 1e-7  # objectives that differ by this share count as equal


class SupportedProposals(Strategy):
    """It has no row in the catalogue. `toll-set` runs it, and it opens for `sos1` and `scholtes`."""

    name = "supported-proposals"
    summary = "the system optimum and other promising flows, with the linear program of the tolls that support them"
    needs = Supportable

    def decline(self, problem: Problem) -> Refusal | None:
        is_alone = len(problem.blocks) + len(problem.followers) == 1
        return None if is_alone else Refusal("it needs a model with one follower")

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        block: Any = problem.blocks[0]
        support, run = Support(problem), attempt.run
        for proposal in _proposals(block, support, attempt):
            if values := support.values(proposal, run.part(0.5)):
                with holding(values):
                    objective = attempt.sign * evaluate(problem.leader.cost)
                if attempt.improves(objective):
                    attempt.submit(values)
            attempt.end_round(proposal.step, supported=values is not None)
            if attempt.closed or run.stopped:
                break

    def close(self, problem: Problem, attempt: Attempt) -> None:
        """Give another strategy's answer the block's preferred inputs, unless it is to do nothing."""
        best, own = attempt.incumbent, [record["incumbent"] for record in attempt.history if "supported" in record]
        if best is None or best.objective in own or self.decline(problem) or attempt.run.stopped:
            return
        block: Any = problem.blocks[0]
        support = Support(problem)
        if not any(best.values[variable] for variable in support.variables):
            return
        with holding(best.values):
            proposal = block.reconsider(support.lowest, support.highest)
        if proposal.inputs is not None and (values := support.values(proposal, attempt.run)):
            attempt.submit(values, tie=_SAME * abs(best.objective) or attempt.negligible)


def _proposals(block: Supportable, support: Support, attempt: Attempt) -> Iterator[Proposal]:
    """The block's own. After its first comes the best that the rows on its outputs allow."""
    problem, ranges = attempt.problem, (support.lowest, support.highest)
    own = block.proposals(*ranges, attempt.run.part(0.6))
    yield from islice(own, 1)
    outputs = Columns(problem.blocks[0].outputs())
    bodies = ((row, outputs.linear(row.body)) for row in problem.leader.rows)
    rows = [(row.lower, body, row.upper) for row, body in bodies if body and body.terms]
    if rows and (planner := block.planner(minimised(problem.objective))):
        best, bound = limited_optimum(planner, outputs.rows(rows), attempt.run.part(0.5))
        if math.isfinite(bound):
            attempt.tighten(attempt.sign * bound, "the system optimum within the linear rows on its flows")
        if best is not None:
            with holding(ComponentMap(zip(outputs.variables, best.tolist(), strict=True))):
                proposal = block.reconsider(*ranges)
            yield proposal._replace(step="limited optimum")
    yield from own
