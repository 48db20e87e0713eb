"""Cuts from the replies of followers that are written in algebra.

For the master's decision x, an integer follower's best reply is extended to a policy ŷ(x), which gives the cut

    ŷ(x) violates one of the follower's rows   ∨   f(x, y) <= f(x, ŷ(x)).

A pessimistic follower is treated as by Wiesemann et al. (2013). The master holds an optimal reply z. For the leader's
objective and each side of a coupling row, written g(x, y), the worst reply within ε of optimal gives a policy and

    ŷ violates one of the follower's rows   ∨   f(x, ŷ) >= f(x, z) + ε   ∨   g(x, ŷ) is accounted for.

The followers act independently, so each has its own term in g. Continuous ones keep their KKT conditions.
"""

import math
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import evaluate, holding, load, minimised, variables_in
from bilevel_toll.core.algebra.forms import Form, Viewpoint
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.checking.replies import BLUR, Reply, best_reply, near_optimal_replies
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.reformulation.kkt import bound_rows
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.solvers.single_level import exact_solver
from bilevel_toll.solvers.strategies.cutting.adversary import define_adversary
from bilevel_toll.solvers.strategies.cutting.policies import extend, regret_form
from bilevel_toll.solvers.strategies.cutting.relaxation import Relaxation

_WORTH_A_CUT = 10 * BLUR


@dataclass(eq=False)
class Exposure:
    """The part of the leader's cost, or of one side of a coupling row, that a pessimistic follower controls.

    `extra` is how much the worst reply adds to `harm` over the master's optimal one.
    """

    follower: FollowerProblem
    harm: Form
    extra: Any


def harm_of(follower: FollowerProblem, expression: Any) -> Form:
    """The terms of a leader's expression that hold the follower's variables."""
    others = [variable for variable in variables_in([expression]) if id(variable) not in follower.view.position]
    form = Viewpoint(follower.variables, others).form(expression)
    return Form(0, form.linear, form.quadratic, form.nonlinear)


