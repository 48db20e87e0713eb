"""`scholtes`: each complementarity is relaxed to a >= 0, b >= 0, a·b <= t, and Ipopt follows t down to zero.

The end point is polished with the smaller of each pair held at zero. The method is local, so it runs from the
best answer so far and from several other starts, and proves no bound (Scholtes, 2001).
"""

from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.abilities.relaxable import SlowToRelax
from bilevel_toll.core.algebra.expressions import bounds, ordinary_size
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reformulation.working_copy import Pair, WorkingCopy
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import SmoothModel, Solution
from bilevel_toll.solvers.strategies.kkt.active_set import on_face, pinned
from bilevel_toll.solvers.strategies.kkt.complementarity import face_model, kkt_refusal
from bilevel_toll.solvers.strategies.kkt.settings import SCHOLTES
from bilevel_toll.solvers.strategy import Attempt, Strategy


class Scholtes(Strategy):
    name = "scholtes"
    summary = "complementarities relaxed step by step on Ipopt, from several starts; local"
    exact = False

    def decline(self, problem: Problem) -> Refusal | None:
        if refusal := kkt_refusal(problem, exact=False):
            return refusal
        if (
            discrete := [variable for variable in problem.leader_variables if variable.is_integer()]
            + problem.ordered_sets
        ):
            return unrelated(f"'{discrete[0].name}' is discrete, and Ipopt is not")
        for block in problem.blocks:
            if isinstance(block, SlowToRelax) and (cause := block.relaxation_reservation()):
                return passed_over(cause)
        size = sum(block.expanded_size() for block in problem.blocks)
        return passed_over(f"the equilibrium expands to {size} pairs") if size > SCHOLTES.most_expanded_pairs else None

    def reformulate(self, problem: Problem) -> Any:
        copy, _ = _build(problem)
        copy.block.relaxation = SCHOLTES.last
        return copy.model

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        run = attempt.run
        copy, pairs = _build(problem, run)
        copy.check_time()
        relaxed = SmoothModel(copy.model, {"mu_strategy": "adaptive", "max_iter": 300, "bound_push": 1e-4})
        copy.check_time()
        copy.block.products.deactivate()
        face = cache(lambda: face_model(copy))
        known = [] if attempt.incumbent is None else [(SCHOLTES.tight, copy.from_original(attempt.incumbent.values))]
        starts = _starts(copy.problem.variables, run)
        for limit, point in chain([next(starts)], known, starts):
            if run.stopped or attempt.closed:
                break
            if (
                limit == SCHOLTES.tight and copy.problem.reply_variables
            ):  # let the followers answer the drawn decision first
                with pinned(ComponentMap((v, point[v]) for v in copy.problem.leader_variables)):
                    point = _descend(copy, pairs, relaxed, point, (1.0, limit), run)
            point = _descend(copy, pairs, relaxed, point, (limit, SCHOLTES.last), run)
            polished = Solution("unknown")
            if not run.stopped:
                smooth = face()
                with on_face(pairs, point):
                    polished = smooth.solve(run, point)
            if polished.objective is None:
                attempt.submit(copy.to_original(point))
            elif attempt.improves(polished.objective):
                candidates = (ComponentMap([*point.items(), *polished.values.items()]), point)
                any(attempt.submit(copy.to_original(values)).certificate.passed for values in candidates)
            attempt.end_round(self.name)


def _build(problem: Problem, run: Run | None = None) -> tuple[WorkingCopy, list[Pair]]:
    copy = WorkingCopy(problem, run)
    copy.add_kkt()
    pairs = copy.take_pairs()
    limit = copy.block.relaxation = pyo.Param(mutable=True, initialize=1.0)
    copy.block.products = pyo.Constraint(range(len(pairs)), rule=lambda _, i: pairs[i].first * pairs[i].second <= limit)
    return copy, pairs


def _descend(
    copy: WorkingCopy, pairs: list[Pair], relaxed: SmoothModel, point: ComponentMap, span: tuple[float, float], run: Run
) -> ComponentMap:
    limit, last = span
    while limit >= last and not run.stopped:
        copy.block.relaxation = limit
        point = relaxed.solve(run, point).values or point
        largest = max((point.get(pair.first, 0.0) * point.get(pair.second, 0.0) for pair in pairs), default=0.0)
        limit = min(limit, largest) / 10
    return point


def _starts(variables: list[Any], run: Run) -> Iterator[tuple[float, ComponentMap]]:
    """Each start's first relaxation and point: the model's own values, then a Latin hypercube."""
    count, rng = run.options.starts or SCHOLTES.starts, np.random.default_rng(run.options.seed)
    yield from ((limit, ComponentMap()) for limit in SCHOLTES.loose[:count])
    count = max(count - len(SCHOLTES.loose), 0)
    strata = rng.permuted(np.tile(np.arange(count), (len(variables), 1)), axis=1)
    for shares in ((strata + rng.random(strata.shape)) / max(count, 1)).T:
        yield (
            SCHOLTES.tight,
            ComponentMap((v, _place(v, float(share))) for v, share in zip(variables, shares, strict=True)),
        )


def _place(variable: Any, share: float) -> float:
    """The point at this share of a variable's range. A missing or remote end is put ten times its value away."""
    lower, upper = bounds(variable)
    centre = min(max(variable.value or 0.0, lower), upper)
    reach = 10 * max(ordinary_size(variable), abs(centre))
    lower = centre - reach if centre - lower > SCHOLTES.widest * reach else lower
    upper = centre + reach if upper - centre > SCHOLTES.widest * reach else upper
    return lower + share * (upper - lower)
