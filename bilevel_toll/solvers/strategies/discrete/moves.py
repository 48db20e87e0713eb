"""The moves of the discrete search: single steps, and swaps."""

import math
from collections.abc import Iterator

import numpy as np

from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.network.compiled import clock
from bilevel_toll.solvers.numerics.moves import Moves
from bilevel_toll.solvers.strategies.descent.reduced import Visit
from bilevel_toll.solvers.strategies.discrete.choices import Choices
from bilevel_toll.solvers.strategies.discrete.settings import SETTINGS
from bilevel_toll.solvers.strategies.discrete.steps import Step, taken

Swap = tuple[Step, Step]


class Neighbours:
    """`kinds` are the moves, in the order in which they are tried."""

    def __init__(self, choices: Choices, rng: np.random.Generator) -> None:
        self._choices, self._steps, self._rng = choices, choices.steps, rng
        self._gains: dict[Step, float] = {}  # what each step gained when it was last tried
        self._scan_ends = math.inf
        self.kinds = [Moves(self._singles, self._has_scanned_enough), Moves(self._swaps)]

    def _singles(self, here: Visit) -> Iterator[Visit]:
        """Each step that keeps to the rows, alone or with the completion that an equality forces."""
        steps, visit = self._ranked(here), self._choices.visit
        self._scan_ends = clock() + SETTINGS.scan_share * self._choices.reduced.run.remaining
        for step in steps:
            broken = self._steps.broken(taken(here.point, step))
            if not broken.size or self._steps.broken(here.point).size:
                neighbours = iter([visit(taken(here.point, step), here)])
            else:
                mends = self._steps.completions(here.point, step, steps) if self._steps.is_forced(broken) else []
                neighbours = (visit(taken(here.point, step, mend), here) for mend in mends)
            for neighbour in neighbours:
                self._gains[step] = _gain(here, neighbour)
                yield neighbour

    def _has_scanned_enough(self, count: int) -> bool:
        """With levels to set, each step costs a descent, so the first that gains is taken."""
        return self._choices.has_levels or count >= SETTINGS.longest_scan or clock() >= self._scan_ends

    def _swaps(self, here: Visit) -> Iterator[Visit]:
        """Two steps at once: first one that a row forbids with one that makes room, then two in opposite directions."""
        steps, point = self._ranked(here), here.point
        blocked: list[Step] = []
        free: list[Step] = []
        for step in steps:
            (blocked if self._steps.broken(taken(point, step)).size else free).append(step)
        width = math.isqrt(SETTINGS.swaps)
        ups = [step for step in free if step.value > point[step.variable]][:width]
        downs = [step for step in free if step.value < point[step.variable]][:width]
        making_room = self._making_room(point, blocked[: SETTINGS.swaps], steps, width)
        opposite = [[(up, down) for down in downs if down.variable != up.variable] for up in ups]
        for swap in [*_best_first(making_room), *_best_first(opposite)][: 2 * SETTINGS.swaps]:
            yield self._choices.visit(taken(point, *swap), here)

    def _making_room(self, point: Floats, blocked: list[Step], steps: list[Step], most: int) -> list[list[Swap]]:
        return [[(step, mend) for mend in self._steps.completions(point, step, steps)[:most]] for step in blocked]

    def _ranked(self, here: Visit) -> list[Step]:
        """The steps from a point: first those that gained most when last tried, or that the gradient favours."""
        slope, steps = self._choices.stand_at(here), self._steps.around(here.point)
        promise = [self._gains.get(s, slope[s.variable] * (here.point[s.variable] - s.value)) for s in steps]
        shuffled = self._rng.permutation(len(steps))
        return [steps[k] for k in shuffled[np.argsort(-np.array(promise)[shuffled], kind="stable")]]


def _best_first(table: list[list[Swap]]) -> list[Swap]:
    """A table's swaps by the sum of their two ranks, which are their row and their place in it."""
    ranked = [(row + place, swap) for row, swaps in enumerate(table) for place, swap in enumerate(swaps)]
    return [swap for _, swap in sorted(ranked, key=lambda item: item[0])]


def _gain(before: Visit, after: Visit) -> float:
    """The fall in the cost. A step into or out of the rows counts as the worst or the best of all."""
    if before.violation or after.violation:
        return math.inf if after.violation < before.violation else -math.inf
    return before.cost - after.cost
