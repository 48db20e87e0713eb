"""The followers' own problems, built afresh with every other variable at its present value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.apexes import RADII, rounded
from bilevel_toll.core.algebra.bisection import Bisection
from bilevel_toll.core.algebra.confinement import MOST_OPEN_VARIABLES, confined, open_variables
from bilevel_toll.core.algebra.domains import enter_domain
from bilevel_toll.core.algebra.expressions import (
    bounds,
    evaluate,
    holding,
    largest_term,
    load,
    nearest_allowed,
    ordinary_size,
    scale_of,
    set_size,
    substitute,
    variables_in,
)
from bilevel_toll.core.algebra.forms import Form
from bilevel_toll.core.algebra.rows import Row, between
from bilevel_toll.core.algebra.tightening import tightened
from bilevel_toll.core.checking.programs import Program
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.core.scaling.factors import Floats

# A reply that misses a row by no more than this, in scaled units, is open to the follower. Rounding in the leader's
# decision then cannot rule out a whole discrete reply, or break a tie.
BLUR = 2e-8
_FAINTEST = 1e-3  # a cost that the leader's decision has nearly switched off is magnified by at most its inverse
_MAGNIFIED = 32.0  # for a global solve, whose tolerances are absolute
_REACH = 10.0
_BEATEN = 1e-4  # of the scaled cost: a point that is better by this much refutes a global solve
_PROVED = 1e-6  # likewise, the gap at which bisection ends
_FEW_BOXES, _MANY_BOXES, _MOST_BOXES = 20, 100, 1000


class ExactSolver(Protocol):
    """What the solvers layer supplies. Each method returns an object with a `status` and `values`."""

    def __call__(self, model: Any, convex: bool) -> Any:
        """Solve a Pyomo model globally."""

    def descend(self, model: Any) -> Any:
        """Solve a Pyomo model locally from its present values. The status is `optimal` at a local optimum."""

    def program(self, program: Program, memory: dict[str, Any] | None = None) -> Any:
        """Solve a convex program, with `duals` if it is continuous. `memory` lets the next solve start warm."""


@dataclass(frozen=True)
class Reply:
    """`values` are for the user's variables, and are empty unless `status` is `optimal`.

    A reply that was found from arrays keeps its `program`, and the scaled `point` and `duals`.
    """

    status: str
    values: ComponentMap = field(default_factory=ComponentMap)
    program: Program | None = None
    point: Floats = field(default_factory=lambda: np.empty(0))
    duals: Floats = field(default_factory=lambda: np.empty(0))


class ReplyModel:
    """A model over copies of some followers' variables and rows.

    With `forgiving`, each row is widened to admit the present values, so that rounding in the leader's decision cannot
    make the follower infeasible. The caller checks separately that the widening is within tolerance.
    """

    def __init__(self, followers: Sequence[FollowerProblem], *, forgiving: bool = False) -> None:
        self._followers = followers
        self.own = [variable for follower in followers for variable in follower.variables]
        self.model = model = pyo.ConcreteModel()
        model.reply = pyo.Var(range(len(self.own)))
        for copy, variable in zip(model.reply.values(), self.own, strict=True):
            copy.domain = pyo.Integers if variable.is_integer() else pyo.Reals
            copy.bounds = bounds(variable)
            set_size(copy, ordinary_size(variable))
            copy.set_value(variable.value, skip_validation=True)
        self._copies = {id(variable): copy for variable, copy in zip(self.own, model.reply.values(), strict=True)}
        self._apexes = [norm for follower in followers for norm in follower.apexes]
        self.radii: Sequence[float] = RADII if self._apexes else ()
        model.radius = pyo.Param(initialize=0.0, mutable=True)
        model.rows = pyo.ConstraintList()
        self.constraints: dict[Row, Any] = {}
        self._tied: list[Any] = []
        for follower in followers:
            for row in follower.rows:
                lower, upper = row.lower, row.upper
                if forgiving and math.isfinite(value := evaluate(row.body)):
                    lower, upper = (value, value) if row.is_equality else (min(lower, value), max(upper, value))
                if _is_blurred(follower) and not follower.forms[row].is_numeric:
                    lower, upper = lower - BLUR * row.scale, upper + BLUR * row.scale
                self.constraints[row] = model.rows.add(between(lower, self.local(row.body), upper, row.scale))
            for row, form in follower.domain.items():
                self._keep_in_domain(row, form, follower)

    def _keep_in_domain(self, row: Row, form: Form, follower: FollowerProblem) -> None:
        """As a bound where that is possible, since Ipopt keeps to bounds at every step."""
        copy = self.local(follower.variables[next(iter(form.linear))]) if form.is_linear and form.linear else None
        if copy is None or len(form.linear) > 1 or not (slope := evaluate(*form.linear.values())):
            self.model.rows.add(row.relation(self.local(row.body)))
        else:
            (lower, upper), edge = bounds(copy), -evaluate(form.constant) / slope
            copy.bounds = (max(lower, edge), upper) if slope > 0 else (lower, min(upper, edge))

    def local(self, expression: Any) -> Any:
        """`expression` in the copies, with numbers for all other variables."""
        known = {id(v): self._copies.get(id(v), v.value) for v in variables_in([expression])}
        return substitute(rounded(expression, self._apexes, self.model.radius), known)

    def limit_regret(self, follower: FollowerProblem, allowance: float) -> None:
        """Admit only replies that cost at most `allowance` more than the present one.

        Exact ties are too fine for a row to tell, since widening it would admit a part of every near tie. Their
        regret is priced steeply as well, which admits each one wholly or not at all.
        """
        cost, scale = follower.varying_cost, follower.cost_form.scale
        limit = evaluate(cost) + allowance
        if not allowance:
            self._tied.append((self.local(cost) - limit) / scale)
            limit += TOLERANCE * max(scale, largest_term(cost))
        self.model.rows.add(between(-math.inf, self.local(cost), limit, scale))

    def confine(self, reach: float) -> None:
        """Hold the integers, and keep each other variable within `reach` times its size of its present value."""
        for copy in self.model.reply.values():
            (lower, upper), step = (
                bounds(copy),
                copy.is_continuous() * reach * max(ordinary_size(copy), abs(copy.value)),
            )
            copy.bounds = max(lower, copy.value - step), min(upper, copy.value + step)

    def close_ends(self, cost: Any) -> bool:
        """Give unbounded variables limits that are proved to keep the least cost, and say whether all have some."""
        copies = list(self.model.reply.values())
        if not 0 < (count := len(open_variables(copies, ComponentMap()))) <= MOST_OPEN_VARIABLES:
            return not count
        rows = [Row.of(row, row.expr) for row in self.model.rows.values()]
        implied = tightened(rows, ComponentMap())
        box = confined(copies, self.local(cost), rows, implied)
        for copy in open_variables(copies, implied):
            copy.bounds = box.get(copy) or bounds(copy)
        return not open_variables(copies, box)

    def minimise(
        self, expression: Any, solver: ExactSolver, *, convex: bool, scale: float | None = None, local: bool = False
    ) -> Reply:
        goal = self.local(expression)
        goal = goal / (scale or scale_of(goal))
        self.model.del_component("goal")
        self.model.goal = pyo.Objective(expr=1e-3 * (goal + sum(self._tied) / BLUR) if self._tied else goal)
        if convex and (found := self._descend_to_apex(solver)) is not None:
            return self.read(found)
        return self.read(solver.descend(self.model) if local else solver(self.model, convex))

    def _descend_to_apex(self, solver: ExactSolver) -> Any | None:
        """The optimum with the norms rounded by each of the `radii` in turn, or None if the last solve fails."""
        found = None
        with holding(ComponentMap((copy, copy.value) for copy in self.model.reply.values() if self.radii)):
            for radius in self.radii:
                self.model.radius = radius
                load((found := solver.descend(self.model)).values)
        self.model.radius = 0.0
        return found if found is not None and found.status == "optimal" else None

    def minimise_globally(self, expression: Any, solver: ExactSolver, scale: float) -> Reply:
        """By bisection if that is quick. Else the global solver's reply counts, unless bisection has seen better."""
        goal = self.local(expression) / scale
        self.model.goal = pyo.Objective(expr=goal)
        search = Bisection(goal, [Row.of(row, row.expr) for row in self.model.rows.values()], _PROVED)
        if not search.is_bounded:
            return self.read(solver(self.model, False))
        search.split(_FEW_BOXES if len(search.variables) > 2 else _MANY_BOXES)
        rival = self._descent_from(search.promising(), solver)
        if not search.is_proved:
            found = solver(self.model, False)
            least = min(search.least, math.inf if rival is None else rival.objective)
            claimed = found.objective if found.status == "optimal" else math.inf
            if (
                found.status not in ("optimal", "infeasible")
                or least >= claimed - _BEATEN * max(1.0, abs(least))
                or least == math.inf
            ):
                return self.read(found)
            search.split(_MOST_BOXES)
        if not search.is_proved:
            return Reply("not solved reliably by the global solver")
        return self.read(rival) if rival is not None and rival.objective < search.least else self._reply(search.best)

    def _descent_from(self, start: ComponentMap, solver: ExactSolver) -> Any | None:
        if not start or any(variable.is_integer() for variable in self.own):
            return None
        with holding(start):
            found = solver.descend(self.model)
        return found if found.status == "optimal" else None

    def read(self, solution: Any) -> Reply:
        """A solution of the model, in the user's variables."""
        return self._reply(solution.values) if solution.status == "optimal" else Reply(solution.status)

    def _reply(self, found: ComponentMap) -> Reply:
        pairs = zip(self.own, self.model.reply.values(), strict=True)
        values = ComponentMap((v, nearest_allowed(v, found.get(copy, v.value or 0.0))) for v, copy in pairs)
        with holding(values):
            for follower in self._followers:
                enter_domain(follower.view, follower.domain)
            return Reply("optimal", ComponentMap((variable, variable.value) for variable in self.own))


