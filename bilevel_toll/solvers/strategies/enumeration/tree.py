"""Implicit enumeration (Scaparra and Church, 2008).

A node is a box of decisions, and its corner is assessed. The assessment names the links of which one must move if the
cost is to be lower. Child k moves the k-th of those by a step, and holds the earlier ones where they are.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.enumeration.decisions import Box, Decisions, Flags


class Assessment(NamedTuple):
    """The leader pays at least `cost` here, and wherever it goes from here without moving one of the `threats`.

    If it pays exactly that here, `answer()` gives the values of all variables.
    """

    cost: float
    threats: Flags
    answer: Callable[[], ComponentMap] | None = None


class Assessor:
    """What decisions cost the leader, apart from the rows that hold only links."""

    can_prune = False  # whether `threats` may leave some links out

    def assess(self, decision: Floats, reach: Floats, cutoff: float, run: Run) -> Assessment:
        """The links may move by up to `reach`. A cost below the `cutoff` must be exact, and come with its answer."""
        raise NotImplementedError

    def least_costs(self, decisions: Floats, cutoff: float) -> Floats:
        """Lower bounds on the costs of a stack of decisions, where those are far quicker to find than assessments."""
        return np.full(len(decisions), -math.inf)


class _Node(NamedTuple):
    box: Box
    known: tuple[Floats, Assessment] | None = None  # a corner that was assessed before the box was narrowed


class Tree:
    """Seeks a decision that costs less than the `cutoff`. The `best` one so far lowers that to `cutoff_after(cost)`.

    Once the tree is exhausted, no decision costs less than `bound`.
    """

    def __init__(
        self, decisions: Decisions, assessor: Assessor, box: Box, cutoff_after: Callable[[float], float], run: Run
    ) -> None:
        self._decisions, self._assessor, self._cutoff_after, self._run = decisions, assessor, cutoff_after, run
        self.best: Assessment | None = None
        self.best_steps = box.least
        self.cutoff = self.bound = math.inf
        self.nodes = self._branches = self._movable = 0
        self._open = [_Node(box)]

    def steps(self) -> Iterator[None]:
        """Explore the tree depth first, with a pause after each assessment."""
        while self._open:
            yield from self._explore(self._open[-1])

    @property
    def nodes_left(self) -> float:
        """An estimate."""
        share = self._branches / self._movable if self._movable else 1.0
        boxes = filter(None, (self._decisions.narrowed(node.box) for node in self._open))
        return sum(self._decisions.count(box, share) for box in boxes)

    def _explore(self, node: _Node) -> Iterator[None]:
        children: list[_Node] = []
        if (box := self._decisions.narrowed(node.box)) is not None:
            is_known = node.known is not None and np.array_equal(node.known[0], box.least)
            found = node.known[1] if node.known and is_known else self._assess(box)
            yield
            if (links := self._branching_links(box, found)).size and self._decisions.has_one_step_left(box):
                children = self._leaves(box, links)
            else:
                probes = []
                for link in links:
                    moved = Box(_stepped(box.least, link), box.most)
                    probes.append((link, moved.least, self._assess(moved)))
                    yield
                children = _children(box, probes)
        self._open[-1:] = reversed(children)

    def _assess(self, box: Box) -> Assessment:
        decisions, is_allowed = self._decisions, self._decisions.allows(box.least)
        if not (is_allowed or (self._assessor.can_prune and box.movable.any())):
            return Assessment(-math.inf, box.movable)
        self.nodes += 1
        reach = decisions.direction * (box.most - box.least)
        found = self._assessor.assess(decisions.at(box.least), reach, self.cutoff, self._run)
        if is_allowed:
            self.bound = min(self.bound, found.cost)
            if found.cost < self.cutoff:
                self.best, self.best_steps, self.cutoff = found, box.least, self._cutoff_after(found.cost)
        return found

    def _branching_links(self, box: Box, found: Assessment) -> np.ndarray:
        links = found.threats & box.movable
        if not self._decisions.allows(box.least):
            mending = self._decisions.mending(box)
            if found.cost >= self.cutoff and links.sum() < mending.sum():
                self.bound = min(self.bound, found.cost)
            else:
                links = mending
        self._branches += int(links.sum())
        self._movable += int(box.movable.sum())
        return np.flatnonzero(links)

    def _leaves(self, box: Box, links: np.ndarray) -> list[_Node]:
        """The children that a cheap bound does not rule out."""
        points = np.tile(box.least, (links.size, 1))
        points[np.arange(links.size), links] += 1
        points = points[self._decisions.allows(points)]
        costs = self._assessor.least_costs(self._decisions.at(points), self.cutoff)
        is_ruled_out = costs >= self.cutoff
        self.bound = costs[is_ruled_out].min(initial=self.bound)
        self.nodes += int(is_ruled_out.sum())
        return [_Node(Box(point, point)) for point in points[~is_ruled_out]]


def _stepped(steps: Floats, link: int) -> Floats:
    moved = steps.copy()
    moved[link] += 1
    return moved


def _children(box: Box, probes: list[tuple[int, Floats, Assessment]]) -> list[_Node]:
    """The cheapest corner comes first, so that the first dive is a greedy search."""
    most, children = box.most.copy(), []
    for link, corner, found in sorted(probes, key=lambda probe: probe[2].cost):
        children.append(_Node(Box(corner, most.copy()), (corner, found)))
        most[link] = box.least[link]
    return children
