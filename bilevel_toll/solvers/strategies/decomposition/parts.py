"""Splitting a problem into models that share no variable.

Two variables belong together if one row holds both, or one term of an objective does. A follower may then be split
too: its cost is a sum over the parts, so its best reply is the best in each.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy.cluster.hierarchy import DisjointSet

from bilevel_toll.core.algebra.expressions import bounds, evaluate, minimised, substitute, variables_in
from bilevel_toll.core.algebra.rows import Row, between
from bilevel_toll.core.algebra.terms import weighted_terms
from bilevel_toll.core.follower import Follower
from bilevel_toll.core.problem import FollowerProblem, Problem

Owner = FollowerProblem | None


@dataclass(eq=False)
class Part:
    """Its variables, and by owner, its rows and the terms of its costs. The leader is None."""

    variables: list[Any] = field(default_factory=list)
    rows: dict[Owner, list[Row]] = field(default_factory=lambda: defaultdict(list))
    terms: dict[Owner, list[Any]] = field(default_factory=lambda: defaultdict(list))

    def absorb(self, other: "Part") -> None:
        self.variables += other.variables
        for owner in (*other.rows, *other.terms):
            self.rows[owner] += other.rows.pop(owner, [])
            self.terms[owner] += other.terms.pop(owner, [])

    def model(self, problem: Problem, check_time: Callable[[], None]) -> tuple[Any, ComponentMap]:
        """A model of this part alone, which minimises, and each variable's twin in it."""
        model, twins = pyo.ConcreteModel(), ComponentMap()
        owner_of = {id(variable): f for f in problem.followers for variable in f.variables}
        duals = {id(dual) for follower in problem.followers for dual in follower.duals.values()}
        followers = list(dict.fromkeys([*(owner_of.get(id(v)) for v in self.variables), *self.rows, None]))
        followers.remove(None)
        model.follower = Follower(range(len(followers)))
        blocks: dict[Owner, Any] = {None: model} | dict(zip(followers, model.follower.values(), strict=True))
        for block in blocks.values():
            block.choice, block.rows = pyo.VarList(), pyo.ConstraintList()
        for variable in (variable for variable in self.variables if id(variable) not in duals):
            twin = twins[variable] = blocks[owner_of.get(id(variable))].choice.add()
            twin.domain, twin.bounds = pyo.Integers if variable.is_integer() else pyo.Reals, bounds(variable)
            twin.set_value(variable.value, skip_validation=True)
        placeholder = model.choice.add() >= 0  # a row must exist before its dual does, and others may use that dual
        copies = [
            (owner, row, block.rows.add(placeholder)) for owner, block in blocks.items() for row in self.rows[owner]
        ]
        for owner, row, copy in copies:
            if owner is not None and row.source in owner.duals:
                twin = twins[owner.duals[row.source]] = blocks[owner].dual(copy)
                twin.bounds = bounds(owner.duals[row.source])
        known = {id(variable): twin for variable, twin in twins.items()}
        for _, row, copy in copies:
            check_time()
            copy.set_value(between(row.lower, substitute(row.body, known), row.upper))
        for owner, block in blocks.items():
            block.cost = pyo.Objective(expr=substitute(sum(self.terms[owner]), known))
        return model, twins


def split(problem: Problem) -> tuple[list[Part], float]:
    """The parts, and the constant in the leader's cost."""
    rows: list[tuple[Owner, Row, list[Any]]] = [(None, row, row.variables) for row in problem.rows]
    terms = [(None, *found) for found in _terms(minimised(problem.objective))]
    for follower in problem.followers:
        rows += [(follower, row, [*row.variables, *_dual_of(follower, row)]) for row in follower.rows]
        terms += [(follower, *found) for found in _terms(follower.view.varying(follower.cost_form))]  # type: ignore[misc]
    groups = DisjointSet(map(id, problem.variables))
    for _, _, variables in (*rows, *terms):
        for variable in variables[1:]:
            groups.merge(id(variables[0]), id(variable))
    parts: dict[int, Part] = defaultdict(Part)
    for variable in problem.variables:
        parts[groups[id(variable)]].variables.append(variable)
    for owner, row, variables in (entry for entry in rows if entry[2]):
        parts[groups[id(variables[0])]].rows[owner].append(row)
    for owner, term, variables in (entry for entry in terms if entry[2]):
        parts[groups[id(variables[0])]].terms[owner].append(term)
    return list(parts.values()), sum(evaluate(term) for owner, term, used in terms if owner is None and not used)


def _terms(expression: Any) -> list[tuple[Any, list[Any]]]:
    return [(weight * term, variables_in([term])) for weight, term in weighted_terms(expression) if weight]


def _dual_of(follower: FollowerProblem, row: Row) -> list[Any]:
    return [dual for dual in [follower.duals.get(row.source)] if dual is not None and not dual.fixed]
