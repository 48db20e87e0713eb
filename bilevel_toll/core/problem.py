"""A bilevel problem as the strategies see it: who owns which variables and rows, and what class it falls in."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.apexes import find_apexes
from bilevel_toll.core.algebra.convexity import Convexity
from bilevel_toll.core.algebra.domains import implied_rows
from bilevel_toll.core.algebra.expressions import (
    bounds,
    evaluate,
    holding,
    is_linear,
    minimised,
    nearest_allowed,
    ordinary_size,
    term_sizes,
    variables_in,
    with_formulas,
)
from bilevel_toll.core.algebra.forms import Form, Viewpoint
from bilevel_toll.core.algebra.integrality import has_whole_vertices
from bilevel_toll.core.algebra.rows import Complement, Row
from bilevel_toll.core.algebra.tightening import tightened
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.core.checking.programs import ParametricProgram
from bilevel_toll.core.follower import FollowerData
from bilevel_toll.core.leader.form import LeaderForm, narrowed_ranges
from bilevel_toll.core.leaders import LeaderData
from bilevel_toll.core.refusal import Refusal, unfit
from bilevel_toll.core.subgames import Subgame

STRICT_MARGIN = 1e-6  # a discrete reply this close to the ε limit, relative to ε or the costs, is outside it
_NEGLIGIBLE = 1e-9


class Level(NamedTuple):
    """One player's part of a model, before it is sized and read."""

    block: Any
    objective: Any | None
    rows: list[Row]
    variables: list[Any]


class FollowerProblem:
    """One follower: minimise `cost` over `variables`, within their bounds and `rows`."""

    def __init__(
        self,
        block: FollowerData,
        objective: Any,
        rows: list[Row],
        variables: list[Any],
        check_time: Callable[[], None] = lambda: None,
    ) -> None:
        self.block, self.objective, self.rows, self.variables = block, objective, rows, variables
        self.name: str = block.name
        self.cost = minimised(objective)
        self.pessimistic: bool = block.parent_component()._stance == "pessimistic"
        self.epsilon: float = block.parent_component()._epsilon
        self.duals: dict[Any, Any] = dict(block._duals)
        own = ComponentSet(variables)
        self.parameters = [v for v in variables_in([self.cost, *(row.body for row in rows)]) if v not in own]
        self.view = Viewpoint(variables, self.parameters)
        self.cost_form = self.view.form(self.cost)
        self.forms: dict[Row, Form] = {}
        for row in rows:
            check_time()
            form = self.forms[row] = self.view.form(row.body)
            if not form.is_constant:
                row.scale = form.scale
        self.domain = implied_rows(self.view, self.curved_parts)
        self.memory: dict[str, Any] = {}  # its last reply, and the solver that found it

    @cached_property
    def curved_parts(self) -> dict[str, Any]:
        """The terms that are more than quadratic in its variables, by the name of their objective or row."""
        parts = [(self.objective, self.cost_form), *self.forms.items()]
        return {part.name: form.nonlinear for part, form in parts if form.nonlinear is not None}

    @cached_property
    def apexes(self) -> list[Any]:
        """Its norms that can reach zero, where they have no gradient."""
        return find_apexes(Convexity(self.view, ComponentMap()), self.curved_parts.values())

    @cached_property
    def has_integers(self) -> bool:
        return not all(variable.is_continuous() for variable in self.variables)

    @cached_property
    def has_linear_rows(self) -> bool:
        edges = (form for row, form in self.domain.items() if row.source.closed)
        return all(form.is_linear for form in (*self.forms.values(), *edges))

    @property
    def is_linear(self) -> bool:
        return self.has_linear_rows and self.cost_form.is_linear

    @property
    def is_quadratic(self) -> bool:
        """Whether its rows are linear, and its cost at most quadratic."""
        return self.has_linear_rows and self.cost_form.nonlinear is None

    @cached_property
    def is_integral(self) -> bool:
        """Whether it has integers, but does as well with them as its linear relaxation does, at every decision."""
        return self.has_integers and self.is_linear and has_whole_vertices(self.variables, self.forms)

    @property
    def kind(self) -> str:
        return "MI" * self.has_integers + ("LP" if self.is_linear else "QP" if self.is_quadratic else "NLP")

    @property
    def sized_variables(self) -> Iterator[tuple[Any, float]]:
        return zip(self.variables, self.view.sizes, strict=True)

    @cached_property
    def varying_cost(self) -> Any:
        """The terms of `cost` that the follower can change."""
        return self.view.varying(self.cost_form)

    @cached_property
    def parametric(self) -> ParametricProgram:
        """The follower as arrays, if it `is_quadratic`."""
        return ParametricProgram(self.variables, self.parameters, self.cost_form, self.forms)

    @cached_property
    def roaming(self) -> list[Any]:
        """The unbounded variables in functions other than polynomials, along which a best value may be out of reach."""
        parts = (form.nonlinear for form in (self.cost_form, *self.forms.values()) if form.nonlinear is not None)
        found = variables_in(part for part in parts if part.polynomial_degree() is None)
        return [v for v in found if id(v) in self.view.position and math.isinf(sum(map(abs, bounds(v))))]

    def allowance(self, epsilon: float) -> float:
        """How far from optimal an ε-optimal reply may be.

        The limit is strict. For continuous replies that changes no worst case; a discrete one must keep clear of it.
        """
        margin = STRICT_MARGIN * max(self.cost_form.scale / 10, epsilon) if self.has_integers else 0.0
        return max(epsilon - margin, 0.0)