def best_reply(follower: FollowerProblem, solver: ExactSolver, *, convex: bool, forgiving: bool = False) -> Reply:
    """A globally optimal reply to the other variables' present values.

    With `forgiving`, rows are widened as in `ReplyModel`, though a continuous follower's only if it is infeasible.
    """
    try:
        return _best_reply(follower, solver, convex, forgiving)
    except ArithmeticError:  # such as a division by a variable of the leader's that is 0
        return Reply("without a value at this decision")


def _best_reply(follower: FollowerProblem, solver: ExactSolver, convex: bool, forgiving: bool) -> Reply:
    if follower.is_linear or (follower.is_quadratic and convex and not follower.has_integers):
        reply = _from_arrays(follower, solver, forgiving)
        if follower.is_linear or reply.status == "optimal":
            return reply
    if not (convex or follower.has_integers):  # a global solve is dear, and the certificate will ask for it again
        key = [variable.value for variable in follower.parameters], [*map(bounds, follower.variables)]
        if follower.memory.get("decision") == key:
            return follower.memory["reply"]
        if (reply := _from_model(follower, solver, False, False)).status == "optimal":
            follower.memory.update(decision=key, reply=reply)
        if reply.status != "infeasible":
            return reply
    return _from_model(follower, solver, convex, forgiving)


