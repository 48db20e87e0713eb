"""A follower with followers of its own. Its reply is the solution of their bilevel problem.

Ties inside it go to the level just above each follower. Those that remain go to the leader outside: a second solve
minimises that leader's cost among the solutions of the first.
"""

import math
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.expressions import (
    bounds,
    evaluate,
    holding,
    largest_term,
    load,
    minimised,
    ordinary_size,
)
from bilevel_toll.core.algebra.forms import Viewpoint
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.follower import FollowerData
from bilevel_toll.core.leader.values import through_costs
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.core.subgames import players_within
from bilevel_toll.errors import ModelError
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.subgames.player import Outcome, PlayerModel
from bilevel_toll.solvers.subgames.solved import SolvedSubgame

_GAP = 1e-7  # a reply that is nearly as good for this follower may be far better for the leader
_TIE = 1e-9  # costs that are this close, relative to their terms, tie
_TIE_EFFORT = 4.0  # times the seconds of the first solve
_NEARBY = 1e-2  # of a variable's size
_SHARE = 0.5  # of the time left, for one solve


class Hierarchy(SolvedSubgame):
    """`variables`, `varying_cost` and `rows` describe it in the user's variables, as those of any follower do.

    It `is_exact` if its problem is linear or discrete, so that a solve closes the gap entirely.
    """

    kind = "bilevel"

    def __init__(self, model: Any, root: FollowerData) -> None:
        _require_supported(root)
        player = PlayerModel(model, root, [])
        super().__init__([root], [player.problem])
        self.player, self.variables = player, self.outputs()
        self._costs = [player.for_user(minimised(player.problem.objective))]  # a block would adopt a bare variable
        rows = [*player.problem.rows, *(row for follower in player.problem.followers for row in follower.rows)]
        self.rows = [row.with_body(player.for_user(row.body)) for row in rows if row.is_equality]
        self.is_exact = _is_exact(player.problem)
        self._solved: dict[tuple[float, ...], Outcome] = {}

    @property
    def varying_cost(self) -> Any:
        return self._costs[0]

    def inputs(self) -> list[Any]:
        return self.player.given

    def reply(self, run: Run) -> list[float] | None:
        outcome = self.optimum(run)
        return self.listed(outcome.values) if outcome.result.verified else None

    def optimum(self, run: Run) -> Outcome:
        """At the inputs' present values. A proved outcome is kept."""
        key = tuple(variable.value for variable in self.inputs())
        if (outcome := self._solved.get(key)) is None:
            given = ComponentMap(zip(self.inputs(), key, strict=True))
            outcome = self.player.solve(given, self._inner(run))
            if outcome.result.status in ("optimal", "infeasible", "unbounded"):
                self._solved[key] = outcome
        return outcome

    def is_indifferent(self, goal: Any, rows: list[Row]) -> bool:
        """Whether all its optimal replies are alike to a leader with this cost and these rows."""
        return all(through_costs(part, [self]) is not None for part in (goal, *(row.body for row in rows)))

    def favouring(self, goal: Any, rows: list[Row], run: Run) -> list[float] | None:
        """The reply that such a leader likes best, or any reply if none keeps to the rows."""
        if not (optimum := self.optimum(run)).result.verified:
            return None
        if not self.is_exact:  # its ties are often a single point, over which a global solver is slow
            run = run.part(seconds=_TIE_EFFORT * optimum.result.seconds)
        return self.listed(self.preferred(optimum, goal, rows, run).values or optimum.values)

    def preferred(self, optimum: Outcome, goal: Any, rows: list[Row], run: Run) -> Outcome:
        """The solve for the least `goal` among the replies that tie with an optimum and keep to the rows.

        A solver's tolerance lets in a reply that only nearly ties. The optimum's own values then take its place.
        """
        with holding(optimum.values):
            margin = _TIE * largest_term(self.varying_cost)
        with self.player.aiming_at(goal, rows, optimum.cost + margin / 2):
            outcome = self.player.solve(
                ComponentMap([*self.present().items(), *optimum.values.items()]), self._inner(run)
            )
        with holding(outcome.values):
            is_tie = not outcome.result.verified or evaluate(self.varying_cost) <= optimum.cost + margin
        is_other = is_tie and not self._is_blurred(outcome.values, optimum)
        return outcome if is_other else outcome._replace(values=optimum.values)

    def verify(self, run: Run) -> dict[str, float]:
        """The present values must solve the inner problem, as a solve of it proves."""
        best, checked = self.optimum(run), self.player.check(self.present(), run)
        if not checked.certificate.passed:
            self.fault = f"holds no answer to its own problem ({'; '.join(checked.certificate.faults)})"
            return {"inner_feasibility": max(checked.certificate.residuals.values())}
        if best.result.status != "optimal":
            self.fault = f"could not be solved again with a proof: that solve ended as {best.result.status}"
            why = " ".join(best.result.notes) or f"It stopped for the reason '{best.result.stop_reason}'."
            self.failure = f"The problem of '{self.name}' was not proved, so no reply of it can be verified. {why}"
            return {"inner_optimality": math.inf}
        self.fault = "has a better reply"
        load(checked.values)
        terms = largest_term(self.varying_cost)
        with holding(best.values):
            terms = max(terms, largest_term(self.varying_cost))
        regret = max(evaluate(self.varying_cost) - best.cost, 0.0) / (terms or 1.0)
        if regret <= TOLERANCE and (regret > 2 * _TIE or self._is_blurred(checked.values, best)):
            load(best.values)  # its tolerance must gain the leader nothing
        return {"inner_optimality": regret}

    def _is_blurred(self, values: ComponentMap, optimum: Outcome) -> bool:
        """Whether some values are only the optimum's with errors. At a smooth optimum those cost almost nothing."""
        distances = (
            abs(value - optimum.values[v]) / max(ordinary_size(self.player.twin(v)), abs(value))
            for v, value in values.items()
        )
        return not self.is_exact and max(distances, default=math.inf) <= _NEARBY

    def _inner(self, run: Run) -> Run:
        return run.part(_SHARE, strategy="auto", gap=min(_GAP, run.options.gap) if self.is_exact else run.options.gap)


def _is_exact(inner: Problem) -> bool:
    given = ComponentSet(inner.given)
    is_discrete = all(v.is_integer() or v in given or len(set(bounds(v))) == 1 for v in inner.leader_variables)
    if inner.blocks:
        return is_discrete and all(isinstance(block, Hierarchy) and block.is_exact for block in inner.blocks)
    view = Viewpoint([variable for variable in inner.variables if variable not in given], inner.given)
    parts = [minimised(inner.objective), *(row.body for row in inner.rows)]
    is_linear = all(f.is_linear for f in inner.followers) and all(view.form(part).is_linear for part in parts)
    return is_linear or (is_discrete and all(follower.is_quadratic for follower in inner.followers))


def _require_supported(root: FollowerData) -> None:
    for player in (root, *players_within(root)):
        if isinstance(player, FollowerData) and player.parent_component()._stance == "pessimistic":
            raise ModelError(f"'{player.name}' is pessimistic, which is supported only in a model of two levels")
    for row, _ in root._duals:
        raise ModelError(f"the dual of '{row.name}' has no meaning, since '{root.name}' has followers of its own")
