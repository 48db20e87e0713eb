"""The leader's cost as a function of its discrete choices alone."""

import math
from collections.abc import Callable

import numpy as np

from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.oracles.oracle import unsloped_variables
from bilevel_toll.solvers.strategies.descent.augmented import minimise
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem, Visit
from bilevel_toll.solvers.strategies.discrete.steps import Steps


class Choices:
    """Evaluates a choice by setting the other variables, which are its levels, by descent.

    Attributes:
        stepped: The integers, and the continuous variables along which no gradient tells anything.
        rigid: The variables that have no gradient, or at whose fractional values there may be no reply.
    """

    def __init__(self, reduced: ReducedProblem, stop: Callable[[], bool]) -> None:
        self.reduced, self._stop = reduced, stop
        leader = self.leader = reduced.leader
        unsloped = unsloped_variables(leader.problem)
        self.rigid = np.array([variable in unsloped for variable in leader.variables], dtype=bool)
        self.stepped = leader.integer | self.rigid
        rigid = (variable for oracle in reduced.oracles for variable in oracle.rigid_parameters())
        self.rigid[[leader.columns[variable] for variable in rigid if variable in leader.box]] = True
        self.has_levels = bool((~self.stepped & (leader.lower < leader.upper)).any())
        self.has_slopes = bool((self.stepped & ~self.rigid).any())
        self.steps = Steps(leader, self.stepped, np.where(np.isfinite(reduced.span), reduced.span, 10 * leader.sizes))
        ungated = [switch for switch in leader.switches if not switch.gated]
        switches = [(leader.columns[switch.variable], leader.columns[switch.binary], switch.on) for switch in ungated]
        self._level, self._binary, self._on = np.array(switches, dtype=np.intp).reshape(-1, 3).T
        self._visits: dict[bytes, Visit] = {}
        self._base: ReducedProblem | None = None  # stands at the point whose neighbours are being tried

    def visit(self, point: Floats, rival: Visit | None = None) -> Visit:
        """The best point with these stepped values. Its violation is inf if a row or a follower rules them out."""
        reduced, key = self.reduced, point[self.stepped].tobytes()
        if key not in self._visits:
            if self._base is not None:
                reduced.restore(self._base)
            self._confine(point)
            minimise(reduced, point, self._stop, rival)
            self._visits[key] = reduced.best or Visit(math.inf, math.inf, point)
        return self._visits[key]

    def visit_afresh(self, point: Floats) -> Visit:
        """The same from this point's own levels, which may lead to a better optimum than earlier ones did."""
        if self.has_levels:
            self._visits.pop(point[self.stepped].tobytes(), None)
        return self.visit(point)

    def stand_at(self, here: Visit) -> Floats:
        """Let the next replies start from those at a point, and return the cost's gradient there, or else zeros."""
        reduced, self._base = self.reduced, None
        if math.isfinite(here.cost) and reduced.values_at(here.point, reduced.gap) is not None:
            self._base = reduced.copy()
            if self.has_slopes:
                return reduced.gradient(np.eye(1, reduced.sizes.size)[0])
        return np.zeros(here.point.size)

    def release(self) -> None:
        """Give every variable its whole range again, and stand at no point."""
        reduced, self._base = self.reduced, None
        reduced.lower[:], reduced.upper[:], reduced.best = self.leader.lower, self.leader.upper, None

    def relaxed(self, near: Floats, rounded: Floats) -> Floats:
        """The optimum with the integers set free. The rigid ones keep their `rounded` values."""
        reduced, point = self.reduced, self.reduced.suggestion(0.5, near)
        point[self.rigid] = reduced.lower[self.rigid] = reduced.upper[self.rigid] = rounded[self.rigid]
        minimise(reduced, point, self._stop)
        point = reduced.best.point.copy() if reduced.best else point
        point[self._binary] = np.where(point[self._level] != 0, self._on, 1 - self._on)
        self.release()
        return point

    def _confine(self, point: Floats) -> None:
        """Hold the stepped variables at a point, with the levels that it switches off."""
        reduced, switched_off = self.reduced, self._level[point[self._binary] != self._on]
        reduced.lower[:] = np.where(self.stepped, point, self.leader.lower)
        reduced.upper[:] = np.where(self.stepped, point, self.leader.upper)
        reduced.lower[switched_off] = reduced.upper[switched_off] = 0.0
        reduced.best = None