def present_scale(follower: FollowerProblem) -> float:
    """The size of a typical term of the follower's cost, at the other variables' present values."""
    scale = follower.cost_form.scale
    cost = substitute(follower.varying_cost, {id(variable): variable.value for variable in follower.parameters})
    return max(min(scale_of(cost), scale), _FAINTEST * scale)


def blurred(follower: FollowerProblem, program: Program) -> Program:
    """A discrete follower's program, with the rows that continuous decisions move widened by `BLUR`."""
    if not _is_blurred(follower):
        return program
    return replace(program, limits=program.limits + BLUR * np.outer(follower.parametric.moving_rows, [-1, 1]))


def _is_blurred(follower: FollowerProblem) -> bool:
    return follower.has_integers and not all(variable.is_integer() for variable in follower.parameters)


def _from_arrays(follower: FollowerProblem, solver: ExactSolver, forgiving: bool) -> Reply:
    parametric, memory = follower.parametric, follower.memory
    if (program := parametric.now()) is None:
        return Reply("infeasible")
    choices = [program.limits]
    if forgiving and np.isfinite(activity := program.matrix @ parametric.point()).all():
        widened = np.column_stack(
            [np.minimum(program.limits[:, 0], activity), np.maximum(program.limits[:, 1], activity)]
        )
        choices = [widened] if follower.has_integers else [program.limits, widened]
    for limits in choices:
        program = blurred(follower, replace(program, limits=limits))
        if (found := solver.program(program, memory)).status == "optimal":
            values = ComponentMap(zip(follower.variables, (found.values * parametric.sizes).tolist(), strict=True))
            return Reply("optimal", values, program, found.values, found.duals)
        if found.status != "infeasible":
            break
    return Reply(found.status)


