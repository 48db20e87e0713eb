"""Assessing decisions over linear followers. Two arguments let one assessment stand for many decisions.

- If the leader is the followers' rival, any reply that stays open bounds its cost, whether it is optimal or not.
- If a step only takes options away, and leaves an optimal reply open, the optimal replies can only become fewer. That
  cannot help the leader.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import variables_in
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.checking.programs import Coefficients
from bilevel_toll.core.leader.values import through_costs
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.errors import SolverError
from bilevel_toll.solvers.oracles.programs import WarmPrograms
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.enumeration.choice import LeadersChoice, Optimum
from bilevel_toll.solvers.strategies.enumeration.decisions import Decisions, Flags
from bilevel_toll.solvers.strategies.enumeration.exposure import Exposure
from bilevel_toll.solvers.strategies.enumeration.pool import ReplyPool
from bilevel_toll.solvers.strategies.enumeration.tree import Assessment, Assessor


class LinearFollower:
    """One follower's optimum as a function of the links. It is solved again only if they have moved its inputs."""

    def __init__(self, follower: FollowerProblem, links: Columns) -> None:
        self.problem, self.seen = follower, np.array([links[v] for v in follower.parameters], dtype=np.intp)
        self.exposure = Exposure(follower.parametric, self.seen, len(links.variables))
        self._solver = WarmPrograms(follower.memory)
        self._last: tuple[bytes | None, Optimum | str] = None, ""

    def optimum(self, decision: Floats, run: Run) -> Optimum | str:
        """Or else `infeasible` or `unbounded`."""
        inputs = decision[self.seen]
        if self._last[0] != inputs.tobytes():
            self._last = inputs.tobytes(), self._solve(inputs, run)
        return self._last[1]

    def _solve(self, inputs: Floats, run: Run) -> Optimum | str:
        if (program := self.problem.parametric.at(inputs)) is None:
            return "undefined"
        found = self._solver.solve(program, run)
        if found.status in ("unknown", "feasible"):
            run.check_time()
            raise SolverError(f"the follower '{self.problem.name}' could not be solved at one decision")
        return Optimum(program, found.values, found.duals) if found.status == "optimal" else found.status


