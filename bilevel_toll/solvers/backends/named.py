"""Any installed Pyomo solver that the user has named, for the mixed-integer or the local nonlinear steps."""

import math
import os
import threading
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition as Ending
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver
from scipy import sparse

from bilevel_toll.core.algebra.expressions import substitute
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.errors import DataError, SolverError, suggest
from bilevel_toll.solvers.backends.arrays import Scaled
from bilevel_toll.solvers.backends.highs_engine import own_thread_pool
from bilevel_toll.solvers.backends.solution import MatrixSolution
from bilevel_toll.solvers.options import Options
from bilevel_toll.solvers.run import Run


class _OptionNames(NamedTuple):
    """A solver's own names for our settings, since most of Pyomo's interfaces have no common ones."""

    time_limit: str | None = None
    gap: str | None = None
    threads: str | None = None
    seed: str | None = None


_OPTION_NAMES = {
    "cbc": _OptionNames("sec", "ratio", "threads", "randomCbcSeed"),
    "cplex": _OptionNames("timelimit", "mip_tolerances_mipgap", "threads", "randomseed"),
    "glpk": _OptionNames("tmlim", "mipgap", None, "seed"),
    "gurobi": _OptionNames("TimeLimit", "MIPGap", "Threads", "Seed"),
    "highs": _OptionNames("time_limit", "mip_rel_gap", "threads", "random_seed"),
    "scip": _OptionNames("limits/time", "limits/gap", None, "randomization/randomseedshift"),
    "xpress": _OptionNames("maxtime", "miprelstop", "threads", "randomseed"),
}
_LARGEST_SEED = 2_000_000_000  # that all of them take
_PRINTED = 1e-5  # the rounding of a bound that an interface has read from a log, relative to its size
_STOPPED = (
    Ending.maxTimeLimit,
    Ending.maxIterations,
    Ending.maxEvaluations,
    Ending.userInterrupt,
    Ending.intermediateNonInteger,
)
_SOLVED = (Ending.optimal, Ending.globallyOptimal)
_LOCK = threading.Lock()  # Pyomo's interfaces share their temporary files and standard output


def require_named_solvers(options: Options) -> None:
    """Raise `DataError` unless each solver that the options name is installed."""
    for name in filter(None, (options.milp_solver, options.nlp_solver)):
        with _LOCK, LoggingIntercept(module="pyomo"):
            _find(name)


def _find(name: str) -> Any:
    solver = pyo.SolverFactory(name) if name != "bilevel_toll" else None
    if solver is None or not solver.available(exception_flag=False):
        hint = "" if name in pyo.SolverFactory else f"; {suggest(name, pyo.SolverFactory)}"
        raise DataError(f"the Pyomo solver '{name}' is not available here{hint}")
    return solver


def _option_names(name: str) -> _OptionNames:
    return next((_OPTION_NAMES[word] for word in name.split("_") if word in _OPTION_NAMES), _OptionNames())


def _settings(name: str, solver: Any, run: Run) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options, and the arguments of `solve`, that pass on the run's time limit, threads and seed."""
    names, options, arguments = _option_names(name), dict[str, Any](), dict[str, Any]()
    if math.isfinite(run.remaining):
        (options if names.time_limit else arguments)[names.time_limit or "timelimit"] = max(1, int(run.remaining))
    if run.options.threads or run.threads != os.cpu_count():  # or else the solver's own choice will do
        if names.threads:
            options[names.threads] = run.threads
        elif not any(names) and _has_setting(solver, "threads"):
            solver.config.threads = run.threads
    if names.seed and run.options.seed:  # to CBC, 0 would mean the time of day
        options[names.seed] = min(run.options.seed, _LARGEST_SEED)
    return options, arguments


def _has_setting(solver: Any, setting: str) -> bool:
    """Only Pyomo's newer interfaces have a `config`."""
    return setting in getattr(solver, "config", ())


def _call(name: str, model: Any, run: Run, options: dict[str, Any], warm: bool = False) -> tuple[Any, bool]:
    """The solver's results, or None if it was cut off, and whether a point has been loaded.

    If `warm`, the variables' values are a start for the search.
    """
    with _LOCK, LoggingIntercept(module="pyomo"), own_thread_pool():
        solver = _find(name)
        ours, arguments = _settings(name, solver, run)
        given = {key.lower() for key in options}
        options = {key: value for key, value in ours.items() if key.lower() not in given} | options
        try:
            if warm and _has_setting(solver, "warmstart_discrete_vars"):
                solver.config.warmstart_discrete_vars = True
            elif warm and getattr(solver, "warm_start_capable", bool)():
                arguments["warmstart"] = True
            if isinstance(solver, PersistentSolver):
                solver.set_instance(model)
            results = solver.solve(model, options=options, load_solutions=False, **arguments)
            if loaded := bool(len(results.solution)):
                results.solver.status = pyo.SolverStatus.ok  # or Pyomo refuses a point found before a limit
                model.solutions.load_from(results)
        except Exception as error:  # each interface has its own
            if run.stopped:
                return None, False
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise SolverError(f"{name} failed: {cause}") from error
    return results, loaded


