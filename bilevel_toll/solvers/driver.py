"""The master/subproblem loop, and the record of bounds and incumbent that every method keeps."""

import math
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from typing import Any, Generic, Literal, TypeVar

import pandas as pd

from bilevel_toll.core.result import Certificate, Result, Status
from bilevel_toll.solvers.run import Run

Answer = TypeVar("Answer")
Point = TypeVar("Point")

NOISE = 1e-6  # how far solver tolerances can move an objective, relative to its size
_LIBRARIES = ("bilevel-toll", "pyomo", "highspy", "pyscipopt", "casadi", "numpy", "scipy", "numba")


class Search(Generic[Answer]):
    """The best verified answer so far, the best valid bound, and their history.

    `unit` is the size of objective that counts as ordinary. A difference below a millionth of it is `negligible`, and
    counts as a gap of zero, which lets an objective of 0 be proved.
    """

    def __init__(self, run: Run, sense: Literal["min", "max"] = "min", *, unit: float = 1.0) -> None:
        self.run = run
        self.sign = 1 if sense == "min" else -1
        self.unit = unit
        self.incumbent: Answer | None = None
        self.objective: float | None = None
        self.history: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self.unbounded = False
        self.cut_short: str | None = None  # why the method ended early, if the run itself did not stop it
        self.bound_source: str | None = None
        self._floor = -math.inf  # the bound, as if minimising

    def improves(self, objective: float) -> bool:
        return self.objective is None or self.sign * objective < self.sign * self.objective

    def offer(self, objective: float, answer: Answer, *, tie: float = 0.0) -> bool:
        """Keep a feasible answer if it is the best so far, or is worse by less than `tie`. Say whether it was kept."""
        better = not math.isnan(objective) and self.improves(objective - self.sign * tie)
        if better:
            self.objective, self.incumbent = float(objective), answer
        return better

    def tighten(self, bound: float | None, source: str | None = None) -> None:
        """Record a proved bound on the best possible objective, and what it comes from if that is not the method."""
        if bound is not None and self.sign * float(bound) > self._floor:
            self._floor, self.bound_source = self.sign * float(bound), source

    @property
    def negligible(self) -> float:
        return NOISE * self.unit

    def tolerance(self, objective: float) -> float:
        """How near to an objective a bound must be to prove it."""
        return max(max(self.run.options.gap, 1e-9) * abs(objective), self.negligible)

    def withdraw_bound(self, reason: str) -> None:
        self._floor = -math.inf
        self.notes.append(reason)

    def prove_infeasible(self) -> None:
        self._floor = math.inf

    @property
    def infeasible(self) -> bool:
        return self._floor == math.inf and self.objective is None

    @property
    def is_refuted(self) -> bool:
        """Whether the incumbent beats the bound, or a claim of infeasibility."""
        return self.objective is not None and self._floor > -math.inf and self.bound is None and not self.unbounded

    @property
    def bound(self) -> float | None:
        """The best bound. One that an answer has beaten was not valid, and is withheld."""
        return self._bound_for(self.objective)

    @property
    def gap(self) -> float | None:
        return self._gap_for(self.objective)

    @property
    def closed(self) -> bool:
        """Whether nothing is left to prove."""
        return self.infeasible or self.unbounded or self._proves(self.objective)

    def end_round(self, step: str = "", **figures: Any) -> None:
        """Add the present state to the history, and tell the run's listeners."""
        state = {"incumbent": self.objective, "bound": self.bound, "gap": self.gap, "step": step}
        self.history.append({"round": len(self.history) + 1, "seconds": self.run.elapsed} | state | figures)
        self.run.announce(self.history[-1])

    def result(
        self,
        model: str,
        strategy: str,
        *,
        objective: float | None = None,
        certificate: Certificate | None = None,
        summary: dict[str, Any] | None = None,
        units: dict[str, str] | None = None,
        tables: dict[str, pd.DataFrame] | None = None,
    ) -> Result:
        """The result for the incumbent, given its `certificate` and the `objective` that the certificate recomputed.

        Every status is decided here. Leave both out when there is no incumbent.
        """
        certificate = certificate or Certificate()
        objective = float(objective) + 0.0 if certificate.passed and objective is not None else None
        notes = list(self.notes)
        status: Status = "unbounded" if self.unbounded else "infeasible" if self.infeasible else "no_solution"
        if objective is not None:
            status = "optimal" if self._proves(objective) else "feasible"
            if self._floor > -math.inf and self._bound_for(objective) is None:
                notes.append("A solver's bound was beaten by the verified answer, so no bound is reported.")
        unproved = self.run.stop_reason or self.cut_short or "converged"
        return Result(
            model=model,
            strategy=strategy,
            status=status,
            stop_reason="converged" if status in ("optimal", "infeasible", "unbounded") else unproved,
            sense="min" if self.sign > 0 else "max",
            objective=objective,
            bound=self._bound_for(objective),
            gap=self._gap_for(objective),
            certificate=certificate,
            seconds=self.run.elapsed,
            history=self.history,
            summary=summary or {},
            units=units or {},
            notes=notes,
            tables=tables or {},
            provenance={"solver": self.run.options.model_dump(), "seed": self.run.options.seed, "versions": versions()},
        )

    def _bound_for(self, objective: float | None) -> float | None:
        if self.unbounded or not math.isfinite(self._floor):
            return None
        if objective is None or self._floor <= self.sign * objective:
            return self.sign * self._floor
        within_noise = self._floor - self.sign * objective <= 10 * NOISE * max(abs(objective), self.unit)
        return objective if within_noise else None

    def _gap_for(self, objective: float | None) -> float | None:
        bound = self._bound_for(objective)
        if objective is None or bound is None:
            return None
        if (distance := abs(objective - bound)) <= self.negligible:
            return 0.0
        return distance / abs(objective) if abs(objective) > self.negligible else None

    def _proves(self, objective: float | None) -> bool:
        gap = self._gap_for(objective)
        return gap is not None and gap <= max(self.run.options.gap, 1e-9)


def drive(
    master: Callable[[], Point | None],
    subproblem: Callable[[Point], int],
    search: Search[Answer],
    *,
    step: str = "",
) -> Search[Answer]:
    """Alternate between a master and a subproblem until the gap closes, the run stops, or nothing is added.

    `master()` returns the next point, or None if it has none. `subproblem(point)` adds cuts or columns to the master
    and returns how many. Either may call `search.tighten` and `search.offer`. A master's last point is examined even
    when time has run out, since it may be the best answer.
    """
    try:
        while not (search.closed or search.run.stopped):
            point = master()
            added = 0 if point is None else subproblem(point)
            search.end_round(step, added=added)
            if not added:
                break
    except KeyboardInterrupt:
        search.run.halt("interrupted")
    return search


@cache
def versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}
