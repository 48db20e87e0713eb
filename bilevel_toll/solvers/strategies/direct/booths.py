"""Few tolled links within the toll set: a search by linear programs, and the rows that help to prove it best."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import bounds, is_number, minimised, variables_in
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearModel
from bilevel_toll.solvers.strategy import Attempt

_STARTS = 6
_REWEIGHTINGS = 6


def booths_of(problem: Problem) -> list[tuple[Any, Any]]:
    """Each toll that needs a binary to be 1, with that binary, if the objective counts them."""
    counted = {id(variable) for variable in variables_in([minimised(problem.objective)])}
    found = (
        switch
        for switch in problem.leader.switched.switches
        if switch.on and not switch.gated and id(switch.binary) in counted
    )
    return [(switch.variable, switch.binary) for switch in found]


class Thinning:
    """Minimises weighted sums of the tolls, with weights that drive small tolls to zero, and then drops them singly."""

    def __init__(self, toll_set: Any, run: Run) -> None:
        self.toll_set, self.run, self.model = toll_set, run, toll_set.copy.model
        self.tolls = list(toll_set.booths)
        self._program = LinearModel(self.model)
        self._weighted = add_block(toll_set.copy.block, "thinning").goal = pyo.Objective(expr=0)

    def search(self, attempt: Attempt) -> None:
        """Submit the outcome of each start. The copy's own objective is set aside meanwhile."""
        rng, objective = np.random.default_rng(self.run.options.seed), self.toll_set.copy.problem.objective
        if objective is not None:
            objective.deactivate()
        for start in range(self.run.options.starts or _STARTS):
            weights = rng.lognormal(sigma=0.5 * bool(start), size=len(self.tolls))
            if (values := self._reweighted(weights)) is None:
                break
            values = self._with_booths(self._dropped(weights, values))
            if not self.toll_set.submit(values, attempt):
                break
            attempt.end_round("thinning")
        self._weighted.deactivate()
        if objective is not None:
            objective.activate()

    def _solve(self) -> ComponentMap | None:
        solution = self.toll_set.settle(lambda: self._program.solve(self.run, relax=True), Search(self.run))
        return solution and solution.values

    def _levels(self, values: ComponentMap) -> Floats:
        levels = np.array([values.get(toll, 0.0) for toll in self.tolls])
        return np.where(levels > self.toll_set.target.least_input, levels, 0.0)

    def _weigh(self, base: Floats, levels: Floats) -> None:
        """The tangent of Σ log(toll + a little), which is a smooth count of the tolls."""
        weights = base / (0.01 + levels / (levels[levels > 0].mean() if levels.any() else 1.0))
        self._weighted.set_value(sum(w * toll for w, toll in zip(weights.tolist(), self.tolls, strict=True)))

    def _reweighted(self, base: Floats) -> ComponentMap | None:
        levels, best = np.ones(base.size), None
        for _ in range(_REWEIGHTINGS):
            self._weigh(base, levels)
            values = self._solve()
            if values is None or (best is not None and self._count(values) >= self._count(best)):
                break
            best, levels = values, self._levels(values)
        return best

    def _dropped(self, base: Floats, values: ComponentMap) -> ComponentMap:
        """Try to do without each toll in turn, smallest first, even if one other link must then be tolled."""
        self._weigh(base, self._levels(values))
        for index in np.argsort(self._levels(values), kind="stable"):
            toll, upper = self.tolls[index], self.tolls[index].upper
            if self.run.stopped or bounds(toll)[0] > 0 or not self._levels(values)[index]:
                continue
            toll.setub(0.0)
            trial = self._solve()
            toll.setub(upper)
            if trial is not None and self._count(trial) <= self._count(values):
                values = trial
                self._weigh(base, self._levels(values))
        return values

    def _count(self, values: ComponentMap) -> int:
        return int(np.count_nonzero(self._levels(values)))

    def _with_booths(self, values: ComponentMap) -> ComponentMap:
        values.update(zip(self.tolls, self._levels(values).tolist(), strict=True))
        values.update((booth, 0) for booth in self.toll_set.booths.values())
        values.update((booth, 1) for toll, booth in self.toll_set.booths.items() if values[toll])
        return values


def define_booth_cuts(toll_set: Any) -> None:
    """Rows that every first-best scheme meets, if each toll is 0 or a variable with a booth, and none is negative."""
    tolls = {a: toll for a, toll in enumerate(toll_set.inputs) if not (is_number(toll) and toll == 0)}
    if any(is_number(toll) or toll not in toll_set.booths or bounds(toll)[0] < 0 for toll in tolls.values()):
        return
    (covers, limits), booths = toll_set.rows.needs(), {a: toll_set.booths[toll] for a, toll in tolls.items()}
    cuts = add_block(toll_set.copy.block, "booths").cuts = pyo.ConstraintList()
    for cover in sorted({tuple(a for a in links if a in booths) for links in covers} - {()}):
        cuts.add(sum(booths[a] for a in cover) >= 1)
    for a, toll in tolls.items():
        if math.isfinite(limit := min(bounds(toll)[1], limits.get(a, math.inf))):
            cuts.add(toll <= limit * booths[a])
