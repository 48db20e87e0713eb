"""Few tolled links within the toll set: a search by linear programs, and the rows that help to prove it best."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import bounds, is_number, minimised, variables_in
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.numerics.moves import Moves, improvements
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearModel
from bilevel_toll.solvers.strategies.direct.settings import SETTINGS
from bilevel_toll.solvers.strategy import Attempt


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
    """A local search on the number of tolls, whose moves are linear programs.

    It minimises weighted sums of the tolls, with weights that drive small ones to zero, and then drops tolls singly.
    """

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
        for start in range(self.run.options.starts or SETTINGS.thinning_starts):
            weights = rng.lognormal(sigma=0.5 * bool(start), size=len(self.tolls))
            if (values := self._thinned(weights)) is None or not self.toll_set.submit(values, attempt):
                break
            attempt.end_round("thinning")
        self._weighted.deactivate()
        if objective is not None:
            objective.activate()

    def _thinned(self, base: Floats) -> ComponentMap | None:
        """Tolls and booths from one start, whose weights are `base`."""
        if (values := self._solve(base, np.ones(base.size))) is None:
            return None

        def reweigh(here: ComponentMap) -> Iterator[ComponentMap]:
            if (trial := self._solve(base, self._levels(here))) is not None:
                yield trial

        def drop(here: ComponentMap) -> Iterator[ComponentMap]:
            """Each toll has one turn, smallest first. It may go even if one other link must then be tolled."""
            levels = self._levels(here)
            for index in untried:
                if levels[index] and (trial := self._solve_without(self.tolls[index], base, levels)) is not None:
                    yield trial

        fewer = improvements(values, [Moves(reweigh)], self._has_fewer, lambda: self.run.stopped)
        *_, values = values, *islice(fewer, SETTINGS.reweightings - 1)
        untried = iter(np.argsort(self._levels(values), kind="stable").tolist())
        *_, values = values, *improvements(values, [Moves(drop)], self._has_no_more, lambda: self.run.stopped)
        return self._with_booths(values)

    def _solve(self, base: Floats, levels: Floats) -> ComponentMap | None:
        """Minimise the tangent at `levels` of Σ base · log(toll + a little), which is a smooth count of the tolls."""
        weights = base / (0.01 + levels / (levels[levels > 0].mean() if levels.any() else 1.0))
        self._weighted.set_value(sum(w * toll for w, toll in zip(weights.tolist(), self.tolls, strict=True)))
        solution = self.toll_set.settle(lambda: self._program.solve(self.run, relax=True), Search(self.run))
        return solution and solution.values

    def _solve_without(self, toll: Any, base: Floats, levels: Floats) -> ComponentMap | None:
        if self.run.stopped or bounds(toll)[0] > 0:
            return None
        upper = toll.upper
        toll.setub(0.0)
        values = self._solve(base, levels)
        toll.setub(upper)
        return values

    def _levels(self, values: ComponentMap) -> Floats:
        levels = np.array([values.get(toll, 0.0) for toll in self.tolls])
        return np.where(levels > self.toll_set.target.least_input, levels, 0.0)

    def _has_fewer(self, values: ComponentMap, other: ComponentMap) -> bool:
        return self._count(values) < self._count(other)

    def _has_no_more(self, values: ComponentMap, other: ComponentMap) -> bool:
        return self._count(values) <= self._count(other)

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
