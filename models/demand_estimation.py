"""Updating an old trip table from traffic counts.

Each origin's trips have grown by an unknown factor, and a third of the links of Sioux Falls are counted. The factors
are chosen so that the equilibrium fits the counts. The counts are simulated, so that the answer can be checked.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import bilevel_toll as bt

files = bt.read_study("sioux-falls-equilibrium").data
network = bt.read_network(files["network"], nodes=files["nodes"])
old = pd.read_csv(files["demand"].with_name("demand-fixed.csv"))

GROWTH = {10: 1.3, 13: 0.8, 16: 1.15, 20: 1.4, 22: 0.9}
today = old.assign(demand=old.demand * old.origin.map(GROWTH).fillna(1))
flows = bt.Assignment(network, bt.read_demand(today)).solve().flow
counts = dict(zip(network.links[::3], np.round(flows[::3]), strict=True))

m = pyo.ConcreteModel()
m.growth = pyo.Var(list(GROWTH), bounds=(0.5, 2), initialize=1)
trips = {(o, d): m.growth[o] * number for o, d, number in old.itertuples(index=False) if o in GROWTH}
m.drivers = bt.TrafficEquilibrium(network, bt.read_demand(old), trips=trips)
m.misfit = pyo.Objective(expr=sum((m.drivers.flow[link] - count) ** 2 / count for link, count in counts.items()))

result = bt.solve(m, "sensitivity", starts=2)
print(result.status, "growth by origin", {origin: round(factor.value, 2) for origin, factor in m.growth.items()})