class LinearAssessor(Assessor):
    """It turns the `decisions` so that their steps take options away, where the leader's rows do not mind."""

    def __init__(self, problem: Problem, decisions: Decisions) -> None:
        links, self._links = Columns(decisions.links), decisions.links
        self._followers = [LinearFollower(follower, links) for follower in problem.followers]
        rows = [row for row in problem.leader.rows if row not in set(decisions.rows)]
        costs = through_costs(problem.leader.cost, problem.followers)
        is_told = costs is not None and all(variable in links for variable in variables_in([costs.rest]))
        weights = [costs.weights.get(f, 0.0) * f.cost_form.scale for f in problem.followers] if costs else []
        self._weights = np.array(weights)  # of the followers' scaled costs
        self._is_rival = is_told and bool((self._weights <= 0).all())
        has_choice = rows or len(problem.leader_variables) > len(self._links) or not is_told
        has_choice = has_choice or any(follower.duals or follower.epsilon for follower in problem.followers)
        self._choice = LeadersChoice(problem, self._links, rows) if has_choice else None
        self._rest = Coefficients([costs.rest if costs and is_told else 0.0], self._links)
        self._constant = Coefficients([self._choice.cost.constant], self._links) if self._choice else self._rest

        every = np.ones(len(self._links))
        decisions.orient(1.0 * self._loosening(-every) - self._loosening(every))
        self._tempting = lowering(self._rest, decisions.direction)
        self._loose = self._loosening(decisions.direction)
        self._helpful = self._loose | lowering(self._constant, decisions.direction)
        if self._choice is not None:
            exposure = Exposure(self._choice.parametric, np.arange(every.size), every.size)
            self._helpful |= exposure.loosening(decisions.direction)
        if any(follower.duals or follower.epsilon for follower in problem.followers):
            self._helpful[:] = True
        self.can_prune = self._is_rival or not self._helpful.all()
        is_pooled = self._is_rival and len(weights) == 1 and weights[0] and ReplyPool.suits(problem.followers[0])
        self._pool = ReplyPool(problem.followers[0]) if is_pooled else None

    def assess(self, decision: Floats, reach: Floats, cutoff: float, run: Run) -> Assessment:
        if self._pool is not None and (pooled := self._from_pool(decision, cutoff)) is not None:
            return self._as_rival(decision, [pooled], reach)
        optima: list[Any] = []
        for follower in self._followers:
            if isinstance(found := follower.optimum(decision, run), str):
                return Assessment(math.inf, self._loose if found == "infeasible" else reach != 0)
            optima.append(found)
        if self._pool is not None:
            self._pool.add(optima[0].point)
        if self._is_rival and ((bounded := self._as_rival(decision, optima, reach)).cost >= cutoff or not self._choice):
            return bounded if self._choice else bounded._replace(answer=partial(self._answer, decision, optima))
        if self._choice is None:
            threats = self._helpful | self._threats(optima, reach)
            return Assessment(self._told_cost(decision, optima), threats, partial(self._answer, decision, optima))
        return self._chosen(self._choice, decision, optima, reach, run)

    def least_costs(self, decisions: Floats, cutoff: float) -> Floats:
        if self._pool is None or not self._pool.is_open or cutoff == math.inf:
            return super().least_costs(decisions, cutoff)
        rests, weight = self._rests(decisions), self._weights[0]
        return rests + weight * self._pool.costs(decisions[:, self._followers[0].seen], (cutoff - rests) / weight)

    def _rests(self, decisions: Floats) -> Floats:
        if not self._rest.vary:
            return np.full(len(decisions), self._rest.at(decisions)[0])
        return np.array([self._rest.at(decision)[0] for decision in decisions])

    def _from_pool(self, decision: Floats, cutoff: float) -> Optimum | None:
        """An open reply that costs the leader at least the cutoff."""
        assert self._pool is not None
        follower, target = self._followers[0], (cutoff - self._rest.at(decision)[0]) / self._weights[0]
        if not self._pool.is_open or (point := self._pool.reply(decision[follower.seen], target)) is None:
            return None
        program = follower.problem.parametric.at(decision[follower.seen])
        return None if program is None else Optimum(program, point, np.zeros(0))

    def _as_rival(self, decision: Floats, replies: list[Optimum], reach: Floats) -> Assessment:
        return Assessment(self._told_cost(decision, replies), self._tempting | self._threats(replies, reach))

    def _chosen(
        self, choice: LeadersChoice, decision: Floats, optima: list[Optimum], reach: Floats, run: Run
    ) -> Assessment:
        found = choice.solve(decision, optima, [decision[follower.seen] for follower in self._followers], run)
        if found.status == "infeasible":
            return Assessment(math.inf, self._helpful | self._threats(optima, reach))
        if found.objective is None:
            run.check_time()
            raise SolverError(f"the leader's best choice at one decision is {found.status}")
        kept = [  # a pessimist's worst reply must stay open too
            optimum._replace(point=choice.reply_of(k, found.values)) if follower.problem.pessimistic else optimum
            for k, (follower, optimum) in enumerate(zip(self._followers, optima, strict=True))
        ]
        cost = _or_infinite(found.objective + self._constant.at(decision)[0])
        return Assessment(
            cost,
            self._helpful | self._threats(kept, reach),
            lambda: ComponentMap([*self._named(decision), *choice.values(found.values).items()]),
        )

    def _told_cost(self, decision: Floats, replies: list[Optimum]) -> float:
        costs = [reply.program.cost @ reply.point for reply in replies]
        return _or_infinite(self._rest.at(decision)[0] + self._weights @ costs)

    def _threats(self, replies: list[Optimum], reach: Floats) -> Flags:
        threats = np.zeros(reach.size, dtype=bool)
        for follower, reply in zip(self._followers, replies, strict=True) if self.can_prune and reach.any() else ():
            threats |= follower.exposure.threats(reply.program, reply.point, reach)
        return threats

    def _loosening(self, direction: Floats) -> Flags:
        return np.any([follower.exposure.loosening(direction) for follower in self._followers], axis=0)

    def _answer(self, decision: Floats, replies: list[Optimum]) -> ComponentMap:
        values = ComponentMap(self._named(decision))
        for follower, reply in zip((follower.problem for follower in self._followers), replies, strict=True):
            values.update(zip(follower.variables, (reply.point * follower.view.sizes).tolist(), strict=True))
        return values

    def _named(self, decision: Floats) -> list[tuple[Any, float]]:
        return list(zip(self._links, decision.tolist(), strict=True))


def lowering(cost: Coefficients, direction: Floats) -> Flags:
    """The links whose steps may lower a function of the links."""
    _, link, slope = cost.slopes
    return np.isin(np.arange(direction.size), [*link[slope * direction[link] < 0], *cost.curved])


def _or_infinite(cost: float) -> float:
    """A decision at which the cost has no value is no answer."""
    return math.inf if math.isnan(cost) else float(cost)
