"""Choosing strategies for a model, running them in turn, and reporting what they proved."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import holding, is_number, load, sense_of
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.disjunctions import load_booleans
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.core.result import Result
from bilevel_toll.errors import ModelError, OutOfTime
from bilevel_toll.solvers.diagnosis import cause_of_infeasibility, flat_violation
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.duals import load_duals
from bilevel_toll.solvers.explanation import Explanation
from bilevel_toll.solvers.opening import try_doing_nothing, try_present_values
from bilevel_toll.solvers.planning import causes, known_entries, plan
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.schedule import Schedule
from bilevel_toll.solvers.single_level import require_named_solvers
from bilevel_toll.solvers.strategies.kkt.complementarity import kkt_refusal
from bilevel_toll.solvers.strategy import Attempt, Strategy
from bilevel_toll.solvers.subgames.reading import read
from bilevel_toll.solvers.tables import answer_tables

_MOST_RESIZINGS = 4


def solve(model: Any, strategy: str | Strategy | None = None, **options: Any) -> Result:
    """Solve a model with followers or complementarities, and load the answer if it is verified.

    Args:
        model: A Pyomo `ConcreteModel`.
        strategy: A name, which is "auto" by default, or a `Strategy`.
        **options: `time_limit`, `gap`, `seed`, `threads`, `starts`, `nlp_engine`; the backends' `highs`, `scip` and
            `ipopt`; `milp_solver`, `milp_options`, `nlp_solver`, `nlp_options`; `profile`, `callback` and `progress`.

    Raises:
        ModelError: If no strategy accepts the model. The message names the component.
    """
    custom, options = split_strategy(options if strategy is None else options | {"strategy": strategy})
    with Run(**options) as run:
        return solve_within(model, run, custom)


def split_strategy(options: dict[str, Any]) -> tuple[Strategy | None, dict[str, Any]]:
    """The `Strategy` instance among the options, if there is one, and the options with its name in its place."""
    custom = options.get("strategy")
    return (custom, options | {"strategy": custom.name}) if isinstance(custom, Strategy) else (None, options)


def solve_within(model: Any, run: Run, custom: Strategy | None = None, *, is_part: bool = False) -> Result:
    """`solve`, inside a run that has already begun. One that `is_part` of another makes no tables or diagnosis."""
    require_named_solvers(run.options)
    try:
        check_time = (run if is_part else run.overtime(math.inf)).check_time
        presolve = Presolve(read(model, check_time), check_time)
    except OutOfTime:
        return _unread(model, run)
    attempt, credited = _search(presolve, run, custom)
    for _ in range(_MOST_RESIZINGS):
        if attempt.incumbent is None or attempt.unbounded or not presolve.resize(attempt.incumbent.values):
            break
        attempt, credited = _search(presolve, run, custom, earlier=attempt)
    if not is_part:
        _close(attempt, custom)
    problem = presolve.stated
    result = _conclude(attempt, credited, is_part)
    result.provenance |= {"objective": _objective_name(problem), "bound": attempt.bound_source}
    if attempt.incumbent is not None and result.verified:
        load(attempt.incumbent.values)
        for block in () if is_part else problem.blocks:
            block.loaded(run)
        if problem.has_logic:
            load_booleans(model, problem.stand_ins)
        if not is_part:
            result.notes.extend(load_duals(presolve, run))
    return result


def _search(
    presolve: Presolve, run: Run, custom: Strategy | None, earlier: Attempt | None = None
) -> tuple[Attempt, str]:
    """Run the strategies, and name the last that made progress. Of an `earlier` attempt, only the answer is kept."""
    requested, attempt = (
        run.options.strategy if custom is None else custom.name,
        Attempt(presolve.conditioned, run, presolve),
    )
    planned = plan(presolve, requested, known_entries(custom))
    if earlier is not None and earlier.incumbent is not None:
        attempt.submit(earlier.incumbent.values)
    attempt.problem = presolve.reduced
    if requested == "auto":
        attempt.notes += [
            f"The faster strategy {name} was ruled out: {why}." for name, why in planned.ruled_out().items()
        ]
        if presolve.reduced.leader_variables:
            try_present_values(attempt)
            try_doing_nothing(attempt)
    for entry in (entry for entry in planned.known.values() if not entry.lacks_ability(presolve)):
        attempt.problem = entry.problem(presolve)
        entry.strategy.open(attempt.problem, attempt)
    attempt.problem = presolve.reduced
    schedule = Schedule(planned.chosen, attempt)
    schedule.carry_out()
    has_searched_in_vain = presolve.stated.has_competition and not presolve.stated.leader_variables
    is_open = attempt.incumbent is None and not attempt.closed and not has_searched_in_vain
    if is_open and (requested == "auto" or attempt.rejected is None):
        try_doing_nothing(attempt)
    has_no_prover = not (presolve.stated.blocks or any(entry.strategy.exact for entry in planned.chosen))
    if requested == "auto" and has_no_prover and not attempt.closed:
        exact = {name: refusal for name, refusal in planned.refusals.items() if planned.known[name].strategy.exact}
        attempt.notes.insert(0, f"No proof was attempted: {causes(exact)}.")
    return attempt, schedule.credited


def _close(attempt: Attempt, custom: Strategy | None) -> None:
    presolve = attempt.presolve
    for entry in (entry for entry in known_entries(custom).values() if not entry.lacks_ability(presolve)):
        attempt.problem = entry.problem(presolve)
        entry.strategy.close(attempt.problem, attempt)


def _unread(model: Any, run: Run) -> Result:
    objectives = model.component_data_objects(pyo.Objective, active=True, descend_into=False)
    search: Search[None] = Search(run, sense_of(next(objectives, None)))
    search.notes.append("The solve was stopped before the model had been read.")
    return search.result("pyomo", run.options.strategy)


def explain(model: Any, strategy: str | Strategy = "auto") -> Explanation:
    """The problem's class, the strategy that `solve` would choose, and why not each other one."""
    presolve, (custom, name) = Presolve(read(model)), _named(strategy)
    planned = plan(presolve, name, known_entries(custom), thorough=True)
    return planned.explanation(presolve, is_auto=name == "auto")


