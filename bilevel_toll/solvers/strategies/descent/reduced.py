"""The leader's cost and rows as functions of its own variables alone, with every follower an oracle.

With inputs u(x) and outputs y(u), any weighted sum F of the objective and the rows has the gradient

    dF/dx = ∂F/∂x + (∂u/∂x)ᵀ · dF/du,

where each follower gives dF/du from ∂F/∂y by one adjoint solve. Where one follower's inputs hold another's outputs,
its share is passed on to that one, in the reverse of the order in which they reply.
"""

import math
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import sparse

from bilevel_toll.core.abilities.differentiable import HandsOver, HasIdeal, Response
from bilevel_toll.core.algebra.expressions import is_number
from bilevel_toll.core.leader.form import FEASIBLE, LeaderForm
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.numerics.functions import SmoothFunctions, finite
from bilevel_toll.solvers.numerics.region import Region
from bilevel_toll.solvers.oracles.declared import DeclaredResponse
from bilevel_toll.solvers.oracles.groups import MOST_SWEEPS, SETTLED, reply_order
from bilevel_toll.solvers.oracles.oracle import Oracle, oracles_of
from bilevel_toll.solvers.run import Run

SEARCH_GAP = 1e-9
_ROW_GAP = 1e-12
_IDEAL_SHARE = 0.2  # of the time left


@dataclass(frozen=True)
class Visit:
    """An evaluated point. `violation` is the total over the rows, and 0 if they hold."""

    violation: float
    cost: float
    point: Floats

    def beats(self, other: "Visit | None", by: float = 0.0) -> bool:
        """Whether it is nearer to holding the rows, or else lower by more than `by`."""
        if other is None or not (self.violation or other.violation):
            return other is None or self.cost < other.cost - by
        return self.violation < other.violation * (0.5 if by > 0 else 1.0)


class FollowerLink:
    """One follower's response, and how it is tied into the state, which holds the leader's variables and all outputs.

    The inputs at the positions `driven` depend on the state, by the `formulas`. `leverage` has a row for each of the
    leader's variables, which says how far it moves each of them. `place` is where the outputs are in the state.
    """

    def __init__(self, oracle: Oracle, leader: LeaderForm, place: slice, run: Run) -> None:
        self.block, self.place = oracle.follower, place
        self.response: Response = oracle.response(run)
        self.driven = np.flatnonzero([not is_number(item) for item in oracle.inputs])
        self.formulas = SmoothFunctions([oracle.inputs[index] for index in self.driven], leader.columns)
        self.leverage = sparse.csr_array((len(leader.variables), self.driven.size))
        self._inputs = np.array([item if is_number(item) else 0.0 for item in oracle.inputs], dtype=float)

    def respond(self, state: Floats, gap: float, run: Run) -> bool:
        """Put the reply into the state, and say whether there is one."""
        inputs = self._inputs.copy()
        inputs[self.driven] = self.formulas.values(state)
        if not np.isfinite(inputs).all() or (outputs := self.response.respond(inputs, gap, run)) is None:
            return False
        state[self.place] = outputs
        return True

    def pull_back(self, state: Floats, slope: Floats) -> None:
        """Pass the slope in its outputs on to the parts of the state that its inputs hold."""
        by_output = slope[self.place].copy()
        slope[self.place] = 0.0
        if by_output.any() and self.driven.size:
            slope += self.formulas.gradient(state, finite(self.response.pull_back(by_output)[self.driven]))

    def copy(self) -> Self:
        twin = copy(self)
        twin.response = self.response.copy()
        return twin


