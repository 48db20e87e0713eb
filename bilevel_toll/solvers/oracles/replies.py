"""All the followers' replies to one decision of the leader, as values that can be submitted."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad

from bilevel_toll.core.algebra.expressions import holding, is_number
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.oracles.declared import DeclaredResponse
from bilevel_toll.solvers.oracles.groups import SETTLED, reply_order
from bilevel_toll.solvers.oracles.oracle import Oracle, oracles_of
from bilevel_toll.solvers.run import Run


def with_replies(problem: Problem, decision: Iterable[float], run: Run) -> ComponentMap | None:
    """Values for all of the problem's variables, given the leader's, or None if some follower has no reply."""
    return Replies(problem).to(decision, run)


class Replies:
    """A block is solved from scratch. A declared follower breaks ties by its stance, along the leader's slope."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._leader, oracles = problem, problem.leader, oracles_of(problem)
        self._members = [_Member(oracle, self._leader.columns) for oracle in oracles]
        self._order = reply_order(oracles)

    def to(self, decision: Iterable[float], run: Run) -> ComponentMap | None:
        state = np.append(np.fromiter(decision, float), np.zeros(len(self._leader.outputs)))
        if not self._settle(state, run):
            return None
        if self._problem.followers:
            with holding(self._values(state)):
                slopes = _slopes(self._leader.cost)
            for member in self._members:
                member.prefer(slopes)
            if not self._settle(state, run):
                return None
        return self._values(state)

    @property
    def are_settled(self) -> bool:
        """Whether the followers who see each other agreed in their last replies."""
        return all(group.is_settled for group in self._order)

    def _settle(self, state: Floats, run: Run) -> bool:
        return all(group.settle(state, lambda k: self._members[k].respond(state, run), run) for group in self._order)

    def _values(self, state: Floats) -> ComponentMap:
        columns, numbers = self._leader.columns, state.tolist()
        return ComponentMap((variable, numbers[columns[variable]]) for variable in self._problem.variables)


class _Member:
    """One follower. It is solved again only if its parameters or its preference have changed."""

    def __init__(self, oracle: Oracle, columns: Columns) -> None:
        self._follower, self._response = oracle.follower, oracle.fresh_response()
        self._seen = np.array([columns[variable] for variable in oracle.parameters], dtype=np.intp)
        self._set = np.array([columns[variable] for variable in oracle.outputs], dtype=np.intp)
        self._inputs: Floats | None = None
        self._outputs: Floats | None = None

    def prefer(self, slopes: ComponentMap) -> None:
        if isinstance(self._response, DeclaredResponse):
            preference = np.array([slopes.get(variable, 0.0) for variable in self._follower.variables], dtype=float)
            if np.isfinite(preference).all() and not np.array_equal(preference, self._response.preference):
                self._response.preference, self._inputs = preference, None

    def respond(self, state: Floats, run: Run) -> bool:
        """Put the reply into the state, and say whether there is one."""
        inputs = state[self._seen]
        if self._inputs is None or not np.allclose(inputs, self._inputs, rtol=SETTLED, atol=0.0):
            self._inputs, self._outputs = inputs, self._response.respond(inputs, 0.0, run)
        if self._outputs is not None:
            state[self._set] = self._outputs
        return self._outputs is not None


def _slopes(cost: Any) -> ComponentMap:
    try:
        return ComponentMap() if is_number(cost) else reverse_ad(cost)
    except (DifferentiationException, ArithmeticError, TypeError, ValueError):  # at a kink, or outside a domain
        return ComponentMap()
