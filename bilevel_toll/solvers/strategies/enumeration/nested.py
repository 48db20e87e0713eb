"""Assessing decisions over a follower that has followers of its own, as a defender's over an attacker and an operator.

In general each takes a solve of the inner problem, and another for its ties. If the leader is the middle follower's
rival, any decision of that follower bounds the leader's cost. So its decisions are pooled, and where none of them rules
a decision out, an inner tree runs only until it meets one that does (Baggio, Carvalho, Lodi and Tramontani, 2021).
"""

import math
from typing import Any, Self

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.expressions import evaluate, holding, is_linear, variables_in
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.checking.programs import Coefficients
from bilevel_toll.core.leader.values import through_costs
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.digits import unresolved_row
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.core.refusal import Refusal
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.errors import SolverError
from bilevel_toll.solvers.oracles.subgames import coupling_rows, has_ties_that_matter
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.enumeration.decisions import Box, Decisions, Flags
from bilevel_toll.solvers.strategies.enumeration.linear import LinearAssessor, lowering
from bilevel_toll.solvers.strategies.enumeration.links import links_of
from bilevel_toll.solvers.strategies.enumeration.settings import SETTINGS
from bilevel_toll.solvers.strategies.enumeration.tree import Assessment, Assessor, Tree
from bilevel_toll.solvers.subgames.hierarchy import Hierarchy
from bilevel_toll.solvers.subgames.player import Outcome, PlayerModel

_TIE = 1e-9  # relative: an inner decision that gains less is not looked for


def nested_assessor(problem: Problem, decisions: Decisions) -> Assessor:
    """All the leader's variables are links, and all its blocks are hierarchies."""
    hierarchies = [block for block in problem.blocks if isinstance(block, Hierarchy)]
    has_plain_rows = len(problem.leader.rows) == len(decisions.rows)
    if len(hierarchies) == 1 and has_plain_rows and all(map(is_linear, problem.inputs[0])):
        costs = through_costs(problem.leader.cost, hierarchies)
        weight = costs.weights.get(hierarchies[0], 0.0) if costs else 0.0
        if costs and weight < 0 and (middle := _Middle.of(problem, hierarchies[0])) is not None:
            return RivalAssessor(problem, decisions, middle, costs.rest, weight)
    return SolvingAssessor(problem, hierarchies)


class SolvingAssessor(Assessor):
    def __init__(self, problem: Problem, hierarchies: list[Hierarchy]) -> None:
        self._problem = problem
        self._breaks_ties = {hierarchy: has_ties_that_matter(problem, hierarchy) for hierarchy in hierarchies}

    def assess(self, decision: Floats, reach: Floats, cutoff: float, run: Run) -> Assessment:
        leader = self._problem.leader
        values = ComponentMap(zip(leader.variables, decision.tolist(), strict=True))
        values.update((output, 0.0) for output in leader.outputs)
        for hierarchy in self._breaks_ties:
            with holding(self._problem.with_hidden(values)):
                outcome = self._reply(hierarchy, run)
            if not outcome.result.verified:
                return Assessment(math.inf, reach != 0)
            values.update(zip(hierarchy.outputs(), hierarchy.listed(outcome.values), strict=True))
        with holding(values):
            cost, is_allowed = evaluate(leader.cost), all(row.violation() <= TOLERANCE for row in leader.rows)
        return Assessment(cost if is_allowed and not math.isnan(cost) else math.inf, reach != 0, lambda: values)

    def _reply(self, hierarchy: Hierarchy, run: Run) -> Outcome:
        """It is proved: the best reply for the leader, or that there is none."""
        outcome, provable = hierarchy.optimum(run), ["optimal", "infeasible", "unbounded"]
        if outcome.result.status == "optimal" and self._breaks_ties[hierarchy]:
            rows = coupling_rows(self._problem, hierarchy)
            outcome = hierarchy.preferred(outcome, self._problem.leader.cost, rows, run)
            provable = ["optimal", "infeasible"] if rows else ["optimal"]
        if outcome.result.status not in provable:
            run.check_time()
            raise SolverError(f"the problem of '{hierarchy.name}' was not proved at one decision")
        return outcome