class ReducedProblem:
    """Minimise `values(x)[0]` for x between `lower` and `upper`, with `values(x)[1:]` between `floor` and `ceiling`.

    Each row is divided by its size. `region` holds the ranges and the linear rows again, for moves that keep to them.
    Replies are solved to the relative `gap`. `best` is the best point evaluated since the caller last cleared it.
    `state` is the last point, followed by the followers' outputs there. `start` is the first point, by default the
    variables' present values.
    """

    def __init__(self, leader: LeaderForm, run: Run, start: ComponentMap | None = None) -> None:
        self.run, self.leader, self.variables = run, leader, leader.variables
        self.lower, self.upper = leader.lower.copy(), leader.upper.copy()
        self.region = Region(self.lower, self.upper, *leader.own_linear.arrays)
        values = [(start or ComponentMap()).get(variable, variable.value) or 0.0 for variable in self.variables]
        self.start = np.clip(values, self.lower, self.upper)
        self.oracles, self.replies, first = oracles_of(leader.problem), list[FollowerLink](), self.start.size
        for oracle in self.oracles:
            self.replies.append(FollowerLink(oracle, leader, slice(first, first + len(oracle.outputs)), run))
            first += len(oracle.outputs)
            if oracle.is_declared:
                run.check_time()
        self._order = reply_order(self.oracles)
        self.functions = SmoothFunctions([leader.cost, *(row.body for row in leader.rows)], leader.columns)
        replied = leader.problem.reply_variables
        self._coupled = np.array([any(v in replied for v in row.variables) for row in leader.rows], dtype=bool)
        self._is_rough = bool(leader.problem.blocks)  # only a block's replies are ever less than exact
        self.state = np.append(self.start, np.zeros(first - self.start.size))
        self.best: Visit | None = None
        self.gap, self.evaluations, self.first_cost = SEARCH_GAP, 0, math.nan
        self.rows_bind = False  # whether a descent has ended against a row that is not linear
        self.measure(self.start)

    @property
    def point(self) -> Floats:
        return self.state[: self.start.size]

    def measure(self, point: Floats) -> None:
        """Size the variables and the rows, near this point.

        `span` and `useful` move some input by its block's figures of those names, or are inf if no input moves.
        """
        room = np.where(self.upper > point, self.upper, self.lower) - point
        probe = point + np.clip(room / 4, -np.maximum(abs(point), 1.0) / 2, np.maximum(abs(point), 1.0) / 2)
        self.span, self.useful = np.full((2, point.size), math.inf)
        for reply in self.replies:
            slopes = reply.formulas.jacobian(self._state_at(probe))  # a little way off, since x² has no slope at 0
            reply.leverage = slopes[:, : point.size].T.tocsr()
            for steps, size in ((self.span, reply.response.span), (self.useful, reply.response.useful)):
                np.minimum(steps, _reciprocal(_largest(reply.leverage, 1 / size[reply.driven])), out=steps)
        self._squares = [reply.leverage.power(2) for reply in self.replies]
        self._measure_rows(point)

    def _measure_rows(self, point: Floats) -> None:
        """A row's size is its limit, its value or its largest term. A variable that moves no input moves its rows."""
        rows = self.leader.rows
        limits = np.array([(row.lower, row.upper) for row in rows], dtype=float).reshape(-1, 2)
        sizes, self._reach = abs(finite(limits)).max(axis=1), np.full(point.size, math.inf)
        if rows:
            if not (self._coupled.any() and self.move_to(point, 1e-6)):
                self.state = self._state_at(point)
            slopes, typical = self.functions.jacobian(self.state, first=1), abs(self.state)
            steps = np.minimum(self.useful, self.upper - self.lower)
            typical[: point.size] = np.maximum(abs(point), finite(steps))
            sizes = np.max([sizes, abs(finite(self.functions.values(self.state)[1:])), _largest(slopes, typical)], 0)
            sizes = np.array([size or row.scale for size, row in zip(sizes, rows, strict=True)])
            self._reach = _reciprocal(_largest(slopes[:, : point.size].T, 1 / sizes))
        self.sizes = np.append(1.0, sizes)
        self.floor, self.ceiling = limits.T / sizes

    def copy(self) -> Self:
        """A problem that stands at the same point, and then goes its own way."""
        twin = copy(self)
        twin.replies = [reply.copy() for reply in self.replies]
        return twin

    def restore(self, other: Self) -> None:
        """Stand where a copy stands, so that the next replies start from its own."""
        self.replies, self.state = [reply.copy() for reply in other.replies], other.state

    def move_to(self, point: Floats, gap: float) -> bool:
        """Solve the replies to `point`, and say whether there are any."""
        if not (abs(point) < 1e20).all():
            return False
        state = self._state_at(point)
        if self.leader.problem.followers:
            self._set_preferences(state)
        change = max(SETTLED, gap * self._is_rough)
        for group in self._order:
            if not group.settle(state, lambda k: self.replies[k].respond(state, gap, self.run), self.run, change):
                return False
        self.state = state
        return True

    def _state_at(self, point: Floats) -> Floats:
        """The point, with the outputs of the last one."""
        return np.append(point, self.state[point.size :])

    def _set_preferences(self, state: Floats) -> None:
        slope = self.functions.gradient(state, np.eye(1, 1 + self._coupled.size)[0])
        for reply in self.replies:
            if isinstance(reply.response, DeclaredResponse):
                reply.response.preference = slope[reply.place][: reply.response.preference.size]

    def hand_over(self) -> None:
        """Let the blocks' next replies start from those at the last point."""
        for reply in self.replies:
            if isinstance(reply.response, HandsOver):
                reply.response.hand_over()

    def values_at(self, point: Floats, gap: float) -> Floats | None:
        """The objective and the rows at the replies to `point`, or None where they have no value."""
        values = self.functions.values(self.state) / self.sizes if self.move_to(point, gap) else None
        return values if values is not None and np.isfinite(values).all() else None

    def values(self, point: Floats) -> Floats | None:
        """The same, as a visit. If a rough reply leaves it in doubt whether the rows hold, it is solved closely."""
        self.evaluations += 1
        values = self.values_at(point, self.gap)
        if values is not None and self.in_doubt(values, self.gap):
            values = self.values_at(point, _ROW_GAP)
        if values is not None:
            self.first_cost = values[0] if math.isnan(self.first_cost) else self.first_cost
            visit = Visit(self.violation(values), values[0], point.copy())
            self.best = visit if visit.beats(self.best) else self.best
        return values

    def in_doubt(self, values: Floats, gap: float) -> bool:
        """Whether the worst of the rows on outputs is as near to its limit as replies to this gap may be out."""
        beyond = np.maximum(self.floor - values[1:], values[1:] - self.ceiling)[self._coupled]
        return self._is_rough and bool(abs(beyond.max(initial=-math.inf)) <= math.sqrt(gap))

    def violation(self, values: Floats) -> float:
        excess = abs(self.excess(values[1:]))
        return float(excess[excess > FEASIBLE].sum())

    def excess(self, rows: Floats) -> Floats:
        """How far each row is above its ceiling, or, negated, below its floor."""
        return rows - np.clip(rows, self.floor, self.ceiling)

    def gradient(self, weights: Floats, state: Floats | None = None) -> Floats:
        """The gradient of a weighted sum of the values, at the last point that had them.

        Another `state` may stand for it, if it has the same inputs and outputs.
        """
        state, count = self.state if state is None else state, self.start.size
        slope = self.functions.gradient(state, weights / self.sizes)
        for group in reversed(self._order):
            members = [self.replies[position] for position in reversed(group.members)]
            negligible = SETTLED * max(abs(slope[member.place]).max(initial=0.0) for member in members)
            for _ in range(MOST_SWEEPS):
                for member in members:
                    member.pull_back(state, slope)
                if all((abs(slope[member.place]) <= negligible).all() for member in members):
                    break
        return slope[:count]

    def exposure(self) -> float:
        """About how far the objective moves if every output is out by its own size. Times a gap, it is the noise."""
        slope = self.functions.gradient(self.state, np.eye(1, self.sizes.size)[0])
        return float(abs(slope * self.state)[self.start.size :].sum())

    def scale(self) -> Floats:
        """An ordinary step for each variable at the last point."""
        stiffness = np.zeros(self.start.size)
        for reply, squares in zip(self.replies, self._squares, strict=True):
            stiffness += squares @ reply.response.steps()[reply.driven] ** -2 if squares.nnz else 0.0
        width = np.where(self.upper > self.lower, (self.upper - self.lower) / 2, math.inf)
        steps = np.minimum(np.where(stiffness > 0, _reciprocal(np.sqrt(stiffness)), self._reach / 4), width)
        return np.where(np.isfinite(steps), steps, np.maximum(abs(self.point), 1.0))

    def suggestion(self, share: float, near: Floats) -> Floats:
        """The point, by a move from `near`, whose inputs are about those that the blocks suggest for this share."""
        return self._with_inputs([reply.response.suggestion(share) for reply in self.replies], near)

    def ideal(self, near: Floats) -> Floats | None:
        """The same for the blocks' ideal inputs, or None if none has any."""
        run = self.run.part(_IDEAL_SHARE)
        found = [reply.response.ideal(run) if isinstance(reply.response, HasIdeal) else None for reply in self.replies]
        return None if all(inputs is None for inputs in found) else self._with_inputs(found, near)

    def _with_inputs(self, wanted: list[Any], near: Floats) -> Floats:
        fit, weight = np.zeros((2, near.size))
        for reply, inputs in zip(self.replies, wanted, strict=True):
            if inputs is None:
                continue
            leverage = reply.leverage.multiply(np.isfinite(inputs[reply.driven]))
            fit += leverage @ finite(inputs[reply.driven] - reply.formulas.values(self._state_at(near)))
            weight += abs(leverage) @ (abs(leverage).T @ np.ones(near.size))
        return np.clip(near + fit / np.where(weight, weight, 1.0), self.lower, self.upper)


def _largest(matrix: Any, weights: Any) -> Floats:
    """The size of each row's largest entry, with the columns weighted."""
    return abs(matrix.multiply(weights)).max(axis=1).toarray().ravel() if matrix.nnz else np.zeros(matrix.shape[0])


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1.0, values, out=np.full(values.size, math.inf), where=values > 0)
