"""From the winners to a result: their payments, and the check of those."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bilevel_toll.core.algebra.expressions import evaluate, sense_of, sole_objective
from bilevel_toll.core.result import Result
from bilevel_toll.errors import ModelError, listing
from bilevel_toll.followers.vehicles.bids import Allocation, Bookings
from bilevel_toll.followers.vehicles.block import VehicleSchedules
from bilevel_toll.models.rechecking import rechecked
from bilevel_toll.models.vehicle_auction.certificate import certify
from bilevel_toll.models.vehicle_auction.payments import error_bounds, settle, welfare, winning_bids
from bilevel_toll.models.vehicle_auction.problem import Problem
from bilevel_toll.solvers.run import Run

_PAYMENTS_SHARE = 0.6  # of the time
_CHECK_SHARE = 0.05  # of what is left for the payments


def prepare(problem: Problem, model: Any, run: Run) -> None:
    """A payment is a small difference of two welfares, so with payments the gap is 0 unless one is given."""
    if model is not None:
        block, names = getattr(model, "schedules", None), [(bid.bidder, bid.name) for bid in problem.bids]
        if not isinstance(block, VehicleSchedules) or list(block.bids) != names:
            raise ModelError("the model was not built from this problem's bids")
        objective = sole_objective(model)
        is_welfare = objective is not None and sense_of(objective) == "max" and objective.expr is model.welfare
        if problem.params.payments and not is_welfare:
            raise ModelError("VCG payments need `welfare` as the objective; keep it, or set payments to false")
    if problem.params.payments and "gap" not in run.options.model_fields_set:
        run.options = run.options.but(gap=0.0)


def report_share(problem: Problem) -> float:
    return _PAYMENTS_SHARE if problem.params.payments else 0.02


def report(problem: Problem, model: Any, result: Result, run: Run) -> Result:
    if not result.verified:
        return result
    prices = np.array([evaluate(price) for price in model.price.values()])
    owner, bidders = pd.factorize(np.array([bid.bidder for bid in problem.bids], dtype=object))
    paid: Any = math.nan, math.nan
    figures: dict[str, Any] = {"revenue": None}
    if problem.params.payments:
        result, payments = settle(model, result, prices, owner, run.part(1 - _CHECK_SHARE, quiet=False))
        errors = error_bounds(result, prices, owner, payments)
        paid = np.array([(payment.amount, errors.payments[bid]) for bid, payment in payments.items()]).reshape(-1, 2).T
        figures = {"revenue": float(paid[0].sum()), "payment_gap": errors.gap, "revenue_error": errors.revenue}
        result = rechecked(result, certify(model.schedules.bookings, prices.tolist(), model.schedules.held(), payments))
        if errors.gap > 0:
            result.notes.append(
                f"The payments come from allocations proved only to within {100 * errors.gap:.3g}%, so truthful "
                "bids are not guaranteed to be best. payment_error and revenue_error bound the distance from exact VCG."
            )
    allocation, tables = model.schedules.held(), model.schedules.tables()
    tables["winners"] = tables["winners"].assign(
        price=prices[winning_bids(allocation)], payment=paid[0], payment_error=paid[1]
    )
    counts = {"winners": len(tables["winners"]), "bidders": len(bidders), "vehicles_used": sum(map(bool, allocation))}
    result.summary = {"welfare": welfare(prices, allocation), "revenue": None} | counts | figures
    result.units = dict.fromkeys(("objective", "welfare", "revenue", "revenue_error"), "money")
    result.units |= {"start": problem.time_format} if problem.time_format else {}
    result.notes += _rushed_bids(model.schedules.bookings, allocation)
    result.tables = tables | {name: t for name, t in result.tables.items() if name not in tables and len(t)}
    return result


def _rushed_bids(bookings: Bookings, allocation: Allocation) -> list[str]:
    """A note on the winning bids whose own trips are closer together than the travel times between them."""
    rushed = []
    for bid in (bookings.bids[j] for schedule in allocation for j in schedule):
        for first, second in pairwise(bid.in_order()):
            left, needed = bid.places(first)[1], bid.places(second)[0]
            if left != needed and second.start < first.end + bookings.repositioning(left, needed) - bookings.slack:
                rushed.append(bid)
                break
    sentence = f"Too little time is left to reposition between the bidder's own trips in {listing(rushed, most=3)}."
    return [f"{sentence} Moving the vehicle within a bid is taken to be the bidder's affair."] if rushed else []
