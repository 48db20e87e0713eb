"""`toll-set`: a row holds a block at its system optimum, and the leader chooses among the tolls that bring it about.

With the flows held there, those tolls are a polyhedron. Its rows are added as they are found to be broken.

Where no row holds it there but the objective is its welfare, any such tolls that meet the leader's rows are optimal. So
they are sought briefly. If there are none, that proves nothing, and the other strategies run.

A `Supportable` block has listed its paths, so it hands over each target with all its rows at once: see `proposals`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.abilities.steerable import Steerable, Target
from bilevel_toll.core.abilities.supportable import Supportable
from bilevel_toll.core.algebra.expressions import is_number, load, minimised, nearest_allowed, substitute
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.core.refusal import Declined, Refusal, passed_over, unfit, unrelated
from bilevel_toll.solvers.driver import Search, drive
from bilevel_toll.solvers.oracles.replies import with_replies
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearModel, Solution, has_ordered_sets, is_linear_model, optimize
from bilevel_toll.solvers.strategies.direct.booths import Thinning, booths_of, define_booth_cuts
from bilevel_toll.solvers.strategies.direct.proposals import SupportedProposals
from bilevel_toll.solvers.strategies.direct.settings import SETTINGS
from bilevel_toll.solvers.strategies.kkt.complementarity import define_sos1
from bilevel_toll.solvers.strategy import Attempt, Strategy

_PINNED = 1e-10  # of the welfare's terms: the flows can move by about the square root of this
_SEVERAL_OPTIMA = "Links of constant cost may leave several system optima, and only the tolls for one were searched."


class _Floor(NamedTuple):
    """The `row` keeps the block's welfare at or above `level`."""

    row: Row
    level: float


class OverTollSet(Strategy):
    name = "toll-set"
    summary = "the system optimum or other promising flows, then the best tolls that bring them about"
    needs = (Steerable, Supportable)

    def decline(self, problem: Problem) -> Refusal | None:
        if not _is_steered(problem):
            return SupportedProposals().decline(problem)
        has_floor = _floor(problem) is not None
        if not (has_floor or _may_reach_optimum(problem)):
            return unrelated("no row holds the drivers at the system optimum")
        block: Any = next(block for block in problem.blocks if isinstance(block, Steerable))
        others: list[Any] = [other for other in (*problem.followers, *problem.blocks) if other is not block]
        if others:
            return Refusal(f"the toll set knows no follower but the drivers, and '{others[0].name}' is one", others[0])
        if problem.leader_variables and (cause := block.system_optimum().refusal()):
            return Refusal(cause, block)
        if not (has_floor or problem.rows):
            return passed_over("no row stands in the way of marginal-cost tolls, which the descent tries first")
        return None

    def is_brief(self, problem: Problem) -> bool:
        return _is_steered(problem) and _floor(problem) is None

    def is_final(self, problem: Problem) -> bool:
        return _is_steered(problem) and _floor(problem) is not None

    def close(self, problem: Problem, attempt: Attempt) -> None:
        if not _is_steered(problem):
            SupportedProposals().close(problem, attempt)

    def prepare(self, problem: Problem, run: Run) -> object:
        if _is_steered(problem) and (floor := _floor(problem)) is not None:
            _require_optimum(problem, floor, run)
        return None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        if not _is_steered(problem):
            return SupportedProposals().solve(problem, attempt)
        if (floor := _floor(problem)) is None:
            return _try_briefly(problem, attempt)
        _require_optimum(problem, floor, attempt.run)
        target = _optimum(problem).target(attempt.run)
        if not target.converged:
            return attempt.notes.append("The system optimum was not solved closely enough.")
        if target.caveat is None and not _optimum(problem).stands_for_all(_expressions(problem), attempt.run.part(0.5)):
            target = target._replace(caveat=_SEVERAL_OPTIMA)
        attempt.notes += [target.caveat] if target.caveat else []
        _try_marginal_tolls(problem, attempt, target)
        exact = None
        for margin in SETTINGS.margins:
            if attempt.closed or attempt.run.stopped or not problem.leader_variables:
                return None
            toll_set, rejected = TollSet(problem, target, margin, floor.row), attempt.rejected
            exact = exact or toll_set
            if not toll_set.booths:
                toll_set.optimise(attempt, attempt.run)
            elif is_linear_model(toll_set.copy.model):
                Thinning(toll_set, attempt.run.part(SETTINGS.thinning_share)).search(attempt)
            if attempt.rejected is rejected:
                break
        if exact and exact.booths:
            define_booth_cuts(exact)
            run = attempt.run.part(seconds=math.inf if attempt.run.options.time_limit else SETTINGS.proof_seconds)
            exact.optimise(attempt, run)
            attempt.cut_short = run.stop_reason
        return None


class TollSet:
    """`copy.model` holds the user's rows and objective too. `pairs` are its complementarities, not yet kept apart.

    It stands in for the row `floor`. Without one it is a restriction of the problem, and gives no bound.
    """

    def __init__(self, problem: Problem, target: Target, margin: float, floor: Row | None) -> None:
        self.copy, self.target = _copy_without(problem, floor), target
        self._exact = floor is not None and not margin and target.caveat is None
        twins = ComponentMap(zip(problem.variables, self.copy.problem.variables, strict=True))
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


