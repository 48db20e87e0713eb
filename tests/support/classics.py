"""Random problems of the field's classic kinds. Each function gives a builder, and the optimum by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import bilevel_toll as bt


def plans(count, budget, exact=False):
    sizes = [budget] if exact else range(budget + 1)
    return [
        1.0 * np.isin(range(count), chosen) for size in sizes for chosen in itertools.combinations(range(count), size)
    ]


def attacker(count, budget, exact=False, **stance):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), domain=pyo.Integers, bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == budget if exact else sum(m.x.values()) <= budget)
    m.follower = bt.Follower(**stance)
    m.follower.rows = pyo.ConstraintList()
    return m, list(m.x.values())


def dot(numbers, variables):
    return sum(float(number) * variable for number, variable in zip(numbers, variables, strict=True))


def interdiction(seed):
    """The leader raises an LP's least cost. By seed it closes variables, raises prices, or makes a row heavier."""
    rng, count, exact = np.random.default_rng(seed), 6, seed % 2 == 1
    cost, effort = rng.integers(-9, 4, count), rng.integers(0, 3, count) * (seed % 4 > 1)
    matrix, limits = rng.integers(-2, 6, (3, count)), rng.integers(-1, 14, 3)
    closes, markup, burden = (rng.integers(1, 4, count) * (seed % 3 == kind) for kind in range(3))

    def build():
        m, x = attacker(count, 2, exact)
        f = m.follower
        f.y = pyo.Var(range(count), bounds=(0, 3))
        y, hit = list(f.y.values()), [x[j] * f.y[j] for j in range(count)]
        for i in range(3):
            f.rows.add(dot(matrix[i], y) + (dot(burden, hit) if burden.any() and not i else 0) <= int(limits[i]))
        for j in np.flatnonzero(closes):
            f.rows.add(y[j] <= 3 - int(closes[j]) * x[j])
        f.cost = pyo.Objective(expr=dot(cost, y) + (dot(markup, hit) if markup.any() else 0))
        m.goal = pyo.Objective(expr=dot(effort, x) - 2 * f.cost.expr)
        return m

    def value(x):
        rows = matrix + np.outer([1, 0, 0], burden * x)
        reply = linprog(cost + markup * x, rows, limits, bounds=[(0, 3 - shut) for shut in closes * x])
        return effort @ x - 2 * reply.fun if reply.success else math.inf

    return build, min(map(value, plans(count, 2, exact)))


def network_attack(seed):
    """Cut arcs to lessen the flow into the sink. The follower counts what leaves the source, in whole units or not."""
    rng = np.random.default_rng(seed)
    arcs = [
        (i, j) for i in range(7) for j in range(i + 1, 8) if (i, j) != (0, 7) and (j == i + 1 or rng.random() < 0.6)
    ]
    size, leaving = rng.integers(1, 9, len(arcs)), np.array([[(i == n) - (j == n) for i, j in arcs] for n in range(8)])

    def build():
        m, x = attacker(len(arcs), 1)
        f = m.follower
        f.y = pyo.Var(range(len(arcs)), bounds=(0, 9), domain=pyo.Integers if seed % 2 else pyo.Reals)
        for row in leaving[1:-1]:
            f.rows.add(dot(row, f.y.values()) == 0)
        for k in f.y:
            f.rows.add(f.y[k] <= int(size[k]) * (1 - x[k]))
        f.cost = pyo.Objective(expr=-dot(leaving[0], f.y.values()))
        m.goal = pyo.Objective(expr=-dot(leaving[-1], f.y.values()))
        return m

    def value(x):
        return -linprog(-leaving[0], A_eq=leaving[1:-1], b_eq=np.zeros(6), bounds=[(0, u) for u in size * (1 - x)]).fun

    return build, min(map(value, plans(len(arcs), 1)))


