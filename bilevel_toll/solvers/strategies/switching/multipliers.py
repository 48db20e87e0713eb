"""The rows on levels and outputs, in a search over switches, by the method of multipliers (Hestenes, 1969).

With rows c(x) in a range C, multipliers λ and a penalty ρ, designs are compared by the augmented Lagrangian

    L(x) = f(x) + (ρ/2)·dist(c(x) + λ/ρ, C)² − ‖λ‖²/(2ρ),

which is at most f(x) wherever the rows hold, and equal to it at the design whose multipliers λ are.
"""

import math

import numpy as np

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.descent.augmented import Lagrangian, minimise, restore
from bilevel_toll.solvers.strategies.descent.reduced import Visit
from bilevel_toll.solvers.strategies.switching.designs import Design, DesignEvaluator
from bilevel_toll.solvers.strategies.switching.levels import fit

_FIRST_PENALTY = 100.0  # times the evaluator's worth
_UPDATES = 8  # of the multipliers, for one design
_CLOSE = 1e-4  # a violation that Newton steps remove at no loss


class RowMultipliers:
    """Keeps λ at the multipliers of the best design that holds the rows. λ and ρ are 0 until a best design breaks one.

    L understates the cost of every other design, so each new best one must hold the rows before it is believed.
    """

    def __init__(self, evaluator: DesignEvaluator) -> None:
        self.evaluator = evaluator
        self._held: Design | None = None
        self._best_feasible: tuple[Design, Floats] | None = None  # the best that holds the rows, with its multipliers
        self._cost = math.inf  # its true cost

    def enforce(self, *, closely: bool = False) -> bool:
        """Bring the best design within the rows and update λ and ρ. Say whether they changed, and L with them.

        If the design then costs more than the best that holds the rows, its binaries are refuted and ρ is raised.
        `closely` also runs the descent, which passes kinks.
        """
        evaluator, design, reduced = self.evaluator, self.evaluator.best, self.evaluator.reduced
        if not design.setting.allowed or (design is self._held and not closely) or evaluator.stopped():
            return False
        if evaluator.holds_rows(design) and not evaluator.lagrangian.prices.any():
            self._best_feasible, self._cost = (design, evaluator.lagrangian.prices), design.values[0]
            return False
        penalty = evaluator.lagrangian.penalty or _FIRST_PENALTY * evaluator.worth
        before, reduced.best = reduced.best, None
        design, lagrangian = self._converge(design, Lagrangian(evaluator.lagrangian.prices, penalty))
        found = self._restore(design, lagrangian, closely)
        reduced.best = found if found and found.beats(before) else before
        holds = found is not None and not found.violation
        if found and holds and found.cost <= self._cost + evaluator.tolerance:
            self._best_feasible, self._cost = (design, lagrangian.prices), found.cost
        elif not (self._best_feasible and np.array_equal(self._best_feasible[0].setting.on, design.setting.on)):
            evaluator.refuted.add(design.setting.on.tobytes())
            penalty = max(penalty, min(2 * penalty, (8 if holds else 1e4) * _FIRST_PENALTY * evaluator.worth))
        design, prices = self._best_feasible or (design, 0 * lagrangian.prices)
        evaluator.lagrangian = Lagrangian(prices, penalty)
        evaluator.best = self._held = evaluator.revalued(design)
        evaluator.idle, evaluator.full = evaluator.revalued(evaluator.idle), evaluator.revalued(evaluator.full)
        return True

    def _restore(self, design: Design, lagrangian: Lagrangian, closely: bool) -> Visit | None:
        """The best point met on the way from the design onto the rows, with its binaries held."""
        evaluator, confined = self.evaluator, design.reduced.copy()
        confined.best, confined.run = evaluator.reduced.best, evaluator.reduced.run
        evaluator.switches.confine(confined, design.setting)
        if closely:
            minimise(confined, confined.point, evaluator.stopped, lagrangian=lagrangian)
        elif (values := confined.values(confined.point)) is not None:
            restore(confined, confined.point, values, evaluator.stopped)
        return confined.best

    def _converge(self, design: Design, lagrangian: Lagrangian) -> tuple[Design, Lagrangian]:
        """Fit the levels and update the multipliers in turn, while that brings the rows nearer.

        At a kink the fit can stall. More updates would then raise the multipliers without limit.
        """
        evaluator, previous = self.evaluator, math.inf
        for _ in range(_UPDATES):
            evaluator.lagrangian = lagrangian
            design = evaluator.settle(fit(evaluator, evaluator.revalued(design)))
            distance = abs(design.weights[1:] - lagrangian.prices).max() / lagrangian.penalty
            if not math.isfinite(design.net_gain) or distance > 0.9 * previous:
                break
            lagrangian = Lagrangian(design.weights[1:], lagrangian.penalty * (5 if distance > previous / 4 else 1))
            if distance <= _CLOSE:
                break
            previous = distance
        return design, lagrangian