def _copy_without(problem: Problem, floor: Row | None) -> WorkingCopy:
    if problem.is_rewritten:  # its copy is written row by row
        return WorkingCopy(replace(problem, rows=[row for row in problem.rows if row is not floor]))
    copy = WorkingCopy(problem)
    for row, twin in zip(problem.rows, copy.problem.rows, strict=True):
        if row is floor:
            twin.source.deactivate()
    return copy


def _try_briefly(problem: Problem, attempt: Attempt) -> None:
    """Submit tolls that bring about the system optimum within the leader's rows, if a linear program finds any."""
    run, rejected = attempt.run, attempt.rejected
    if run.options.strategy == "auto":
        run = run.part(SETTINGS.brief_share, seconds=SETTINGS.brief_seconds)
    if not (target := _optimum(problem).target(run)).converged:
        return
    for margin in SETTINGS.margins:
        if run.stopped or not is_linear_model((toll_set := TollSet(problem, target, margin, None)).copy.model):
            break
        solution = toll_set.settle(partial(LinearModel(toll_set.copy.model).solve, run), Search(run))
        if solution is None:
            if run is attempt.run:
                attempt.notes.append("No tolls were found that bring about the system optimum within the rows.")
            break
        if toll_set.submit(solution.values, attempt):
            attempt.end_round(OverTollSet.name)
            if attempt.closed or attempt.bound is None:
                break
    attempt.rejected = rejected


def _is_steered(problem: Problem) -> bool:
    return any(isinstance(block, Steerable) for block in problem.blocks)


def _optimum(problem: Problem) -> Any:
    return next(block for block in problem.blocks if isinstance(block, Steerable)).system_optimum()


def _expressions(problem: Problem) -> list[Any]:
    """All that the leader's objective and rows hold."""
    sides = [side for pair in problem.complements for side in (pair.row.body, pair.force)]
    members = [variable for members in problem.ordered_sets for variable in members.get_variables()]
    return [minimised(problem.objective), *(row.body for row in problem.rows), *sides, *members]


def _in_welfare(expression: Any, measures: list[tuple[Any, float]]) -> tuple[float, float] | None:
    """The slope and the constant, if the expression is slope · welfare + constant, however it is spelt."""
    if not measures:
        return None
    welfare = pyo.Var()
    welfare.construct()
    multiples = {id(measure): multiple * welfare for measure, multiple in measures}
    form = generate_standard_repn(substitute(expression, multiples), quadratic=False)
    is_welfare = form.is_linear() and len(form.linear_vars) == 1 and form.linear_vars[0] is welfare
    return (form.linear_coefs[0], form.constant) if is_welfare else None


def _floor(problem: Problem) -> _Floor | None:
    """The highest floor that a row puts under the welfare."""
    measures, floors = _optimum(problem).measures(), []
    for row in problem.coupling_rows:
        if (found := _in_welfare(row.body, measures)) is not None:
            slope, constant = found
            level, ceiling = sorted((limit - constant) / slope for limit in (row.lower, row.upper))
            floors += [_Floor(row, level)] if math.isfinite(level) and ceiling in (level, math.inf) else []
    return max(floors, key=lambda floor: floor.level, default=None)


def _may_reach_optimum(problem: Problem) -> bool:
    """Whether the leader seeks nothing but welfare, with continuous tolls on nearly all the links."""
    if len(problem.blocks) + len(problem.followers) > 1 or problem.has_integers or problem.special_parts:
        return False
    tolls = problem.inputs[0]
    free = min(len(problem.leader_variables), sum(not is_number(toll) for toll in tolls))
    if free < SETTINGS.tollable * len(tolls):
        return False
    found = _in_welfare(minimised(problem.objective), _optimum(problem).measures())
    return found is not None and found[0] < 0


def _require_optimum(problem: Problem, floor: _Floor, run: Run) -> None:
    target = _optimum(problem).target(run)
    if target.converged and floor.level < target.welfare - _PINNED * target.size:
        raise Declined(unfit(floor.row, "allows other flows than those of the system optimum"))


def _try_marginal_tolls(problem: Problem, attempt: Attempt, target: Target) -> None:
    """They are the first answer wherever they are allowed, so that a time limit still leaves one."""
    start = ComponentMap((variable, variable.value or 0.0) for variable in problem.leader_variables)
    for item, toll in zip(problem.inputs[0], target.inputs.tolist(), strict=True):
        if not is_number(item) and item.is_variable_type() and item in start:
            start[item] = toll
    start.update((booth, 0) for _, booth in booths_of(problem))
    start.update((booth, 1) for toll, booth in booths_of(problem) if start[toll] > 0)
    answer = with_replies(problem, (nearest_allowed(*item) for item in start.items()), attempt.run.overtime())
    if answer is not None and (checked := attempt.submit(answer)).certificate.passed and not start:
        attempt.tighten(None if target.caveat else checked.objective)
    attempt.rejected = None if start else attempt.rejected
    attempt.end_round("marginal-cost tolls")
