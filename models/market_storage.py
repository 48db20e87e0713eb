"""When a large battery should buy and sell, given that it moves the price.

Each period's market meets its load from a merit order, and its price is the dual of that row. The battery's profit is a
price times a quantity, which the markets' optimality conditions make linear.
"""

import pyomo.environ as pyo

import bilevel_toll as bt

PLANTS = {"wind": (4, 50), "nuclear": (12, 40), "coal": (35, 30), "gas": (60, 30), "peaker": (140, 40)}  # cost, size
LOAD = {"night": 45, "morning": 130, "noon": 80, "evening": 168}
POWER, ENERGY, EFFICIENCY = 30, 40, 0.9

m = pyo.ConcreteModel()
m.buy, m.sell = pyo.Var(list(LOAD), bounds=(0, POWER)), pyo.Var(list(LOAD), bounds=(0, POWER))
m.charge, stored = pyo.ConstraintList(), 0
for period in LOAD:
    stored = stored + EFFICIENCY * m.buy[period] - m.sell[period]
    m.charge.add((0, stored, ENERGY))


def market(block, period):
    block.output = pyo.Var(list(PLANTS), bounds=lambda _, plant: (0, PLANTS[plant][1]))
    block.balance = pyo.Constraint(expr=sum(block.output.values()) + m.sell[period] - m.buy[period] == LOAD[period])
    block.cost = pyo.Objective(expr=sum(PLANTS[plant][0] * block.output[plant] for plant in PLANTS))


m.market = bt.Follower(list(LOAD), rule=market)
price = {period: block.dual(block.balance) for period, block in m.market.items()}
m.profit = pyo.Objective(expr=sum(price[t] * (m.sell[t] - m.buy[t]) for t in LOAD), sense=pyo.maximize)

result = bt.solve(m)
print(result.status, f"profit {result.objective:.0f} at the prices", {t: round(price[t].value) for t in LOAD})
