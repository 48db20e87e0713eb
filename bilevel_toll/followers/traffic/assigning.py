"""The drivers' equilibrium, or their system optimum, as the whole answer to a model."""

from collections.abc import Callable
from typing import Any

from bilevel_toll.core.abilities.assignable import Assigned, Principle
from bilevel_toll.core.algebra.expressions import is_number
from bilevel_toll.core.algebra.terms import weighted_terms
from bilevel_toll.followers.traffic.certificate import check
from bilevel_toll.followers.traffic.features import Proof, uncovered
from bilevel_toll.followers.traffic.optimum import Planner
from bilevel_toll.followers.traffic.outputs import Outputs
from bilevel_toll.followers.traffic.scenario import Solved
from bilevel_toll.followers.traffic.ties import flows_are_unique
from bilevel_toll.network.equilibrium import Assignment, NoRouteError
from bilevel_toll.solvers.run import Run

_GAPS = ("relative_gap", "demand")  # the residuals that say how far feasible flows are from the equilibrium


class TrafficAssigner:
    def __init__(self, block: Any) -> None:
        self._block, self._traffic = block, block.traffic
        self._assignment: Assignment | None = None
        self._planner: Planner | None = None

    def principle(self, cost: Any) -> Principle | None:
        total = self._block.component("total_cost")
        terms = weighted_terms(cost, lambda node: node is total)
        terms_that_count = [(weight, term) for weight, term in terms if not is_number(term) or term]
        if len(terms_that_count) != 1 or terms_that_count[0][0] != 1:
            return None
        term = terms_that_count[0][1]
        if term is self._block.figures().get(("beckmann", 0)):
            return "user"
        is_total = term is total
        return "system" if is_total and not uncovered(self._block, Proof.FIRST_BEST) else None

    def is_unique(self) -> bool:
        if uncovered(self._block, Proof.POTENTIAL):
            return False
        if self._traffic.route_choice:
            return True
        layout = self._block.input_layout
        return flows_are_unique(layout.settings(self._block.input_values()).roads(self._traffic.network))

    def assign(
        self, principle: Principle, gap: float, stop: Callable[[], bool], watch: Callable[[float], object], run: Run
    ) -> Assigned | None:
        block, traffic, layout = self._block, self._traffic, self._block.input_layout
        if principle == "system":
            self._planner = self._planner or Planner(traffic, run)
            best = self._planner.solve(gap, stop, watch)
            state, inputs, note = best.state, best.state.toll, best.caveat
            residuals, excess = check(state)
            if best.bound is None or self._planner.worth is None:
                bound = None
            else:
                bound = -max(best.bound, state.social_surplus + self._planner.worth * excess)
        else:
            inputs, note = block.input_values(), None
            valid, faulty = layout.nearest_valid(inputs)
            if faulty.any():
                return None
            settings = layout.settings(valid)
            self._assignment = self._assignment or traffic.assignment(run)
            try:
                state = settings.solve(self._assignment, gap, stop, watch=watch)
            except NoRouteError:
                if layout.may_strand:
                    return None
                raise
            traffic.keep(Solved(settings, self._assignment, state))
            residuals, excess = check(state)
            bound = None if uncovered(block, Proof.POTENTIAL) else state.beckmann - excess
        block.note(inputs, state)
        outputs = Outputs(traffic, list(block.figures())).values(state)
        checked_gap = max(residuals[kind] for kind in _GAPS)
        rated = () if traffic.route_choice or bound is None else _GAPS
        size = max(abs(bound or 0.0), state.total_travel_time * ((self._planner and self._planner.worth) or 1.0))
        return Assigned(inputs, outputs, state.relative_gap, checked_gap, rated, bound, size, note)
