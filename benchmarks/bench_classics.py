"""The field's classic models as their papers state them, each beside the reformulation that one would write by hand."""

import time
from collections.abc import Callable
from typing import Any

import bilevel_toll as bt
from benchmarks.classics import interdiction, markets, others
from benchmarks.harness import measure, print_table, shared

SECONDS = 30
CASES: dict[str, Callable[[], interdiction.Case]] = {
    "Shortest-path interdiction": interdiction.shortest_path,
    "Maximum-flow interdiction": interdiction.maximum_flow,
    "Median interdiction": interdiction.median,
    "Heavier items": interdiction.heavier_items,
    "Grid attack": interdiction.power_grid,
    "OptKnock": interdiction.optknock,
    "Nodal bidding": markets.nodal_bidding,
    "Storage": markets.storage,
    "Wind farm": markets.wind_farm,
    "Transmission expansion": markets.expansion,
    "Home battery": markets.home_battery,
    "Cournot": markets.cournot,
    "Security game": others.security_game,
    "Fortification": others.fortification,
    "Centroid": others.centroid,
    "Lasso": others.lasso,
    "Risk cap": others.risk_cap,
}


def solve_both_ways(name: str) -> dict[str, Any]:
    """Where nothing is proved, our time is that at which the best answer was found."""
    model, by_hand = CASES[name]()
    started = time.perf_counter()
    optimum, hand_seconds = by_hand(), time.perf_counter() - started
    result = bt.solve(model, time_limit=SECONDS, threads=1)
    agrees = result.objective is not None and abs(result.objective - optimum) <= 1e-4 * abs(optimum)
    reached = (record["seconds"] for record in result.history if record["incumbent"] == result.objective)
    seconds = result.seconds if result.status == "optimal" else next(reached, result.seconds)
    outcome = {"strategy": result.strategy, "status": result.status, "agrees": agrees}
    times = {"seconds": seconds, "by hand": hand_seconds, "ratio": seconds / hand_seconds}
    return outcome | times | {"within 5 times and 2 s": seconds <= 5 * hand_seconds + 2}


def main() -> None:
    shared("fields")
    runs = {name: measure(solve_both_ways, name) for name in CASES}
    print_table("Classic models", [{"model": name} | run.value | {"MB": run.megabytes} for name, run in runs.items()])
