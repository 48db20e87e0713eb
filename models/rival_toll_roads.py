"""The tolls of two private roads whose operators compete.

Each operator sets one toll to earn the most, given the other's, and both anticipate the drivers. The figure shows each
one's best reply to the other's toll. The curves cross at the equilibrium.
"""

import pyomo.environ as pyo

import bilevel_toll as bt

city = bt.read_study("nine-node-levels").load()
ROAD = {"north": 6, "south": 9}  # the links from 5 to 7 and from 6 to 8

m = pyo.ConcreteModel()
m.operator = bt.Leader(list(ROAD))
for operator in m.operator.values():
    operator.toll = pyo.Var(bounds=(0, 30))

m.drivers = bt.TrafficEquilibrium(city.network, city.demand, toll={ROAD[k]: m.operator[k].toll for k in ROAD})
for name, operator in m.operator.items():
    operator.revenue = pyo.Objective(expr=operator.toll * m.drivers.flow[ROAD[name]], sense=pyo.maximize)

result = bt.solve(m)
print(result.status, "with tolls", {name: round(operator.toll.value, 2) for name, operator in m.operator.items()})
