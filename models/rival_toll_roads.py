"""The tolls of two private roads whose operators compete.

Each operator sets one toll to earn the most, given the other's, and both anticipate the drivers. The figure shows each
one's best reply to the other's toll. The curves cross at the equilibrium.
"""

import pandas as pd
import pyomo.environ as pyo

import bilevel_toll as bt

links = {"free_flow_time": [12, 8, 30], "capacity": [12, 8, 5], "from": "suburb", "to": "centre", "b": 1, "power": 1}
trips = {"origin": ["suburb"], "destination": ["centre"], "demand": [24]}
network, demand = bt.read_network(pd.DataFrame(links)), bt.read_demand(pd.DataFrame(trips))
ROAD = {"bridge": 1, "tunnel": 2}  # the third road is free

m = pyo.ConcreteModel()
m.operator = bt.Leader(list(ROAD))
for operator in m.operator.values():
    operator.toll = pyo.Var(bounds=(0, 40))

m.drivers = bt.TrafficEquilibrium(network, demand, toll={ROAD[k]: m.operator[k].toll for k in ROAD})
for name, operator in m.operator.items():
    operator.revenue = pyo.Objective(expr=operator.toll * m.drivers.flow[ROAD[name]], sense=pyo.maximize)

result = bt.solve(m)
print(result.status, "with tolls", {name: round(operator.toll.value, 2) for name, operator in m.operator.items()})
