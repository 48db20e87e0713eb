"""The two lines of a power grid whose loss sheds the most load.

An attacker cuts lines. The operator then runs a DC power flow that sheds as little load as it can. A cut line carries
nothing, so the attacker's binary multiplies the angles in Ohm's law.
"""

import pyomo.environ as pyo

import bilevel_toll as bt

SUPPLY = {"dam": 220, "coast": 160, "mill": 40}
LOAD = {"city": 150, "mill": 70, "port": 60, "hills": 50}
LINES = {  # reactance, limit
    ("dam", "city"): (0.2, 120),
    ("dam", "hills"): (0.1, 90),
    ("dam", "mill"): (0.3, 70),
    ("hills", "city"): (0.2, 60),
    ("coast", "port"): (0.1, 130),
    ("coast", "mill"): (0.2, 60),
    ("port", "city"): (0.1, 80),
    ("mill", "city"): (0.3, 50),
    ("mill", "port"): (0.2, 40),
}
BUSES, CUTS = sorted({*SUPPLY, *LOAD}), 2

m = pyo.ConcreteModel()
m.cut = pyo.Var(list(LINES), domain=pyo.Binary)
m.budget = pyo.Constraint(expr=sum(m.cut.values()) <= CUTS)

m.operator = o = bt.Follower()
o.made = pyo.Var(list(SUPPLY), bounds=lambda _, bus: (0, SUPPLY[bus]))
o.shed = pyo.Var(list(LOAD), bounds=lambda _, bus: (0, LOAD[bus]))
o.flow = pyo.Var(list(LINES), bounds=lambda _, *line: (-LINES[line][1], LINES[line][1]))
o.angle = pyo.Var(BUSES, bounds=(-1, 1))
o.rows = pyo.ConstraintList()
for (i, j), (reactance, _) in LINES.items():
    o.rows.add(o.flow[i, j] == (1 - m.cut[i, j]) * 100 * (o.angle[i] - o.angle[j]) / reactance)
for bus in BUSES:
    local = (o.made[bus] if bus in SUPPLY else 0) + (o.shed[bus] if bus in LOAD else 0)
    o.rows.add(local + sum(o.flow[:, bus]) - sum(o.flow[bus, :]) == LOAD.get(bus, 0))
o.load_shed = pyo.Objective(expr=sum(o.shed.values()))

m.load_shed = pyo.Objective(expr=o.load_shed.expr, sense=pyo.maximize)

result = bt.solve(m)
print(result.status, f"{result.objective:.0f} MW shed by cutting", [line for line in LINES if m.cut[line].value])