def knockouts(seed):
    """The leader closes variables of an LP with many ties, for a goal of its own. One in three is a pessimist."""
    rng, count, is_pessimist = np.random.default_rng(seed), 7, seed % 3 == 2
    cost, goal, fee = rng.integers(-2, 1, count), rng.integers(-5, 6, count), rng.integers(-1, 2, count) * (seed % 2)
    matrix, limits = rng.integers(-1, 3, (3, count)), rng.integers(1, 7, 3)
    coupling = rng.integers(0, 3, (int(seed % 3 == 1), count))

    def build():
        m, x = attacker(count, 3, stance="pessimistic" if is_pessimist else "optimistic")
        f = m.follower
        f.y = pyo.Var(range(count), bounds=(0, 2))
        for row, limit in zip(matrix, limits, strict=True):
            f.rows.add(dot(row, f.y.values()) <= int(limit))
        for j in f.y:
            f.rows.add(f.y[j] <= 2 * (1 - x[j]))
        f.cost = pyo.Objective(expr=dot(cost, f.y.values()))
        m.coupling = pyo.Constraint(range(len(coupling)), rule=lambda _, i: dot(coupling[i], f.y.values()) <= 4)
        m.goal = pyo.Objective(expr=dot(goal, f.y.values()) + dot(fee, x))
        return m

    def value(x):
        box, sign = [(0, 2 * (1 - shut)) for shut in x], -1 if is_pessimist else 1
        least = linprog(cost, matrix, limits, bounds=box).fun
        tie = linprog(
            sign * goal, [*matrix, cost, *coupling], [*limits, least + 1e-10, *[4] * len(coupling)], bounds=box
        )
        return sign * tie.fun + fee @ x if tie.success else math.inf

    return build, min(map(value, plans(count, 3)))


def outbreak(seed):
    """Infect two nodes, after which the follower shields one. What it saves follows from that by its rows."""
    rng, nodes = np.random.default_rng(seed), range(8)
    edges = [(i, j) for i, j in itertools.combinations(nodes, 2) if rng.random() < 0.25]
    arcs, worth = edges + [edge[::-1] for edge in edges], rng.integers(1, 9, 8)

    def build():
        m, x = attacker(8, 2, exact=seed % 2 == 1)
        f = m.follower
        f.shield, f.saved = pyo.Var(nodes, domain=pyo.Integers, bounds=(0, 1)), pyo.Var(nodes, bounds=(0, 1))
        f.rows.add(sum(f.shield.values()) <= 1)
        for v in nodes:
            f.rows.add(f.saved[v] <= 1 - x[v])
        for u, v in arcs:
            f.rows.add(f.saved[v] <= f.saved[u] + f.shield[v])
        f.cost = pyo.Objective(expr=-dot(worth, f.saved.values()))
        m.goal = pyo.Objective(expr=dot(worth, f.saved.values()))
        return m

    def saved(x, shielded):
        infected = set(np.flatnonzero(x))
        for _ in nodes:
            infected |= {v for u, v in arcs if u in infected and v != shielded}
        return worth.sum() - worth[list(infected)].sum()

    return build, min(max(saved(x, v) for v in nodes) for x in plans(8, 2, exact=seed % 2 == 1))


def patrol(seed):
    """Cover three targets against two types of attacker, each of whom picks one (Conitzer and Sandholm, 2006)."""
    win, lose, loot, caught = np.random.default_rng(seed).integers(1, 10, (4, 2, 3))

    def build():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=(0, 1))
        m.guards = pyo.Constraint(expr=sum(m.x.values()) <= 1)
        m.follower, goal = bt.Follower(range(2)), 0
        for k, f in m.follower.items():
            f.y = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 1))
            f.once = pyo.Constraint(expr=sum(f.y.values()) == 1)
            covered = [m.x[t] * f.y[t] for t in f.y]
            f.cost = pyo.Objective(expr=dot(loot[k] + caught[k], covered) - dot(loot[k], f.y.values()))
            goal += dot(lose[k], f.y.values()) - dot(win[k] + lose[k], covered)
        m.goal = pyo.Objective(expr=goal)
        return m

    def value(targets):
        rows, limits, goal = [np.ones(3)], [1], np.zeros(3)
        for k, t in enumerate(targets):
            risk = np.diag(loot[k] + caught[k])
            rows, limits = [*rows, *(risk[t] - risk)], [*limits, *(loot[k, t] - loot[k])]
            goal[t] -= win[k, t] + lose[k, t]
        best = linprog(goal, rows, limits, bounds=(0, 1))
        return best.fun + lose[range(2), targets].sum() if best.success else math.inf

    return build, min(map(value, itertools.product(range(3), repeat=2)))


