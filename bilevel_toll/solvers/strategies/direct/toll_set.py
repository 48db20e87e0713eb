"""`toll-set`: a row holds a block at its system optimum, and the leader chooses among the tolls that bring it about.

With the flows held there, those tolls are a polyhedron. Its rows are added as they are found to be broken.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import is_number, load, minimised, nearest_allowed, substitute
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.core.refusal import Declined, Refusal, unrelated
from bilevel_toll.solvers.driver import Search, drive
from bilevel_toll.solvers.oracles.replies import with_replies
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearModel, Solution, has_ordered_sets, is_linear_model, optimize
from bilevel_toll.solvers.strategies.direct.ability import Steerable, Target
from bilevel_toll.solvers.strategies.direct.booths import Thinning, booths_of, define_booth_cuts
from bilevel_toll.solvers.strategies.kkt.complementarity import define_sos1
from bilevel_toll.solvers.strategy import Attempt, Strategy

_MARGINS = (0.0, 1e-5, 1e-3)
_PINNED = 1e-10  # of the welfare's terms: the flows can move by about the square root of this
_SEARCH_SHARE = 0.7  # of the time left; the rest goes to the proof
_PROOF_SECONDS = 20.0  # without a time limit, for the fewest booths, whose proof may never end
_SEVERAL_OPTIMA = "Links of constant cost may leave several system optima, and only the tolls for one were searched."


class _Floor(NamedTuple):
    """The row at `position` keeps the block's welfare at or above `level`."""

    position: int
    level: float


class OverTollSet(Strategy):
    name = "toll-set"
    summary = "the system optimum, then the best tolls that bring it about, with rows for paths as they are needed"
    needs = Steerable

    def decline(self, problem: Problem) -> Refusal | None:
        return (
            super().decline(problem) if _floor(problem) else unrelated("no row holds the drivers at the system optimum")
        )

    def refusal(self, problem: Problem) -> str | None:
        block: Any = next(block for block in problem.blocks if isinstance(block, Steerable))
        others: list[Any] = [other for other in (*problem.followers, *problem.blocks) if other is not block]
        if others:
            return f"the toll set knows no follower but the drivers, and '{others[0].name}' is one"
        return block.system_optimum().refusal() if problem.leader_variables else None

    def prepare(self, problem: Problem, run: Run) -> object:
        if reason := _slack(problem, run):
            raise Declined(Refusal(reason, problem.rows[_floor(problem).position]))  # type: ignore[union-attr]
        return None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        self.prepare(problem, attempt.run)
        target = _optimum(problem).target(attempt.run)
        if not target.converged:
            return attempt.notes.append("The system optimum was not solved closely enough.")
        if target.caveat is None and not _optimum(problem).stands_for_all(_expressions(problem), attempt.run.part(0.5)):
            target = target._replace(caveat=_SEVERAL_OPTIMA)
        attempt.notes += [target.caveat] if target.caveat else []
        _try_marginal_tolls(problem, attempt, target)
        exact = None
        for margin in _MARGINS:
            if attempt.closed or attempt.run.stopped or not problem.leader_variables:
                return None
            toll_set, rejected = TollSet(problem, target, margin), attempt.rejected
            exact = exact or toll_set
            if not toll_set.booths:
                toll_set.optimise(attempt, attempt.run)
            elif is_linear_model(toll_set.copy.model):
                Thinning(toll_set, attempt.run.part(_SEARCH_SHARE)).search(attempt)
            if attempt.rejected is rejected:
                break
        if exact and exact.booths:
            define_booth_cuts(exact)
            run = attempt.run.part(seconds=math.inf if attempt.run.options.time_limit else _PROOF_SECONDS)
            exact.optimise(attempt, run)
            attempt.cut_short = run.stop_reason
        return None


