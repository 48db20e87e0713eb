"""Changes to a model that must change no verdict.

Each edits the model in place, and returns (factor, shift): the leader's optimum becomes factor · optimum + shift.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from tests.support.bank import in_other_units

SAME = 1.0, 0.0


def variables_of(model):
    return list(model.component_data_objects(pyo.Var))


def leaders_of(model):
    return [variable for variable in variables_of(model) if variable.parent_block() is model]


def levels_of(model):
    return [objective.parent_block() for objective in model.component_data_objects(pyo.Objective)]


def replace_everywhere(model, formulas):
    for part in list(model.component_data_objects((pyo.Constraint, pyo.Objective))):
        part.set_value(replace_expressions(part.expr, formulas))


def unchanged(model, rng):
    return SAME


def other_units(model, rng):
    return in_other_units(model, rng.integers(2**31)), 0.0


def far_origins(model, rng):
    formulas = {}
    for variable in variables_of(model):
        origin = int(rng.choice([-1, 1]) * 10 ** rng.uniform(3, 7.3))
        variable.domain = pyo.Integers if variable.is_integer() else pyo.Reals
        variable.bounds = tuple(None if end is None else end + origin for end in variable.bounds)
        formulas[id(variable)] = variable - origin
    replace_everywhere(model, formulas)
    return SAME


def loose_bounds(model, rng):
    """Each range becomes rows, and the bounds move far away. The upper rows of a level hold two variables each."""
    far = 10 ** rng.uniform(4, 9)
    for level in levels_of(model):
        level.nothing = pyo.Var(bounds=(0, 0))
        level.ranges = pyo.ConstraintList()
        for variable in level.component_data_objects(pyo.Var, descend_into=False):
            if variable is not level.nothing and variable.ub is not None:
                level.ranges.add(variable + (0 if variable.is_integer() else level.nothing) <= variable.ub)
                variable.setub(round(far))
    return SAME


def slack_rows(model, rng):
    for level in levels_of(model):
        own = level.component_data_objects(pyo.Var, descend_into=False)
        level.capacity = pyo.Constraint(expr=sum(own) <= 10 ** rng.uniform(5, 9))
    return SAME


def constants_in_objectives(model, rng):
    shift = float(rng.uniform(-50, 50))
    for objective in model.component_data_objects(pyo.Objective):
        is_leaders = objective.parent_block() is model
        objective.set_value(objective.expr + (shift if is_leaders else 10 ** rng.uniform(0, 9)))
    return 1.0, shift


def objective_in_a_variable(model, rng):
    """Above its epigraph, which suits a pessimist too."""
    model.cost = pyo.Var()
    model.covers = pyo.Constraint(expr=model.cost >= model.goal.expr)
    model.goal.set_value(model.cost)
    return SAME


def copied_decisions(model, rng):
    leaders = leaders_of(model)
    model.seen = pyo.Var(range(len(leaders)))
    replace_everywhere(model, {id(variable): model.seen[j] for j, variable in enumerate(leaders)})
    model.copies = pyo.Constraint(range(len(leaders)), rule=lambda _, j: model.seen[j] == leaders[j])
    return SAME


def mirrored_decisions(model, rng):
    replace_everywhere(model, {id(variable): variable.lb + variable.ub - variable for variable in leaders_of(model)})
    return SAME


def tighter_box(model, decision):
    """Narrow the leader's ranges to half, around an optimal decision."""
    for variable, value in zip(leaders_of(model), decision, strict=True):
        ends = (np.array(variable.bounds) + value) / 2
        variable.bounds = (np.floor(ends[0]), np.ceil(ends[1])) if variable.is_integer() else tuple(ends.tolist())


CHANGES = (
    unchanged,
    other_units,
    far_origins,
    loose_bounds,
    slack_rows,
    constants_in_objectives,
    objective_in_a_variable,
    copied_decisions,
    mirrored_decisions,
)