@dataclass(eq=False)
class Problem:
    """The leader's `objective`, `rows`, `complements` and SOS constraints, over `variables` of every level."""

    model: Any
    objective: Any | None
    rows: list[Row]
    complements: list[Complement]
    ordered_sets: list[Any]
    followers: list[FollowerProblem]
    blocks: list[FollowerBlock]
    variables: list[Any]
    is_rewritten: bool = False  # by a reduction, so that it no longer matches `model` row for row
    hidden: ComponentMap = field(default_factory=ComponentMap)  # formulas for removed variables that blocks still hold
    given: list[Any] = field(default_factory=list)  # leader's variables that stand for an outer level's decisions
    has_logic: bool = False  # whether some rows state disjunctions or logical constraints
    stand_ins: ComponentMap = field(default_factory=ComponentMap)  # the binaries made for those, as in `Logic`

    @cached_property
    def leader(self) -> LeaderForm:
        """The one form in which strategies read the leader."""
        return LeaderForm.of(self)

    def restated(self, expression: Any) -> Any:
        """An expression that a block holds or names, in this problem's `variables` alone."""
        return with_formulas(expression, self.hidden)

    def with_hidden(self, decision: ComponentMap) -> ComponentMap:
        """Values for the leader's variables, with those of the removed ones that the blocks still read."""
        with holding(decision):
            hidden = [(variable, evaluate(formula)) for variable, formula in self.hidden.items()]
        return ComponentMap([*decision.items(), *hidden])

    @cached_property
    def open_rows(self) -> list[Row]:
        """`rows`, each `restated`."""
        return [row.with_body(self.restated(row.body)) for row in self.rows]

    @cached_property
    def inputs(self) -> list[list[Any]]:
        """Each block's inputs, in this problem's `variables`."""
        return [[self.restated(item) for item in block.inputs()] for block in self.blocks]

    @cached_property
    def block_parameters(self) -> ComponentSet:
        """The variables that the blocks' inputs hold."""
        return ComponentSet(variables_in(item for inputs in self.inputs for item in inputs))

    @cached_property
    def parameters(self) -> ComponentSet:
        """The variables that some follower sees."""
        return ComponentSet([*self.block_parameters, *(v for follower in self.followers for v in follower.parameters)])

    @cached_property
    def pessimistic_variables(self) -> ComponentSet:
        return ComponentSet(v for follower in self.followers if follower.pessimistic for v in follower.variables)

    @cached_property
    def held_variables(self) -> ComponentSet:
        """The variables that components hold by identity, so that no formula can take their place there."""
        held = [*self.given, *(variable for members in self.ordered_sets for variable in members.get_variables())]
        held += [dual for follower in self.followers for dual in follower.duals.values()]
        held += [member for f in self.followers for member, _, _ in f.block._big_m if member.ctype is pyo.Var]
        return ComponentSet([*held, *(output for block in self.blocks for output in block.outputs())])

    @cached_property
    def reply_variables(self) -> ComponentSet:
        """The variables that followers set, with their duals."""
        declared = (v for follower in self.followers for v in (*follower.variables, *follower.duals.values()))
        return ComponentSet([*declared, *(v for block in self.blocks for v in block.outputs())])

    @cached_property
    def columns(self) -> tuple[Any, Any, Any, Any]:
        """The variables' bounds and sizes, which are integer, and which are part of a reply, as arrays."""
        facts = [(*bounds(v), ordinary_size(v), v.is_integer(), v in self.reply_variables) for v in self.variables]
        table = np.array(facts, dtype=float).reshape(-1, 5)
        return table[:, :2], table[:, 2], table[:, 3] > 0, table[:, 4] > 0

    @cached_property
    def followers_interact(self) -> bool:
        """Whether some follower sees another's reply."""
        return any(v in self.reply_variables for follower in self.followers for v in follower.parameters)

    @cached_property
    def leader_variables(self) -> list[Any]:
        return [variable for variable in self.variables if variable not in self.reply_variables]

    @property
    def subgames(self) -> list[Subgame]:
        return [block for block in self.blocks if isinstance(block, Subgame)]

    @property
    def has_competition(self) -> bool:
        """Whether leaders compete. They and all the followers are then its one block."""
        return any(isinstance(subgame.roots[0], LeaderData) for subgame in self.subgames)

    @property
    def special_parts(self) -> list[Any]:
        """The leader's complementarities and ordered sets, which are no plain rows."""
        return [*self.ordered_sets, *(pair.row for pair in self.complements)]

    @cached_property
    def coupling_rows(self) -> list[Row]:
        return [row for row in self.rows if any(variable in self.reply_variables for variable in row.variables)]

    @property
    def has_integers(self) -> bool:
        return any(variable.is_integer() for variable in self.variables)

    @cached_property
    def unit(self) -> float:
        """The size of objective that counts as ordinary."""
        return unit_of(self.restated(minimised(self.objective)))

    @cached_property
    def leader_is_linear(self) -> bool:
        sides = (side for pair in self.complements for side in (pair.row.body, pair.force))
        return all(map(is_linear, [minimised(self.objective), *(row.body for row in self.rows), *sides]))

    @cached_property
    def box(self) -> ComponentMap:
        """The ranges that the `binding_rows` make narrower than the variables' bounds."""
        return narrowed_ranges(self.binding_rows)

    @cached_property
    def binding_rows(self) -> list[Row]:
        """The rows that bind whoever chooses their variables, and so hold wherever every follower has a reply.

        They are the leader's rows that hold no reply, and each follower's linear rows that hold no other's.
        """
        binding = [row for row in self.rows if all(v not in self.reply_variables for v in row.variables)]
        for follower in self.followers:
            others = ComponentSet(v for v in follower.parameters if v in self.reply_variables)
            rows = (row for row, form in follower.forms.items() if form.has_fixed_coefficients)
            binding += [row for row in rows if not (others and any(v in others for v in row.variables))]
        return binding

    @cached_property
    def tight_box(self) -> ComponentMap:
        """`box`, with the missing ends that nonlinear rows and the followers' domains imply in the same way."""
        binding = [row for row in self.rows if all(v not in self.reply_variables for v in row.variables)]
        for follower in self.followers:
            others = ComponentSet(v for v in follower.parameters if v in self.reply_variables)
            binding += [
                row for row in (*follower.rows, *follower.domain) if all(v not in others for v in row.variables)
            ]
        return tightened(binding, self.box)

    def nearest_in_box(self, variable: Any, value: float) -> float:
        """The value in the variable's narrowed range that is closest to `value`."""
        return nearest_allowed(variable, value, self.box.get(variable))

    @cached_property
    def nonconvex(self) -> dict[FollowerProblem, Refusal]:
        """For each follower that is not proved smooth and convex, the component at fault."""
        faults = {follower: self._convexity_fault(follower) for follower in self.followers if not follower.is_linear}
        return {follower: fault for follower, fault in faults.items() if fault}

    @cached_property
    def has_steep_edge(self) -> bool:
        """Whether some follower's slope can be infinite, so that an optimal reply may satisfy no KKT system."""
        return any(
            Convexity(follower.view, self.box).has_steep_edge(part)
            for follower in self.followers
            for part in follower.curved_parts.values()
        )

    def describe(self) -> str:
        if self.has_competition:
            return "a regulator over " * bool(self.leader_variables) + self.subgames[0].kind
        leader = "mixed-integer " * any(not v.is_continuous() for v in self.leader_variables)
        leader += "linear" if self.leader_is_linear else "nonlinear"
        leader = "disjunctive" if self.has_logic else leader
        kinds = ["pessimistic " * f.pessimistic + f.kind for f in self.followers]
        kinds += [block.kind for block in self.blocks]
        parts = [f"{kinds.count(k)} {k} follower{'s' * (kinds.count(k) > 1)}" for k in dict.fromkeys(kinds)]
        parts += [f"{len(self.complements)} complementarities"] * bool(self.complements)
        parts += [f"{len(self.coupling_rows)} coupling rows"] * bool(self.coupling_rows)
        return f"{leader} leader with {', '.join(parts) or 'no follower'}"

    def _convexity_fault(self, follower: FollowerProblem) -> Refusal | None:
        def is_convex(body: Any, sign: int) -> bool:
            view = follower.view
            return Convexity(view, self.box).holds(body, sign) or Convexity(view, self.tight_box).holds(body, sign)

        if not is_convex(follower.cost, 1):
            return unfit(follower.objective, "is not proved smooth and convex (concave, if maximised)")
        for row in follower.rows:
            if not all(is_convex(row.body, sign) for sign, _ in row.sides()):
                return unfit(row, "is not proved smooth and convex")
        return None


def unit_of(cost: Any, size: Callable[[Any], float] = ordinary_size) -> float:
    """The size of the cost's smallest term, unless that is negligible beside its largest."""
    sizes = term_sizes(cost, size) or [1.0]
    return max(min(sizes), _NEGLIGIBLE * max(sizes))
