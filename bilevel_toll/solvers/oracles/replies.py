"""All the followers' replies to one decision of the leader, as values that can be submitted."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad

from bilevel_toll.core.algebra.expressions import holding, is_number, load, nearest_allowed
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.oracles.declared import DeclaredResponse
from bilevel_toll.solvers.oracles.oracle import MOST_SWEEPS, SETTLED, Oracle, oracles_of, reply_order
from bilevel_toll.solvers.oracles.plain import block_reply
from bilevel_toll.solvers.run import Run


def with_replies(problem: Problem, decision: Iterable[float], run: Run) -> ComponentMap | None:
    """Values for all of the problem's variables, given the leader's, or None if some follower has no reply.

    A block is solved from scratch. A declared follower breaks ties by its stance, along the leader's slope.
    """
    oracles = oracles_of(problem)
    values = ComponentMap((variable, nearest_allowed(variable, 0.0)) for variable in problem.variables)
    values.update(zip(problem.leader_variables, map(float, decision), strict=True))
    with holding(values):
        replies, order = [_Reply(oracle, run) for oracle in oracles], reply_order(oracles)
        if not _sweep(replies, order):
            return None
        if problem.followers:
            slopes = _slopes(problem.leader.cost)
            for reply in replies:
                reply.prefer(slopes)
            if not _sweep(replies, order):
                return None
        return ComponentMap((variable, variable.value) for variable in problem.variables)


class _Reply:
    """Keeps one follower's outputs at a reply to the present values of its parameters."""

    def __init__(self, oracle: Oracle, run: Run) -> None:
        self._oracle, self._run = oracle, run
        self._response = DeclaredResponse(oracle.problem, oracle.follower) if oracle.is_declared else None
        self._answered: Floats | None = None

    def prefer(self, slopes: ComponentMap) -> None:
        if self._response is not None:
            preference = np.array(
                [slopes.get(variable, 0.0) for variable in self._oracle.follower.variables], dtype=float
            )
            if np.isfinite(preference).all() and preference.any():
                self._response.preference, self._answered = preference, None

    def update(self) -> bool | None:
        """Say whether it had to reply again, or return None if it has no reply."""
        oracle = self._oracle
        inputs = np.array([variable.value for variable in oracle.parameters], dtype=float)
        if self._answered is not None and np.allclose(inputs, self._answered, rtol=SETTLED, atol=0.0):
            return False
        if self._response is None:
            outputs = block_reply(oracle.problem, oracle.follower, self._run)
        else:
            outputs = self._response.respond(inputs, 0.0, self._run)
        if outputs is None:
            return None
        load(ComponentMap((v, float(x)) for v, x in zip(oracle.outputs, outputs, strict=True) if not v.fixed))
        self._answered = inputs
        return True


def _sweep(replies: list[_Reply], order: list[list[int]]) -> bool:
    """Let each group reply until its members agree, and say whether every follower had a reply."""
    for group in order:
        for _ in range(MOST_SWEEPS if len(group) > 1 else 1):
            changes = [replies[position].update() for position in group]
            if None in changes:
                return False
            if not any(changes):
                break
    return True


def _slopes(cost: Any) -> ComponentMap:
    try:
        return ComponentMap() if is_number(cost) else reverse_ad(cost)
    except (DifferentiationException, ArithmeticError, TypeError, ValueError):  # at a kink, or outside a domain
        return ComponentMap()
