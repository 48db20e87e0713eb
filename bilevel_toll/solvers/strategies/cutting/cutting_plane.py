"""The cutting-plane method, and the strategies that name its uses.

A master relaxes the followers' optimality. At its point each follower's best or worst reply gives an answer, and a cut
that excludes the point. `FollowerMaster` holds followers that are written in algebra, and `BlockMaster` a block that
makes its own cuts.
"""

from contextlib import suppress

from bilevel_toll.core.abilities.carriers import HasCarriers
from bilevel_toll.core.abilities.separable import Cuttable, Separable
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.errors import OutOfTime, ReplyLimitError
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.strategies.cutting.block_master import BlockMaster
from bilevel_toll.solvers.strategies.cutting.hazmat.masters import CarrierMasters
from bilevel_toll.solvers.strategies.cutting.refusals import block_refusal, cut_refusal, pessimist_refusal
from bilevel_toll.solvers.strategies.cutting.separation import FollowerMaster
from bilevel_toll.solvers.strategy import Attempt, Strategy


class CuttingPlane(Strategy):
    name = "cutting-plane"
    summary = "cuts from the pessimistic followers' worst replies"
    formulation: str | None = None

    def decline(self, problem: Problem) -> Refusal | None:
        if (found := _separable(problem)) is None:
            return pessimist_refusal(problem) or cut_refusal(problem)
        block, separable = found
        named = passed_over("it runs under the name of the block's formulation") if separable.formulations() else None
        return block_refusal(problem, block) or named

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        found = _separable(problem)
        master = FollowerMaster(attempt) if found is None else BlockMaster(attempt, found[1], self.formulation)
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


class NamedMaster(CuttingPlane):
    """Cutting planes over one of a block's `formulations`."""

    needs = Cuttable
    formulation: str

    def __init__(self, formulation: str, summary: str) -> None:
        self.name, self.formulation, self.summary = f"cutting-plane-{formulation}", formulation, summary

    def decline(self, problem: Problem) -> Refusal | None:
        if (found := _separable(problem)) is None:
            return unrelated("it needs a follower block that is Separable")
        block, separable = found
        if cause := separable.formulations().get(self.formulation, f"'{block.name}' has no {self.formulation} master"):
            return Refusal(cause, block)
        return block_refusal(problem, block)

    def is_final(self, problem: Problem) -> bool:
        return self.formulation == "big-m"


def _separable(problem: Problem) -> tuple[FollowerBlock, Separable] | None:
    """The first block from whose replies cuts can be made, and what makes them."""
    for block in problem.blocks:
        if isinstance(block, HasCarriers):
            return block, CarrierMasters(block)
        if isinstance(block, Separable):
            return block, block
    return None
