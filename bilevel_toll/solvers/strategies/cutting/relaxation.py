"""The master problem of followers that are written in algebra, and the argument by which its bound is valid.

Cuts with a strict inequality describe an open set, whose infimum may not be attained. The master therefore seeks
answers with each such inequality held by a small margin. That is a restriction, and gives no bound. Once it offers
nothing better, the master looks for the widest margin with which any point beats the incumbent by the gap. If there
is none, no point of the open set does, and the bound is proved.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import bounds, minimised, nearest_allowed
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.checking.replies import BLUR
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.solvers.single_level import (
    HORIZONS,
    SHARP_HIGHS,
    LinearModel,
    Solution,
    has_ordered_sets,
    is_linear_model,
    optimize,
)
from bilevel_toll.solvers.strategies.cutting.disjunctions import WIDEST_MARGIN, Disjunctions
from bilevel_toll.solvers.strategies.cutting.settings import LOOP
from bilevel_toll.solvers.strategies.kkt.active_set import on_face
from bilevel_toll.solvers.strategies.kkt.complementarity import define_sos1
from bilevel_toll.solvers.strategy import Attempt

_NO_MARGIN = 5 * BLUR
# The master is solved many times over, and these cost more each time than they save.
_LEAN_HIGHS = {f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")}
_LEAN_HIGHS |= {"mip_allow_restart": False, "mip_allow_cut_separation_at_nodes": False}
_DEEPEST_FLOOR = 1e8


class Relaxation:
    """Minimises `cost` over the high-point relaxation, the continuous followers' KKT conditions, and the cuts."""

    def __init__(self, attempt: Attempt) -> None:
        copy = self.copy = WorkingCopy(attempt.problem, attempt.run)
        self.attempt = attempt
        self.cost: Any = minimised(copy.problem.objective) / attempt.unit
        if copy.problem.objective is not None:
            copy.problem.objective.deactivate()
        copy.block.goal = pyo.Objective(expr=0)
        self.cuts = Disjunctions(copy.block, _proved_ranges(copy, attempt))
        copy.add_kkt()
        self._persistent = LinearModel(copy.model, SHARP_HIGHS | _LEAN_HIGHS)
        self._pairs: list[Pair] = []
        self._margin = WIDEST_MARGIN
        self._floor: float | None = None

    def propose(self) -> list[ComponentMap] | None:
        """Points that no cut excludes, best first."""
        if pairs := self.copy.take_pairs() + self.cuts.pairs:
            define_sos1(self.copy, pairs)
            self._pairs, self.cuts.pairs = self._pairs + pairs, []
        solution = self._minimise(self._margin)
        if self.cuts.uses_margin and self._exhausted(solution):
            solution = self._prove()
        if not solution.found:
            return None
        variables = self.copy.problem.variables
        points = map(self._sharpen, [solution.values, *solution.pool][: LOOP.points_per_round])
        return [ComponentMap([*((v, nearest_allowed(v, 0.0)) for v in variables), *point.items()]) for point in points]

    def look_further(self) -> bool:
        """Lower the artificial floor under an unbounded master, unless there is none or it is already far down."""
        if self._floor is None:
            return False
        if self._floor > -_DEEPEST_FLOOR:
            self._floor = 100 * min(self._floor, -1.0)
            return True
        self.attempt.notes.append("The objective seems to improve without limit, but that is unproved.")
        return False

    def _sharpen(self, point: ComponentMap) -> ComponentMap:
        """The exact vertex beside a point. Branch and bound leaves errors as large as its tolerance."""
        problem = self.copy.problem
        if (
            all(v.is_integer() for v in problem.variables)
            or problem.ordered_sets
            or not is_linear_model(self.copy.model)
        ):
            return point
        with on_face(self._pairs, point):
            return self._persistent.solve(self.attempt.run, relax=True).values or point

    @property
    def _cutoff(self) -> float:
        """The cost that a point must reach to beat the incumbent by nearly the gap."""
        attempt = self.attempt
        if attempt.objective is None:
            return math.inf
        return (attempt.sign * attempt.objective - 0.9 * attempt.tolerance(attempt.objective)) / attempt.unit

    def _exhausted(self, solution: Solution) -> bool:
        return solution.status == "infeasible" or (solution.bound is not None and solution.bound >= self._cutoff)

    def _minimise(self, margin: float) -> Solution:
        solution = self._solve(self.cost, (margin, margin))
        if solution.status == "unbounded":
            self._floor = self._floor or -100.0
            while (found := self._solve(self.cost, (margin, margin), self._floor)).status == "infeasible":
                if not self.look_further():
                    break
            return Solution("feasible" if found.found else "unknown", values=found.values)
        self._floor = None
        if not margin or not self.cuts.uses_margin:
            self._record(math.inf if solution.status == "infeasible" else solution.bound)
        return solution

    def _prove(self) -> Solution:
        self._minimise(0.0)
        if self.attempt.closed:
            return Solution("unknown")
        widest = self._solve(-self.cuts.block.margin / WIDEST_MARGIN, (0, WIDEST_MARGIN), ceiling=self._cutoff)
        if widest.status == "infeasible" or (widest.bound is not None and -widest.bound * WIDEST_MARGIN <= _NO_MARGIN):
            self._record(self._cutoff)
            return Solution("unknown")
        if widest.found:
            self._margin = max(min(self._margin, widest.values[self.cuts.block.margin]) / 10, _NO_MARGIN)
        return widest

    def _record(self, cost: float | None) -> None:
        if cost == math.inf:
            self.attempt.prove_infeasible()
        elif cost is not None:
            self.attempt.tighten(self.attempt.sign * self.attempt.unit * cost)

    def _solve(
        self, goal: Any, margin: tuple[float, float], floor: float = -math.inf, ceiling: float = math.inf
    ) -> Solution:
        block, run = self.copy.block, self.attempt.run
        block.goal.set_value(goal)
        self.cuts.block.margin.bounds = margin
        block.del_component("window")
        if math.isfinite(floor) or math.isfinite(ceiling):
            block.window = pyo.Constraint(expr=between(floor, self.cost, ceiling))
        gap = run.options.gap / 4
        if is_linear_model(self.copy.model) and not has_ordered_sets(self.copy.model):
            return self._persistent.solve(run, gap=gap)
        return optimize(self.copy.model, run, gap=gap, sharp=True, horizons=HORIZONS[:1])


def _proved_ranges(copy: WorkingCopy, attempt: Attempt) -> ComponentMap:
    """The variables' ranges, with missing ends taken from the linear relaxation where there is one."""
    box = ComponentMap((v, copy.problem.box.get(v) or bounds(v)) for v in copy.problem.variables)
    if not is_linear_model(copy.model):
        return box
    relaxation = LinearModel(copy.model)
    for variable, ends in box.items():
        ends = list(ends)
        for side, sign in ((side, sign) for side, sign in enumerate((1, -1)) if math.isinf(ends[side])):
            copy.block.goal.set_value(sign * variable)
            if (least := relaxation.solve(attempt.run, relax=True).bound) is not None:
                least -= 1e-6 * max(1.0, abs(least))
                ends[side] = sign * (math.ceil(least) if variable.is_integer() else least)
        box[variable] = tuple(ends)
    return box
