"""Finds an upper limit for both variables of every complementarity pair, and records where each came from."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.expressions import bounds, interval, minimised, variables_in
from bilevel_toll.core.algebra.forms import Viewpoint
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearModel
from bilevel_toll.solvers.strategies.kkt.active_set import pinned
from bilevel_toll.solvers.strategies.kkt.multiplier_bounds import Range, prove_multiplier_bounds
from bilevel_toll.solvers.strategies.kkt.settings import GLOBAL

USER = "user"
_PADDING = 1e-3  # of a limit that a linear program gives, against its tolerances


@dataclass
class Limit:
    """An upper limit on `variable` in the working copy. Times `units`, it is in the user's terms.

    The variables in `excluded` are 0 wherever this one is not.
    """

    variable: Any
    component: str
    quantity: str
    excluded: list[Any]
    units: float = 1.0
    supplied: float | None = None
    value: float = math.inf
    source: str = ""

    def lower_to(self, value: float, source: str) -> None:
        if value < self.value:
            self.value, self.source = max(float(value), 0.0), source

    def impose(self) -> None:
        if self.usable and self.value < bounds(self.variable)[1]:
            self.variable.setub(self.value)

    @property
    def usable(self) -> bool:
        return self.value <= GLOBAL.largest_limit or USER in self.source


def limit_pairs(copy: WorkingCopy, pairs: list[Pair], run: Run) -> list[Limit]:
    """Bound the pairs' variables in the copy, which must be linear. A user's limit is taken only if none is proved.

    The search ends at the first variable that has no usable limit.
    """
    relaxation, objective = LinearModel(copy.model), copy.problem.objective
    limits = _structural_limits(copy, pairs, _basic_multipliers_suffice(copy, relaxation, run))
    for limit in limits:
        limit.impose()
    missing = [limit for limit in limits if not limit.usable]
    if objective is not None:
        objective.deactivate()
    copy.block.probe = pyo.Objective(expr=0, sense=pyo.maximize)
    assumed = False
    for limit in sorted(missing, key=lambda limit: limit.supplied is None):
        copy.block.probe.set_value(limit.variable)
        with pinned(ComponentMap((variable, 0.0) for variable in limit.excluded)):
            found = relaxation.solve(run, relax=True)
        if found.status == "infeasible" or found.bound is not None:
            source = f"linear relaxation, given the {USER}'s bounds" if assumed else "linear relaxation"
            limit.lower_to((found.bound or 0.0) * (1 + _PADDING) + _PADDING, source)
        if not limit.usable and limit.supplied is not None:
            limit.value, limit.source, assumed = limit.supplied / limit.units, USER, True
        if not limit.usable:
            break
        limit.impose()
    copy.block.del_component("probe")
    if objective is not None:
        objective.activate()
    return limits


def _basic_multipliers_suffice(copy: WorkingCopy, relaxation: LinearModel, run: Run) -> bool:
    """Whether the leader loses nothing if the multipliers solve a square system.

    So it is if duals appear only in its cost, and linearly. Choosing them is then a linear program, which has a basic
    optimum unless the relaxation is unbounded too.
    """
    problem = copy.problem
    duals = [dual for follower in problem.followers for dual in follower.duals.values()]
    if not duals:
        return True
    sides = (side for pair in problem.complements for side in (pair.row.body, pair.force))
    elsewhere = ComponentSet([*problem.parameters, *variables_in([*(row.body for row in problem.rows), *sides])])
    if any(dual in elsewhere or dual.fixed or dual.has_lb() or dual.has_ub() for dual in duals):
        return False
    original = ComponentSet(dual for follower in copy.original.followers for dual in follower.duals.values())
    others = [variable for variable in copy.original.variables if variable not in original]
    is_linear = Viewpoint(list(original), others).form(minimised(copy.original.objective)).is_linear
    return is_linear and relaxation.solve(run, relax=True).status in ("optimal", "infeasible")


def _structural_limits(copy: WorkingCopy, pairs: list[Pair], are_basic: bool) -> list[Limit]:
    by_condition = {pair.source: pair for pair in pairs}
    limits, box = [], copy.problem.box
    for conditions in copy.conditions:
        copy.check_time()
        follower = conditions.follower
        proved = prove_multiplier_bounds(follower, box) if are_basic else ComponentMap()
        sides = defaultdict(list)
        for multiplier in conditions.multipliers:
            sides[multiplier.row].append(multiplier.variable)
        supplied = ComponentMap()
        for member, *given in follower.block._big_m:
            supplied[member] = [b if a is None else a for a, b in zip(given, supplied.get(member, given), strict=True)]
        for multiplier in (m for m in conditions.multipliers if m.condition is not None):
            pair, scale = by_condition.pop(multiplier.condition), multiplier.row.scale
            given_dual, given_slack = supplied.get(multiplier.row.source, (None, None))
            excluded = [pair.second, *(other for other in sides[multiplier.row] if other is not pair.first)]
            dual = Limit(pair.first, multiplier.name, "dual", excluded, follower.cost_form.scale / scale, given_dual)
            dual.lower_to(*proved.get(multiplier.row.source, Range()).of(multiplier)[1:])
            slack = Limit(pair.second, multiplier.name, "slack", [pair.first], scale, given_slack)
            slack.lower_to(interval(multiplier.slack, box)[1], "variable bounds")
            limits += [dual, slack]
    for pair in (pair for pair in pairs if pair.source in by_condition):
        for variable, other, side in ((pair.first, pair.second, "first"), (pair.second, pair.first, "second")):
            limits.append(Limit(variable, f"the complementarity '{pair.source.name}'", f"{side} side", [other]))
            limits[-1].lower_to(bounds(variable)[1], "variable bounds")
    return limits
