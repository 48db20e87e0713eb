"""The replies that a cut is made from, as formulas in the leader's decision."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import bounds, is_number, set_size, variables_in
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.checking.replies import ExactSolver, ReplyModel
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.reformulation.kkt import bound_rows


class Equalities:
    """A fixed reply breaks an equality as soon as the leader moves, so some of its variables must move too.

    Those `pivots` are continuous, appear in the equalities only with constant coefficients, and have values anywhere.
    """

    def __init__(self, follower: FollowerProblem) -> None:
        self.follower, position = follower, follower.view.position
        forms = {row: form for row, form in follower.forms.items() if row.is_equality and not form.is_constant}
        moving = [row for row in forms if sees_others(follower, row)]
        curved = [f.nonlinear for f in (follower.cost_form, *follower.forms.values()) if f.nonlinear is not None]
        curved = [part for part in curved if part.polynomial_degree() is None]
        curved += [form.nonlinear for form in forms.values() if form.nonlinear is not None]
        held = {position.get(id(variable)) for variable in variables_in(curved)}
        held |= {j for form in forms.values() for pair in form.quadratic for j in pair}
        held |= {j for form in forms.values() for j, a in form.linear.items() if not is_number(a)}
        used = {j for form in forms.values() for j in form.linear} if moving else set()
        self.pivots = sorted(j for j in used - held if follower.variables[j].is_continuous())
        self.rows = moving + [row for row in forms if row not in moving and set(forms[row].linear) & set(self.pivots)]
        entries = [
            [forms[r].linear.get(j, 0) * follower.view.sizes[j] / r.scale for j in self.pivots] for r in self.rows
        ]
        self._matrix = np.array(entries, dtype=float).reshape(len(self.rows), len(self.pivots))
        plain = all(forms[row].is_linear and set(forms[row].linear) <= set(self.pivots) for row in self.rows)
        self.solvable = plain or (bool(self.pivots) and np.linalg.matrix_rank(self._matrix) == len(self.rows))

    def extend(self, reply: ComponentMap) -> list[Any]:
        """One formula per variable, which meets the equalities at any decision. Those with most room move most."""
        follower = self.follower
        policy: list[Any] = [reply[variable] for variable in follower.variables]
        if not self.rows:
            return policy
        misses = [(follower.view.at(follower.forms[row], policy) - row.lower) / row.scale for row in self.rows]
        sizes = np.array(follower.view.sizes)[self.pivots]
        room = [min(abs(policy[j] - end) for end in bounds(follower.variables[j])) for j in self.pivots]
        weights = np.clip(room / sizes, 1e-4, 1.0)
        steps = (sizes * weights)[:, None] * np.linalg.pinv(self._matrix * weights, rcond=1e-12)
        for j, line in zip(self.pivots, steps.tolist(), strict=True):
            policy[j] = policy[j] - sum(step * miss for step, miss in zip(line, misses, strict=True) if step)
        return policy

    def fragile_rows(self) -> list[Row]:
        """The inequalities and bounds that such a formula may break when the leader moves."""
        follower, moved = self.follower, {id(self.follower.variables[j]) for j in self.pivots}
        forms = follower.forms | bound_rows(follower)
        rows = (row for row, form in forms.items() if not form.is_constant)
        return [
            row
            for row in rows
            if not (row.is_equality and row in follower.forms)
            and (sees_others(follower, row) or any(id(variable) in moved for variable in row.variables))
        ]


def sees_others(follower: FollowerProblem, row: Row) -> bool:
    return any(id(variable) not in follower.view.position for variable in row.variables)


def interior_reply(follower: FollowerProblem, rows: list[Row], regret: float, solver: ExactSolver) -> ComponentMap:
    """A reply at most `regret` worse than the present one that keeps well clear of `rows`, or nothing.

    A reply on the edge of a row stays feasible for no neighbourhood of the decision, so its cut would remove none.
    """
    fresh = ReplyModel([follower])
    fresh.limit_regret(follower, regret)
    fresh.confine(1e6)
    clearance = fresh.model.clearance = pyo.Var(bounds=(-1, 1), initialize=0)
    set_size(clearance)
    for row in rows:
        for sign, limit in row.sides():
            fresh.model.rows.add(sign * (fresh.local(row.body) - limit) / row.scale + clearance <= 0)
    fresh.model.goal = pyo.Objective(expr=-clearance)
    return fresh.read(solver.descend(fresh.model)).values
