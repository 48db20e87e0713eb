"""A quadratic model of the gain around some levels.

Its curvature is Gauss and Newton's: the objective's own, along the directions in which the levels move the outputs.
The model knows only the choices that the followers make now, so it ranks moves and never judges them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem
from bilevel_toll.solvers.strategies.switching.ability import Layout, Positions

RIDGE = 1e-5  # inputs can stand in for each other, as tolls in series do, which makes the Hessian singular


@dataclass(frozen=True)
class Quadratic:
    """Changing the levels at `entries` by d gains about `gradient · d − d · curvature · d / 2`."""

    entries: Positions
    gradient: Floats
    curvature: Floats

    @classmethod
    def convex(cls, entries: Positions, gradient: Floats, curvature: Floats, span: Floats, damping: float) -> Self:
        """The model, made to have one maximum, which no level's own slope puts further off than its `span`.

        `damping` adds that share to each level's own curvature, for the choices that a long step would open.
        """
        curvature = (curvature + curvature.T) / 2 * np.outer(span, span)
        own = np.maximum(abs(curvature.diagonal()), abs(gradient) * span)
        ridge = (damping + RIDGE) * own + 1e-3 * RIDGE * (own.mean() if own.any() else 1.0)
        np.fill_diagonal(curvature, own + ridge)
        try:
            np.linalg.cholesky(curvature)
        except np.linalg.LinAlgError:
            bends, axes = np.linalg.eigh(curvature)
            curvature = (axes * abs(bends)) @ axes.T + np.diag(ridge)
        return cls(entries, gradient, curvature / np.outer(span, span))

    def after(self, step: Floats, gradient: Floats) -> Self:
        """The model at the end of a step, corrected by the gradient there as damped BFGS does."""
        expected, seen = self.curvature @ step, self.gradient - gradient
        if (bend := step @ expected) <= 0:
            return replace(self, gradient=gradient)
        if step @ seen < 0.2 * bend:
            seen = expected + 0.8 * bend / (bend - step @ seen) * (seen - expected)
        change = np.outer(seen, seen) / (step @ seen) - np.outer(expected, expected) / bend
        return replace(self, gradient=gradient, curvature=self.curvature + change)

    def best_step(self, chosen: Positions, lower: Floats, upper: Floats) -> tuple[Floats, float]:
        """The best change of the `chosen` entries within limits, and its gain, by guessing which limits bind."""
        gradient, curvature = self.gradient[chosen], self.curvature[chosen][:, chosen]
        step = np.clip(0.0, lower, upper)
        free = (lower < upper) & ((lower < 0) | (gradient > 0))
        for _ in range(12):
            rows = curvature[free]
            step[free] += np.linalg.solve(rows[:, free], gradient[free] - rows @ step)
            inside = (step >= lower) & (step <= upper)
            step = np.clip(step, lower, upper)
            pull = gradient - curvature @ step
            released = ~free & np.where(pull > 0, step < upper, step > lower)
            if inside.all() and not released.any():
                break
            free = free | released if inside.all() else free & inside
        return step, float((gradient + pull) @ step) / 2


def gauss_newton(
    reduced: ReducedProblem, layouts: list[Layout], state: Floats, columns: Positions, weights: Floats, penalty: float
) -> Floats | None:
    """The curvature of a weighted sum of the values, by the variables in `columns`, or None if a block cannot tell.

    Each row that has a weight also has the `penalty` on its square.
    """
    functions, total = reduced.functions, np.zeros((columns.size, columns.size))
    slope = functions.gradient(state, weights / reduced.sizes)
    directions = 1.0 * (columns[:, None] == functions.used)
    for reply, layout in zip(reduced.replies, layouts, strict=True):
        leverage = reply.leverage[columns]
        touched = np.unique(leverage.indices)
        if (found := layout.second_order(reply.response, reply.driven[touched], slope[reply.place])) is None:
            return None
        (rates, bend), leverage = found, leverage.toarray()[:, touched]
        outputs = functions.used - reply.place.start
        known = (outputs >= 0) & (outputs < len(rates))
        directions[:, known] = leverage @ rates[outputs[known]].T
        total += leverage @ bend @ leverage.T
    rates, bend = functions.along(state, weights / reduced.sizes, directions)
    pressed = (rates / reduced.sizes)[:, 1:][:, weights[1:] != 0]
    return total + bend + penalty * pressed @ pressed.T
