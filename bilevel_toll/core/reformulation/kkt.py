"""A follower's optimality conditions, derived symbolically and written as `pyomo.mpec` complementarities.

With each side of a row or variable bound written gᵢ(x, y) <= 0, and each equality hₖ(x, y) = 0:

    w·∇f + Σ λᵢ·∇gᵢ + Σ μₖ·∇hₖ = 0,    0 <= λᵢ ⟂ −gᵢ >= 0,    hₖ = 0.

KKT has w = 1. It describes the optimal replies exactly when the rows are linear in y. With a nonlinear row, an
optimal reply may have no multipliers, so in the Fritz John form w >= 0 varies, with w + Σ λᵢ + Σ μₖ² = 1 over those.
Every optimal reply satisfies that, so it gives valid bounds. The objective and rows are divided by their scales first,
and each derivative is per ordinary size of its variable, so that no multiplier has a unit.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core import expr as ex
from pyomo.mpec import Complementarity, complements
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import bounds, interval, ordinary_size, set_size
from bilevel_toll.core.algebra.forms import Form
from bilevel_toll.core.algebra.rows import Row, between
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.reformulation.cloning import add_block

_LOOSE, _HORIZON, _FAR = 1e2, 1e6, 1e8  # slacks, relative to the size of their row


def within_reach(limit: float) -> float:
    """A scaled upper limit, or a nearer stand-in for a far one.

    "The multiplier is 0 unless the limit is reached" is then relaxed to "unless the stand-in is passed".
    """
    return limit if limit < _FAR else _HORIZON


@dataclass(eq=False)
class Multiplier:
    """The multiplier of weight · (row.body − limit) <= 0, or = 0. `slack` is the left side negated."""

    row: Row
    form: Form
    weight: float
    limit: float
    variable: Any
    condition: Any = None  # its complementarity, unless the row is an equality

    @property
    def slack(self) -> Any:
        return self.weight * (self.limit - self.row.body)

    @property
    def room(self) -> Any:
        """The slack where the follower's variables are all 0, with a far limit brought `within_reach`."""
        room = self.weight * (self.limit - self.form.constant)
        if self.condition is None:
            return room
        form = generate_standard_repn(room, quadratic=False)
        form.constant = within_reach(form.constant)
        return form.to_expression()

    @property
    def name(self) -> str:
        side = "upper" if self.weight > 0 else "lower"
        if self.row.source.ctype is pyo.Var:
            return f"the {side} bound of '{self.row.name}'"
        ranged = len(self.row.sides()) == 2 and not self.row.is_equality
        return f"the {side} side of '{self.row.name}'" if ranged else f"the row '{self.row.name}'"


@dataclass(eq=False)
class Conditions:
    """What `define_kkt` added for one follower."""

    follower: FollowerProblem
    block: Any
    multipliers: list[Multiplier]


def define_kkt(follower: FollowerProblem, box: ComponentMap, *, fritz_john: bool = False) -> Conditions:
    """Add the conditions to the follower's block, which must be a copy. The variables keep within the `box`."""
    block = add_block(follower.block, "kkt")
    multipliers = _define_multipliers(block, follower, box)
    weight: Any = 1.0
    curved = [multiplier for multiplier in multipliers if not multiplier.form.is_linear]
    if fritz_john and curved and not follower.duals:
        weight = block.objective_weight = pyo.Var(bounds=(0, 1), initialize=1)
        norm = sum(m.variable**2 if m.row.is_equality else m.variable for m in curved)
        block.normalisation = pyo.Constraint(expr=weight + norm == 1)
        set_size(weight)
        for multiplier in curved:
            multiplier.variable.bounds = -1 if multiplier.row.is_equality else 0, 1
    _define_stationarity(block, follower, multipliers, weight / follower.cost_form.scale)
    _define_duals(block, follower, multipliers)
    return Conditions(follower, block, multipliers)


def bound_rows(follower: FollowerProblem) -> dict[Row, Form]:
    """The follower's variable bounds, as rows."""
    rows = {}
    for index, variable in enumerate(follower.variables):
        lower, upper = bounds(variable)
        row = Row(variable, lower, variable, upper)
        row.scale = ordinary_size(variable)
        rows[row] = Form(0, {index: 1}, {}, None, follower.view.sizes)
    return rows


def _define_multipliers(block: Any, follower: FollowerProblem, box: ComponentMap) -> list[Multiplier]:
    block.multiplier = pyo.VarList(starting_index=0)
    multipliers = []
    edges = {row: form for row, form in follower.domain.items() if row.source.closed}
    inside = [row.relation() for row in follower.domain if row not in edges]
    block.domain_rows = pyo.Constraint(range(len(inside)), rule=lambda _, index: inside[index])
    for row, form in (follower.forms | bound_rows(follower) | edges).items():
        if form.is_constant and not _has_dual(follower, row):
            continue  # it restricts the leader, and has no say in which reply is best
        for sign, limit in row.sides()[: 1 if row.is_equality else 2]:
            if not _has_dual(follower, row) and _is_out_of_reach(row, sign, limit, box):
                continue
            multipliers.append(Multiplier(row, form, sign / row.scale, limit, block.multiplier.add()))
            set_size(multipliers[-1].variable)
    paired = [index for index, multiplier in enumerate(multipliers) if not multiplier.row.is_equality]
    block.slackness = Complementarity(paired)
    for index in paired:
        multiplier = multipliers[index]
        multiplier.variable.setlb(0)
        slack = ex.InequalityExpression((0, multiplier.slack), False)
        multiplier.condition = block.slackness.add(index, complements(multiplier.variable >= 0, slack))
    return multipliers


def _has_dual(follower: FollowerProblem, row: Row) -> bool:
    return row.source.ctype is pyo.Constraint and row.source in follower.duals


def _is_out_of_reach(row: Row, sign: int, limit: float, box: ComponentMap) -> bool:
    """Whether the other rows keep this side far from binding, so that its multiplier is always 0."""
    return abs(limit) > _LOOSE * row.scale and interval(sign * (limit - row.body), box)[0] > _LOOSE * row.scale


def _define_stationarity(block: Any, follower: FollowerProblem, multipliers: list[Multiplier], weight: Any) -> None:
    terms, sizes = defaultdict(list), follower.view.sizes
    for index, slope in follower.view.gradient(follower.cost_form).items():
        terms[index].append(weight * sizes[index] * slope)
    for multiplier in multipliers:
        for index, slope in follower.view.gradient(multiplier.form).items():
            terms[index].append(multiplier.weight * sizes[index] * slope * multiplier.variable)
    block.stationarity = pyo.Constraint(sorted(terms), rule=lambda _, index: between(0, sum(terms[index]), 0))


def _define_duals(block: Any, follower: FollowerProblem, multipliers: list[Multiplier]) -> None:
    """Tie each dual that the leader uses to its multipliers, in the user's units and sign."""
    terms = defaultdict(list)
    for multiplier in multipliers:
        if _has_dual(follower, multiplier.row):
            weight = -multiplier.weight if len(multiplier.row.sides()) == 2 else abs(multiplier.weight)
            terms[multiplier.row].append(weight * multiplier.row.scale * multiplier.variable)
    block.duals = pyo.ConstraintList()
    for row, parts in terms.items():
        block.duals.add(follower.duals[row.source] * (row.scale / follower.cost_form.scale) == sum(parts))
