"""Congestion tolls that spare the poorer drivers.

Sioux Falls tolls three roads for the greatest social surplus, but no trip of the drivers with a low value of time
may become more than a tenth dearer. The classes are made up for the example.
"""

import pyomo.environ as pyo

import bilevel_toll as bt

CLASSES = {"low": bt.UserClass(share=0.6, value_of_time=0.5), "high": bt.UserClass(share=0.4, value_of_time=2)}
ROADS = {"6-8": (16, 19), "10-16": (29, 48), "13-24": (39, 74)}  # the links in both directions
MOST_RISE = 0.1

files = bt.read_study("sioux-falls-equilibrium").data
network = bt.read_network(files["network"], nodes=files["nodes"])
demand = bt.read_demand(files["demand"].with_name("demand-fixed.csv"))

m = pyo.ConcreteModel()
m.toll = pyo.Var(list(ROADS), bounds=(0, 20), initialize=0)
toll = {link: m.toll[road] for road, links in ROADS.items() for link in links}
m.drivers = bt.TrafficEquilibrium(network, demand, toll=toll, classes=CLASSES)
m.goal = pyo.Objective(expr=m.drivers.social_surplus, sense=pyo.maximize)

m.toll.fix()
untolled = bt.solve(m).objective
low = m.drivers.classes["low"]
before = {pair: low.pair_cost[pair].value for pair in low.pairs}
m.toll.unfix()

m.fair = pyo.Constraint(low.pairs, rule=lambda _, *pair: low.pair_cost[pair] <= (1 + MOST_RISE) * before[pair])

result = bt.solve(m, "sensitivity", starts=2)
paid = {name: round(drivers.revenue.value) for name, drivers in m.drivers.classes.items()}
print(result.status, f"gain {result.objective - untolled:,.0f}, and the classes pay", paid)
