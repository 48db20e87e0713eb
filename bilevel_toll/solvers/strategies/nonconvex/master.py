"""The relaxation that `discretisation` tightens, and the search for answers at its points."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.convexity import Convexity
from bilevel_toll.core.algebra.expressions import evaluate, holding, load, minimised, nearest_allowed, ordinary_size
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.checking.replies import best_reply
from bilevel_toll.core.checking.true_replies import refined
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.reformulation.kkt import define_kkt
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.single_level import exact_solver, optimize
from bilevel_toll.solvers.strategies.cutting.disjunctions import Disjunctions
from bilevel_toll.solvers.strategies.kkt.active_set import pinned
from bilevel_toll.solvers.strategies.kkt.complementarity import define_sos1, polish
from bilevel_toll.solvers.strategies.nonconvex.rivals import Equalities, interior_reply
from bilevel_toll.solvers.strategies.nonconvex.settings import SETTINGS
from bilevel_toll.solvers.strategy import Attempt


def needs_cuts(problem: Problem, follower: FollowerProblem) -> bool:
    """Whether optimality conditions admit other points than the follower's optimal replies, or do not apply."""
    inexact = follower in problem.nonconvex or not (follower.has_linear_rows or follower.duals)
    return inexact or not _is_smooth(problem, follower)


def _is_smooth(problem: Problem, follower: FollowerProblem) -> bool:
    convexity, parts = Convexity(follower.view, problem.box), follower.curved_parts.values()
    return not (follower.has_integers or any(convexity.has_kink(p) or convexity.has_steep_edge(p) for p in parts))


