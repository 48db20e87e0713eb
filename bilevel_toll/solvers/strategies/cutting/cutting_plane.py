"""The cutting-plane method, and the strategies that name its uses.

A master relaxes the followers' optimality. At its point each follower's best or worst reply gives an answer, and a cut
that excludes the point. `FollowerMaster` holds followers that are written in algebra, and `BlockMaster` a block that
makes its own cuts.
"""

from contextlib import suppress
from typing import ClassVar

from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.errors import OutOfTime
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.strategies.cutting.ability import ReplyLimitError, Separable
from bilevel_toll.solvers.strategies.cutting.block_master import BlockMaster
from bilevel_toll.solvers.strategies.cutting.refusals import block_refusal, cut_refusal, pessimist_refusal
from bilevel_toll.solvers.strategies.cutting.separation import FollowerMaster
from bilevel_toll.solvers.strategy import Attempt, Strategy


class CuttingPlane(Strategy):
    name = "cutting-plane"
    summary = "cuts from the pessimistic followers' worst replies"
    formulation: ClassVar[str | None] = None

    def decline(self, problem: Problem) -> Refusal | None:
        if not any(isinstance(block, Separable) for block in problem.blocks):
            return pessimist_refusal(problem) or cut_refusal(problem)
        if refusal := block_refusal(problem, self.formulation):
            return refusal
        named = any(isinstance(block, Separable) and block.formulations() for block in problem.blocks)
        return (
            passed_over("it runs under the name of the block's formulation") if named and not self.formulation else None
        )

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        master = BlockMaster(attempt, self.formulation) if problem.blocks else FollowerMaster(attempt)
        try:
            master.begin()
            drive(master.propose, master.separate, attempt, step=self.name)  # type: ignore[misc]
        except OutOfTime:
            pass
        except ReplyLimitError as error:
            attempt.cut_short, note = error.reason, f"The search ended early: {error}."
            attempt.notes += [note] * (note not in attempt.notes)
        finally:
            with suppress(OutOfTime, ReplyLimitError):
                master.conclude()


class ValueFunction(CuttingPlane):
    name = "value-function"
    summary = "value-function cuts from the integer followers' replies"

    def decline(self, problem: Problem) -> Refusal | None:
        if pessimist := next((follower for follower in problem.followers if follower.pessimistic), None):
            return unrelated(f"the follower '{pessimist.name}' is pessimistic")
        if not any(follower.has_integers for follower in problem.followers):
            return unrelated("no follower has an integer variable")
        return cut_refusal(problem)


class RankedCuts(CuttingPlane):
    name, formulation = "cutting-plane-ranked", "ranked"
    summary = "a master over each follower's least harmful replies, listed as they are needed"
    needs = Separable


class BigMCuts(CuttingPlane):
    name, formulation = "cutting-plane-big-m", "big-m"
    summary = "a disjunction for each reply that has been met, with proved big-M values"
    needs = Separable


class BalasCuts(CuttingPlane):
    name, formulation = "cutting-plane-balas", "balas"
    summary = "a disjunction for each reply that has been met, as its convex hull"
    needs = Separable
