"""`solve` behind Pyomo's usual solver interface."""

import ast
import math
import shlex
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any, Self

import pyomo.environ as pyo
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from bilevel_toll.core.algebra.expressions import holding
from bilevel_toll.core.disjunctions import EVERYWHERE, enclosing_disjunct
from bilevel_toll.core.result import Result
from bilevel_toll.errors import DataError, SolverError
from bilevel_toll.files import require_folder, write_atomically
from bilevel_toll.solvers.duals import dual_suffixes
from bilevel_toll.solvers.selection import solve

_PROVED = {"optimal": Condition.optimal, "infeasible": Condition.infeasible, "unbounded": Condition.unbounded}
_STOPPED = {
    "time_limit": Condition.maxTimeLimit,
    "iteration_limit": Condition.maxIterations,
    "interrupted": Condition.userInterrupt,
    "callback": Condition.userInterrupt,
}
# What other solvers take, and means nothing here: no problem file is written, and the present values are always tried.
_WITHOUT_EFFECT = {"keepfiles", "symbolic_solver_labels", "solnfile", "solver_io", "io_options", "file_determinism"}
_WITHOUT_EFFECT |= {"writer_config", "save_results", "warmstart"}


class PyomoSolver:
    """`options` are those of `bilevel_toll.solve`. After a solve, `result` is its `Result`."""

    name = type = "bilevel_toll"

    def __init__(self, options: dict[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**options or {})
        self.result: Result | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        """Add options from a mapping, or from text such as `"gap=0.01 strategy=sos1"`."""
        self.options.update(_parsed(options))

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("bilevel-toll").split(".")[:3])

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        options: str | Mapping[str, Any] | None = None,
        options_string: str = "",
        solver_options: Mapping[str, Any] | None = None,
        logfile: str | Path | None = None,
        report_timing: bool = False,
        suffixes: Iterable[str] | None = None,
        raise_exception_on_nonoptimal_result: bool = False,
        **more: Any,
    ) -> SolverResults:
        """A verified answer is loaded, or else kept in the results for `model.solutions.load_from`."""
        filled = dual_suffixes(model)
        if empty := [name for name in suffixes or () if not (name == "dual" and filled)]:
            warnings.warn(
                f"bilevel_toll fills only an import Suffix named dual, so these stay empty: {', '.join(empty)}",
                stacklevel=2,
            )
        if logfile is not None:
            require_folder(Path(logfile).parent)
        settings = {"progress": tee, **self.options}
        for given in (solver_options, options, options_string):
            settings |= _parsed(given or {})
        settings |= {name: value for name, value in more.items() if name not in _WITHOUT_EFFECT}
        settings |= {} if timelimit is None else {"time_limit": timelimit}
        variables = list(model.component_data_objects(pyo.Var, descend_into=EVERYWHERE))
        with nullcontext() if load_solutions else _restoring(model, variables, filled):
            result = self.result = solve(model, **settings)
            results = _results(result, model)
            if result.verified and not load_solutions:
                solution = results.solution.add()
                solution._cuid = False  # its variables are given by name
                solution.status = SolutionStatus.optimal if result.status == "optimal" else SolutionStatus.feasible
                solution.variable.update({v.name: {"Value": v.value} for v in variables if v.value is not None})
                solution.constraint.update({row.name: {"Dual": dual} for one in filled for row, dual in one.items()})
                if any(map(enclosing_disjunct, variables)):  # Pyomo looks for no name inside a disjunct
                    results._smap = SymbolMap()
                    results._smap.addSymbols((part, part.name) for part in chain(variables, *filled))
        if logfile is not None:
            write_atomically(Path(logfile), f"{results.problem}{results.solver}".lstrip())
        if report_timing:
            print(f"{result.seconds:8.2f} seconds required for solver")
        if raise_exception_on_nonoptimal_result and result.status != "optimal":
            raise SolverError(f"no optimum was proved: {results.solver.message}")
        return results


@contextmanager
def _restoring(model: Any, variables: list[Any], suffixes: list[Any]) -> Iterator[None]:
    """Put back whatever a solve loads."""
    booleans = model.component_data_objects(pyo.BooleanVar, descend_into=EVERYWHERE)
    duals = [list(suffix.items()) for suffix in suffixes]
    try:
        with holding(ComponentMap((variable, variable.value) for variable in (*booleans, *variables))):
            yield
    finally:
        for suffix, items in zip(suffixes, duals, strict=True):
            suffix.clear()
            suffix.update(items)


def _parsed(options: str | Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(options, str):
        return dict(options)
    found = {}
    for word in shlex.split(options):
        name, equals, text = word.partition("=")
        if not equals:
            raise DataError(f"the option '{word}' should have the form name=value")
        try:
            found[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            found[name] = text
    return found


def _results(result: Result, model: Any) -> SolverResults:
    results = SolverResults()
    unproved = _STOPPED.get(result.stop_reason, Condition.feasible if result.verified else Condition.noSolution)
    condition = results.solver.termination_condition = _PROVED.get(result.status, unproved)
    results.solver.status = (
        SolverStatus.ok if condition == Condition.feasible else Condition.to_solver_status(condition)
    )
    results.solver.name, results.solver.wallclock_time = "bilevel_toll", result.seconds
    results.solver.message = " ".join([f"{result.status} by {result.strategy}.", *result.notes])
    minimising = result.sense == "min"
    lower, upper = (result.bound, result.objective) if minimising else (result.objective, result.bound)
    results.problem.name, results.problem.sense = model.name, pyo.minimize if minimising else pyo.maximize
    results.problem.lower_bound = -math.inf if lower is None else lower
    results.problem.upper_bound = math.inf if upper is None else upper
    return results
