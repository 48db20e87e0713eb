"""What a strategy is, and the attempt that it reports to."""

import math
from dataclasses import replace
from typing import Any, ClassVar

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.certificate import Checked, certify
from bilevel_toll.core.expressions import sense_of
from bilevel_toll.core.presolve import Presolve
from bilevel_toll.core.problem import Problem
from bilevel_toll.errors import ModelError
from bilevel_toll.solvers.driver import NOISE, Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import exact_solver

_ROUNDING = 1e-9


def check(problem: Problem, values: ComponentMap, run: Run) -> Checked:
    """The certificate's verdict on values for all of `problem.variables`. It finishes even if the run has stopped."""
    run = run.overtime(math.inf)
    return certify(problem, values, exact_solver(run), run)


def check_stated(problem: Problem, values: ComponentMap, run: Run) -> Checked:
    """The same for a problem as the user stated it, in the sizes that these values support."""
    presolve = Presolve(problem)
    checked = check(presolve.conditioned, presolve.completed(values, problem), run)
    if checked.certificate.passed and presolve.resize(checked.values):
        checked = check(presolve.conditioned, presolve.completed(values, presolve.stated), run)
    return checked


class Attempt(Search[Checked]):
    """The search for one model's answer. A point becomes the incumbent only by passing the certificate."""

    def __init__(self, problem: Problem, run: Run, presolve: Presolve | None = None) -> None:
        self.presolve = presolve or Presolve(problem)
        super().__init__(run, sense_of(problem.objective), unit=self.presolve.conditioned.unit)
        self.problem = problem
        self.rejected: Checked | None = None
        self.summary: dict[str, Any] = {}
        self.tables: dict[str, Any] = {}
        self._largest_term = 0.0  # of the objective, at the incumbent

    @property
    def negligible(self) -> float:
        """The inferred unit is a guess, so it may only tighten what rounding at the answer would allow."""
        return min(NOISE * self.unit, max(NOISE, _ROUNDING * self._largest_term))

    def submit(self, values: ComponentMap) -> Checked:
        """Certify values for all of `problem.variables`, and keep them if they pass and are the best so far."""
        conditioned = self.presolve.conditioned
        checked = check(conditioned, self.presolve.completed(values, self.problem), self.run)
        checked = replace(checked, values=self.presolve.completed(checked.values, conditioned))
        if not checked.certificate.passed:
            self.rejected = checked
        elif self.offer(checked.objective, checked):
            self._largest_term = checked.largest_term
        return checked


class Strategy:
    """One way to solve a class of problems. It works on a copy, and never writes to the user's model."""

    name: ClassVar[str]
    summary: ClassVar[str]  # one line for `explain`
    exact: ClassVar[bool] = True  # whether it can prove optimality
    self_starting: ClassVar[bool] = False  # whether it finds a first answer at once, by itself
    resumes: ClassVar[bool] = False  # whether it has a short trial, lets the other exact ones try, and starts again
    conclusive: ClassVar[bool] = False  # whether no other strategy is worth running once it has an answer
    needs: ClassVar[type | None] = None  # the ability that it asks of a block

    def lack(self, problem: Problem) -> str | None:
        """Why the strategy has nothing to do with this kind of problem, or None. It is asked before all else."""
        if self.needs is None or any(isinstance(block, self.needs) for block in problem.blocks):
            return None
        return f"it needs a follower block that is {self.needs.__name__}"

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot solve the problem, naming the component, or None if it can."""
        raise NotImplementedError

    def quick_refusal(self, problem: Problem) -> str | None:
        """The part of `refusal` that needs no solver. For the rest, `solve` raises `ModelError` within its time."""
        return self.refusal(problem)

    def reservation(self, problem: Problem) -> str | None:
        """Why `auto` should pass over it on a problem that it accepts, or None."""
        return None

    def open(self, problem: Problem, attempt: Attempt) -> None:
        """Give the attempt a bound that costs little. This is called before any strategy runs, whichever is chosen."""

    def close(self, problem: Problem, attempt: Attempt) -> None:
        """Choose among answers as good as the incumbent. This is called after the last strategy, whichever ran."""

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        """Within `attempt.run`, pass points to `attempt.submit` and proved bounds to `attempt.tighten`."""
        raise NotImplementedError

    def reformulate(self, problem: Problem) -> Any:
        """The single-level Pyomo model."""
        raise ModelError(f"strategy '{self.name}' has no single-level model")