class FollowerMaster(Relaxation):
    def begin(self) -> None:
        self.problem = self.copy.problem
        self._seen: set[tuple[Any, ...]] = set()
        self._exposures: list[Exposure] = []
        block = self.copy.block
        block.extra, block.robust = pyo.VarList(domain=pyo.NonNegativeReals), pyo.ConstraintList()
        self.cost = self.cost + sum(self._expose(self.cost))
        self._robust_rows = []
        for row in self.problem.coupling_rows:
            for sign, limit in row.sides():
                excess = sign * (row.body - limit) / row.scale
                if extras := self._expose(excess):
                    self._robust_rows.append(block.robust.add(excess + sum(extras) <= 0))

    def separate(self, points: list[ComponentMap]) -> int:
        """Cut each point off or submit it, and return the number of changes to the master."""
        before, added = self.attempt.objective, 0
        for point in points:
            with holding(point):
                added += self._examine()
            if self.attempt.run.stopped or self.attempt.closed:
                break
        return added or int(self.look_further() or self.attempt.objective != before)

    def conclude(self) -> None:
        attempt = self.attempt
        attempt.cut_short = "stalled"  # which shows only if the gap is still open and nothing else ended the loop
        if self.cuts.uses_margin and attempt.incumbent is not None:
            attempt.summary["epsilon_optimal"] = True
            attempt.notes.append(
                "The best value may not be attained, because a reply is ruled out by a strict inequality. "
                "This answer is epsilon-optimal: it keeps a small margin, and the gap says how much that can cost."
            )

    def _expose(self, expression: Any) -> list[Any]:
        harms = {follower: harm_of(follower, expression) for follower in self.problem.followers if follower.pessimistic}
        found = [Exposure(f, harm, self.copy.block.extra.add()) for f, harm in harms.items() if harm.linear]
        self._exposures += found
        return [exposure.extra for exposure in found]

    def _examine(self) -> int:
        """Work at the present values, which end as the nearest candidate for an answer."""
        solver, added, better = exact_solver(self.attempt.run.overtime(2.0)), 0, ComponentMap()
        for follower in (follower for follower in self.problem.followers if follower.has_integers):
            best = best_reply(follower, solver, convex=True, forgiving=True)
            if best.status != "optimal":
                self._give_up(follower, best.status)
                return added
            policy = extend(follower, best, forms := follower.forms | bound_rows(follower))
            regret = -follower.view.at(regret_form(follower), policy) / follower.cost_form.scale
            if evaluate(regret) > _WORTH_A_CUT:
                added += self._cut(follower, None, policy, regret, forms)
                better.update(best.values)
        load(better)
        for exposure in self._exposures:
            added += self._examine_worst(exposure, solver)
        if better and not self._exposures:
            self._break_ties(solver)
        self._submit()
        return added

    def _examine_worst(self, exposure: Exposure, solver: Any) -> int:
        follower, harm = exposure.follower, exposure.harm
        replies = near_optimal_replies({follower: follower.allowance(follower.epsilon)})
        worst = replies.minimise(-follower.view.varying(harm), solver, convex=False)
        if worst.status != "optimal":
            self._give_up(follower, f"{worst.status} in its worst reply")
            return 0
        reply = [worst.values[variable] for variable in follower.variables]
        needed = max(evaluate(follower.view.at(harm, reply) - follower.view.varying(harm)), 0.0)
        held, exposure.extra.value = exposure.extra.value or 0.0, needed
        if needed - held <= _WORTH_A_CUT:
            return 0
        if follower.epsilon and not follower.has_integers:
            return self._once((exposure,), lambda: define_adversary(self.copy, follower, harm, exposure.extra))
        return self._cut_worst(exposure, worst)

    def _cut_worst(self, exposure: Exposure, worst: Reply) -> int:
        """The policy's harm must be covered, unless it is infeasible or at least ε worse than the master's reply."""
        follower, view = exposure.follower, exposure.follower.view
        near = Row(follower.objective, -math.inf, follower.cost, follower.allowance(follower.epsilon))
        near.scale = follower.cost_form.scale
        forms = follower.forms | bound_rows(follower) | {near: regret_form(follower)}
        policy = extend(follower, worst, forms)
        claim = view.at(exposure.harm, policy) - view.varying(exposure.harm) - exposure.extra
        return self._cut(follower, exposure, policy, claim, forms)

    def _cut(
        self,
        follower: FollowerProblem,
        exposure: Exposure | None,
        policy: list[Any],
        claim: Any,
        forms: dict[Row, Form],
    ) -> int:
        def add() -> None:
            bodies = {row: follower.view.at(form, policy) for row, form in forms.items() if not form.is_constant}
            excesses = [s * (body - limit) / row.scale for row, body in bodies.items() for s, limit in row.sides()]
            self.cuts.add(claim, excesses)

        return self._once((follower, exposure, *map(str, policy)), add)

    def _once(self, key: tuple[Any, ...], add: Any) -> int:
        """A cut that comes up twice is being met within the solver's tolerance, and adding it again cannot help."""
        if key in self._seen:
            return 0
        self._seen.add(key)
        add()
        return 1

    def _break_ties(self, solver: Any) -> None:
        """Among the integer followers' optimal replies, move to the one that suits the leader best."""
        replies = near_optimal_replies({f: 0.0 for f in self.problem.followers if f.has_integers})
        for row in self.problem.coupling_rows:
            replies.model.rows.add(row.relation(replies.local(row.body)))
        load(replies.minimise(minimised(self.problem.objective), solver, convex=False).values)

    def _submit(self) -> None:
        """Certify the present values, if they could be a better answer."""
        attempt = self.attempt
        robust = all(evaluate(row.body) - row.ub <= TOLERANCE for row in self._robust_rows)
        feasible = robust and all(row.violation() <= TOLERANCE for row in self.problem.coupling_rows)
        if feasible and attempt.improves(attempt.sign * attempt.unit * evaluate(self.cost)):
            attempt.submit(self.copy.to_original(ComponentMap((v, v.value) for v in self.problem.variables)))

    def _give_up(self, follower: FollowerProblem, status: str) -> None:
        forms = (follower.cost_form, *follower.forms.values())
        if status == "unbounded" and all(form.has_fixed_coefficients for form in forms):
            self.attempt.prove_infeasible()  # its unbounded direction is there whatever the leader does
        elif not self.attempt.run.stopped:
            self.attempt.notes.append(f"The follower '{follower.name}' is {status} at a trial point.")
