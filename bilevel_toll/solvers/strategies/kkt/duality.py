"""Strong duality for an LP or QP follower min ½yᵀQy + c(x)ᵀy with rows A(x)y <= b(x):

yᵀQy + c(x)ᵀy + λᵀb(x) <= 0.
"""

import math

import pyomo.environ as pyo

from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.core.reformulation.kkt import Conditions
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.solvers.strategies.kkt.big_m_bounds import LARGEST_LIMIT
from bilevel_toll.solvers.strategies.kkt.multiplier_bounds import prove_multiplier_bounds


def define_duality(copy: WorkingCopy, conditions: Conditions) -> None:
    """Add the row, and whatever limits on the multipliers can be proved, since spatial branching needs them."""
    copy.check_time()
    follower, view = conditions.follower, conditions.follower.view
    primal = sum(slope * view.own[index] for index, slope in view.gradient(follower.cost_form).items())
    dual = sum(m.room * m.variable for m in conditions.multipliers)
    block = add_block(copy.apart, f"duality_{copy.conditions.index(conditions)}")
    block.gap = pyo.Constraint(expr=between(-math.inf, primal / follower.cost_form.scale + dual, 0))
    proved = prove_multiplier_bounds(follower, copy.problem.box)
    for multiplier in conditions.multipliers:
        if (limit := proved[multiplier.row.source][0]) <= LARGEST_LIMIT:
            multiplier.variable.bounds = -limit if multiplier.row.is_equality else 0, limit
