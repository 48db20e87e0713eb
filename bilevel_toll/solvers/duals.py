"""The duals at a loaded answer, for `Follower.dual` and for Pyomo's `dual` suffixes.

A follower's are the multipliers of its own problem. The leader's are those of the problem in which each follower is
replaced by its optimality conditions, with every row held whose multiplier is not 0, as in strong stationarity.
"""

import math
from collections import defaultdict
from typing import Any

import pyomo.environ as pyo

from bilevel_toll.core.algebra.apexes import smoothed
from bilevel_toll.core.algebra.expressions import bounds, minimised, new_variable, ordinary_size, set_size
from bilevel_toll.core.algebra.forms import Viewpoint
from bilevel_toll.core.algebra.rows import Derived, Row, has_unclear_sides, is_turned
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.core.reformulation.kkt import bound_rows
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import listing
from bilevel_toll.solvers.numerics.stationarity import Held, held_rows, multipliers
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import solve_program

Priced = list[tuple[Held, float]]


def dual_suffixes(model: Any) -> list[Any]:
    suffixes = model.component_objects(pyo.Suffix, active=True)
    return [suffix for suffix in suffixes if suffix.local_name == "dual" and suffix.import_enabled()]


def load_duals(presolve: Presolve, run: Run) -> list[str]:
    """Record the duals at the variables' present values, and return notes on those that a suffix lacks."""
    problem, run = presolve.conditioned, run.overtime(math.inf).part(highs={}, milp_solver=None)
    suffixes, priced = dual_suffixes(problem.model), dict[FollowerProblem, Priced | None]()
    for follower in problem.followers:
        if suffixes or (rates := _rates_from_arrays(problem, follower, run)) is None:
            found = priced[follower] = None if run.stopped else _price_follower(follower, run)
            rates = {} if found is None else _rates(follower.rows, found)
        follower.block._solved_duals = [
            (row.source, _dual_sign(row) * rate)
            for row, rate in rates.items()
            if not has_unclear_sides(row.source.expr)
        ]
    for player in (player for subgame in problem.subgames for player in subgame.players):
        player._solved_duals = []
    if not suffixes:
        return []
    levels: list[tuple[str, Any, Priced | None]] = [
        (f"'{follower.name}'", follower, found) for follower, found in priced.items()
    ]
    if problem.rows and any(suffix.parent_block() is problem.model for suffix in suffixes):
        levels.append(("the leader", problem, _price_leader(problem, priced, run)))
    duals = {}
    for _, level, found in levels:
        sense = 1 if level.objective is None else int(level.objective.sense)
        for row, rate in ({} if found is None else _rates(level.rows, found)).items():
            duals[row.source] = (-sense if is_turned(row.source.expr) else sense) * rate + 0.0
    for suffix in suffixes:
        suffix.clear()
        rows = suffix.parent_block().component_data_objects(pyo.Constraint)
        suffix.update((row, duals[row]) for row in rows if row in duals)
    lacking = [name for name, level, found in levels if found is None and level.rows]
    lacking += [f"'{root.name}'" for subgame in problem.subgames for root in subgame.roots]
    return [f"No duals are given for the rows of {listing(lacking)}: none were found at this answer."] * bool(lacking)


def _dual_sign(row: Row) -> int:
    """What turns a row's multiplier into its `Follower.dual`, and back."""
    return -1 if row.lower == -math.inf else 1


def _rates(rows: list[Row], priced: Priced) -> dict[Row, float]:
    """The multiplier of each of the user's own rows."""
    found = {held.row: value for held, value in priced}
    return {row: found.get(row, 0.0) for row in rows if row.source.ctype is pyo.Constraint}


def _rates_from_arrays(problem: Problem, follower: FollowerProblem, run: Run) -> dict[Row, float] | None:
    """Those of an LP or QP whose duals the leader has not chosen. The certificate has usually just solved it."""
    if not follower.is_quadratic or follower.has_integers or follower.duals or follower in problem.nonconvex:
        return None
    program = follower.parametric.now()
    if program is None or (found := solve_program(program, run, follower.memory)).status != "optimal":
        return None
    rates = zip(follower.rows, follower.parametric.unscaled_duals(found.duals).tolist(), strict=True)
    return {row: rate for row, rate in rates if row.source.ctype is pyo.Constraint}


def _price_follower(follower: FollowerProblem, run: Run) -> Priced | None:
    """Multipliers that agree with the duals which the leader has chosen."""
    if follower.has_integers:
        return None
    forms = {row: smoothed(form, follower.apexes) for row, form in follower.forms.items()}
    held = held_rows(forms | bound_rows(follower) | follower.domain)
    for position, one in enumerate(held):
        if (dual := _dual_in_use(follower, one.row)) is not None:
            value = _dual_sign(one.row) * dual.value
            held[position] = one._replace(lower=value, upper=value)
    found = multipliers(follower.view, smoothed(follower.cost_form, follower.apexes), held, run)
    return None if found is None else list(zip(held, found, strict=True))


def _dual_in_use(follower: FollowerProblem, row: Row) -> Any | None:
    return follower.duals.get(row.source) if row.source.ctype is pyo.Constraint else None


def _price_leader(problem: Problem, priced: dict[FollowerProblem, Priced | None], run: Run) -> Priced | None:
    if problem.has_integers or problem.blocks or problem.special_parts or problem.nonconvex:
        return None
    variables, rows = list(problem.variables), list(problem.rows)
    rows += [_bounds_of(variable, *bounds(variable)) for variable in problem.leader_variables]
    for follower, found in priced.items():
        if found is None or follower.pessimistic:
            return None
        rows += _conditions(follower, found, variables)
    view = Viewpoint(variables, [])
    held = held_rows({row: view.form(row.body) for row in rows})
    values = multipliers(view, view.form(minimised(problem.objective)), held, run)
    return None if values is None else list(zip(held, values, strict=True))


def _conditions(follower: FollowerProblem, priced: Priced, variables: list[Any]) -> list[Row]:
    """The follower's optimality conditions near the answer. Its multipliers are added to `variables`."""
    view, rows, terms = follower.view, [], defaultdict(list)
    for j, slope in view.gradient(follower.cost_form).items():
        terms[j].append(slope)
    duals = {id(dual): _bounds_of(dual, 0.0, 0.0) for dual in follower.duals.values()}
    for held, value in priced:
        row, multiplier = held.row, new_variable(held.row.name, -math.inf, math.inf)
        multiplier.set_value(value)
        set_size(multiplier, follower.cost_form.scale / row.scale)
        variables.append(multiplier)
        for j, slope in view.gradient(held.form).items():
            terms[j].append(-slope * multiplier)
        if abs(value) > TOLERANCE * ordinary_size(multiplier):
            limit = row.lower if value > 0 else row.upper
            rows.append(Row(Derived(row.name), limit, row.body, limit))
        else:
            (signs,) = held_rows({row: held.form})
            rows += [Row(Derived(row.name), row.lower, row.body, row.upper)]
            rows += [_bounds_of(multiplier, signs.lower, signs.upper)]
        if (dual := _dual_in_use(follower, row)) is not None:
            duals[id(dual)] = Row(Derived(row.name), 0.0, dual - _dual_sign(row) * multiplier, 0.0)
    rows += [
        Row(Derived(row.name), row.lower, row.body, row.upper) for row, f in follower.forms.items() if f.is_constant
    ]
    return [*rows, *duals.values(), *(Row(Derived(follower.name), 0.0, sum(parts), 0.0) for parts in terms.values())]


def _bounds_of(variable: Any, lower: float, upper: float) -> Row:
    return Row(variable, lower, variable, upper)
