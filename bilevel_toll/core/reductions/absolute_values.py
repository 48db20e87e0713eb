"""Where a follower can only lose by a larger |u|, that becomes a variable t of its own, with t >= u and t >= −u.

Its cost, or the side of a row, must be proved non-decreasing in |u|. Lowering t to |u| then keeps a reply feasible
and makes it no dearer, so the replies are the same in the user's variables.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import expr as ex
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.convexity import Convexity, as_power, is_call, nodes, sign_of
from bilevel_toll.core.algebra.expressions import (
    folded,
    interval,
    is_number,
    new_variable,
    sense_of,
    substitute,
    variables_in,
)
from bilevel_toll.core.algebra.forms import Viewpoint
from bilevel_toll.core.algebra.rows import Derived, Row
from bilevel_toll.core.algebra.terms import weighted_terms
from bilevel_toll.core.algebra.tightening import tightened
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.reductions.reduction import Reduction

_HEADROOM = 2.0  # t may be this many times the largest |u|, so that its bound never decides a reply


def lift_absolute_values(problem: Problem) -> Reduction | None:
    reduction, box = Reduction(resizes=True), None
    for follower in problem.followers:
        has_kink = Convexity(follower.view, problem.box).has_kink
        if not any(map(has_kink, follower.curved_parts.values())):
            continue
        if box is None:  # from no row that is rewritten here, since that might then imply it no longer
            box = tightened((row for row in problem.rows if row not in problem.coupling_rows), problem.box)
        if (lifted := _Lifted(follower, box)).is_plainer():
            lifted.drop_idle_bounds()
            reduction.objectives[follower.block] = lifted.objective
            reduction.rows.update({old: [new] for old, new in lifted.rows.items()})
            reduction.follower_rows[follower.block] = lifted.epigraphs
            reduction.added.update(lifted.heights)
            reduction.owners.update((height, follower.block) for height, _ in lifted.heights)
    return reduction if reduction.objectives else None


class _Lifted:
    """One follower's `objective` and `rows` in the new variables. `heights` pairs each with the |u| it stands for."""

    def __init__(self, follower: FollowerProblem, box: ComponentMap) -> None:
        self._follower, self._box = follower, box
        self._known: dict[int, Any] = {}
        self._any_height = new_variable("any height", 0, math.inf)
        self.heights: list[tuple[Any, Any]] = []
        self.epigraphs: list[Row] = []
        self._sign = 1 if sense_of(follower.objective) == "min" else -1
        self.objective = self._lift(follower.objective.expr, self._sign, follower.objective.name)
        self.rows = {row: self._lift_row(row) for row in follower.rows}
        self._view = Viewpoint([*follower.variables, *(height for height, _ in self.heights)], follower.parameters)
        self._sides = [(self.objective, self._sign)]
        self._sides += [(row.body, sign) for row in (*self.rows.values(), *self.epigraphs) for sign, _ in row.sides()]

    def is_plainer(self) -> bool:
        """Whether the follower has become convex, and has not lost the cuts that only a wholly integer one gets."""
        follower, convexity = self._follower, Convexity(self._view, self._box)
        if not all(convexity.holds(body, sign) for body, sign in self._sides):
            return False
        if any(v.is_continuous() for v in follower.variables) or all(t.is_integer() for t, _ in self.heights):
            return True
        return not follower.pessimistic and all(self._view.form(body).is_linear for body, _ in self._sides)

    def drop_idle_bounds(self) -> None:
        """The rows imply t >= 0. As a bound it makes the KKT system degenerate, so it stays only to prove curvature."""
        curved = (self._view.form(body).nonlinear for body, _ in self._sides)
        needed = ComponentSet(variables_in(part for part in curved if part is not None))
        for height, _ in self.heights:
            if not (height in needed or self._follower.has_integers):
                height.setlb(None)

    def _lift_row(self, row: Row) -> Row:
        if self._follower.forms[row].nonlinear is None:
            return row
        if len(row.sides()) == 2 and row.source not in self._follower.duals:  # as in 0 <= Σ|y| <= 3
            least, most = interval(self._loosened(row.body), self._box)
            lower, upper = -math.inf if least >= row.lower else row.lower, math.inf if most <= row.upper else row.upper
            row = Row(row.source, lower, row.body, upper) if math.isfinite(lower) or math.isfinite(upper) else row
        direction = sum(sign for sign, _ in row.sides())
        return row.with_body(self._lift(row.body, direction, row.name))

    def _lift(self, node: Any, direction: int, name: str) -> Any:
        """`direction` is 1 if the follower can only lose as the node rises, −1 if as it falls, and else 0."""
        if is_number(node) or not node.is_expression_type() or not any(map(self._is_kink, nodes(node))):
            return node
        if node.is_named_expression_type():
            return self._lift(node.expr, direction, name)
        if isinstance(node, ex.AbsExpression):
            if sign := self._sign_of(node.args[0]):
                return sign * self._lift(node.args[0], sign * direction, name)
            return self._height(node, name) if direction > 0 else node
        slopes = self._slope_signs(node)
        args = [self._lift(arg, direction * slope, name) for arg, slope in zip(node.args, slopes, strict=True)]
        return sum(args) if isinstance(node, ex.SumExpression) else node.create_node_with_local_data(tuple(args))

    def _is_kink(self, node: Any) -> bool:
        return isinstance(node, ex.AbsExpression) and self._follower.view.involves(node)

    def _height(self, node: Any, name: str) -> Any:
        if id(node) not in self._known:
            inner, label = node.args[0], f"absolute value {len(self._known) + 1} in {name}"
            upper = _HEADROOM * interval(node, self._box)[1]
            height = self._known[id(node)] = new_variable(label, 0, upper, integer=_is_whole(inner))
            self.heights.append((height, node))
            for sign, side in ((1, "rising"), (-1, "falling")):
                body = sign * self._lift(inner, sign, name) - height
                self.epigraphs.append(Row(Derived(f"the {side} side of {label}"), -math.inf, body, 0.0))
        return self._known[id(node)]

    def _slope_signs(self, node: Any) -> list[int]:
        """For each argument: 1 if the node never falls as it rises, −1 if the node never rises, and else 0."""
        if isinstance(node, ex.SumExpression) or is_call(node, "exp"):
            return [1] * node.nargs()
        if isinstance(node, ex.NegationExpression):
            return [-1]
        if isinstance(node, ex.ProductExpression):
            return [self._sign_of(other) for other in reversed(node.args)]
        if isinstance(node, ex.DivisionExpression):
            return [self._sign_of(node.args[1]), 0]
        base, power = as_power(node)
        is_rising = power is not None and power > 0 and self._sign_of(base) > 0
        return [int(is_rising), 0][: node.nargs()]

    def _sign_of(self, node: Any) -> int:
        return sign_of(self._loosened(node), self._box) or int(self._is_hinge(node))

    def _is_hinge(self, node: Any) -> bool:
        """Whether t >= u, or t >= −u, keeps a sum from being negative, as in max(u, 0) = (u + |u|) / 2."""
        terms = [(weight, term, weight > 0 and self._is_kink(term)) for weight, term in weighted_terms(node)]
        for sign in (1, -1) if any(is_kink for _, _, is_kink in terms) else ():
            below = sum(weight * (sign * term.args[0] if is_kink else term) for weight, term, is_kink in terms)
            if sign_of(self._loosened(folded(below)), self._box) > 0:
                return True
        return False

    def _loosened(self, node: Any) -> Any:
        """The node with any height for each |u|, since a new variable may lie above its own."""
        kinks = {id(part): self._any_height for part in nodes(node) if self._is_kink(part)}
        return self._any_height if id(node) in kinks else substitute(node, kinks)


def _is_whole(expression: Any) -> bool:
    form = generate_standard_repn(expression, quadratic=False)
    has_whole_data = all(pyo.value(number) % 1 == 0 for number in (form.constant, *form.linear_coefs))
    return form.is_linear() and has_whole_data and all(variable.is_integer() for variable in form.linear_vars)
