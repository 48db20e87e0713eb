"""Integer followers, and convex ones that are not smooth."""

import itertools
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import bilevel_toll as bt
from benchmarks.classics.by_hand import Program, customers_and_sites, weighted
from benchmarks.classics.interdiction import Case


def security_game(targets: int = 10, types: int = 10, guards: int = 3) -> Case:
    """By hand: the tight program of Casorrán, Fortz, Labbé and Ordóñez (2019)."""
    rng, places = np.random.default_rng(0), range(targets)
    win, lose, loot, caught = rng.integers(1, 21, (4, types, targets))
    odds = rng.dirichlet(np.full(types, 5))
    m, payoff = pyo.ConcreteModel(), 0
    m.cover, m.attacker = pyo.Var(places, bounds=(0, 1)), bt.Follower(range(types))
    m.guards = pyo.Constraint(expr=sum(m.cover.values()) <= guards)
    for k, attacker in m.attacker.items():
        attacker.at = at = pyo.Var(places, domain=pyo.Binary)
        attacker.once, foiled = pyo.Constraint(expr=sum(at.values()) == 1), [m.cover[t] * at[t] for t in places]
        gain = weighted(loot[k], at.values()) - weighted(loot[k] + caught[k], foiled)
        attacker.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
        payoff += odds[k] * (weighted(win[k] + lose[k], foiled) - weighted(lose[k], at.values()))
    m.goal = pyo.Objective(expr=payoff, sense=pyo.maximize)

    def by_hand() -> float:
        p, payoff = Program(), 0
        cover = [p.real(0, 1) for _ in places]
        for k in range(types):
            at, joint = [p.binary() for _ in places], [[p.real(0) for _ in places] for _ in places]  # at[t] · cover[j]
            p.require(sum(at) == 1, *(sum(row[j] for row in joint) == cover[j] for j in places))
            for t, row in enumerate(joint):
                gains = [int(loot[k, j]) * at[t] - int(loot[k, j] + caught[k, j]) * row[j] for j in places]
                p.require(sum(row) <= guards * at[t], *(share <= at[t] for share in row))
                p.require(*(gains[t] >= gains[j] for j in places if j != t))
                payoff += odds[k] * weighted([win[k, t] + lose[k, t], -lose[k, t]], [row[t], at[t]])
        return p.maximum(payoff)

    return m, by_hand


def fortification(customers: int = 100, sites: int = 20, forts: int = 4, attacks: int = 4) -> Case:
    """The attacker and the customers are one integer follower. By hand: the tree of Scaparra and Church (2008)."""
    (weight, distance), places = customers_and_sites(customers, sites), range(sites)
    m = pyo.ConcreteModel()
    m.safe, m.attacker = pyo.Var(places, domain=pyo.Binary), (a := bt.Follower())
    m.budget = pyo.Constraint(expr=sum(m.safe.values()) <= forts)
    a.lost, a.use = pyo.Var(places, domain=pyo.Binary), pyo.Var(range(customers), places, domain=pyo.Binary)
    a.budget, a.rows = pyo.Constraint(expr=sum(a.lost.values()) == attacks), pyo.ConstraintList()
    a.exposed = pyo.Constraint(places, rule=lambda a, j: a.lost[j] <= 1 - m.safe[j])
    for i, far in enumerate(distance):
        uses = [a.use[i, j] for j in places]
        a.rows.add(sum(uses) == 1)
        for j in places:
            a.rows.add(weighted(far > far[j], uses) <= a.lost[j])
    travel = weighted((weight[:, None] * distance).ravel(), a.use.values())
    a.travel, m.goal = pyo.Objective(expr=travel, sense=pyo.maximize), pyo.Objective(expr=travel)

    def by_hand() -> float:
        harm = {
            hit: weight @ np.delete(distance, hit, axis=1).min(axis=1)
            for hit in itertools.combinations(places, attacks)
        }
        ranked = sorted(harm, key=harm.__getitem__, reverse=True)

        def least_harm(safe: frozenset[int]) -> float:
            worst = next(hit for hit in ranked if safe.isdisjoint(hit))
            return harm[worst] if len(safe) == forts else min(least_harm(safe | {j}) for j in worst)

        return least_harm(frozenset())

    return m, by_hand


