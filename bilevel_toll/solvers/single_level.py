"""Single-level solves. Strategies and templates come here, and never to a backend.

Each scales the variables, rows and objective for its solver, and returns everything in the caller's units.

- `optimize` solves any model globally.
- `LinearModel` keeps a linear Pyomo model in the solver between rounds.
- `LinearProgram` does the same for one given as arrays.
- `SmoothModel` solves a continuous model locally, again and again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import interval, is_linear, minimised, scale_of, sense_of, sole_objective
from bilevel_toll.core.checking.programs import Program
from bilevel_toll.core.checking.replies import ExactSolver
from bilevel_toll.solvers.backends.highs import LinearModel
from bilevel_toll.solvers.backends.highs_matrix import LinearProgram
from bilevel_toll.solvers.backends.highs_programs import SHARP_HIGHS, solve_linear, solve_quadratic
from bilevel_toll.solvers.backends.ipopt import SmoothModel
from bilevel_toll.solvers.backends.named import require_named_solvers
from bilevel_toll.solvers.backends.scip import solve_globally
from bilevel_toll.solvers.backends.scip_translation import ordered_sets
from bilevel_toll.solvers.backends.solution import MatrixSolution, Solution
from bilevel_toll.solvers.run import Run

__all__ = [
    "HORIZONS",
    "SHARP_HIGHS",
    "SHARP_IPOPT",
    "LinearModel",
    "LinearProgram",
    "MatrixSolution",
    "SmoothModel",
    "Solution",
    "exact_solver",
    "has_ordered_sets",
    "is_linear_model",
    "optimize",
    "require_named_solvers",
    "solve_program",
]

_SHARP_SCIP = {"numerics/feastol": 1e-8}  # at 1e-9, its own threshold for zero, SCIP has cut off optima
HORIZONS = (1e5, 1e9)  # times a typical term of the objective; SCIP is not reliable further out
SHARP_IPOPT = {"tol": 1e-10, "bound_relax_factor": 0.0, "max_iter": 500}
_MAGNIFIED = {"obj_scaling_factor": 1e5, "max_iter": 100}  # which finds the bottom of a cost as flat as y⁴


def is_linear_model(model: pyo.Block) -> bool:
    """Whether the active rows and objective are linear. SOS constraints are not looked at."""
    rows = (row.body for row in model.component_data_objects(pyo.Constraint, active=True))
    objectives = (objective.expr for objective in model.component_data_objects(pyo.Objective, active=True))
    return all(map(is_linear, objectives)) and all(map(is_linear, rows))


def has_ordered_sets(model: pyo.Block) -> bool:
    return bool(ordered_sets(model))


def optimize(
    model: pyo.Block,
    run: Run,
    *,
    gap: float | None = None,
    start: ComponentMap | None = None,
    sharp: bool = False,
    horizons: Sequence[float] = HORIZONS,
) -> Solution:
    """Solve globally, on HiGHS if the model is linear and on SCIP otherwise. No value is loaded.

    `sharp` tightens the solver's tolerances, for models whose meaning turns on a strict inequality.
    Only HiGHS proves `unbounded`. From SCIP it is a suspicion, and `pool` may hold far points to test it on.
    """
    gap = run.options.gap if gap is None else gap
    if not has_ordered_sets(model) and is_linear_model(model):
        return LinearModel(model, SHARP_HIGHS if sharp else None).solve(run, gap=gap, start=start)
    solve = partial(solve_globally, model, run, gap=gap, start=start, tuning=_SHARP_SCIP if sharp else None)
    return _within_horizons(model, solve, horizons) if _may_run_away(model, run) else solve()


def _may_run_away(model: pyo.Block, run: Run) -> bool:
    """Whether the relaxation without SOS constraints is not known to be bounded short of the last horizon."""
    cost = minimised(sole_objective(model))
    edge = -HORIZONS[-1] * scale_of(cost)
    if interval(cost)[0] > edge:
        return False
    bound = LinearModel(model).solve(run, relax=True).bound if is_linear_model(model) else None
    return bound is None or abs(bound) > -edge


def _within_horizons(model: pyo.Block, solve: Callable[..., Solution], horizons: Sequence[float]) -> Solution:
    """SCIP can drop a node whose relaxation is unbounded, and then claim a false optimum or infeasibility.

    So the objective is cut off at a horizon, which bounds every node and changes no optimum short of it. A model that
    reaches the last horizon is reported as `unbounded`, with the points met there.
    """
    objective = sole_objective(model)
    sign, unit = 1 if sense_of(objective) == "min" else -1, scale_of(minimised(objective))
    far: list[ComponentMap] = []
    reached = math.inf
    for horizon in (unit * size for size in horizons):
        found, edge = solve(horizon=horizon), -0.99 * horizon
        cost = math.inf if found.objective is None else sign * found.objective
        if cost > reached:  # it has lost the point that the nearer horizon gave
            break
        if cost > edge:
            return replace(found, bound=None) if found.bound is not None and sign * found.bound <= edge else found
        far, reached = [*far, found.values], edge
    return Solution("unbounded", pool=far)


def exact_solver(run: Run) -> ExactSolver:
    """The solver that the certificate uses. It ignores the user's solvers and their options, which could loosen it."""
    return _Exact(run.part(highs={}, scip={}, ipopt={}, milp_solver=None, nlp_solver=None))


class _Exact:
    def __init__(self, run: Run) -> None:
        self._run = run

    def __call__(self, model: Any, convex: bool) -> Solution:
        if convex and not is_linear_model(model) and (local := self.descend(model)).found:
            return local
        return optimize(model, self._run, gap=0.0, sharp=True)

    def descend(self, model: Any) -> Solution:
        for tuning in (SHARP_IPOPT | _MAGNIFIED, SHARP_IPOPT):
            smooth = SmoothModel(model, tuning)
            if (local := smooth.solve(self._run)).found and smooth.converged:
                return replace(local, status="optimal")
        return Solution("unknown")

    def program(self, program: Program, memory: dict[str, Any] | None = None) -> MatrixSolution:
        return solve_program(program, self._run, memory)


def solve_program(program: Program, run: Run, memory: dict[str, Any] | None = None) -> MatrixSolution:
    """Solve a follower's convex program sharply. `memory` keeps the solver warm, and the last optimum."""
    memory = {} if memory is None else memory
    if "optimum" in memory and program.equals(memory["optimum"][0]):
        return memory["optimum"][1]
    found = solve_linear(program, run, memory) if program.hessian is None else solve_quadratic(program, run)
    if found.status == "optimal":
        memory["optimum"] = program, found
    return found
