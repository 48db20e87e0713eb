"""`toll-set`: the block proposes replies that would suit everybody, and the leader seeks inputs that produce them."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, Protocol, runtime_checkable

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import evaluate, holding, minimised
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.direct.multipliers import Planner, dictate
from bilevel_toll.solvers.strategies.direct.support import Proposal, Support
from bilevel_toll.solvers.strategies.kkt.scholtes import Scholtes
from bilevel_toll.solvers.strategies.kkt.sos1 import Sos1
from bilevel_toll.solvers.strategy import Attempt, Strategy, check

_SAME = 1e-7  # objectives that differ by this share count as equal


@runtime_checkable
class Supportable(Protocol):
    """`lowest` and `highest` are the inputs' ranges."""

    def proposals(self, lowest: Floats, highest: Floats, run: Run) -> Iterator[Proposal]:
        """Promising replies, the quickest to find first."""

    def planner(self, cost: Any) -> Planner | None:
        """What minimises this expression over the outputs, whether they are a reply or not, if the block can."""

    def reconsider(self, lowest: Floats, highest: Floats) -> Proposal:
        """The outputs' present values as a proposal."""


class TollSet(Strategy):
    name = "toll-set"
    summary = "the system optimum and other promising flows, with the linear program of the tolls that support them"
    needs = Supportable

    def refusal(self, problem: Problem) -> str | None:
        return "it needs a model with one follower" if len(problem.blocks) + len(problem.followers) > 1 else None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        block: Any = problem.blocks[0]
        support, run = Support(problem), attempt.run
        for proposal in _proposals(block, support, attempt):
            if values := support.values(proposal, run.part(0.5)):
                with holding(values):
                    objective = attempt.sign * evaluate(minimised(problem.objective))
                if attempt.improves(objective):
                    attempt.submit(values)
            attempt.end_round(proposal.step, supported=values is not None)
            if attempt.closed or run.stopped:
                break

    def close(self, problem: Problem, attempt: Attempt) -> None:
        """Give another strategy's answer the block's preferred inputs, unless it is to do nothing."""
        best, own = attempt.incumbent, [record["incumbent"] for record in attempt.history if "supported" in record]
        if best is None or best.objective in own or self.refusal(problem) or attempt.run.stopped:
            return
        block: Any = problem.blocks[0]
        support = Support(problem)
        if not any(best.values[variable] for variable in support.variables):
            return
        with holding(best.values):
            proposal = block.reconsider(support.lowest, support.highest)
        if proposal.inputs is not None and (values := support.values(proposal, attempt.run)):
            checked = check(problem, values, attempt.run)
            loss = attempt.sign * (checked.objective - best.objective)
            if checked.certificate.passed and loss <= _SAME * abs(best.objective):
                attempt.objective, attempt.incumbent = checked.objective, checked


class ScholtesAfterTollSet(Scholtes):
    """On request it tries the toll set first, which needs no expansion."""

    needs = Supportable

    def decline(self, problem: Problem) -> Refusal | None:
        refusal = super().decline(problem)
        return passed_over(refusal.cause) if refusal and not TollSet().refusal(problem) else refusal

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        refusal = super().decline(problem)
        if _try_toll_set(self, problem, attempt) and (refusal is None or refusal.kind == "passed over"):
            super().solve(problem, attempt)


class Sos1AfterTollSet(Sos1):
    """On request it tries the toll set first."""

    needs = Supportable

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        if _try_toll_set(self, problem, attempt):
            super().solve(problem, attempt)


def _proposals(block: Supportable, support: Support, attempt: Attempt) -> Iterator[Proposal]:
    """The block's own. After its first comes the best that the rows on its outputs allow."""
    problem, ranges = attempt.problem, (support.lowest, support.highest)
    own = block.proposals(*ranges, attempt.run.part(0.6))
    yield from islice(own, 1)
    outputs = Columns(problem.blocks[0].outputs())
    rows = [(row.lower, body, row.upper) for row in problem.coupling_rows if (body := outputs.linear(row.body))]
    if rows and (planner := block.planner(minimised(problem.objective))):
        best, bound = dictate(planner, outputs.rows(rows), attempt.run.part(0.5))
        if math.isfinite(bound):
            attempt.tighten(attempt.sign * bound, "the system optimum within the linear rows on its flows")
        if best is not None:
            with holding(ComponentMap(zip(outputs.variables, best.tolist(), strict=True))):
                proposal = block.reconsider(*ranges)
            yield proposal._replace(step="limited optimum")
    yield from own


def _try_toll_set(strategy: Strategy, problem: Problem, attempt: Attempt) -> bool:
    """Say whether there is work left."""
    if attempt.run.options.strategy == strategy.name and not TollSet().refusal(problem):
        TollSet().solve(problem, attempt)
    return not (attempt.closed or attempt.run.stopped)
