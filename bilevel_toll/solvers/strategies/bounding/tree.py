"""The search over boxes of the leader's variables, lowest bound first."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, product

import numpy as np

from bilevel_toll.core.abilities.boundable import Sample, ValueFunction
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.oracles.replies import with_replies
from bilevel_toll.solvers.strategies.bounding.leader import Box, RelaxedLeader
from bilevel_toll.solvers.strategies.bounding.settings import SETTINGS
from bilevel_toll.solvers.strategy import Attempt


@dataclass(order=True)
class Node:
    """`weight` is λ. The box is to be cut across the variable `axis`, at `cut`."""

    bound: float
    box: Box = field(compare=False)
    weight: float = field(default=1.0, compare=False)
    axis: int | None = field(default=None, compare=False)
    cut: float = field(default=0.0, compare=False)


class Tree:
    """Costs are minimised here. `best` is the least cost met that the kept rows allow, verified or not."""

    def __init__(self, leader: RelaxedLeader, function: ValueFunction, attempt: Attempt) -> None:
        self.leader, self.function, self.attempt = leader, function, attempt
        self.best = math.inf if attempt.objective is None else attempt.sign * attempt.objective
        self._solved: dict[tuple[bytes, float], Sample] = {}
        self._visited: set[bytes] = set()

    def tolerance(self, cost: float) -> float:
        return self.attempt.tolerance(cost) if math.isfinite(cost) else 0.0

    def first_best(self, box: Box) -> float:
        """A bound without any cut: the blocks' ideal plus the leader's own least cost.

        A leader who acts only through binaries either pays for at least one of them, or changes nothing.
        """
        leader, run = self.leader, self.attempt.run
        ideal = self._ideal(box, 0.0).value
        switches = leader.integer & (box.lower == 0) & (box.upper > 0)
        idle = leader.narrow(Box(box.lower, np.where(switches, 0.0, box.upper)))
        if not (switches & (leader.cost > 0)).any() or leader.obstacle or (idle and leader.influence(idle).sum()):
            return ideal + leader.least_cost(box, run)[0]
        acting = ideal + leader.least_cost(box, run, some=switches)[0]
        return min(acting, self.examine(Node(ideal + leader.least_cost(box, run)[0], idle)).bound) if idle else acting

    def search(self, box: Box, floor: float) -> None:
        """Cut boxes until the lowest bound is near enough to `best`, or its box can be cut no further."""
        attempt, waiting, report_at = self.attempt, [self.examine(Node(floor, box))], 1
        for boxes in count(1):
            lowest = min(waiting[0].bound, self.best)
            if lowest < math.inf:
                attempt.tighten(attempt.sign * lowest if lowest > -math.inf else None)
            else:
                attempt.prove_infeasible()
            done = waiting[0].axis is None or self._is_ruled_out(lowest) or attempt.closed or attempt.run.stopped
            if done or boxes >= report_at:
                report_at = boxes + min(boxes, 200)
                attempt.end_round("branch-and-bound", boxes=boxes)
            if done:
                return
            for child in self._halves(heapq.heappop(waiting)):
                heapq.heappush(waiting, self.examine(child))

    def examine(self, node: Node) -> Node:
        """The node with a bound of its own, and the place to cut it."""
        leader, box = self.leader, self.leader.narrow(node.box)
        if box is None:
            return Node(math.inf, node.box)
        ideal, (own, point) = self._ideal(box, self.tolerance(self.best)), leader.least_cost(box, self.attempt.run)
        bound = math.inf if math.inf in (ideal.value, own) else max(node.bound, ideal.value + own)
        influence, node = leader.influence(box), Node(bound, box, node.weight)
        free, undecided = influence.sum(axis=1) > 0, leader.integer & (box.lower < box.upper)
        if self._is_ruled_out(bound):
            return node
        if not free.any():
            return node if point is None else self._at_point(node, own, point)
        curved = influence @ ~self.function.linear > 0
        choices = np.flatnonzero(undecided & (curved if curved.any() else box.upper - box.lower == 1))
        if choices.size:
            axis = int(choices[np.argmax((influence @ abs(ideal.slope))[choices])])
            return replace(node, axis=axis, cut=self._middle(box, axis, 1.0))
        if curved.any() or free.sum() > SETTINGS.most_dimensions:
            return node
        return self._by_corners(node, np.flatnonzero(free))

    def _is_ruled_out(self, bound: float) -> bool:
        return bound >= self.best - 0.999 * self.tolerance(self.best)

    def _halves(self, node: Node) -> list[Node]:
        (lower, upper), axis = node.box, node.axis
        below, above = upper.copy(), lower.copy()
        whole = self.leader.integer[axis]
        below[axis], above[axis] = (math.floor(node.cut), math.floor(node.cut) + 1) if whole else (node.cut, node.cut)
        return [replace(node, box=Box(lower, below)), replace(node, box=Box(above, upper))]

    def _remembered(self, inputs: Floats, weight: float, solve: Callable[[], Sample]) -> Sample:
        if (key := (inputs.tobytes(), weight)) not in self._solved:
            if len(self._solved) * inputs.size > SETTINGS.remembered:
                self._solved.clear()
            self._solved[key] = solve()
        return self._solved[key]

    def _sample(self, inputs: Floats, node: Node) -> Sample | None:
        error = SETTINGS.centre_error * self.tolerance(self.best) / node.weight
        return self.function.sample(inputs, error, self.attempt.run)

    def _ideal(self, box: Box, error: float) -> Sample:
        lowest, highest = self.leader.input_range(box)
        lowest[self.function.linear], highest[self.function.linear] = -math.inf, math.inf
        solve = partial(self.function.ideal, lowest, highest, error, self.attempt.run)
        return self._remembered(np.append(lowest, highest), -1.0, solve)

    def _penalised(self, inputs: Floats, weight: float, centre: Floats, tangent: Sample) -> tuple[float, float, Floats]:
        """The bound W − λ·(tangent of V) at these inputs, its derivative by λ, and the slope of the potential there."""
        error, run = SETTINGS.corner_error * self.tolerance(self.best), self.attempt.run
        found = self._remembered(inputs, weight, lambda: self.function.penalised(inputs, weight, error, run))
        ceiling = tangent.potential + float(tangent.slope @ np.where(self.function.linear, inputs - centre, 0.0))
        growth = found.potential - ceiling if found.value > -math.inf else 1.0
        return found.value - weight * ceiling, growth, found.slope

    def _at_point(self, node: Node, own: float, point: Floats) -> Node:
        """The box holds one choice of the inputs, and the leader's `own` cost in it is least at this point."""
        bound = node.bound
        inputs = self.leader.inputs(point)
        if (reply := self.function.sample(inputs, 0.0, self.attempt.run)) is None:
            return replace(node, bound=math.inf)
        self._consider(point, reply)
        if reply.settled:
            return replace(node, bound=max(bound, own + reply.value))
        weight = 16.0
        while weight <= SETTINGS.largest_weight and not (self._is_ruled_out(bound) or self.attempt.run.stopped):
            bound, weight = max(bound, own + self._penalised(inputs, weight, inputs, reply)[0]), 8 * weight
        return replace(node, bound=bound)

    def _middle(self, box: Box, axis: int, span: float) -> float:
        lower, upper = box.lower[axis], box.upper[axis]
        if math.isfinite(lower + upper):
            return (lower + upper) / 2
        if lower > -math.inf:
            return lower + max(abs(lower), span)
        return upper - max(abs(upper), span) if upper < 0 else -span

    def _by_corners(self, node: Node, free: np.ndarray) -> Node:
        """Bound the box by the tangent at its centre, and cut it along the axis on which V bends most."""
        leader, box = self.leader, node.box
        spans = 1 / (leader.influence(box)[free].toarray() / self.function.span).max(axis=1)
        middle = leader.cheapest_corner(box)
        middle[free] = [self._middle(box, axis, span) for axis, span in zip(free, spans, strict=True)]
        middle = np.where(np.isfinite(middle), middle, np.clip(0.0, *box))
        centre, width = leader.inputs(middle), (box.upper - box.lower)[free]
        tangent = self._sample(centre, node)
        if leader.admits(middle):
            self._consider(middle, tangent)
        for place in np.flatnonzero(np.isinf(width)):
            if tangent is None or not self._levels_off(box, middle, free[place], tangent):
                hopeless = abs(middle[free[place]]) > SETTINGS.farthest * spans[place]
                return replace(node, axis=None if hopeless else int(free[place]), cut=middle[free[place]])
        ends = [[float(end) for end in (box.lower[axis], box.upper[axis]) if math.isfinite(end)] for axis in free]
        corners = np.tile(leader.cheapest_corner(box), (math.prod(map(len, ends)), 1))
        corners[:, free] = list(product(*ends))
        score = width / spans
        if tangent is not None:
            inputs = np.array([leader.inputs(np.where(np.isfinite(corner), corner, middle)) for corner in corners])
            solved = [self._penalised(row, node.weight, centre, tangent) for row in inputs]
            values, growth, slopes = map(np.array, zip(*solved, strict=True))
            node = self._bounded(node, corners, values, endless=bool(np.isinf(width).any()))
            factor = 2.0 if growth[values.argmin()] > 0 else 0.5
            node.weight = min(max(node.weight * factor, 1 / 16), SETTINGS.largest_weight)
            tie_break = 1e-3 * self.tolerance(self.best) * np.minimum(score, 2)
            score = _bends(inputs, slopes * self.function.linear, ends) + tie_break
        distance = abs(middle[free])
        divisible = (width > SETTINGS.narrowest * np.maximum(distance, spans)) & (distance <= SETTINGS.farthest * spans)
        axis = int(free[np.argmax(np.where(divisible, score, -1.0))])
        return replace(node, axis=axis if divisible.any() else None, cut=middle[axis])

    def _bounded(self, node: Node, corners: Floats, values: Floats, *, endless: bool) -> Node:
        """Where the box has no end, its rows are not used, since its corners do not span it."""
        leader, run = self.leader, self.attempt.run
        if endless:
            return replace(node, bound=max(node.bound, float(values.min()) + leader.least_cost(node.box, run)[0]))
        bound, point = leader.least_cost(node.box, run, corners, values)
        if (
            point is not None
            and not self._is_ruled_out(bound)
            and leader.admits(point)
            and self._is_new(point, corners)
        ):
            self._consider(point, self._sample(leader.inputs(point), node))
        return replace(node, bound=max(node.bound, bound))

    def _is_new(self, point: Floats, corners: Floats) -> bool:
        """Whether no centre would ever reach the point: it is on a row's limit, or a corner of the whole range."""
        root, fresh = self.leader.root, point.tobytes() not in self._visited
        on_rim = ((point == root.lower) | (point == root.upper) | (corners == point).all(axis=0)).all()
        if wanted := fresh and (on_rim or not (corners == point).all(axis=1).any()):
            self._visited.add(point.tobytes())
        return bool(wanted)

    def _levels_off(self, box: Box, middle: Floats, axis: int, tangent: Sample) -> bool:
        """Whether the bound cannot fall along an unlimited range: inputs only rise, and the tangent is flat in them."""
        if math.isinf(box.lower[axis]) or self.leader.is_multiplied(box, axis):
            return False
        further = middle.copy()
        further[axis] += abs(middle[axis] - box.lower[axis])
        direction = self.leader.inputs(further) - self.leader.inputs(middle)
        return bool((direction >= 0).all() and not (tangent.slope * direction).any())

    def _consider(self, point: Floats, reply: Sample | None) -> None:
        """Submit a point that seems clearly better than the best, and judge it by the certificate's objective."""
        if reply is None:
            return
        attempt, cost = self.attempt, self.leader.constant + float(self.leader.cost @ point) + reply.value
        if cost < self.best - SETTINGS.least_gain * self.tolerance(self.best) and not attempt.run.stopped:
            rejected, values = attempt.rejected, with_replies(attempt.problem, point, attempt.run.overtime())
            if values is not None:
                checked = attempt.submit(values)
                if checked.certificate.passed or self.leader.omitted:
                    self.best, attempt.rejected = min(self.best, attempt.sign * checked.objective), rejected


def _bends(inputs: Floats, slopes: Floats, ends: list[list[float]]) -> Floats:
    """For each axis, how far the value function bends away from a tangent across the box."""
    shape = [len(pair) for pair in ends]
    inputs, slopes = inputs.reshape(*shape, -1), slopes.reshape(*shape, -1)
    bends = (abs((np.diff(inputs, axis=k) * np.diff(slopes, axis=k)).sum(axis=-1)) for k in range(len(shape)))
    return np.array([bend.mean() if bend.size else 0.0 for bend in bends])
