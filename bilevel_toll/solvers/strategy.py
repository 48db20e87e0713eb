"""What a strategy is, and the attempt that it reports to."""

import math
from dataclasses import replace
from typing import Any, ClassVar

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import sense_of
from bilevel_toll.core.checking.certificate import FULL_ACCURACY, Accuracy, Checked, certify
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.core.refusal import Refusal, passed_over
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import ModelError
from bilevel_toll.solvers.driver import NOISE, Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import exact_solver

Abilities = type | tuple[type, ...]

_ROUNDING = 1e-9


def check(problem: Problem, values: ComponentMap, run: Run, accuracy: Accuracy = FULL_ACCURACY) -> Checked:
    """The certificate's verdict on values for all of `problem.variables`. It finishes even if the run has stopped."""
    run = run.overtime(math.inf)
    return certify(problem, values, exact_solver(run), run, accuracy)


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
        """`problem` is the form of the model that the strategy at work reads. It is one of those in `presolve`."""
        self.presolve = presolve or Presolve(problem)
        super().__init__(run, sense_of(problem.objective), unit=self.presolve.conditioned.unit)
        self.problem = problem
        self.rejected: Checked | None = None
        self.idle_seconds: float | None = None  # when doing nothing had been tried: about what one check takes
        self.summary: dict[str, Any] = {}
        self.tables: dict[str, Any] = {}
        self.whole_run = run  # `run` is only the present turn
        self.memory: dict[str, Any] = {}  # what a strategy keeps from one of its turns to the next, by its name
        self.foreseen_seconds = math.inf  # how much longer an exhaustive strategy expects to need
        self._largest_term = 0.0  # of the objective, at the incumbent

    @property
    def negligible(self) -> float:
        """The inferred unit is a guess, so it may only tighten what rounding at the answer would allow."""
        return min(NOISE * self.unit, max(NOISE, _ROUNDING * self._largest_term))

    def submit(self, values: ComponentMap, *, tie: float = 0.0, accuracy: Accuracy = FULL_ACCURACY) -> Checked:
        """Certify values for all of `problem.variables`, and keep them if they pass and are the best so far.

        They also take the place of an incumbent whose objective is better by less than `tie`.
        """
        checked = self._check(values, accuracy)
        is_followers_fault = checked.certificate.residuals["leader_feasibility"] <= TOLERANCE
        if not (checked.certificate.passed or is_followers_fault or self.problem is self.presolve.conditioned):
            checked = self._check(checked.values, accuracy)  # a defined variable follows a reply that was moved
        if not checked.certificate.passed:
            self.rejected = checked
        elif self.offer(checked.objective, checked, tie=tie):
            self._largest_term = checked.largest_term
        return checked

    def try_out(self, values: ComponentMap | None) -> bool:
        """Submit a point whose failure would be nobody's fault, and say whether it passed."""
        rejected = self.rejected
        passed = values is not None and self.submit(values).certificate.passed
        self.rejected = rejected
        return passed

    def _check(self, values: ComponentMap, accuracy: Accuracy) -> Checked:
        conditioned = self.presolve.conditioned
        checked = check(conditioned, self.presolve.completed(values, self.problem), self.run, accuracy)
        return replace(checked, values=self.presolve.completed(checked.values, conditioned))


class Strategy:
    """One way to solve a class of problems. It works on a copy, and never writes to the user's model."""

    name: str
    summary: str  # one line for `explain`
    exact: ClassVar[bool] = True  # whether it can prove optimality
    needs: ClassVar[Abilities | None] = None  # the ability that it asks of a block, or several of which one will do

    def decline(self, problem: Problem) -> Refusal | None:
        """Why it should not run, or None. It is asked only if some block has what it `needs`, and calls no solver.

        By default this is made from `refusal` and `reservation`.
        """
        if cause := self.refusal(problem):
            return Refusal(cause)
        return passed_over(cause) if (cause := self.reservation(problem)) else None

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot solve the problem, naming the component, or None if it can."""
        raise NotImplementedError

    def reservation(self, problem: Problem) -> str | None:
        """Why `auto` should pass over it on a problem that it accepts, or None."""
        return None

    def is_brief(self, problem: Problem) -> bool:
        """Whether it only makes a short try at this problem, after which the others run as if it had not."""
        return False

    def finds_answers(self, problem: Problem) -> bool:
        """Whether, though it is listed for its proof, it finds answers to this problem as well as a local search."""
        return False

    def is_final(self, problem: Problem) -> bool:
        """Whether no other strategy is worth running once this one has ended with an answer."""
        return False

    def prepare(self, problem: Problem, run: Run) -> object:
        """Do the first steps of `solve`, as far as they may still raise `Declined`. Only `explain` asks for this."""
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
