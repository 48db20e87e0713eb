"""Hard mixed-integer bilevel instances, beside the best values that have been published for them."""

import csv
from typing import Any

import bilevel_toll as bt
from benchmarks.harness import measure, print_table, shared

SECONDS = 15
GAP = 1e-4  # within which a value counts as the best known


def solve_instance(mps: str, aux: str) -> dict[str, Any]:
    result = bt.solve(bt.read_mps(shared(f"hard/{mps}"), shared(f"hard/{aux}")), time_limit=SECONDS, threads=1)
    return {"status": result.status, "value": result.objective, "bound": result.bound, "seconds": result.seconds}


def _is_best(row: dict[str, Any]) -> bool:
    return row["value"] is not None and row["value"] <= row["best known"] + GAP * max(1.0, abs(row["best known"]))


def main() -> None:
    with shared("hard/reference.csv").open(newline="", encoding="utf-8") as file:
        instances = list(csv.DictReader(file))
    rows = []
    for instance in instances:
        run = measure(solve_instance, instance["mps"], instance["aux"])
        known = {"instance": instance["instance"], "best known": float(instance["value"])}
        rows.append(known | run.value | {"MB": run.megabytes})
    answered, best = sum(row["value"] is not None for row in rows), sum(map(_is_best, rows))
    proved = sum(row["status"] == "optimal" for row in rows)
    counts = f"{answered} answered, {best} at the best known value and {proved} proved"
    print_table(f"Hard integer problems: of {len(rows)}, {counts} in {SECONDS} s each", rows)
