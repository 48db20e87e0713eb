"""Whether a model uses one of a block's components."""

from typing import Any

import pyomo.environ as pyo
from pyomo.mpec import Complementarity

from bilevel_toll.core.algebra.expressions import variables_in
from bilevel_toll.core.blocks import FollowerBlock


def is_used(component: Any) -> bool:
    """Whether a row, an objective or another block's input holds one of this variable's members.

    The block's own totals, which are long, must not hold it, and are not searched.
    """
    model, owner = component.model(), component.parent_block()
    uses = [part.expr for part in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)]
    uses += [side for pair in model.component_data_objects(Complementarity, active=True) for side in pair._args]
    uses += [
        member for members in model.component_data_objects(pyo.SOSConstraint) for member in members.get_variables()
    ]
    others = (block for block in model.block_data_objects(active=True) if isinstance(block, FollowerBlock))
    uses += [item for block in others if block is not owner for item in block.inputs()]
    totals = (part for part in owner.component_objects(pyo.Expression, descend_into=False) if not part.is_indexed())
    return any(variable.parent_component() is component for variable in variables_in(uses, opaque=totals))
