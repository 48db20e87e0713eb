"""The exact cut for a continuous pessimistic follower with ε > 0.

Its worst reply solves a linear program: maximise the harm over the follower's rows, at a cost within ε of the optimal
one. That program joins the master through its KKT conditions, in place of the endless sequence of cuts at its points.
"""

import math
from typing import Any

import pyomo.environ as pyo

from bilevel_toll.core.algebra.expressions import bounds
from bilevel_toll.core.algebra.forms import Form
from bilevel_toll.core.algebra.rows import Row, between
from bilevel_toll.core.follower import Follower
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.core.reformulation.kkt import define_kkt
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.solvers.strategies.cutting.policies import regret_form


def define_adversary(copy: WorkingCopy, follower: FollowerProblem, harm: Form, extra: Any) -> None:
    holder = add_block(copy.block, "adversary")
    block = holder.worst = Follower()
    block.reply = pyo.Var(range(len(follower.variables)), bounds=lambda _, j: bounds(follower.variables[j]))
    reply, costs, at = list(block.reply.values()), follower.cost_form, follower.view.at
    block.rows = pyo.ConstraintList()
    for row, form in follower.forms.items():
        if form.linear:
            block.rows.add(row.relation(at(form, reply)))
    regret = at(regret_form(follower), reply)
    block.rows.add(between(-math.inf, regret, follower.epsilon, costs.scale))
    block.harm = pyo.Objective(expr=at(harm, reply), sense=pyo.maximize)
    rows = [Row.of(constraint, constraint.expr) for constraint in block.rows.values()]
    copy.conditions.append(define_kkt(FollowerProblem(block, block.harm, rows, reply), copy.problem.box))
    block.harm.deactivate()
    holder.covered = pyo.Constraint(expr=extra >= at(harm, reply) - at(harm, follower.variables))
