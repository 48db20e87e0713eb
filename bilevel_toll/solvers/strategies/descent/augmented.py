"""Local minimisation under the leader's rows: by projection if they are linear, and else by an augmented Lagrangian.

Each round minimises f + (ρ/2)·‖excess(c + λ/ρ)‖² within the region, whose gradient takes one adjoint solve however many
rows c has. Newton steps onto the rows then remove the last of the violation, which penalties do only slowly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from bilevel_toll.core.leader.form import FEASIBLE
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.numerics.quasi_newton import descend
from bilevel_toll.solvers.strategies.descent.reduced import SEARCH_GAP, ReducedProblem, Visit
from bilevel_toll.solvers.strategies.descent.settings import MULTIPLIERS


@dataclass(frozen=True)
class Lagrangian:
    """The rows' multipliers λ, and the penalty ρ."""

    prices: Floats
    penalty: float

    def of(self, reduced: ReducedProblem, values: Floats) -> tuple[float, Floats]:
        """Its value, which is at most the cost wherever the rows hold, and its derivatives by the `values`."""
        if not self.penalty:
            return values[0], np.eye(1, values.size)[0]
        prices = self.penalty * reduced.excess(values[1:] + self.prices / self.penalty)
        return values[0] + (prices @ prices - self.prices @ self.prices) / (2 * self.penalty), np.append(1.0, prices)

    def at(self, reduced: ReducedProblem, point: Floats) -> tuple[float, Floats]:
        """Its value and its gradient at a point."""
        if (values := reduced.values(point)) is None:
            return math.inf, np.zeros(point.size)
        value, weights = self.of(reduced, values)
        return value, reduced.gradient(weights)


def minimise(
    reduced: ReducedProblem,
    point: Floats,
    stop: Callable[[], bool],
    rival: Visit | None = None,
    *,
    rough_gaps: tuple[float, ...] = (),
    lagrangian: Lagrangian | None = None,
) -> Lagrangian | None:
    """Descend from `point`, to full accuracy only if that may beat the `rival`. The outcome is in `reduced.best`.

    Replies are solved to each of the `rough_gaps` in turn, for as long as steps gain more than such a reply can hide.
    The last multipliers are returned, unless the region is empty.
    """
    if not (reduced.lower < reduced.upper).any():
        if not reduced.region.excess(reduced.lower).any():
            reduced.values(reduced.lower.copy())
        return None
    steps = np.where(np.isfinite(reduced.useful), reduced.useful, reduced.scale())
    if (start := reduced.region.nearest(point, steps)) is None:
        return None
    search = partial(descend, region=reduced.region, scale=reduced.scale, stop=stop)
    point, previous, stalls = start, math.inf, 0
    reduced.gap = max(rough_gaps, default=SEARCH_GAP)
    lagrangian = lagrangian or _first_lagrangian(reduced, point)
    for gap in rough_gaps:
        reduced.gap, reduced.best, noise = gap, None, gap * reduced.exposure()
        point, value = search(partial(lagrangian.at, reduced), point, tolerance=MULTIPLIERS.tolerance, noise=noise)
        reduced.gap = SEARCH_GAP
        if stop() or _hopeless(value - 10 * noise, rival):
            return lagrangian
        if gap == rough_gaps[-1] and (values := reduced.values(point)) is not None and not reduced.violation(values):
            return lagrangian  # closer replies are dear, and another start gains more
        reduced.best = None
    for _ in range(MULTIPLIERS.most_rounds):
        objective, penalty = partial(lagrangian.at, reduced), lagrangian.penalty
        point, value = search(
            objective, point, tolerance=MULTIPLIERS.tolerance * (10 if lagrangian.prices.any() else 1)
        )
        if _hopeless(value, rival) or stop():
            break
        if (values := reduced.values(point) if penalty else np.zeros(1)) is None:
            break
        prices = lagrangian.of(reduced, values)[1][1:]
        if not (prices.any() or lagrangian.prices.any()):  # no row is in the way
            point, _ = search(objective, point, tolerance=MULTIPLIERS.tolerance)
            if not penalty or (values := reduced.values(point)) is None or not reduced.violation(values):
                break
            prices = lagrangian.of(reduced, values)[1][1:]
        distance, reduced.rows_bind = abs(prices - lagrangian.prices).max() / penalty, True
        if distance <= MULTIPLIERS.near:
            restore(reduced, point, values, stop)
        stalls = stalls + 1 if distance > 0.9 * previous else 0
        if distance <= MULTIPLIERS.settled or stalls >= MULTIPLIERS.most_stalls:
            break
        lagrangian, previous = Lagrangian(prices, penalty * (10 if distance > previous / 4 else 1)), distance
    return lagrangian


def _hopeless(value: float, rival: Visit | None) -> bool:
    return rival is not None and not rival.violation and value > rival.cost


def _first_lagrangian(reduced: ReducedProblem, point: Floats) -> Lagrangian:
    """Breaking a row by its own size costs as much as fifty ordinary steps gain."""
    plain = Lagrangian(np.zeros(reduced.floor.size), 0.0)
    if reduced.floor.size == reduced.region.floor.size:
        return plain
    value, slope = plain.at(reduced, point)
    size = float(abs(slope) @ reduced.scale()) or abs(value) or 1.0
    return replace(plain, penalty=100 * size if math.isfinite(value) else 1.0)


def restore(reduced: ReducedProblem, point: Floats, values: Floats, stop: Callable[[], bool]) -> None:
    """Take the shortest steps that satisfy the rows that have been broken, as their gradients predict them.

    The few worst rows each get a gradient, and the others one between them, for their sum weighted by their excess.
    """
    steps, region = reduced.scale(), reduced.region
    cuts: dict[bytes, tuple[Floats, Floats]] = {}  # weights on the rows, and the gradient of that sum
    for _ in range(MULTIPLIERS.newton_steps):
        if not reduced.violation(values) or stop():
            return
        excess = reduced.excess(values[1:])
        order = np.argsort(-abs(excess))[: np.count_nonzero(abs(excess) > FEASIBLE)]
        for rows in np.split(order, np.arange(1, MULTIPLIERS.own_gradients + 1)):
            if rows.size:
                weights = np.zeros(excess.size)
                weights[rows] = excess[rows] / abs(excess[rows]).sum()
                cuts[rows.tobytes()] = weights, reduced.gradient(np.append(0.0, weights))
        blends, slopes = map(np.array, zip(*cuts.values(), strict=True))
        limits = np.where(blends > 0, reduced.ceiling, np.where(blends < 0, reduced.floor, 0.0))
        room = (blends * (limits - values[1:])).sum(axis=1)
        ceiling = slopes @ point + room
        ranged = np.array([(reduced.ceiling - reduced.floor)[row != 0].min() for row in blends])
        moved = replace(
            region,
            matrix=sparse.vstack([region.matrix, sparse.csr_array(slopes)], format="csr"),
            floor=np.append(region.floor, np.full(room.size, -math.inf)),
            ceiling=np.append(region.ceiling, ceiling - np.minimum(np.maximum(-room, 0.0) / 100, ranged / 2)),
        ).nearest(point, steps)
        if moved is None or (reached := reduced.values(moved)) is None:
            return
        point, values = moved, reached
