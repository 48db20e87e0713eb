"""Leaders who earn or pay a market's prices, and firms in equilibrium."""

import itertools
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import bilevel_toll as bt
from benchmarks.classics.by_hand import Grid, Program, weighted
from benchmarks.classics.interdiction import Case


def _merit_order(market: Any, cost: Any, size: Any, residual_load: Any) -> Any:
    """Make a follower meet a load from some plants, and return its price."""
    market.made = pyo.Var(range(len(cost)), bounds=lambda _, g: (0, float(size[g])))
    market.balance = pyo.Constraint(expr=sum(market.made.values()) - residual_load == 0)
    market.cost = pyo.Objective(expr=weighted(cost, market.made.values()))
    return market.dual(market.balance)


def nodal_bidding(own: tuple[int, ...] = (20, 21, 22)) -> Case:
    """One hour on the 24-bus system. By hand: Ruiz and Conejo (2009), with duals guessed below ten times the cap."""
    g = Grid()
    load, rating, cap, units = 0.75 * g.load, 0.6 * g.rating, 1.2 * g.cost.max(), range(g.cost.size)
    admittance = g.susceptance[:, None] * g.incidence

    def supplied(made: Any, shed: Any, angle: Any, n: int) -> Any:
        return weighted(g.site == n, made) + shed[n] - weighted(g.incidence[:, n] @ admittance, angle)

    m = pyo.ConcreteModel()
    m.bid = pyo.Var(own, bounds=(0, cap))
    m.market = k = bt.Follower()
    k.made, k.shed = pyo.Var(units, bounds=lambda _, u: (0, g.capacity[u])), pyo.Var(g.buses, bounds=(0, None))
    k.angle = pyo.Var(g.buses)
    k.angle[0].fix(0)
    made, angles = list(k.made.values()), list(k.angle.values())
    k.balance = pyo.Constraint(g.buses, rule=lambda k, n: supplied(made, k.shed, angles, n) == load[n])
    k.limit = pyo.Constraint(
        range(rating.size), rule=lambda _, a: (-rating[a], weighted(admittance[a], angles), rating[a])
    )
    offered = sum((m.bid[u] if u in own else g.cost[u]) * made[u] for u in units)
    k.cost = pyo.Objective(expr=offered + 2 * cap * sum(k.shed.values()))
    profit = sum((k.dual(k.balance[g.site[u]]) - g.cost[u]) * made[u] for u in own)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

    def by_hand() -> float:
        p, guess = Program(), 10 * cap
        made, shed, price = [p.real() for _ in units], [p.real() for _ in g.buses], [p.real() for _ in g.buses]
        angle, pull = [0, *(p.real() for _ in g.buses[1:])], []
        profit = weighted(load, price) - 2 * cap * sum(shed) - weighted(g.cost, made)
        for a, most in enumerate(rating.tolist()):
            flow = weighted(admittance[a], angle)
            forward, backward = (p.multiplier(most - sign * flow, 2 * most, guess) for sign in (1, -1))
            pull.append(weighted(g.incidence[a], price) + forward - backward)
            profit -= most * (forward + backward)
        for n in g.buses:
            p.require(supplied(made, shed, angle, n) == load[n])
            p.require(price[n] + p.multiplier(shed[n], g.load.sum(), guess) == 2 * cap)
        p.require(*(weighted(admittance[:, n], pull) == 0 for n in g.buses[1:]))
        for u, size in enumerate(g.capacity.tolist()):
            idle, full = p.multiplier(made[u], size, guess), p.multiplier(size - made[u], size, guess)
            p.require((p.real(0, cap) if u in own else g.cost[u]) + full - idle == price[g.site[u]])
            profit -= 0 if u in own else size * full
        return p.maximum(profit)

    return m, by_hand