class TollSet:
    """`copy.model` holds the user's rows and objective too. `pairs` are its complementarities, not yet kept apart."""

    def __init__(self, problem: Problem, target: Target, margin: float) -> None:
        self.copy, self.target = WorkingCopy(problem), target
        self._exact = not margin and target.caveat is None
        floor, twins = _floor(problem), ComponentMap(zip(problem.variables, self.copy.problem.variables, strict=True))
        assert floor is not None
        self.copy.problem.rows[floor.position].source.deactivate()
        self.booths = ComponentMap((twins[toll], twins[booth]) for toll, booth in booths_of(problem))
        self.block = self.copy.problem.blocks[0]
        for variable in self.copy.problem.leader_variables:  # a solver gives no value to a toll that is in no row yet
            variable.set_value(nearest_allowed(variable, variable.value or 0.0))
        self.inputs, self.rows = self.block.inputs(), _optimum(self.copy.problem).restrict(margin)
        self.block._reformulated = True
        self.pairs = self.copy.take_pairs()

    def optimise(self, attempt: Attempt, run: Run) -> None:
        model, gap = self.copy.model, run.options.gap / 2
        if self.pairs:
            define_sos1(self.copy, self.pairs)
        if is_linear_model(model) and not has_ordered_sets(model):
            master = partial(LinearModel(model).solve, run, gap=gap)
        else:
            master = partial(optimize, model, run, gap=gap)
        if solution := self.settle(master, attempt, OverTollSet.name):
            for toll, booth in self.booths.items():
                solution.values[toll] = solution.values.get(toll, 0.0) * (solution.values.get(booth, 1) > 0.5)
            self.submit(solution.values, attempt)
            attempt.end_round("check")

    def settle(self, solve: Callable[[], Solution], search: Search[Any], step: str = "") -> Solution | None:
        """Solve and add rows in turn, and return the solution that needs no more, if one is reached."""
        settled: list[Solution] = []

        def master() -> Solution | None:
            solution = solve()
            if self._exact:
                search.tighten(solution.bound)
                if solution.status == "infeasible":
                    search.prove_infeasible()
            return solution if solution.found else None

        def subproblem(solution: Solution) -> int:
            load(solution.values)
            if not (added := self.rows.separate()):
                settled.append(solution)
            return added

        drive(master, subproblem, search, step=step)
        return settled[0] if settled else None

    def submit(self, values: ComponentMap, attempt: Attempt) -> bool:
        """Check a solution of the copy, by solving the equilibrium under its tolls."""
        problem, decision = self.copy.original, self.copy.to_original(values)
        answer = with_replies(problem, (decision[v] for v in problem.leader_variables), attempt.run.overtime())
        return answer is not None and attempt.submit(answer).certificate.passed


def _optimum(problem: Problem) -> Any:
    return next(block for block in problem.blocks if isinstance(block, Steerable)).system_optimum()


def _expressions(problem: Problem) -> list[Any]:
    """All that the leader's objective and rows hold."""
    sides = [side for pair in problem.complements for side in (pair.row.body, pair.force)]
    members = [variable for members in problem.ordered_sets for variable in members.get_variables()]
    return [minimised(problem.objective), *(row.body for row in problem.rows), *sides, *members]


def _floor(problem: Problem) -> _Floor | None:
    """The highest floor that a row puts under the welfare, however it is spelt."""
    if "_welfare_floor" in vars(problem):
        return vars(problem)["_welfare_floor"]
    welfare, floors = pyo.Var(), []
    welfare.construct()
    measures = {id(expression): multiple * welfare for expression, multiple in _optimum(problem).measures()}
    for position, row in enumerate(problem.rows if measures else ()):
        form = generate_standard_repn(substitute(row.body, measures), quadratic=False)
        if form.is_linear() and len(form.linear_vars) == 1 and form.linear_vars[0] is welfare:
            level, ceiling = sorted((limit - form.constant) / form.linear_coefs[0] for limit in (row.lower, row.upper))
            floors += [_Floor(position, level)] if math.isfinite(level) and ceiling in (level, math.inf) else []
    return vars(problem).setdefault("_welfare_floor", max(floors, key=lambda floor: floor.level, default=None))


def _slack(problem: Problem, run: Run | None) -> str | None:
    floor, target = _floor(problem), _optimum(problem).target(run)
    if floor is not None and target.converged and floor.level < target.welfare - _PINNED * target.size:
        return f"'{problem.rows[floor.position].name}' allows other flows than those of the system optimum"
    return None


def _try_marginal_tolls(problem: Problem, attempt: Attempt, target: Target) -> None:
    """They are the first answer wherever they are allowed, so that a time limit still leaves one."""
    start = ComponentMap((variable, variable.value or 0.0) for variable in problem.leader_variables)
    for item, toll in zip(problem.blocks[0].inputs(), target.inputs.tolist(), strict=True):
        if not is_number(item) and item.is_variable_type() and item in start:
            start[item] = toll
    start.update((booth, 0) for _, booth in booths_of(problem))
    start.update((booth, 1) for toll, booth in booths_of(problem) if start[toll] > 0)
    answer = with_replies(problem, (nearest_allowed(*item) for item in start.items()), attempt.run.overtime())
    if answer is not None and (checked := attempt.submit(answer)).certificate.passed and not start:
        attempt.tighten(None if target.caveat else checked.objective)
    attempt.rejected = None if start else attempt.rejected
    attempt.end_round("marginal-cost tolls")