def _named(strategy: str | Strategy) -> tuple[Strategy | None, str]:
    return (strategy, strategy.name) if isinstance(strategy, Strategy) else (None, strategy)


def reformulate(model: Any, strategy: str | Strategy = "auto") -> Any:
    """A strategy's single-level Pyomo model. `"kkt"` gives the `pyomo.mpec` model that most of them start from."""
    presolve = Presolve(analyse(model), is_literal=True)
    problem = presolve.reduced
    if strategy != "kkt":
        custom, name = _named(strategy)
        known = known_entries(custom)
        if name == "auto":
            known = {
                n: entry for n, entry in known.items() if type(entry.strategy).reformulate is not Strategy.reformulate
            }
        chosen = plan(presolve, name, known, thorough=name == "auto").chosen
        entry = chosen[0] if name == "auto" else known[name]
        return entry.strategy.reformulate(entry.problem(presolve))
    if refusal := kkt_refusal(problem):
        raise ModelError(f"the KKT conditions do not describe this problem: {refusal}")
    copy = WorkingCopy(problem)
    copy.add_kkt()
    return copy.model


def _conclude(attempt: Attempt, strategy: str, is_part: bool) -> Result:
    problem, best = attempt.presolve.stated, attempt.incumbent
    summary = {"problem_class": problem.describe()} | attempt.summary
    with holding(ComponentMap() if best is None else best.values):
        attempt.notes += [note for game in problem.subgames for note in game.remarks(is_verified=best is not None)]
    if attempt.unbounded:
        return attempt.result("pyomo", strategy, summary=summary)
    if best is None:
        if attempt.infeasible and not (is_part or problem.subgames):
            summary["infeasibility"], sentence = cause_of_infeasibility(attempt.presolve.conditioned, attempt.run)
            attempt.notes.append(sentence)
        failed = attempt.rejected.certificate if attempt.rejected and not attempt.infeasible else None
        return attempt.result("pyomo", strategy, certificate=failed, summary=summary, tables=attempt.tables)
    if row := flat_violation(attempt.presolve.conditioned, best.values):
        attempt.withdraw_bound(
            f"The answer misses '{row.name}' within tolerance, where that row is flat and Slater's condition fails. "
            "It may be less accurate than the tolerance suggests, so nothing is claimed about optimality."
        )
    tables = {} if is_part else answer_tables(problem, best.values) | attempt.tables
    return attempt.result(
        "pyomo", strategy, objective=best.objective, certificate=best.certificate, summary=summary, tables=tables
    )


def _objective_name(problem: Problem) -> str | None:
    """That of the named expression which is the whole objective, or else the objective's own."""
    if problem.objective is None:
        return None
    expression = problem.objective.expr
    named = not is_number(expression) and (expression.is_named_expression_type() or expression.is_variable_type())
    return (expression if named and not expression.parent_component().is_indexed() else problem.objective).name