def storage(rivals: int = 10, hours: int = 24) -> Case:
    """A battery that moves hourly prices. By hand: each market's KKT conditions, with the profit made linear."""
    rng = np.random.default_rng(0)
    cost, size = np.sort(rng.uniform(10, 120, rivals)).round(1), rng.integers(40, 120, rivals)
    shape = 0.55 + 0.25 * np.sin(np.arange(hours) / 3.8) + rng.uniform(-0.03, 0.03, hours)
    load, power = (size.sum() * shape).round().tolist(), int(size.sum() // 8)

    def net_sales(m: Any) -> list[Any]:
        m.buy, m.sell = pyo.Var(range(hours), bounds=(0, power)), pyo.Var(range(hours), bounds=(0, power))
        m.held = pyo.Var(range(hours), bounds=(0, 4 * power))
        before = [0, *m.held.values()]
        m.carry = pyo.Constraint(
            range(hours), rule=lambda m, t: m.held[t] == before[t] + 0.9 * m.buy[t] - m.sell[t] / 0.9
        )
        return [m.sell[t] - m.buy[t] for t in range(hours)]

    m = pyo.ConcreteModel()
    sold, m.market = net_sales(m), bt.Follower(range(hours))
    profit = sum(_merit_order(m.market[t], cost, size, load[t] - sold[t]) * sold[t] for t in range(hours))
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

    def by_hand() -> float:
        p, profit = Program(), 0
        for demand, sold in zip(load, net_sales(p.model), strict=True):
            price, made = p.real(), [p.real() for _ in cost]
            p.require(sum(made) + sold == demand)
            profit += demand * price - weighted(cost, made)
            for amount, unit_cost, most in zip(made, cost.tolist(), size.tolist(), strict=True):
                idle, full = p.multiplier(amount, most, 120), p.multiplier(most - amount, most, 120)
                p.require(unit_cost + full - idle == price)
                profit -= most * full
        return p.maximum(profit)

    return m, by_hand


def wind_farm(scenarios: int = 100, rivals: int = 6) -> Case:
    """The size of a plant that bids at no cost in each scenario. By hand: every size at which some price falls."""
    rng, outlay = np.random.default_rng(0), 12
    cost, size = np.sort(rng.uniform(20, 90, rivals)).round(1), rng.integers(60, 140, rivals)
    load, wind = size.sum() * rng.uniform(0.5, 0.95, scenarios), rng.uniform(0.1, 0.9, scenarios)
    m, largest, revenue = pyo.ConcreteModel(), int(size.sum() // 2), 0
    m.capacity, m.market = pyo.Var(bounds=(0, largest)), bt.Follower(range(scenarios))
    for s, market in m.market.items():
        market.own = pyo.Var(bounds=(0, None))
        market.wind = pyo.Constraint(expr=market.own <= wind[s] * m.capacity)
        revenue += _merit_order(market, cost, size, load[s] - market.own) * market.own / scenarios
    m.profit = pyo.Objective(expr=revenue - outlay * m.capacity, sense=pyo.maximize)

    def by_hand() -> float:
        below = np.cumsum(size) - size
        sizes = np.clip((load[:, None] - below) / wind[:, None], 0, largest).reshape(-1, 1)
        prices = cost[np.searchsorted(below, load - sizes * wind + 1e-9) - 1]
        return float(((prices * wind * sizes).mean(axis=1) - outlay * sizes[:, 0]).max())

    return m, by_hand


def expansion(candidates: int = 6, levels: tuple[float, ...] = (0.8, 1.0)) -> Case:
    """Double lines, to cut their cost plus what consumers pay at nodal prices. By hand: two LPs for every plan."""
    g, rng = Grid(), np.random.default_rng(0)
    old, shedding = g.rating.size, 3 * g.cost.max()
    lines = np.append(np.arange(old), rng.choice(old, candidates, replace=False))
    outlay = rng.uniform(0.002, 0.01, candidates) * g.load.sum() * shedding / 3
    load, rating, incidence = g.load * rng.uniform(0.97, 1.03, g.load.size), g.rating[lines] / 2, g.incidence[lines]
    admittance = g.susceptance[lines, None] * incidence
    m = pyo.ConcreteModel()
    m.build, m.market = pyo.Var(range(candidates), domain=pyo.Binary), bt.Follower(levels)
    exists, paid = [*[1] * old, *m.build.values()], 0
    for level, k in m.market.items():
        k.made, k.shed = (
            pyo.Var(range(g.cost.size), bounds=lambda _, u: (0, g.capacity[u])),
            pyo.Var(g.buses, bounds=(0, None)),
        )
        k.angle, k.rows = pyo.Var(g.buses, bounds=(-np.pi, np.pi)), pyo.ConstraintList()
        k.flow = pyo.Var(range(lines.size), bounds=lambda _, a: (-rating[a], rating[a]))
        for a in k.flow:
            k.rows.add(k.flow[a] == exists[a] * weighted(admittance[a], k.angle.values()))
        for n in g.buses:
            arriving = weighted(g.site == n, k.made.values()) - weighted(incidence[:, n], k.flow.values())
            paid += level * load[n] * k.dual(k.rows.add(arriving + k.shed[n] == level * load[n]))
        k.cost = pyo.Objective(expr=weighted(g.cost, k.made.values()) + shedding * sum(k.shed.values()))
    m.goal = pyo.Objective(expr=paid + weighted(outlay, m.build.values()))

    def payment(plan: tuple[bool, ...], demand: Any) -> float:
        used, count = np.array([*[True] * old, *plan]), demand.size
        flows = np.pad(admittance[used], [(0, 0), (g.cost.size + count, 0)])
        balance = (
            np.hstack([np.eye(count)[:, g.site], np.eye(count), np.zeros((count, count))]) - incidence[used].T @ flows
        )
        box = [*((0, most) for most in g.capacity), *[(0, None)] * count, *[(-np.pi, np.pi)] * count]
        cost = np.concatenate([g.cost, np.full(count, shedding), np.zeros(count)])
        return (
            linprog(cost, np.vstack([flows, -flows]), np.tile(rating[used], 2), balance, demand, box).eqlin.marginals
            @ demand
        )

    plans = list(itertools.product([False, True], repeat=candidates))
    return m, lambda: min(outlay @ plan + sum(payment(plan, level * load) for level in levels) for plan in plans)


def home_battery(hours: int = 24) -> Case:
    """Hourly prices for a home that may not charge and discharge at once. By hand: KKT, since it never would."""
    rng, periods = np.random.default_rng(1), range(hours)
    need, wholesale = rng.integers(1, 4, hours).tolist(), rng.integers(2, 9, hours).tolist()

    def purchases(m: Any, home: Any) -> list[Any]:
        m.price = pyo.Var(periods, bounds=(4, 12))
        m.average = pyo.Constraint(expr=sum(m.price.values()) <= 8 * hours)
        home.fill, home.draw = pyo.Var(periods, bounds=(0, 1)), pyo.Var(periods, bounds=(0, 1))
        home.held = pyo.Var(periods, bounds=(0, 2))
        before = [0, *home.held.values()]
        home.carry = pyo.Constraint(periods, rule=lambda h, t: h.held[t] == before[t] + 0.9 * h.fill[t] - h.draw[t])
        return [need[t] + home.fill[t] - home.draw[t] for t in periods]

    m = pyo.ConcreteModel()
    m.home = home = bt.Follower()
    bought, home.is_filling = purchases(m, home), pyo.Var(periods, domain=pyo.Binary)
    home.fills = pyo.Constraint(periods, rule=lambda h, t: h.fill[t] <= h.is_filling[t])
    home.draws = pyo.Constraint(periods, rule=lambda h, t: h.draw[t] <= 1 - h.is_filling[t])
    home.bill = pyo.Objective(expr=sum(m.price[t] * bought[t] for t in periods))
    m.profit = pyo.Objective(expr=home.bill.expr - weighted(wholesale, bought), sense=pyo.maximize)

    def by_hand() -> float:
        h = (p := Program()).model
        bought, worth = purchases(h, h), [*(p.real() for _ in periods), 0]
        profit = weighted(need, h.price.values()) - weighted(wholesale, bought)
        for t in periods:
            slopes = h.price[t] - 0.9 * worth[t], worth[t] - h.price[t], worth[t] - worth[t + 1]
            for amount, slope in zip((h.fill[t], h.draw[t], h.held[t]), slopes, strict=True):
                full = p.multiplier(amount.ub - amount, amount.ub, 14)
                p.require(slope + full == p.multiplier(amount, amount.ub, 14))
                profit -= amount.ub * full
        return p.maximum(profit)

    return m, by_hand


def cournot(firms: int = 8, markets: int = 15) -> Case:
    """Firms with a capacity, and no leader. By hand: best replies in turn, each in closed form."""
    rng = np.random.default_rng(0)
    choke, slope = rng.uniform(60, 120, markets), rng.uniform(0.5, 2, markets)
    cost, capacity = rng.uniform(10, 50, (firms, markets)), rng.uniform(1, 8, firms) * markets
    m = pyo.ConcreteModel()
    m.firm = bt.Follower(range(firms))
    for firm in m.firm.values():
        firm.sales = pyo.Var(range(markets), bounds=(0, None))
    total = [sum(firm.sales[n] for firm in m.firm.values()) for n in range(markets)]
    for f, firm in m.firm.items():
        firm.room = pyo.Constraint(expr=sum(firm.sales.values()) <= capacity[f])
        profit = sum((choke[n] - cost[f, n] - slope[n] * total[n]) * firm.sales[n] for n in firm.sales)
        firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.sold = pyo.Objective(expr=sum(total))

    def by_hand() -> float:
        sales, reach = np.zeros((firms, markets)), 1 / (2 * slope)
        for _, f in itertools.product(range(300), range(firms)):
            margin = choke - cost[f] - slope * (sales.sum(axis=0) - sales[f])
            best = np.argsort(-margin)
            rents = (np.cumsum((margin * reach)[best]) - capacity[f]) / np.cumsum(reach[best])
            sales[f] = reach * (margin - rents.max(initial=0.0)).clip(min=0)
        return float(sales.sum())

    return m, by_hand
