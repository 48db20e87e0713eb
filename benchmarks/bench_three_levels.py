"""The critical node problems of Baggio, Carvalho, Lodi and Tramontani (2021), and two toll operators on Sioux Falls."""

import csv
from typing import Any

import pyomo.environ as pyo

import bilevel_toll as bt
from benchmarks.harness import measure, print_table, shared

SECONDS = 120


def rows_of(name: str) -> list[dict[str, str]]:
    with shared(f"three-level/{name}").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def critical_nodes(instance: dict[str, str]) -> dict[str, Any]:
    """A defender vaccinates nodes, an attacker infects others, and the defender then protects some from the spread."""
    nodes, m = range(1, int(instance["nodes"]) + 1), pyo.ConcreteModel()
    m.attacker = bt.Follower()
    m.attacker.protector = last = bt.Follower()
    levels = {"vaccinate": m, "attack": m.attacker, "protect": last}
    last.is_saved, last.spread = pyo.Var(nodes, bounds=(0, 1)), pyo.ConstraintList()
    for action, level in levels.items():
        level.chosen = pyo.Var(nodes, domain=pyo.Binary)
        level.budget = pyo.Constraint(expr=sum(level.chosen.values()) <= int(instance[action]))
        sense = pyo.minimize if action == "attack" else pyo.maximize
        level.saved = pyo.Objective(expr=sum(last.is_saved.values()), sense=sense)
    for node in nodes:
        last.spread.add(last.is_saved[node] <= 1 - m.attacker.chosen[node] + m.chosen[node])
    for edge in rows_of(instance["edges"]):
        ends = int(edge["from"]), int(edge["to"])
        for source, node in (ends, ends[::-1]):
            last.spread.add(last.is_saved[node] <= last.is_saved[source] + m.chosen[node] + last.chosen[node])
    result = bt.solve(m, time_limit=SECONDS, threads=1)
    return {"status": result.status, "saved": result.objective, "seconds": result.seconds}


def two_operators() -> dict[str, Any]:
    folder, roads = shared("sioux-falls-mode-choice"), [(16, 19), (29, 48)]
    network, demand = bt.read_network(folder / "links.csv"), bt.read_demand(folder / "demand.csv", dispersion=0.025)
    m = pyo.ConcreteModel()
    m.operator = bt.Leader(range(len(roads)))
    for operator in m.operator.values():
        operator.toll = pyo.Var(bounds=(0, 40))
    m.drivers = bt.TrafficEquilibrium(
        network, demand, toll={a: m.operator[k].toll for k in m.operator for a in roads[k]}
    )
    for k, operator in m.operator.items():
        revenue = operator.toll * sum(m.drivers.flow[a] for a in roads[k])
        operator.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    result = bt.solve(m, time_limit=60, threads=1)
    tolls = ", ".join(f"{operator.toll.value:.2f}" for operator in m.operator.values() if result.verified)
    return {"status": result.status, "tolls": tolls, "seconds": result.seconds}


def main() -> None:
    rows = []
    for instance in rows_of("reference.csv"):
        run = measure(critical_nodes, instance)
        theirs = {"optimum": int(instance["value"]), "their seconds": float(instance["published_seconds"])}
        rows.append({"instance": instance["instance"]} | run.value | theirs | {"MB": run.megabytes})
    print_table(f"Critical nodes, in at most {SECONDS} s each", rows)
    run = measure(two_operators)
    print_table("Two toll operators on Sioux Falls", [run.value | {"MB": run.megabytes}])
