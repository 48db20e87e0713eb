"""A first answer for a linear model with complementarity pairs, after Kleinert and Schmidt (2021).

The products Σ a·b are penalised, and minimised over the a's and the b's in turn, each a linear program. The penalty
grows until they vanish. Branching alone can take minutes to meet its first feasible point.
"""

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import minimised, scale_of
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearModel
from bilevel_toll.solvers.strategies.kkt.active_set import on_face

_PENALTIES = [0.01 * 1.5**step for step in range(45)]
_VANISHED = 1e-7


def alternate(copy: WorkingCopy, pairs: list[Pair], run: Run) -> ComponentMap | None:
    """A point at which every pair is complementary, if one is met. The copy is left as it was."""
    objective = copy.problem.objective
    cost = minimised(objective) / scale_of(minimised(objective))
    resting = [copy.apart, *([] if objective is None else [objective])]
    for component in resting:
        component.deactivate()
    goal = copy.block.penalised = pyo.Objective(expr=cost)
    program, found = LinearModel(copy.model), None
    values = program.solve(run).values
    for penalty in _PENALTIES:
        seconds = [max(values.get(pair.second, 0.0), 0.0) for pair in pairs]
        goal.set_value(sum(weight * pair.first for weight, pair in zip(seconds, pairs, strict=True)))
        if not values or not (step := program.solve(run)).found:
            break
        values.update((pair.first, max(step.values.get(pair.first, 0.0), 0.0)) for pair in pairs)
        goal.set_value(cost + penalty * sum(values[pair.first] * pair.second for pair in pairs))
        if step.objective is not None and step.objective <= _VANISHED:
            with on_face(pairs, values):
                found = program.solve(run).values
        if found:
            break
        values = program.solve(run).values
    copy.block.del_component(goal)
    for component in resting:
        component.activate()
    return found
