"""VCG payments, and how far they can be from the exact ones.

Winner i with price c pays Z₋ᵢ − (Z − c), where Z is the welfare and Z₋ᵢ the best welfare when i's bids count for
nothing, under the same rows. The search for Z₋ᵢ starts from the winners, so no payment is negative. If it ever finds
more than Z, that allocation becomes the answer, so no payment is above its bid: the condition of Takalloo's
Proposition 2.5 always holds.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import holding
from bilevel_toll.core.result import Result
from bilevel_toll.followers.vehicles.bids import Allocation
from bilevel_toll.models.rechecking import improved
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.reoptimisation import Reoptimisation
from bilevel_toll.solvers.run import Run


@dataclass(frozen=True)
class Payment:
    """A winning bid's payment. It rests on the allocation `without` the bidder, whose welfare is at most `bound`."""

    amount: float
    without: Allocation
    welfare: float
    bound: float


@dataclass(frozen=True)
class Errors:
    """The largest relative `gap` of the solves, and the bounds (2.31) and (2.32) of Proposition 2.6."""

    gap: float
    payments: dict[int, float]
    revenue: float


def winning_bids(allocation: Allocation) -> list[int]:
    return sorted(bid for schedule in allocation for bid in schedule)


def welfare(prices: Floats, allocation: Allocation) -> float:
    return math.fsum(prices[winning_bids(allocation)])


def settle(
    model: Any, result: Result, prices: Floats, owner: np.ndarray, run: Run
) -> tuple[Result, dict[int, Payment]]:
    """The payment for each winning bid, and the result, whose answer may improve on the way.

    No other solve is asked for a smaller gap than the result has.
    """
    block, variations = model.schedules, Reoptimisation(model, result.strategy, run)
    allocation, wins = block.held(), list(model.wins.values())
    rivals: dict[int, tuple[Allocation, float | None]] = {}  # for each bidder, the allocation without them, and a bound
    while waiting := [bid for bid in winning_bids(allocation) if owner[bid] not in rivals]:
        bidder, others = owner[waiting[0]], np.where(owner == owner[waiting[0]], 0.0, prices)
        if run.stopped:
            rivals[bidder] = allocation, math.inf
            continue
        part = run.part(min(1.0, 2 / (len(waiting) + 1)), gap=max(run.options.gap, result.gap or 0.0))
        objective = ComponentMap(zip(wins, others.tolist(), strict=True))
        found = variations.solve(objective, part, thorough=result.status == "optimal")
        with holding(found.incumbent):
            without = block.held()
        rivals[bidder] = without, None if _exact(found.gap) else math.inf if found.bound is None else found.bound
        if welfare(prices, without) > welfare(prices, allocation) * (1 + 1e-12):
            result = improved(model, result, found.incumbent, run)
            allocation = block.held()
        state = {"incumbent": result.objective, "bound": result.bound, "gap": result.gap, "step": "payments"}
        result.history.append({"round": len(result.history) + 1, "seconds": run.elapsed, **state})
        run.announce(result.history[-1] | {"unpaid": len(waiting) - 1})
    payments = {}
    for bid in winning_bids(allocation):
        (without, bound), others = rivals[owner[bid]], np.where(owner == owner[bid], 0.0, prices)
        without = max(without, allocation, key=partial(welfare, others))
        best = welfare(others, without)
        bound = best if bound is None else min(bound, math.inf if result.bound is None else result.bound)
        payments[bid] = Payment(min(best - welfare(others, allocation), prices[bid]), without, best, bound)
    return result, payments


def error_bounds(result: Result, prices: Floats, owner: np.ndarray, payments: dict[int, Payment]) -> Errors:
    """A loser's Z₋ᵢ is Z. With no gap anywhere, the payments are VCG's for this allocation, and have no error."""
    bidders, total = int(owner.max()) + 1, result.objective or 0.0
    gaps = [p.bound / p.welfare - 1 if p.welfare else math.inf for p in payments.values() if p.bound > p.welfare]
    gap = max([0.0 if _exact(result.gap) else result.gap or math.inf, *gaps])
    if gap == 0:
        return Errors(0.0, dict.fromkeys(payments, 0.0), 0.0)
    errors = {bid: gap * total + prices[owner == owner[bid]].max() for bid in payments}
    without = sum(payment.welfare for payment in payments.values()) + (bidders - len(payments)) * total
    return Errors(gap, errors, gap * max((bidders - 1) * total, without))


def _exact(gap: float | None) -> bool:
    return gap is not None and gap <= 1e-9
