"""Which roads to fortify, so that a convoy is quick even after an attack.

There are three levels. The defender fortifies two roads. The attacker then damages two of the others, each of which
adds a delay. The convoy takes the quickest route that is left.
"""

import pyomo.environ as pyo

import bilevel_toll as bt

ROADS = {  # time, delay if damaged
    ("base", "ford"): (3, 9),
    ("base", "pass"): (4, 5),
    ("base", "marsh"): (7, 3),
    ("ford", "bridge"): (2, 12),
    ("ford", "pass"): (2, 4),
    ("pass", "bridge"): (3, 6),
    ("pass", "town"): (8, 7),
    ("marsh", "town"): (9, 4),
    ("bridge", "town"): (2, 10),
}
PLACES = sorted({place for road in ROADS for place in road})
FORTS, ATTACKS = 2, 2

m = pyo.ConcreteModel()
m.fortify = pyo.Var(list(ROADS), domain=pyo.Binary)
m.budget = pyo.Constraint(expr=sum(m.fortify.values()) <= FORTS)

m.attacker = attacker = bt.Follower()
attacker.damage = pyo.Var(list(ROADS), domain=pyo.Binary)
attacker.budget = pyo.Constraint(expr=sum(attacker.damage.values()) <= ATTACKS)
attacker.exposed = pyo.Constraint(list(ROADS), rule=lambda a, *road: a.damage[road] <= 1 - m.fortify[road])

attacker.convoy = convoy = bt.Follower()
convoy.use = use = pyo.Var(list(ROADS), domain=pyo.NonNegativeReals)
convoy.route = pyo.Constraint(
    PLACES, rule=lambda _, p: sum(use[p, :]) - sum(use[:, p]) == (p == "base") - (p == "town")
)
time = sum((usual + delay * attacker.damage[road]) * use[road] for road, (usual, delay) in ROADS.items())

convoy.time = pyo.Objective(expr=time)
attacker.time = pyo.Objective(expr=time, sense=pyo.maximize)
m.travel_time = pyo.Objective(expr=time)

result = bt.solve(m)
print(result.status, f"time {result.objective:.0f} after fortifying", [road for road in ROADS if m.fortify[road].value])