def taxed_rivals(seed):
    """A whole tax on two firms with one equilibrium. They push each other round, so best replies in turn diverge."""
    rng = np.random.default_rng(seed)
    spin, demand, goal = rng.uniform(2, 4) * (seed % 2) + 0.5, rng.uniform(2, 6, 2), rng.normal(size=3)
    jacobian = np.array([[1, spin], [-spin if seed % 2 else spin, 1]])

    def build():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 4))
        m.follower = bt.Follower(range(2))
        for f in m.follower.values():
            f.y = pyo.Var(bounds=(-30, 30))
        y = [f.y for f in m.follower.values()]
        for k, f in m.follower.items():
            f.cost = pyo.Objective(
                expr=y[k] * (y[k] / 2 + float(jacobian[k, 1 - k]) * y[1 - k] + m.x - float(demand[k]))
            )
        m.goal = pyo.Objective(expr=dot(goal, [y[0] ** 2, y[1], m.x * y[0]]))
        return m

    replies = ((x, np.linalg.solve(jacobian, demand - x)) for x in range(5))
    return build, min(goal @ [y[0] ** 2, y[1], x * y[0]] for x, y in replies)


def _market(block, cost, size, load, money, power):
    block.made = pyo.Var(range(len(cost)), bounds=lambda _, g: (0, power * float(size[g])))
    block.balance = pyo.Constraint(expr=sum(block.made.values()) - load == 0)
    block.cost = pyo.Objective(expr=dot(money / power * cost, block.made.values()))
    return block.dual(block.balance)


def _prices(cost, size, load):
    """The lowest and the highest price that clear a merit order."""
    reached = np.cumsum(size)
    return cost[np.searchsorted(reached, load - 1e-9)], cost[np.searchsorted(reached, load + 1e-9)]


def producer(seed):
    """Sell one quantity in three markets, at their prices. The builder takes the units of money and power."""
    rng = np.random.default_rng(seed)
    cost, size = np.sort(rng.integers(5, 60, 4)), rng.integers(3, 9, 4)
    loads, own_cost = rng.integers(7, size.sum(), 3), 3 * int(rng.integers(5, 25))

    def build(money=1.0, power=1.0):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, 6 * power))
        m.follower = bt.Follower(range(3))
        prices = [_market(f, cost, size, power * float(loads[k]) - m.x, money, power) for k, f in m.follower.items()]
        m.goal = pyo.Objective(expr=(money / power * own_cost - sum(prices)) * m.x)
        return m

    return build, min(x * (own_cost - sum(_prices(cost, size, load - x)[1] for load in loads)) for x in range(7))


def planner(seed):
    """Build some plants of whole sizes, to cut their cost plus what two markets pay. Prices often tie."""
    rng = np.random.default_rng(seed)
    cost, size = np.sort(rng.integers(5, 60, 4)), rng.integers(3, 7, 4)
    loads, plant, outlay = rng.integers(9, size.sum(), 2), rng.integers(1, 3, 4), rng.integers(10, 120, 4)

    def build(money=1.0, power=1.0):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(4), domain=pyo.Integers, bounds=(0, 1))
        m.follower, built = bt.Follower(range(2)), dot(plant, m.x.values())
        prices = [
            _market(f, cost, size, power * (float(loads[k]) - built), money, power) for k, f in m.follower.items()
        ]
        m.goal = pyo.Objective(expr=dot(money * outlay, m.x.values()) + dot(power * loads, prices))
        return m

    def value(x):
        return outlay @ x + sum(load * _prices(cost, size, load - plant @ x)[0] for load in loads)

    return build, min(map(value, plans(4, 4)))
