"""Any installed Pyomo solver that the user has named, for the mixed-integer or the local nonlinear steps."""

import math
import threading
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition as Ending
from scipy import sparse

from bilevel_toll.core.algebra.expressions import substitute
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.errors import DataError, SolverError, suggest
from bilevel_toll.solvers.backends.arrays import Scaled
from bilevel_toll.solvers.backends.solution import MatrixSolution
from bilevel_toll.solvers.options import Options
from bilevel_toll.solvers.run import Run

# Pyomo has no common names for a time limit and a relative gap.
_LIMITS = {
    "cbc": ("sec", "ratio"),
    "cplex": ("timelimit", "mip_tolerances_mipgap"),
    "glpk": ("tmlim", "mipgap"),
    "gurobi": ("TimeLimit", "MIPGap"),
    "highs": ("time_limit", "mip_rel_gap"),
    "scip": ("limits/time", "limits/gap"),
    "xpress": ("maxtime", "miprelstop"),
}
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


def _limit_names(name: str) -> tuple[str | None, str | None]:
    return next((_LIMITS[word] for word in name.split("_") if word in _LIMITS), (None, None))


def _call(name: str, model: Any, run: Run, options: dict[str, Any]) -> tuple[Any, bool]:
    """The solver's results, or None if it was cut off, and whether a point has been loaded."""
    arguments: dict[str, Any] = {"load_solutions": False}
    with _LOCK, LoggingIntercept(module="pyomo"):
        solver = _find(name)
        if math.isfinite(run.remaining):
            key = _limit_names(name)[0]
            (options if key else arguments).setdefault(key or "timelimit", max(1, int(run.remaining)))
        try:
            results = solver.solve(model, options=options, **arguments)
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
    model.one, model.rows, columns = pyo.Var(bounds=(1, 1)), pyo.ConstraintList(), list(model.x.values())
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
    key = _limit_names(name)[1]
    options = ({key: gap / 2} if key else {}) | run.options.milp_options
    results, loaded = _call(name, model, run, options)
    ending = results and results.solver.termination_condition
    if ending == Ending.infeasible:  # which CBC, for one, also says of an unbounded program
        downhill = np.where(sign * data.cost > 0, *data.box.T)[data.cost != 0]
        return MatrixSolution("infeasible" if np.isfinite(downhill).all() and not run.stopped else "unknown")
    values = np.clip([column.value or 0.0 for column in columns], *data.box.T)
    values[data.integer] = np.round(values[data.integer])
    activity, room = matrix @ values, 1e-5 * (1 + abs(matrix) @ abs(values))
    if not loaded or (abs(activity - np.clip(activity, *data.limits.T)) > room).any():
        return MatrixSolution("unknown")
    objective = float(data.cost @ values + data.offset)
    if ending not in _SOLVED:
        return MatrixSolution("feasible", objective, values=values)
    # Some interfaces report the incumbent as the bound, though the search has only closed to within its gap.
    reported = results.problem[0].lower_bound
    bounds = [reported] if isinstance(reported, float | int) and math.isfinite(reported) else []
    bounds += [sign * objective - float(options[key]) * abs(objective)] if key else []
    bound = sign * min(sign * objective, *bounds) if bounds else None
    return MatrixSolution("optimal" if bounds else "feasible", objective, bound, values)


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
