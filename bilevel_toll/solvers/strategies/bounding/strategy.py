"""`branch-and-bound`: a global bound over blocks that are never expanded, from nothing but their own solves.

On a box of the leader's variables, V lies below its tangent at the centre. So the leader pays at least
W − λ·(tangent), which is concave, and therefore least at a corner. λ is raised as the boxes shrink. Where inputs are
not linear, such as links to build, the bound is the first best with each of them at its most helpful (LeBlanc, 1975).
"""

import math
from collections.abc import Sequence

import numpy as np

from bilevel_toll.core.problem import Problem
from bilevel_toll.errors import ModelError
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.bounding.ability import Boundable, Sample, ValueFunction
from bilevel_toll.solvers.strategies.bounding.leader import Leader
from bilevel_toll.solvers.strategies.bounding.tree import MOST_DIMENSIONS, Tree
from bilevel_toll.solvers.strategy import Attempt, Strategy

_OPENING_SHARE = 0.15  # of the time limit, for the first best
_FEW_LEVELS = 4
_FEW_BUILT, _FEW_SWITCHED = 24, 8


class BranchAndBound(Strategy):
    name = "branch-and-bound"
    summary = "boxes of a few prices, or choices of links, bounded by solves of the followers' own engine"
    needs = Boundable

    def refusal(self, problem: Problem) -> str | None:
        try:
            leader, function = _read(problem)
        except ModelError as error:
            return str(error)
        if leader.obstacle or (box := leader.narrow(leader.root)) is None:
            return leader.obstacle
        influence = leader.influence(box)
        if (curved := np.flatnonzero((influence @ ~function.linear > 0) & ~leader.integer)).size:
            return f"'{leader.variables[curved[0]].name}' is continuous, and its effect on these followers has no bound"
        levels = int(((influence.sum(axis=1) > 0) & ~leader.integer).sum())
        if levels > MOST_DIMENSIONS and not leader.integer.any():
            return f"the leader sets {levels} prices, and the limit is {MOST_DIMENSIONS}"
        return None

    def reservation(self, problem: Problem) -> str | None:
        whole = sum(variable.is_integer() for variable in problem.leader_variables)
        if whole > _FEW_BUILT or len(problem.leader_variables) > 10 * _FEW_BUILT:
            return f"the leader has {len(problem.leader_variables)} variables, which is too many for a proof"
        try:
            leader, _ = _read(problem)
        except ModelError:
            return None
        acting = leader.influence(leader.narrow(leader.root) or leader.root).sum(axis=1) > 0
        levels = int((acting & ~leader.integer).sum())
        if levels > (_FEW_SWITCHED if 0 < whole <= _FEW_SWITCHED else _FEW_LEVELS) or (
            levels and whole > _FEW_SWITCHED
        ):
            return f"the leader sets {levels} prices, which is too many for a proof"
        return None

    def open(self, problem: Problem, attempt: Attempt) -> None:
        if not problem.leader_variables or problem.objective is None:
            return
        try:
            leader, function = _read(problem)
        except ModelError:
            return
        whole, attempt.run = attempt.run, attempt.run.part(_OPENING_SHARE)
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


def _read(problem: Problem) -> tuple[Leader, ValueFunction]:
    others = [block.name for block in problem.blocks if not isinstance(block, Boundable)]
    for name in (*(follower.name for follower in problem.followers), *others):
        raise ModelError(f"the follower '{name}' cannot bound its value function")
    leader = Leader(problem)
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