class _Middle:
    """The middle follower's tree. The outer variables are among its links, and are held at the `inputs`."""

    def __init__(self, player: PlayerModel, presolve: Presolve, links: list[Any]) -> None:
        self._player, self._presolve, inner = player, presolve, presolve.reduced
        self._decisions, position = Decisions(inner.leader, links), Columns(links)
        self._assessor = LinearAssessor(inner, self._decisions)
        self._outer = np.array([position[variable] for variable in inner.given], dtype=np.intp)
        other_rows = set(inner.leader.rows) - set(self._decisions.rows)
        felt = ComponentSet([*inner.parameters, *variables_in([inner.leader.cost, *(row.body for row in other_rows)])])
        self._is_felt = np.array([variable in felt for variable in inner.given], dtype=bool)
        self._pool: list[Floats] = []  # its decisions as steps, with the last to have served first

    @classmethod
    def of(cls, problem: Problem, hierarchy: Hierarchy) -> Self | None:
        """None unless its own followers are linear, and its decisions can be listed."""
        player = PlayerModel(problem.model, hierarchy.roots[0], [])  # its own, since a solve fixes the given variables
        presolve = Presolve(player.problem)
        inner = presolve.reduced
        if inner.blocks or unresolved_row(inner) or not all(follower.is_linear for follower in inner.followers):
            return None
        if isinstance(links := links_of(inner), Refusal):
            return None
        middle = cls(player, presolve, links)
        count = middle._decisions.count(middle._box(np.zeros(len(inner.given))))
        return middle if count <= SETTINGS.most_inner_decisions else None

    def decision(self, inputs: Floats, target: float, run: Run) -> tuple[Floats, Assessment] | None:
        """The steps to a decision that costs it no more than the target, or else to its best. None if it has none."""
        decisions = self._decisions
        pinned = (inputs - decisions.origin[self._outer]) * decisions.direction[self._outer]
        if ((pinned < 0) | (pinned > decisions.whole.most[self._outer])).any():
            return None
        for rank, steps in enumerate(self._pool if target > -math.inf else ()):
            steps[self._outer] = pinned
            if decisions.allows(steps):
                found = self._assessor.assess(decisions.at(steps), 0 * steps, math.nextafter(target, math.inf), run)
                if found.cost <= target:
                    self._pool.insert(0, self._pool.pop(rank))
                    return steps, found
        tree = Tree(decisions, self._assessor, self._box(pinned), lambda cost: cost - _TIE * abs(cost), run)
        for _ in tree.steps():
            run.check_time()
            if tree.best is not None and tree.best.cost <= target:
                break
        if tree.best is None:
            return None
        self._pool = [tree.best_steps.copy(), *self._pool[: SETTINGS.pooled_decisions]]
        return tree.best_steps, tree.best

    def threats(self, steps: Floats, rise: Floats, fall: Floats) -> Flags:
        """The inputs that may change what this decision costs, or close it, if they move by up to this much."""
        moves = np.zeros((2, steps.size))
        moves[:, self._outer] = rise, fall
        return self._is_felt | self._decisions.threats(steps, *moves)[self._outer]

    def values(self, found: Assessment) -> ComponentMap:
        """For the user's variables."""
        assert found.answer is not None
        values = self._presolve.completed(found.answer(), self._presolve.reduced)
        return ComponentMap((variable, values[self._player.twin(variable)]) for variable in self._player.free)

    def _box(self, pinned: Floats) -> Box:
        least, most = (ends.copy() for ends in self._decisions.whole)
        least[self._outer] = most[self._outer] = pinned
        return Box(least, most)


class RivalAssessor(Assessor):
    """The leader's cost is `rest`, in its own variables, plus a negative `weight` times the middle follower's."""

    can_prune = True

    def __init__(self, problem: Problem, decisions: Decisions, middle: _Middle, rest: Any, weight: float) -> None:
        (self._hierarchy,) = (block for block in problem.blocks if isinstance(block, Hierarchy))
        self._links, self._middle, self._weight = decisions.links, middle, weight
        self._rest = Coefficients([rest], self._links)
        self._tempting = lowering(self._rest, decisions.direction)
        slopes, self._constants = Columns(self._links).terms(problem.inputs[0])
        self._slopes = slopes.toarray()

    def assess(self, decision: Floats, reach: Floats, cutoff: float, run: Run) -> Assessment:
        rest = float(self._rest.at(decision)[0])
        reply = self._middle.decision(self._slopes @ decision + self._constants, (cutoff - rest) / self._weight, run)
        if reply is None or math.isnan(rest):
            return Assessment(math.inf, reach != 0)
        (steps, found), changes = reply, self._slopes * reach
        at_risk = self._middle.threats(steps, changes.clip(min=0).sum(axis=1), -changes.clip(max=0).sum(axis=1))
        threats = self._tempting | changes[at_risk].any(axis=0)

        def answer() -> ComponentMap:
            outputs = zip(self._hierarchy.outputs(), self._hierarchy.listed(self._middle.values(found)), strict=True)
            return ComponentMap([*zip(self._links, decision.tolist(), strict=True), *outputs])

        return Assessment(rest + self._weight * found.cost, threats, answer)
