"""`evolution`: differential evolution (Storn and Price, 1997) over a few bounded variables of the leader.

It asks each follower only for its reply, so it serves blocks that offer no ability, in any mixture. It proves no bound.
"""

import math
from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

from bilevel_toll.core.algebra.expressions import evaluate, holding
from bilevel_toll.core.algebra.rows import Complement, Row
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unfit, unrelated
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import OutOfTime
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.oracles.oracle import oracle_refusal
from bilevel_toll.solvers.oracles.replies import with_replies
from bilevel_toll.solvers.strategy import Attempt, Strategy

_MOST_VARIABLES = 20
_POPULATION = 8  # for each variable
_GENERATIONS = 200
_SPREAD = 1e-7  # of the population's costs, at which it has converged


class Evolution(Strategy):
    name = "evolution"
    summary = "differential evolution over the leader's variables, from the followers' replies alone; local"
    exact = False

    def decline(self, problem: Problem) -> Refusal | None:
        leader = problem.leader
        if not problem.parameters:
            return unrelated("no follower sees a decision of the leader")
        if not 0 < len(leader.variables) <= _MOST_VARIABLES:
            return Refusal(f"it needs a leader with between 1 and {_MOST_VARIABLES} variables")
        if refusal := oracle_refusal(problem):
            return refusal
        endless = np.flatnonzero(np.isinf(leader.upper - leader.lower))
        return unfit(leader.variables[endless[0]], "needs a lower and an upper bound") if endless.size else None

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        run, leader, best = attempt.run, problem.leader, math.inf
        rows: list[Row | Complement] = [*leader.rows, *leader.pairs]

        @lru_cache(maxsize=_POPULATION * _MOST_VARIABLES)
        def outcome(decision: tuple[float, ...]) -> tuple[float, float]:
            """The cost, and by how much the rows are broken."""
            nonlocal best
            if run.stopped or attempt.closed:
                raise OutOfTime
            if (values := with_replies(problem, decision, run)) is None:
                return math.inf, math.inf
            with holding(values):
                cost, broken = evaluate(leader.cost), max((row.violation() for row in rows), default=0)
            if broken <= TOLERANCE / 100 and cost < best and attempt.submit(values).certificate.passed:
                best = cost
                attempt.end_round(self.name)
            return (math.inf, math.inf) if math.isnan(cost) else (cost, broken)

        def part(index: int, decision: Floats) -> float:
            return outcome(tuple(np.ravel(decision).tolist()))[index]

        with suppress(OutOfTime), np.errstate(invalid="ignore"):
            differential_evolution(
                lambda decision: part(0, decision),
                np.column_stack([leader.lower, leader.upper]),
                constraints=NonlinearConstraint(lambda decision: part(1, decision), -math.inf, TOLERANCE / 100),
                integrality=leader.integer,
                popsize=_POPULATION,
                maxiter=_GENERATIONS,
                tol=_SPREAD,
                seed=run.options.seed,
                polish=False,
            )
