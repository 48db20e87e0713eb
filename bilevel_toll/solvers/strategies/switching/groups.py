"""Starts from the groups of inputs that a block suggests, each at one common level, and taken two at a time.

The quadratic model ranks hundreds of groups and all their couples, but misjudges those that change which choices the
followers make. So the most promising groups are also solved alone, and the gradients there rank their couples again.
"""

import math
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from bilevel_toll.core.abilities.layout import Flags
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.switching.designs import Design, DesignEvaluator
from bilevel_toll.solvers.strategies.switching.levels import fit
from bilevel_toll.solvers.strategies.switching.settings import ACCURACY, SCREENING


class _Estimates(NamedTuple):
    """For each group, its levels at a size of 1, its best size and its gain. `bend` is the curvature between sizes."""

    directions: Floats
    size: Floats
    gain: Floats
    bend: Floats


class GroupStarts:
    def __init__(self, evaluator: DesignEvaluator, stream: Iterator[Flags]) -> None:
        self._evaluator, self._stream = evaluator, stream
        self._share = min(1.0, 100 / max(evaluator.switches.usable.sum(), 1))
        self._drawn: dict[bytes, Flags] = {}
        self._alone: dict[bytes, tuple[Floats, float, float, Floats] | None] = {}
        self._tried: set[bytes] = set()
        self._designs: list[Design] = []

    def best(self) -> Design | None:
        """The best design that groups have given and that has not been handed out, if any gains before its cost."""
        evaluator, modelled, count = self._evaluator, self._modelled(), math.ceil(self._share * SCREENING.couples)
        levels = chain(*(islice(self._couples(groups), count) for groups in (modelled, self._solved(modelled))))
        rough = evaluator.rough
        found = [evaluator.evaluate(level, evaluator.idle, rough) for level in levels if not evaluator.stopped()]
        for kept, steps in SCREENING.finals:
            found = [fit(evaluator, design, steps=steps) for design in sorted(found, key=_merit)[-kept:]]
        self._designs = sorted([*map(evaluator.revalued, self._designs), *found], key=_merit)[-SCREENING.kept :]
        return self._designs.pop() if self._designs and self._designs[-1].gain > 0 else None

    def _modelled(self) -> _Estimates:
        """Draw more groups, and keep those of all so far along which the gain rises fastest."""
        evaluator, switches = self._evaluator, self._evaluator.switches
        count = min(math.ceil(self._share * SCREENING.groups_drawn), int(switches.usable.sum()) ** 2)
        drawn = {group.tobytes(): group for group in islice(self._stream, count)}
        self._drawn |= {
            key: drawn[key] for key in drawn if key not in self._drawn and switches.binaries_for(drawn[key]).allowed
        }
        unit = np.where(switches.most > 0, evaluator.typical, -evaluator.typical)
        usable = np.flatnonzero(switches.usable)
        directions = np.array([*self._drawn.values()]).reshape(-1, unit.size) * unit
        slope = directions @ evaluator.idle.gradient
        rising = np.flatnonzero(slope > 1e-3 * evaluator.worth)
        order = rising[np.argsort(-slope[rising] / np.count_nonzero(directions[rising], axis=1), kind="stable")]
        directions, slope = directions[order[: SCREENING.groups_ranked]], slope[order[: SCREENING.groups_ranked]]
        if usable.size <= ACCURACY.most_dense and slope.size:
            bend = directions[:, usable] @ evaluator.model(evaluator.idle, usable).curvature @ directions[:, usable].T
        else:
            bend = np.diag(slope / 2)
        return _Estimates(directions, slope / bend.diagonal(), slope**2 / bend.diagonal() / 2, bend)

    def _solved(self, modelled: _Estimates) -> _Estimates:
        """Solve more groups alone, in the order of the best couple that each is in, and gather all so far."""
        merit = self._couple_gains(modelled)[0].max(axis=1, initial=-np.inf)
        waiting = (i for i in np.argsort(-merit, kind="stable") if modelled.directions[i].tobytes() not in self._alone)
        for index in islice(waiting, math.ceil(self._share * SCREENING.groups_solved / (3 if self._alone else 1))):
            if not self._evaluator.stopped():
                direction = modelled.directions[index]
                self._alone[direction.tobytes()] = self._solve_alone(direction, modelled.size[index])
        if not (found := [alone for alone in self._alone.values() if alone]):
            return modelled
        directions, size, gain, bends = map(np.array, zip(*found, strict=True))
        bend = directions @ bends.T
        return _Estimates(directions, size, gain, np.maximum(bend, bend.T).clip(min=0))  # a kink can fake a synergy

    def _solve_alone(self, direction: Floats, size: float) -> tuple[Floats, float, float, Floats] | None:
        """A group with its best size by secants, its gain, and the fall in the gradient for each unit of that size."""
        evaluator, idle = self._evaluator, self._evaluator.idle
        for last in (False, False, True):
            design = evaluator.evaluate(idle.level + size * direction, idle, evaluator.rough)
            bend, slope = (idle.gradient - design.gradient) / size, float(design.gradient @ direction)
            if design.gain <= idle.gain:
                return None
            step = max(slope / max(float(bend @ direction), abs(slope) / size / 2, 1e-300), -size / 2)
            if last or step < size / 2:
                break
            size += step
        step = min(step, size / 2)
        gain = design.gain - idle.gain + slope * step / 2
        return (direction, size + step, gain, bend) if bend @ direction > 0 else None

    def _couples(self, groups: _Estimates) -> Iterator[Floats]:
        """The levels of the couples that have not been tried, best first. A group with itself stands for it alone."""
        (gains, sizes), turns = self._couple_gains(groups), np.zeros(groups.size.size)
        while gains.size and gains.max() > -np.inf:
            first, second = np.unravel_index(gains.argmax(), gains.shape)
            gains[first, second] = gains[second, first] = -np.inf
            level = sizes[first, second] * groups.directions[first] + sizes[second, first] * groups.directions[second]
            if (key := (level != 0).tobytes()) not in self._tried:
                self._tried.add(key)
                turns[[first, second]] += 1
                gains[turns >= SCREENING.couples_per_group] = gains[:, turns >= SCREENING.couples_per_group] = -np.inf
                yield self._evaluator.idle.level + level

    def _couple_gains(self, groups: _Estimates) -> tuple[Floats, Floats]:
        """Each couple's net gain, or -inf if it breaks a limit, and the size that its first group then takes."""
        root = np.sqrt(groups.bend.diagonal())
        likeness, reach = np.clip(groups.bend / np.outer(root, root), -0.9, 0.999), groups.size * root
        first = (reach[:, None] - likeness * reach) / (1 - likeness**2)
        lost = (first - reach[:, None]) ** 2 / 2
        gains = groups.gain[:, None] + groups.gain - lost - lost.T - likeness * first * first.T
        gains[(first <= 0) | (first.T <= 0)] = -np.inf
        np.fill_diagonal(gains, groups.gain)
        np.fill_diagonal(first, reach / 2)
        return gains - self._evaluator.switches.joint_costs(groups.directions != 0), first / root[:, None]


def _merit(design: Design) -> tuple[bool, float]:
    return design.setting.allowed, design.net_gain
