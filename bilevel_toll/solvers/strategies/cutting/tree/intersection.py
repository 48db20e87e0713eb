"""Intersection cuts (Fischetti, Ljubić, Monaci and Sinnl, 2017).

No bilevel feasible point lies strictly inside either of these sets:

- for a reply ŷ, the points at which ŷ is open to the follower and costs it less than y does;
- for a step Δ that lowers the follower's cost, the points at which y + Δ is open to it.

The rays of the node's cone leave such a set at points, and the plane through those is a cut. A side of the set that no
point of the node can reach is left out, which makes the set larger.
"""

import itertools
import math

import numpy as np

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip_tree import Cone, Cut, Node
from bilevel_toll.solvers.strategies.cutting.high_point.follower import SLACK, MatrixFollower

_DEPTH = 1e-3  # how far inside a set the point must lie
_WIDEST_SPREAD = 1e6  # of a cut's coefficients
_MOST_PAIRED = 40  # variables, for steps that move two at once
_MOST_LEARNT = 200  # steps
_TRIED = 3  # sets of each kind


class Intersections:
    """The cuts of one follower. For each step's `ends`, `sides @ z >= ends` says that y + Δ misses a row or bound."""

    def __init__(self, follower: MatrixFollower, size: int) -> None:
        self._follower, count = follower, follower.own.size
        self._linked = np.zeros((follower.limit.size, size))
        self._linked[:, follower.links] = follower.link_rows
        self._own = np.vstack([follower.own_rows, np.eye(count), -np.eye(count)])
        self._sides = np.vstack([self._linked, np.zeros((2 * count, size))])
        self._sides[:, follower.own] = self._own
        self._whole = (self._sides == self._sides.round()).all(axis=1) & ~self._own[:, ~follower.integer].any(axis=1)
        self._limit = np.r_[follower.limit, follower.upper, -follower.lower]
        single = np.vstack([np.eye(count), -np.eye(count)])[np.tile(follower.integer, 2)]
        paired = [a + b for a, b in itertools.combinations(single, 2)] if count <= _MOST_PAIRED else []
        self._ends = self._ends_for(np.vstack([single, *paired]))
        self._fixed = len(self._ends)

    def learn(self, step: Floats) -> None:
        """Keep a step that led from some y to a better one."""
        self._ends = np.vstack(
            [self._ends[: self._fixed], self._ends_for(step[None]), self._ends[self._fixed :][:_MOST_LEARNT]]
        )

    def cuts(self, node: Node) -> list[Cut]:
        follower, point = self._follower, node.point
        better = follower.values < point[follower.value] - _DEPTH
        replies = np.flatnonzero(better & (follower.closing > self._linked @ point + _DEPTH).all(axis=1))
        depths = (self._ends - self._sides @ point).min(axis=1)
        steps = np.flatnonzero(depths > _DEPTH)
        if not (replies.size or steps.size):
            return []
        cheaper, sets = -np.eye(1, point.size, follower.value), []
        if replies.size:
            sides = np.vstack([cheaper, self._linked])
            reach = _most(sides, node.box)
            for k in replies[np.argsort(follower.values[replies], kind="stable")]:
                if (reach[1:] < follower.closing[k] - SLACK).all():
                    return [Cut(cheaper[0], -follower.values[k], local=True)]
            for k in replies[np.argsort(follower.values[replies], kind="stable")][:_TRIED]:
                sets.append((sides, np.r_[-follower.values[k], follower.closing[k]], reach))
        if steps.size:
            reach = _most(self._sides, node.box)
            sets += [
                (self._sides, self._ends[k], reach) for k in steps[np.argsort(-depths[steps], kind="stable")][:_TRIED]
            ]
        if node.cone is None:
            return []
        found = [
            _cut(node, node.cone, sides[kept], ends[kept])
            for sides, ends, reach in sets
            for kept in [reach >= ends - SLACK]
        ]
        cuts = [cut for cut in found if cut is not None]
        return sorted(cuts, key=lambda cut: (cut.normal @ point - cut.least) / (np.linalg.norm(cut.normal) or 1e-9))[:2]

    def _ends_for(self, steps: Floats) -> Floats:
        """A side that a step does not strain cannot be missed, since y itself meets it."""
        strain = steps[steps @ self._follower.cost < -_DEPTH] @ self._own.T
        room = self._limit - strain
        return np.where(strain > 0, np.where(self._whole, np.floor(room + SLACK) + 1, room), math.inf)


def _most(sides: Floats, box: Floats) -> Floats:
    ends = np.clip(box, -1e30, 1e30)
    return np.maximum(sides, 0.0) @ ends[1] + np.minimum(sides, 0.0) @ ends[0]


def _cut(node: Node, cone: Cone, sides: Floats, ends: Floats) -> Cut | None:
    """The cut from the disjunction of `sides @ z >= ends`, or None if rounding makes it doubtful."""
    (normals, least, rays), (lower, upper) = cone, node.box
    if not ends.size:
        return Cut(np.zeros(lower.size), 1.0, local=True)
    depths = ends - sides @ (rays @ least)
    if depths.min() < _DEPTH / 2:
        return None
    weights = (sides @ rays / depths[:, None]).max(axis=0)
    weights[(lower == upper) & (np.count_nonzero(normals, axis=1) == 1) & (np.diagonal(normals) != 0)] = 0.0
    normal, level = weights @ normals, 1 + weights @ least - 1e-9 * (abs(weights) @ abs(least))
    size = abs(normal).max()
    small = (abs(normal) < size / _WIDEST_SPREAD) & (abs(normal) > 1e-13 * size)
    level -= normal[small] @ np.where(normal[small] > 0, upper[small], lower[small])
    normal[abs(normal) < size / _WIDEST_SPREAD] = 0.0
    if not size or not level - normal @ node.point > 1e-4 * max(size, 0.1 * abs(level)):
        return None
    return Cut(normal / size, level / size - 1e-7, local=True)
