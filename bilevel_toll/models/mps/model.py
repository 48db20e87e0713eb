"""A linear bilevel problem as a Pyomo model, and back."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from bilevel_toll.core.algebra.expressions import bounds, sense_of
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.follower import Follower
from bilevel_toll.errors import ModelError
from bilevel_toll.models.mps.problem import Problem


def build(problem: Problem) -> pyo.ConcreteModel:
    """The model has `x`, `rows` and `goal`, and its `follower` has `y`, `rows` and `goal`. Names are the indices."""
    model = pyo.ConcreteModel()
    model.follower = Follower(stance=problem.params.stance, epsilon=problem.params.epsilon)
    followers = list(problem.follower_cost)
    model.x = _variables(problem, [j for j in range(len(problem.columns)) if j not in problem.follower_cost])
    model.follower.y = _variables(problem, followers)
    z = variables_of(problem, model)
    model.rows = _rows(problem, z, [i for i in range(len(problem.rows)) if i not in problem.follower_rows])
    model.follower.rows = _rows(problem, z, sorted(problem.follower_rows))
    cost = sum(float(problem.cost[j]) * z[j] for j in np.flatnonzero(problem.cost)) + problem.offset
    model.goal = pyo.Objective(expr=cost, sense=pyo.minimize if problem.sense == "min" else pyo.maximize)
    model.follower.goal = pyo.Objective(expr=sum(problem.follower_cost[j] * z[j] for j in followers))
    return model


def variables_of(problem: Problem, model: Any) -> list[Any]:
    """The model's variables, in the order of the columns."""
    return [(model.follower.y if j in problem.follower_cost else model.x)[n] for j, n in enumerate(problem.columns)]


def _variables(problem: Problem, positions: list[int]) -> pyo.Var:
    at = {problem.columns[j]: j for j in positions}
    return pyo.Var(
        list(at),
        domain=lambda _, name: pyo.Integers if problem.integer[at[name]] else pyo.Reals,
        bounds=lambda _, name: (float(problem.lower[at[name]]), float(problem.upper[at[name]])),
    )


def _rows(problem: Problem, variables: list[Any], positions: list[int]) -> pyo.Constraint:
    matrix, lower, upper = problem.matrix, problem.row_lower.tolist(), problem.row_upper.tolist()
    at = {problem.rows[i]: i for i in positions if np.isfinite([lower[i], upper[i]]).any()}

    def row(_: Any, name: str) -> Any:
        span = slice(*matrix.indptr[at[name] : at[name] + 2])
        body = sum(a * variables[j] for a, j in zip(matrix.data[span].tolist(), matrix.indices[span], strict=True))
        return between(lower[at[name]], body, upper[at[name]])

    return pyo.Constraint(list(at), rule=row)


def flatten(model: Any) -> Problem:
    """The matrices of a linear, optimistic model. Independent followers merge into one that minimises their sum."""
    found = analyse(model)
    if extra := [*found.blocks, *found.ordered_sets, *(pair.row for pair in found.complements)]:
        raise ModelError(f"an MPS file cannot hold '{extra[0].name}'")
    if not found.followers:
        raise ModelError("the model has no follower")
    position = {id(variable): j for j, variable in enumerate(found.variables)}

    def terms(component: Any, expression: Any) -> tuple[dict[int, float], float]:
        form = generate_standard_repn(expression, quadratic=False)
        if not form.is_linear():
            raise ModelError(f"'{component.name}' is not linear, which an MPS file requires")
        return {position[id(v)]: a for v, a in zip(form.linear_vars, form.linear_coefs, strict=True)}, form.constant

    follower_cost: dict[int, float] = {}
    for follower in found.followers:
        if follower.pessimistic or follower.duals or any(v in found.reply_variables for v in follower.parameters):
            raise ModelError(
                f"the follower '{follower.name}' is pessimistic, has a dual in use or depends on another follower; "
                "an auxiliary file cannot say so"
            )
        costs, _ = terms(follower.objective, follower.view.varying(follower.cost_form))
        follower_cost |= {position[id(v)]: costs.get(position[id(v)], 0.0) for v in follower.variables}
    rows = found.rows + [row for follower in found.followers for row in follower.rows]
    matrix, constants = sparse.lil_array((len(rows), len(position))), np.zeros(len(rows))
    for i, row in enumerate(rows):
        entries, constants[i] = terms(row, row.body)
        matrix[i, list(entries)] = list(entries.values())
    costs, offset = ({}, 0.0) if found.objective is None else terms(found.objective, found.objective.expr)
    lower, upper = np.array([bounds(variable) for variable in found.variables], dtype=float).reshape(-1, 2).T
    return Problem(
        columns=tuple(variable.name for variable in found.variables),
        lower=lower,
        upper=upper,
        integer=np.array([variable.is_integer() for variable in found.variables], dtype=bool),
        cost=np.array([costs.get(j, 0.0) for j in range(len(position))], dtype=float),
        rows=tuple(row.name for row in rows),
        matrix=matrix.tocsr(),
        row_lower=np.array([row.lower for row in rows]) - constants,
        row_upper=np.array([row.upper for row in rows]) - constants,
        offset=float(offset),
        sense=sense_of(found.objective),
        follower_cost=dict(sorted(follower_cost.items())),
        follower_rows=frozenset(range(len(found.rows), len(rows))),
    )
