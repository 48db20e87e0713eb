"""Finds an upper limit for both variables of every complementarity pair, and records where each came from."""

import math
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import bounds, interval
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearModel
from bilevel_toll.solvers.strategies.kkt.multiplier_bounds import prove_multiplier_bounds

USER = "user"
LARGEST_LIMIT = 1e6  # beyond this, the solver's integrality tolerance lets a "zero" be of order 1


@dataclass
class Limit:
    """An upper limit on `variable` in the working copy. Times `units`, it is in the user's terms."""

    variable: Any
    component: str
    quantity: str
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
        return self.value <= LARGEST_LIMIT or USER in self.source


def limit_pairs(copy: WorkingCopy, pairs: list[Pair], run: Run) -> list[Limit]:
    """Bound the pairs' variables in the copy, which must be linear. A user's limit is taken only if none is proved.

    The search ends at the first variable that has no usable limit.
    """
    limits = _structural_limits(copy, pairs)
    for limit in limits:
        limit.impose()
    missing = [limit for limit in limits if not limit.usable]
    if copy.problem.objective is not None:
        copy.problem.objective.deactivate()
    copy.block.probe = pyo.Objective(expr=0, sense=pyo.maximize)
    relaxation = LinearModel(copy.model)
    assumed = False
    for limit in sorted(missing, key=lambda limit: limit.supplied is None):
        copy.block.probe.set_value(limit.variable)
        found = relaxation.solve(run, relax=True)
        if found.status == "infeasible" or found.bound is not None:
            source = f"linear relaxation, given the {USER}'s bounds" if assumed else "linear relaxation"
            limit.lower_to((found.bound or 0.0) * 1.001 + 0.001, source)
        if not limit.usable and limit.supplied is not None:
            limit.value, limit.source, assumed = limit.supplied / limit.units, USER, True
        if not limit.usable:
            break
        limit.impose()
    copy.block.del_component("probe")
    if copy.problem.objective is not None:
        copy.problem.objective.activate()
    return limits


def _structural_limits(copy: WorkingCopy, pairs: list[Pair]) -> list[Limit]:
    by_condition = {pair.source: pair for pair in pairs}
    limits, box = [], copy.problem.box
    for conditions in copy.conditions:
        copy.check_time()
        follower = conditions.follower
        proved = prove_multiplier_bounds(follower, box)
        supplied = ComponentMap()
        for member, *given in follower.block._big_m:
            supplied[member] = [b if a is None else a for a, b in zip(given, supplied.get(member, given), strict=True)]
        for multiplier in (m for m in conditions.multipliers if m.condition is not None):
            pair, scale = by_condition.pop(multiplier.condition), multiplier.row.scale
            given_dual, given_slack = supplied.get(multiplier.row.source, (None, None))
            dual = Limit(pair.first, multiplier.name, "dual", follower.cost_form.scale / scale, given_dual)
            dual.lower_to(*proved.get(multiplier.row.source, (math.inf, "")))
            slack = Limit(pair.second, multiplier.name, "slack", scale, given_slack)
            slack.lower_to(interval(multiplier.slack, box)[1], "variable bounds")
            limits += [dual, slack]
    for pair in (pair for pair in pairs if pair.source in by_condition):
        for variable, quantity in ((pair.first, "first side"), (pair.second, "second side")):
            limits.append(Limit(variable, f"the complementarity '{pair.source.name}'", quantity))
            limits[-1].lower_to(bounds(variable)[1], "variable bounds")
    return limits
