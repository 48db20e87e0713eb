"""The copy of a user's model that a strategy turns into a single-level one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.mpec import Complementarity
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import nearest_allowed, ordinary_size, scale_of, set_size
from bilevel_toll.core.algebra.rows import Complement, between
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.cloning import add_block, write_model
from bilevel_toll.core.reformulation.kkt import Conditions, define_kkt, within_reach

if TYPE_CHECKING:
    from bilevel_toll.solvers.run import Run


@dataclass(eq=False)
class Pair:
    """Two variables of which one must be zero. Those of a complementarity are never negative."""

    source: Any
    first: Any
    second: Any


class WorkingCopy:
    """A clone with the followers' objectives dropped and every row scaled: so far, the high-point relaxation.

    `problem` describes the clone, and `block` is a place on it for whatever a strategy adds. What keeps
    complementary pairs apart goes in `apart`, so that it can be switched off once their pattern is known.
    Given a `run`, each step raises `OutOfTime` once that has stopped.
    """

    def __init__(self, original: Problem, run: "Run | None" = None) -> None:
        self.original, self._run = original, run
        self.check_time()
        self.model, twins = write_model(original, self.check_time)
        self.problem = analyse(self.model, sized=True, check_time=self.check_time)
        self.problem.variables = twins
        self.block = add_block(self.model, "bilevel")
        self.apart = add_block(self.block, "apart")
        self.conditions: list[Conditions] = []
        for row in (*self.problem.rows, *(row for follower in self.problem.followers for row in follower.rows)):
            self.check_time()
            row.source.set_value(row.relation())
        for follower in self.problem.followers:
            follower.objective.deactivate()
            follower.block._reformulated = True

    def check_time(self) -> None:
        if self._run is not None:
            self._run.check_time()

    def add_kkt(self, *, fritz_john: bool = False, integral: bool = False) -> None:
        """Add the optimality conditions of every convex, continuous follower, and expand the blocks.

        With `integral`, a follower that `is_integral` gets those of its linear relaxation.
        """
        for follower, twin in zip(self.problem.followers, self.original.followers, strict=True):
            self.check_time()
            if (not follower.has_integers or (integral and twin.is_integral)) and twin not in self.original.nonconvex:
                self.conditions.append(define_kkt(follower, self.problem.box, fritz_john=fritz_john))
        for block in self.problem.blocks:
            self.check_time()
            block.expand()
            block._reformulated = True

    def take_pairs(self) -> list[Pair]:
        """Replace every active complementarity by pairs of variables, which the caller must then keep apart."""
        block = add_block(self.block, "pairs")
        block.side, block.definition = pyo.VarList(domain=pyo.NonNegativeReals), pyo.ConstraintList()

        def new_side() -> Any:
            set_size(side := block.side.add())
            return side

        def variable_for(expression: Any, scale: float) -> Any:
            form = generate_standard_repn(expression, quadratic=False)
            if form.is_linear() and form.constant == 0 and len(form.linear_vars) == 1:
                variable = form.linear_vars[0]
                plain = form.linear_coefs[0] == scale and ordinary_size(variable) == 1
                if plain and variable.lb == 0 and variable.is_continuous():
                    return variable
            side, limit = new_side(), form.constant / scale
            if within_reach(limit) == limit:
                block.definition.add(side == expression / scale)
            else:
                form.constant = 0
                block.definition.add(form.to_expression() / scale >= -limit)
                block.definition.add(side >= within_reach(limit) + form.to_expression() / scale)
            return side

        scaled = {multiplier.condition for found in self.conditions for multiplier in found.multipliers}
        pairs = []
        for source in list(self.model.component_data_objects(Complementarity, active=True)):
            self.check_time()
            source.deactivate()
            found = Complement.of(source)
            row, force_scale = found.row, 1.0 if source in scaled else scale_of(found.force)
            if source in scaled:
                row.scale = 1.0
            if row.is_equality:
                block.definition.add(row.relation())
                continue
            slacks = [variable_for(sign * (limit - row.body), row.scale) for sign, limit in row.sides()]
            if len(slacks) == 1:
                forces = [variable_for(found.force, force_scale)]
            else:
                forces = [new_side(), new_side()]
                block.definition.add(between(0, forces[0] - forces[1] - found.force / force_scale, 0))
            pairs += [Pair(source, slack, force) for slack, force in zip(slacks, forces, strict=True)]
        for component in list(self.model.component_objects(Complementarity, active=True)):
            component.deactivate()
        return pairs

    def from_original(self, values: ComponentMap) -> ComponentMap:
        """Values for all of the user's variables, as values for their twins."""
        return ComponentMap(zip(self.problem.variables, map(values.get, self.original.variables), strict=True))

    def to_original(self, values: ComponentMap) -> ComponentMap:
        """A solution of the copy, as values for the user's variables. One that no row mentions takes any it may."""
        return ComponentMap(
            (variable, nearest_allowed(variable, values.get(twin, variable.value or 0.0)))
            for variable, twin in zip(self.original.variables, self.problem.variables, strict=True)
        )
