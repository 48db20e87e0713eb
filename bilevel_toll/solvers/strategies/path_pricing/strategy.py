"""`network-pricing`: tolls on shortest paths, by a local search over undominated paths and then a tight MILP."""

from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import nearest_allowed
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Declined, Refusal, unrelated
from bilevel_toll.errors import ModelError
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.path_pricing.commodity import Commodity
from bilevel_toll.solvers.strategies.path_pricing.local import Candidate, LocalSearch
from bilevel_toll.solvers.strategies.path_pricing.program import PricingProgram, leader_program
from bilevel_toll.solvers.strategies.path_pricing.recognition import Market, recognise
from bilevel_toll.solvers.strategies.path_pricing.settings import SETTINGS
from bilevel_toll.solvers.strategy import Attempt, Strategy

_PADDING = 1e-9


class NetworkPricing(Strategy):
    name = "network-pricing"
    summary = "tolls on shortest paths: a local search over undominated paths, then a MILP with proved bounds, on HiGHS"

    def decline(self, problem: Problem) -> Refusal | None:
        try:
            recognise(problem)
        except ModelError as error:
            return unrelated(str(error))
        return None

    def prepare(self, problem: Problem, run: Run) -> object:
        market = recognise(problem)
        return _ceilings(market, [commodity.toll_limits(None, thorough=False) for commodity in market.commodities])

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        market, run = recognise(problem), attempt.run
        listing, listed, limits = run.part(SETTINGS.listing_share), [], []
        for commodity in market.commodities:
            run.check_time()
            if commodity.path(commodity.cost) is None:
                return attempt.prove_infeasible()
            paths, whole = commodity.undominated(market.upper, SETTINGS.most_labels, listing)
            listed.append((paths, whole))
            limits.append(commodity.toll_limits(paths if whole else None, thorough=not listing.stopped))
        complete = [whole for _, whole in listed]
        upper = _ceilings(market, limits)
        if not (first := leader_program(replace(market, cost=0 * market.cost), upper).solve(run.overtime())).found:
            return attempt.prove_infeasible() if first.status == "infeasible" else None
        known = [
            list(dict.fromkeys([*paths, c.reply(upper) or ()]))
            for c, (paths, _) in zip(market.commodities, listed, strict=True)
        ]
        local = LocalSearch(market, upper, known, complete, run.options.seed)
        best = local.polish(first.values, run)
        checking = self._submit(market, best, attempt)
        best = local.improve(best, sum(len(paths) - 1 for paths in known), run.part(SETTINGS.local_share))
        self._submit(market, best, attempt)
        program = PricingProgram(market, upper)
        for commodity, (paths, whole), limit in zip(market.commodities, listed, limits, strict=True):
            run.check_time()
            links = np.unique(np.concatenate(paths)) if whole else _links_in_reach(commodity, upper)
            if commodity.weight and commodity.tolled[links].any():
                program.add(commodity, links, limit)
        found = program.solve(run.part(seconds=max(run.remaining - 2 * checking, 0.0)), best.decision, best.paths)
        if found.bound is not None:
            attempt.tighten(-attempt.sign * found.bound)
        if found.found:
            best = local.polish(np.clip(found.values[: upper.size], market.lower, upper), run.overtime(1.0))
        self._submit(market, best, attempt)
        attempt.cut_short = None if found.status == "optimal" else run.stop_reason or "time_limit"
        return None

    def _submit(self, market: Market, candidate: Candidate, attempt: Attempt) -> float:
        """Submit it if it is the best so far, and return the seconds that took."""
        began = attempt.run.elapsed
        if attempt.improves(-attempt.sign * (candidate.profit - 1e-9 * abs(candidate.profit))):
            values = ComponentMap((variable, 0.0) for variable in attempt.problem.variables)
            values.update(
                (v, nearest_allowed(v, x)) for v, x in zip(market.variables, candidate.decision.tolist(), strict=True)
            )
            for commodity, path in zip(market.commodities, candidate.paths, strict=True):
                for link in path:
                    values[commodity.flows[link]] += float(commodity.amount)
            attempt.submit(values)
        attempt.end_round(self.name)
        return attempt.run.elapsed - began


def _ceilings(market: Market, limits: list[Floats]) -> Floats:
    """Upper bounds that keep some optimum. A toll that deters everyone may be lowered, if no row or cost minds."""
    deterrent, charged = market.lower.copy(), np.zeros(market.lower.size, dtype=bool)
    for commodity, limit in zip(market.commodities, limits, strict=True):
        tolls = commodity.tolls.tocoo()
        np.maximum.at(deterrent, tolls.col, limit[tolls.row] / tolls.data * (1 + _PADDING))
        charged[tolls.col] = True
    rows, held = market.rows.tocoo(), market.cost < 0
    held[rows.col[np.isfinite(np.where(rows.data > 0, market.floor[rows.row], market.ceiling[rows.row]))]] = True
    deterrent = np.where([variable.is_integer() for variable in market.variables], np.ceil(deterrent), deterrent)
    upper = np.where(charged & ~held, np.minimum(market.upper, deterrent), market.upper)
    for j in np.flatnonzero(charged & np.isinf(upper)):
        toll = market.variables[j]
        raise Declined(Refusal(f"no upper bound could be proved for the toll '{toll.name}'", toll))
    return upper


def _links_in_reach(commodity: Commodity, upper: Floats) -> np.ndarray:
    near, ahead = commodity.distances(commodity.cost)
    dearest = commodity.distances(commodity.cost + commodity.tolls @ upper)[0][commodity.destination]
    return np.flatnonzero(near[commodity.tail] + commodity.cost + ahead[commodity.head] <= dearest * (1 + _PADDING))