class Master:
    def __init__(self, problem: Problem, attempt: Attempt) -> None:
        self.problem, self.attempt = problem, attempt
        self.copy = copy = WorkingCopy(problem, attempt.run)
        twins = dict(zip(problem.followers, copy.problem.followers, strict=True))
        self._twins = {follower: twin for follower, twin in twins.items() if needs_cuts(problem, follower)}
        self._equalities = {twin: Equalities(twin) for twin in self._twins.values()}
        smooth = [twin for follower, twin in twins.items() if _is_smooth(problem, follower)]
        copy.conditions += [define_kkt(twin, copy.problem.box, fritz_john=True) for twin in smooth]
        implied = [row.relation() for twin in self._twins.values() for row in twin.domain]
        copy.block.implied = pyo.Constraint(range(len(implied)), rule=lambda _, index: implied[index])
        self._pairs = copy.take_pairs()
        define_sos1(copy, self._pairs)
        self._cuts = Disjunctions(copy.block, copy.problem.box)
        self._cuts.block.margin.bounds = 0, 0
        self._bound: float | None = None
        self._bounds: list[float] = []
        self._decisions: list[Floats] = []

    def begin(self) -> None:
        """Look for a first answer at the decision nearest to zero."""
        values = ComponentMap((variable, nearest_allowed(variable, 0.0)) for variable in self.problem.variables)
        if (replies := self._true_replies(values)) is not None:
            self._offer_best_tie(replies)

    def propose(self) -> ComponentMap | None:
        attempt = self.attempt
        define_sos1(self.copy, self._cuts.pairs)
        self._pairs, self._cuts.pairs = self._pairs + self._cuts.pairs, []
        found = optimize(
            self.copy.model, run := attempt.run.part(SETTINGS.master_share), gap=attempt.run.options.gap / 4
        )
        attempt.cut_short = run.stop_reason or "stalled"  # which shows only if the gap stays open
        self._bound = found.bound
        if found.status == "infeasible":
            attempt.prove_infeasible()
        elif not found.found:
            attempt.tighten(found.bound)
        if found.status == "unbounded":
            attempt.notes.append("The relaxation seems to improve without limit. Bound the leader's variables.")
        return found.values if found.found else None

    def examine(self, point: ComponentMap) -> int:
        """Look for answers near the master's point, cut it off, and return the number of cuts that do."""
        attempt, values, added = self.attempt, self.copy.to_original(point), 0
        if (replies := self._true_replies(values)) is not None:
            self._offer(self._polished(point) or values)
            self._offer_best_tie(replies)
            self._try_zeros(values)
            self._try_beyond(values)
            best = self.copy.from_original(replies)
            for twin in self._twins.values():
                with holding(self.copy.from_original(values)):
                    own = evaluate(twin.varying_cost)
                    load(ComponentMap((variable, best[variable]) for variable in twin.variables))
                    added += self._cut(twin, own - evaluate(twin.varying_cost))
        if self._bound is not None:
            attempt.tighten(self._unless_grazed(self._bound))
        self._bounds.append(attempt.bound or 0.0)
        recent = self._bounds[-SETTINGS.idle_rounds :]
        idle = len(recent) == SETTINGS.idle_rounds and math.isclose(
            recent[0], recent[-1], rel_tol=1e-5, abs_tol=1e-7 * attempt.unit
        )
        return 0 if idle and attempt.run.options.time_limit is None else added

    def _unless_grazed(self, bound: float) -> float:
        """The bound, or the incumbent if that passes it by a hair, as a reply that ties within tolerance may."""
        best = self.attempt.objective
        if best is None or self.attempt.improves(bound):
            return bound
        return best if abs(bound - best) <= SETTINGS.tie_excess * max(abs(best), self.attempt.unit) else bound

    def _true_replies(self, values: ComponentMap) -> ComponentMap | None:
        """`values`, with each follower that needs cuts at a best reply to them."""
        replies, solver = ComponentMap(values.items()), exact_solver(self.attempt.run.overtime(0.5))
        with holding(values):
            for follower in self._twins:
                best = best_reply(follower, solver, convex=follower not in self.problem.nonconvex, forgiving=True)
                if best.status != "optimal":
                    return None
                with holding(best.values):
                    replies.update(refined(follower, solver) or best.values)
        return replies

    def _offer(self, values: ComponentMap) -> bool:
        """Submit a point if it could be the best answer. Return false only if it looked so, and then failed."""
        with holding(values):
            objective = self.attempt.sign * evaluate(minimised(self.problem.objective))
            allowed = all(row.violation() <= TOLERANCE for row in self.problem.rows)
        if not (allowed and self.attempt.improves(objective)) or self.attempt.closed:
            return True
        return self.attempt.try_out(values)

    def _offer_best_tie(self, replies: ComponentMap) -> None:
        """Hold what the followers see, and let the leader choose the rest, among replies as good as these.

        Then let it move the decision too, for as long as the replies stay on their branch.
        """
        self._offer(replies)
        copy, point, run = self.copy, self.copy.from_original(replies), self.attempt.run
        seen = (v for twin in self._twins.values() for v in twin.parameters)
        copy.block.as_good = pyo.ConstraintList()
        with holding(point):
            for twin in self._twins.values():
                limit = evaluate(twin.varying_cost) + SETTINGS.least_regret * twin.cost_form.scale
                copy.block.as_good.add(between(-math.inf, twin.varying_cost, limit, twin.cost_form.scale))
        self._cuts.block.deactivate()
        with pinned(ComponentMap((variable, point[variable]) for variable in seen)):
            found = optimize(copy.model, run.part(0.2, seconds=2.0))
        copy.block.del_component("as_good")
        if found.found:
            self._offer(copy.to_original(found.values))
            if (followed := self._polished(found.values)) is not None and not self._offer(followed):
                self._offer(self._true_replies(followed) or replies)
        self._cuts.block.activate()

    def _polished(self, point: ComponentMap) -> ComponentMap | None:
        """The leader's local optimum along the branch of replies that a point of the master lies on."""
        found = polish(self.copy, self._pairs, point, self.attempt.run)
        self.copy.apart.activate()
        return self.copy.to_original(found.values) if found.found else None

    def _try_zeros(self, values: ComponentMap) -> None:
        """Where a decision of 0 switches a cost off, replies tie at that point alone, which cuts only approach."""
        small = [
            v for f in self._twins for v in f.parameters if 0 < abs(values[v]) < SETTINGS.nearly_zero * ordinary_size(v)
        ]
        if small and not self.attempt.run.stopped:
            self._offer(ComponentMap([*values.items(), *((v, nearest_allowed(v, 0.0)) for v in small)]))

    def _try_beyond(self, values: ComponentMap) -> None:
        """Where the reply jumps, the master's decisions close in on the jump from its bad side. So step across."""
        leaders = [v for v in self.problem.leader_variables if v.is_continuous()]
        sizes = np.array([ordinary_size(variable) for variable in leaders])
        self._decisions.append(np.array([values[variable] for variable in leaders]) / sizes)
        if len(self._decisions) < 3 or self.attempt.run.stopped:
            return
        earlier, latest = np.diff(self._decisions[-3:], axis=0)
        if 0 < latest @ latest < latest @ earlier:
            ratio = latest @ latest / (latest @ earlier)
            beyond = (self._decisions[-1] + 2 * ratio / (1 - ratio) * latest) * sizes  # twice the geometric remainder
            moved = ((v, self.problem.nearest_in_box(v, x)) for v, x in zip(leaders, beyond.tolist(), strict=True))
            if (replies := self._true_replies(ComponentMap([*values.items(), *moved]))) is not None:
                self._offer(replies)

    def _cut(self, twin: FollowerProblem, regret: float) -> int:
        """Cut from the follower's present reply, which is `regret` better than the master's."""
        if not regret > SETTINGS.least_regret * twin.cost_form.scale:
            return 0
        equalities, solver = self._equalities[twin], exact_solver(self.attempt.run)
        rows, rivals = equalities.fragile_rows(), [ComponentMap((v, v.value) for v in twin.variables)]
        if any(sign * (evaluate(r.body) - limit) > -1e-3 * r.scale for r in rows for sign, limit in r.sides()):
            rivals = [
                found for s in SETTINGS.interior_shares if (found := interior_reply(twin, rows, s * regret, solver))
            ] or rivals
        removed = 0
        for rival in rivals:
            policy = equalities.extend(rival)
            bodies = [(row, twin.view.at(twin.forms.get(row) or twin.view.form(row.body), policy)) for row in rows]
            excesses = [sign * (body - limit) / row.scale for row, body in bodies for sign, limit in row.sides()]
            with holding(rival):  # a rival that leans on the solver's tolerance would cut a little too deep
                leans = any(row.excess() > 1e-10 * row.scale for row in twin.rows if row not in rows)
            claim: Any = (
                twin.cost - twin.view.at(twin.cost_form, policy)
            ) / twin.cost_form.scale - SETTINGS.cut_margin * leans
            self._cuts.add(SETTINGS.cut_weight * claim, [SETTINGS.cut_weight * excess for excess in excesses])
            removed += all(evaluate(excess) < -SETTINGS.least_regret for excess in excesses)
        return removed