def centroid(customers: int = 50, sites: int = 30, shops: int = 3) -> Case:
    """Open shops before a rival does (Hakimi, 1983). By hand: every pair of choices."""
    (weight, distance), places = customers_and_sites(customers, sites), range(sites)
    m = pyo.ConcreteModel()
    m.shop, m.rival = pyo.Var(places, domain=pyo.Binary), (rival := bt.Follower())
    rival.shop, rival.wins = pyo.Var(places, domain=pyo.Binary), pyo.Var(range(customers), domain=pyo.Binary)
    for firm in (m, rival):
        firm.count = pyo.Constraint(expr=sum(firm.shop.values()) == shops)
    rival.nearer = pyo.ConstraintList()
    for i, j in np.ndindex(distance.shape):
        rival.nearer.add(rival.wins[i] <= 1 - m.shop[j] + weighted(distance[i] < distance[i, j], rival.shop.values()))
    rival.share = pyo.Objective(expr=weighted(weight, rival.wins.values()), sense=pyo.maximize)
    m.share = pyo.Objective(expr=int(weight.sum()) - rival.share.expr, sense=pyo.maximize)

    def by_hand() -> float:
        nearest = np.array([distance[:, chosen].min(axis=1) for chosen in itertools.combinations(places, shops)])
        return float(max(((own <= nearest) @ weight).min() for own in nearest))

    return m, by_hand


def lasso(samples: int = 40, features: int = 10) -> Case:
    """The penalty that predicts held-out rows best. By hand: 400 penalties, each by coordinate descent."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2 * samples, features))
    y = x @ (rng.normal(size=features) * (rng.random(features) < 0.3)) + rng.normal(size=2 * samples)
    m = pyo.ConcreteModel()
    m.penalty, m.fit = pyo.Var(bounds=(0, 100)), bt.Follower()
    m.fit.weight = w = pyo.Var(range(features))
    squares = [(target - weighted(row, w.values())) ** 2 for row, target in zip(x, y.tolist(), strict=True)]
    m.fit.loss = pyo.Objective(expr=sum(squares[:samples]) / 2 + m.penalty * sum(map(abs, w.values())))
    m.goal = pyo.Objective(expr=sum(squares[samples:]))

    def by_hand() -> float:
        gram, moment, weights = x[:samples].T @ x[:samples], y[:samples] @ x[:samples], np.zeros(features)
        errors = []
        for penalty in np.geomspace(100, 0.1, 400):
            for _, j in itertools.product(range(15), range(features)):
                free = weights[j] + (moment[j] - gram[j] @ weights) / gram[j, j]
                weights[j] = np.sign(free) * max(abs(free) - penalty / gram[j, j], 0)
            errors.append(np.sum((y - x @ weights)[samples:] ** 2))
        return float(min(errors))

    return m, by_hand


def risk_cap(assets: int = 20) -> Case:
    """A regulator caps the norm of an investor's risk. By hand: one convex program."""
    rng, least_cap = np.random.default_rng(0), 0.02
    gain, shock = rng.uniform(0.03, 0.15, assets), rng.normal(0, 0.1, (assets, assets)) + 0.1 * np.eye(assets)
    m = pyo.ConcreteModel()
    m.cap, m.investor = pyo.Var(bounds=(least_cap, 0.3)), (investor := bt.Follower())
    investor.share = share = pyo.Var(range(assets), bounds=(0, 1))
    investor.wealth = pyo.Constraint(expr=sum(share.values()) <= 1)
    investor.risk = pyo.Constraint(expr=pyo.sqrt(sum(weighted(row, share.values()) ** 2 for row in shock)) <= m.cap)
    investor.gain = pyo.Objective(expr=weighted(gain, share.values()), sense=pyo.maximize)
    m.goal = pyo.Objective(expr=investor.gain.expr - 2 * m.cap**2, sense=pyo.maximize)

    def loss(shares: Any) -> float:
        return 2 * max(np.linalg.norm(shock @ shares), least_cap) ** 2 - gain @ shares

    wealth, even = {"type": "ineq", "fun": lambda shares: 1 - shares.sum()}, np.full(assets, 1 / assets)
    return m, lambda: -minimize(loss, even, bounds=[(0, 1)] * assets, constraints=wealth, tol=1e-13).fun
