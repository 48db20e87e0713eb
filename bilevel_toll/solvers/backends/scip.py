"""Global solves on SCIP, for SOS constraints and nonlinear models."""

import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from math import inf
from typing import Any

import pyscipopt
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import sense_of, sole_objective
from bilevel_toll.errors import DataError, OutOfTime, SolverError
from bilevel_toll.solvers.backends.scip_translation import Translation
from bilevel_toll.solvers.backends.solution import Outcome, Solution
from bilevel_toll.solvers.run import Run

_SOUND = ("optimal", "gaplimit", "timelimit", "userinterrupt", "nodelimit", "totalnodelimit", "sollimit")
_SETTINGS = {
    "numerics/feastol": 1e-7,
    "misc/usesymmetry": 0,  # its search for symmetry can run for ever, whatever the time limit
    "constraints/SOS1/sepafreq": -1,  # SCIP 10's bound cuts for these sets can cut off the optimum
    "constraints/nonlinear/reformbinprods": False,  # it misreads a power of an integer that presolve makes binary
}
_CAUTIOUS = {
    "numerics/feastol": 1e-6,
    "lp/scaling": 2,
    "constraints/nonlinear/tightenlpfeastol": False,
    "presolving/donotaggr": True,
}
# On a large system, SCIP's own Ipopt has MUMPS order it by METIS, which can abort the process.
_LARGEST_NLP = 1000  # rows and columns
_FEW_COLUMNS = 30  # branching settles such a model sooner than these heuristics end
_DEAR_HEURISTICS = [f"heuristics/{name}/freq" for name in ("alns", "multistart", "undercover", "rens", "rins", "gins")]
_CHATTER = re.compile(rb"^(Cannot set \w+ tolerance|\[\w+\.\w+:\d+\] ERROR|EMAISM).*\n?", re.MULTILINE)


@contextmanager
def session(run: Run, tuning: dict[str, Any] | None = None) -> Iterator[Any]:
    """An empty SCIP model with the run's settings, for `carry_out`. The user's own parameters override `tuning`."""
    scip = pyscipopt.Model()
    scip.hideOutput("display/verblevel" not in run.options.scip)
    settings = {"randomization/randomseedshift": run.options.seed, "misc/catchctrlc": _in_main_thread()}
    for name, value in (_SETTINGS | settings | (tuning or {}) | run.options.scip).items():
        try:
            scip.setParam(name, value)
        except (KeyError, ValueError, TypeError):
            raise DataError(f"SCIP does not accept the option {name} = {value!r}") from None
    try:
        yield scip
    except Exception as error:
        if type(error) is not Exception:  # PySCIPOpt raises this bare class, as when an LP cannot be solved
            raise
        raise SolverError(f"SCIP failed: {str(error).removeprefix('SCIP: ').rstrip('!')}") from error


def carry_out(scip: Any, run: Run) -> None:
    """Solve the model of a `session` in the time that is left."""
    scip.setParam("limits/time", min(run.remaining, scip.getParam("limits/time")))
    if scip.getNVars() + scip.getNConss() > _LARGEST_NLP or not _in_main_thread():
        scip.setParam("nlp/disable", True)
    with _without_chatter() if _in_main_thread() and "display/verblevel" not in run.options.scip else nullcontext():
        scip.optimizeNogil()
    if scip.getStatus() == "userinterrupt" and scip.getParam("misc/catchctrlc"):  # it takes over Ctrl-C while it works
        run.halt("interrupted")


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _without_chatter() -> Iterator[None]:
    """SCIP's LP solver writes to standard error whatever it is told. Hold that back, and pass all else on afterwards.

    Only the main thread may do this, or two could put back each other's descriptor.
    """
    try:
        held, saved = tempfile.TemporaryFile(), os.dup(2)  # noqa: SIM115
    except OSError:
        yield
        return
    with held:
        with suppress(AttributeError, OSError, ValueError):
            sys.stderr.flush()
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)
            held.seek(0)
            with suppress(OSError):
                os.write(2, _CHATTER.sub(b"", held.read()))


def solve_globally(
    model: Any,
    run: Run,
    *,
    gap: float,
    start: ComponentMap | None = None,
    tuning: dict[str, Any] | None = None,
    horizon: float = inf,
) -> Solution:
    """Solve within the run's time. `tuning` holds SCIP parameters, which the user's own override.

    An objective that is better than ±`horizon` counts as that.
    """
    limits = {"limits/gap": gap}
    try:
        try:
            return _solve(model, run, start, limits | (tuning or {}), horizon)
        except SolverError:
            second = _solve(model, run, start, limits | (tuning or {}) | _CAUTIOUS, horizon)
            if not (second.found or run.stopped):  # after such trouble, a claim of infeasibility is not to be trusted
                raise
            return second
    except OutOfTime:
        return Solution("unknown")


def _solve(model: Any, run: Run, start: ComponentMap | None, tuning: dict[str, Any], horizon: float) -> Solution:
    if run.stopped:
        raise OutOfTime
    with session(run, tuning) as scip:
        translation = Translation(model, scip, run, horizon)
        if "limits/absgap" not in run.options.scip:
            scip.setParam("limits/absgap", translation.least_gap())
        if len(translation.columns) <= _FEW_COLUMNS:
            scip.setParams({name: -1 for name in _DEAR_HEURISTICS if name not in run.options.scip})
        if start:
            size = translation.scaling.size
            known = [(column, start[v] / size(v)) for v, column in translation.columns.items() if v in start]
            if translation.epigraph is not None and len(known) == len(translation.columns):
                known.append((translation.epigraph, translation.cost_at(start)))
            guess = scip.createSol() if len(known) == scip.getNVars() else scip.createPartialSol()
            for column, value in known:
                scip.setSolVal(guess, column, value)
            scip.addSol(guess)
        carry_out(scip, run)
        objective = sole_objective(model)
        if scip.getStatus() == "inforunbd" and (horizon < inf or objective is None):
            return Solution("infeasible")
        return _solution(translation, 1 if sense_of(objective) == "min" else -1)


def _solution(translation: Translation, sign: int) -> Solution:
    scip, size, unit = translation.scip, translation.scaling.size, sign * translation.scaling.unit
    status = scip.getStatus()
    if status in ("infeasible", "unbounded", "inforunbd"):
        return Solution("infeasible" if status == "infeasible" else "unbounded")
    proved = status in _SOUND and not scip.isInfinity(abs(scip.getDualbound()))
    bound = unit * scip.getDualbound() if proved else None
    if not scip.getNSols():
        return Solution("unknown", bound=bound)
    best, *others = (
        ComponentMap(
            (v, round(found[c]) if v.is_integer() else found[c] * size(v)) for v, c in translation.columns.items()
        )
        for found in scip.getSols()[:4]
    )
    outcome: Outcome = "optimal" if status in ("optimal", "gaplimit") else "feasible"
    return Solution(outcome, unit * scip.getSolObjVal(scip.getBestSol()), bound, best, pool=others)