def _from_model(follower: FollowerProblem, solver: ExactSolver, convex: bool, forgiving: bool) -> Reply:
    fresh = ReplyModel([follower], forgiving=forgiving)
    is_compact = not convex and fresh.close_ends(follower.varying_cost)
    convex = convex and not follower.has_integers
    scale = present_scale(follower) / (1 if convex else _MAGNIFIED)
    if not convex and follower.curved_parts:
        reply = fresh.minimise_globally(follower.varying_cost, solver, scale)
    else:
        reply = fresh.minimise(follower.varying_cost, solver, convex=convex, scale=scale)
    if reply.status == "optimal" and follower.roaming and not is_compact:
        with holding(reply.values):
            return reply if _is_attained(follower, solver, convex) else Reply("not known to have a best reply")
    return reply


def _is_attained(follower: FollowerProblem, solver: ExactSolver, convex: bool) -> bool:
    """Whether the replies that are nearly as good as the present one stay near it.

    A solver also stops where a cost such as exp(−y) or −log(y) has merely become too flat for it to follow.
    """
    fresh = ReplyModel([follower], forgiving=True)
    fresh.limit_regret(follower, 1e-4 * present_scale(follower))
    fresh.radii = fresh.radii[:2]  # a rounder norm only admits more replies
    steps = [_REACH * max(ordinary_size(variable), abs(variable.value)) for variable in follower.roaming]
    for variable, step in zip(follower.roaming, steps, strict=True):
        lower, upper = bounds(copy := fresh.local(variable))
        copy.bounds = max(lower, variable.value - step), min(upper, variable.value + step)
    ways = [math.isinf(upper) - math.isinf(lower) for lower, upper in map(bounds, follower.roaming)]
    weights = np.random.default_rng(0).uniform(1, 2, len(steps)) / steps  # uneven, so that no ray is level
    for sign in (1, -1) if 0 in ways else (1,):
        pull = sum(-(way or sign) * float(w) * v for way, w, v in zip(ways, weights, follower.roaming, strict=True))
        far = fresh.minimise(pull, solver, convex=convex, scale=1.0)
        if far.status != "optimal":
            return False
        if any(abs(far.values[v] - v.value) > 0.9 * step for v, step in zip(follower.roaming, steps, strict=True)):
            return False
    return True


def near_optimal_replies(allowances: dict[FollowerProblem, float]) -> ReplyModel:
    """The model of all replies within each follower's allowance of its present reply, which must be optimal."""
    fresh = ReplyModel(list(allowances), forgiving=True)
    for follower, allowance in allowances.items():
        fresh.limit_regret(follower, allowance)
    return fresh