def solve_mixed(matrix: sparse.csr_array, data: Scaled, sign: int, run: Run, gap: float) -> MatrixSolution:
    """Minimise `sign` times a scaled program's objective. The point is tested, as interfaces also return others."""
    name, model = str(run.options.milp_solver), pyo.ConcreteModel()
    model.x = pyo.Var(range(data.cost.size), domain=lambda _, j: pyo.Integers if data.integer[j] else pyo.Reals)
    model.one, model.rows, columns = pyo.Var(bounds=(1, 1), initialize=1), pyo.ConstraintList(), list(model.x.values())
    for column, ends in zip(columns, data.box.tolist(), strict=True):
        column.bounds = ends
    for index, (lower, upper) in enumerate(data.limits.tolist()):
        span = slice(*matrix.indptr[index : index + 2])
        terms = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
        if span.start == span.stop and not lower - 1e-9 <= 0 <= upper + 1e-9:
            return MatrixSolution("infeasible")
        if span.start < span.stop and (lower > -math.inf or upper < math.inf):
            model.rows.add(between(lower, sum(a * columns[j] for a, j in terms), upper))
    cost = sum(c * column for c, column in zip(data.cost.tolist(), columns, strict=True) if c)
    model.cost = pyo.Objective(expr=sign * (cost + data.offset * model.one))
    warm = False
    if data.start is not None and not np.isnan(data.start[data.integer]).any():  # some interfaces need every integer
        warm = True
        start = np.clip(np.where(data.integer, np.round(data.start), data.start), *data.box.T)
        model.x.set_values({j: value for j, value in enumerate(start.tolist()) if not math.isnan(value)})
    key = _option_names(name).gap
    options = ({key: gap / 2} if key else {}) | run.options.milp_options
    results, loaded = _call(name, model, run, options, warm)
    ending = results and results.solver.termination_condition
    if ending == Ending.infeasible:  # which CBC, for one, also says of an unbounded program, or when out of time
        downhill = np.where(sign * data.cost > 0, *data.box.T)[data.cost != 0]
        had_time = run.remaining >= 1  # its limit was in whole seconds
        return MatrixSolution("infeasible" if np.isfinite(downhill).all() and had_time else "unknown")
    if not loaded or ending == Ending.intermediateNonInteger:
        return MatrixSolution("unknown", bound=_bound_at_limit(results, sign, math.inf))
    values = np.clip([column.value or 0.0 for column in columns], *data.box.T)
    values[data.integer] = np.round(values[data.integer])
    activity, room = matrix @ values, 1e-5 * (1 + abs(matrix) @ abs(values))
    if (abs(activity - np.clip(activity, *data.limits.T)) > room).any():
        return MatrixSolution("unknown")
    objective = float(data.cost @ values + data.offset)
    if ending not in _SOLVED:
        return MatrixSolution("feasible", objective, _bound_at_limit(results, sign, sign * objective), values)
    # Some interfaces report the incumbent as the bound, though the search has only closed to within its gap.
    reported = _finite(results.problem[0].lower_bound)
    bounds = [] if reported is None else [reported]
    bounds += [sign * objective - float(options[key]) * abs(objective)] if key else []
    bound = sign * min(sign * objective, *bounds) if bounds else None
    return MatrixSolution("optimal" if bounds else "feasible", objective, bound, values)


def _bound_at_limit(results: Any, sign: int, incumbent: float) -> float | None:
    """The bound of a search that a limit has stopped, given the least cost that it found.

    Some interfaces, such as GLPK's, give the incumbent in its place. So only one that lies clearly below is believed.
    """
    if results is None or results.solver.termination_condition not in _STOPPED:
        return None
    lower, upper = _finite(results.problem[0].lower_bound), _finite(results.problem[0].upper_bound)
    if lower is None:
        return None
    rounding = _PRINTED * abs(lower)
    is_below = lower + rounding + 1e-9 < min(incumbent, math.inf if upper is None else upper)
    return sign * (lower - rounding) if is_below else None


def _finite(reported: Any) -> float | None:
    """Solvers write an infinite bound as 1e20 or more."""
    return float(reported) if isinstance(reported, float | int) and abs(reported) < 1e20 else None


def solve_smooth(
    cost: Any,
    bodies: list[Any],
    variables: list[Any],
    sizes: Floats,
    run: Run,
    point: Floats,
    box: Floats,
    limits: Floats,
) -> tuple[Floats, bool]:
    """Descend from a scaled `point`, and return the end point and whether it is a local optimum."""
    model = pyo.ConcreteModel()
    model.x, model.rows, copies = pyo.Var(range(point.size)), pyo.ConstraintList(), {}
    for j, (variable, (lower, upper)) in enumerate(zip(variables, box.tolist(), strict=True)):
        model.x[j].bounds, model.x[j].value = (lower, upper), float(point[j])
        copies[id(variable)] = float(sizes[j]) * model.x[j]
    for body, (lower, upper) in zip(bodies, limits.tolist(), strict=True):
        if lower > -math.inf or upper < math.inf:
            model.rows.add(between(lower, substitute(body, copies), upper))
    model.cost = pyo.Objective(expr=substitute(cost, copies))
    results, loaded = _call(str(run.options.nlp_solver), model, run, dict(run.options.nlp_options))
    converged = loaded and results.solver.termination_condition in (*_SOLVED, Ending.locallyOptimal)
    return np.clip([column.value or 0.0 for column in model.x.values()], *box.T), converged
