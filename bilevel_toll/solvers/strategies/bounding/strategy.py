"""`branch-and-bound`: a global bound over blocks that are never expanded, from nothing but their own solves.

On a box of the leader's variables, V lies below its tangent at the centre. So the leader pays at least
W − λ·(tangent), which is concave, and therefore least at a corner. λ is raised as the boxes shrink. Where inputs are
not linear, such as links to build, the bound is the first best with each of them at its most helpful (LeBlanc, 1975).
"""

import math
from collections.abc import Sequence

import numpy as np

from bilevel_toll.core.abilities.boundable import Boundable, Sample, SlowToBound, ValueFunction
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Declined, Refusal, passed_over, unfit
from bilevel_toll.errors import ModelError
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.bounding.leader import RelaxedLeader
from bilevel_toll.solvers.strategies.bounding.settings import SETTINGS
from bilevel_toll.solvers.strategies.bounding.tree import Tree
from bilevel_toll.solvers.strategy import Attempt, Strategy


class BranchAndBound(Strategy):
    name = "branch-and-bound"
    summary = "boxes of a few prices, or choices of links, bounded by solves of the followers' own engine"
    needs = Boundable

    def decline(self, problem: Problem) -> Refusal | None:
        slow = (block for block in problem.blocks if isinstance(block, SlowToBound))
        reservation = next((passed_over(block.bounding_reservation()) for block in slow), None)
        if reservation and not problem.leader_variables:  # there is no box to read
            return reservation
        try:
            leader, function = _read(problem)
        except Declined as declined:
            return declined.refusal
        except ModelError as error:  # a block cannot bound its part of the objective
            return Refusal(str(error))
        if leader.obstacle or (box := leader.narrow(leader.root)) is None:
            return leader.obstacle
        influence = leader.influence(box)
        if (curved := np.flatnonzero((influence @ ~function.linear > 0) & ~leader.integer)).size:
            return unfit(leader.variables[curved[0]], "is continuous, and its effect on these followers has no bound")
        prices, integers = int(((influence.sum(axis=1) > 0) & ~leader.integer).sum()), int(leader.integer.sum())
        if prices > SETTINGS.most_dimensions and not integers:
            return Refusal(f"the leader sets {prices} prices, and the limit is {SETTINGS.most_dimensions}")
        if integers > SETTINGS.integers or len(leader.variables) > SETTINGS.variables:
            return passed_over(f"the leader has {len(leader.variables)} variables, which is too many for a proof")
        most_prices = (
            SETTINGS.prices if not integers else SETTINGS.switched_prices * (integers <= SETTINGS.switched_prices)
        )
        if prices > most_prices:
            return passed_over(f"the leader sets {prices} prices, which is too many for a proof")
        return reservation

    def open(self, problem: Problem, attempt: Attempt) -> None:
        if not problem.leader_variables or problem.objective is None:
            return
        try:
            leader, function = _read(problem)
        except ModelError:
            return
        whole, attempt.run = attempt.run, attempt.run.part(SETTINGS.opening_share)
        try:
            if (box := leader.narrow(leader.root)) is None:
                attempt.prove_infeasible()
            elif math.isfinite(bound := Tree(leader, function, attempt).first_best(box)):
                attempt.tighten(attempt.sign * bound, "the first best, in which the leader dictates every choice")
        finally:
            attempt.run = whole

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        leader, function = _read(problem)
        tree = Tree(leader, function, attempt)
        tree.search(leader.root, -math.inf if attempt.bound is None else attempt.sign * attempt.bound)
        if leader.omitted and not (attempt.closed or attempt.run.stopped):
            attempt.notes.append(f"The bound of {self.name} takes no account of '{leader.omitted[0]}'.")


def _read(problem: Problem) -> tuple[RelaxedLeader, ValueFunction]:
    others = [block.name for block in problem.blocks if not isinstance(block, Boundable)]
    for name in (*(follower.name for follower in problem.followers), *others):
        raise ModelError(f"the follower '{name}' cannot bound its value function")
    leader = RelaxedLeader(problem)
    functions = [block.value_function(cost) for block, cost in zip(problem.blocks, leader.block_costs, strict=True)]
    return leader, functions[0] if len(functions) == 1 else _Together(functions)


class _Together:
    """Several blocks as one, whose costs and potentials add up."""

    def __init__(self, parts: list[ValueFunction]) -> None:
        self._parts, self._cuts = parts, np.cumsum([part.linear.size for part in parts])[:-1]
        self.linear = np.concatenate([part.linear for part in parts])
        self.span = np.concatenate([part.span for part in parts])

    def sample(self, inputs: Floats, error: float, run: Run) -> Sample | None:
        found = [part.sample(own, error / len(self._parts), run) for part, own in self._split(inputs)]
        return None if None in found else _total([sample for sample in found if sample])

    def penalised(self, inputs: Floats, weight: float, error: float, run: Run) -> Sample:
        return _total([part.penalised(own, weight, error / len(self._parts), run) for part, own in self._split(inputs)])

    def ideal(self, lowest: Floats, highest: Floats, error: float, run: Run) -> Sample:
        ranges = zip(self._split(lowest), np.split(highest, self._cuts), strict=True)
        return _total([part.ideal(low, high, error / len(self._parts), run) for (part, low), high in ranges])

    def _split(self, inputs: Floats) -> list[tuple[ValueFunction, Floats]]:
        return list(zip(self._parts, np.split(inputs, self._cuts), strict=True))


def _total(samples: Sequence[Sample]) -> Sample:
    values, potentials, slopes, settled = zip(*samples, strict=True)
    return Sample(
        math.inf if math.inf in values else sum(values), sum(potentials), np.concatenate(slopes), all(settled)
    )
