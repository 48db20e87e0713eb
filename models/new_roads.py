"""Which new roads to build on a budget.

Sioux Falls may build any of six two-way roads, and wants the least total travel time. The roads and their prices are
made up for the example.
"""

import pandas as pd
import pyomo.environ as pyo

import bilevel_toll as bt

ROADS = {  # free-flow time, price
    (7, 16): (2.0, 750), (19, 22): (1.0, 825), (11, 15): (1.5, 900),
    (9, 11): (1.5, 975), (13, 14): (1.0, 1050), (3, 11): (2.5, 1200),
}  # fmt: skip
BUDGET = 2800

files = bt.read_study("sioux-falls-equilibrium").data
old = pd.read_csv(files["network"])
new = pd.DataFrame(
    {"from": start, "to": end, "free_flow_time": time, "length": time, "capacity": 1500, "b": 1, "power": 4}
    for road, (time, _) in ROADS.items()
    for start, end in (road, road[::-1])
)
network = bt.read_network(pd.concat([old, new], ignore_index=True), nodes=files["nodes"])
demand = bt.read_demand(files["demand"].with_name("demand-fixed.csv"))
road_of = dict(zip(network.links[len(old) :], [road for road in ROADS for _ in range(2)], strict=True))

m = pyo.ConcreteModel()
m.build = pyo.Var(list(ROADS), domain=pyo.Binary)
m.budget = pyo.Constraint(expr=sum(price * m.build[road] for road, (_, price) in ROADS.items()) <= BUDGET)
m.drivers = bt.TrafficEquilibrium(network, demand, open={link: m.build[road] for link, road in road_of.items()})
m.goal = pyo.Objective(expr=m.drivers.total_travel_time)

result = bt.solve(m)
print(result.status, f"travel time {result.objective:,.0f}, with", [road for road in ROADS if m.build[road].value])
