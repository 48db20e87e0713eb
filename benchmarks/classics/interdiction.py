"""A leader who takes options away from a linear follower."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import bilevel_toll as bt
from benchmarks.classics.by_hand import Grid, Program, customers_and_sites, published, weighted

Case = tuple[Any, Callable[[], float]]


def _lattice(side: int) -> tuple[list[Any], list[Any]]:
    """The inner arcs of Israeli and Wood's (2002) square grid, and those from its source and to its sink."""
    steps = (-1, 0), (1, 0), (-1, 1), (0, 1), (1, 1)
    cells = itertools.product(range(side), range(side), steps)
    inner = [(i * side + j, (i + a) * side + j + b) for i, j, (a, b) in cells if 0 <= i + a < side and j + b < side]
    return inner, [("s", i * side) for i in range(side)] + [(i * side + side - 1, "t") for i in range(side)]


def _net_outflows(flow: Any) -> dict[Any, Any]:
    net = dict.fromkeys(itertools.chain(*flow), 0)
    for (tail, head), amount in flow.items():
        net[tail], net[head] = net[tail] + amount, net[head] - amount
    return net


def _attacker(targets: Any, budget: float, effort: Any = None) -> Any:
    m = pyo.ConcreteModel()
    m.hit = pyo.Var(targets, domain=pyo.Binary)
    m.budget = pyo.Constraint(
        expr=weighted(np.ones(len(m.hit)) if effort is None else effort, m.hit.values()) <= budget
    )
    m.victim = bt.Follower()
    m.victim.rows = pyo.ConstraintList()
    return m


def shortest_path(side: int = 7, budget: int = 5) -> Case:
    """By hand: the dual of the shortest path, joined to the attacker's problem."""
    rng, (inner, ends) = np.random.default_rng(0), _lattice(side)
    length, delay = rng.integers(1, 11, (2, len(inner))).tolist()
    m = _attacker(inner, budget)
    m.victim.flow = flow = pyo.Var(inner + ends, bounds=(0, None))
    for node, net in (nodes := _net_outflows(flow)).items():
        m.victim.rows.add(net == {"s": 1, "t": -1}.get(node, 0))
    time = sum((length[k] + delay[k] * m.hit[arc]) * flow[arc] for k, arc in enumerate(inner))
    m.victim.time, m.goal = pyo.Objective(expr=time), pyo.Objective(expr=time, sense=pyo.maximize)

    def by_hand() -> float:
        p = Program()
        hit, label = [p.binary() for _ in inner], {node: p.real() for node in nodes}
        p.require(sum(hit) <= budget, *(label[head] <= label[tail] for tail, head in ends))
        p.require(*(label[j] - label[i] <= length[k] + delay[k] * hit[k] for k, (i, j) in enumerate(inner)))
        return p.maximum(label["t"] - label["s"])

    return m, by_hand


def maximum_flow(side: int = 10, budget: int = 15) -> Case:
    """By hand: the minimum-cut program of Wood (1993)."""
    rng, (inner, ends) = np.random.default_rng(0), _lattice(side)
    capacity, effort = rng.integers(10, 50, len(inner)).tolist(), rng.integers(1, 4, len(inner))
    m = _attacker(inner, budget, effort)
    m.victim.flow = flow = pyo.Var(inner + ends, bounds=(0, None))
    nodes = _net_outflows(flow)
    for node in (node for node in nodes if node not in ("s", "t")):
        m.victim.rows.add(nodes[node] == 0)
    for arc, most in zip(inner, capacity, strict=True):
        m.victim.rows.add(flow[arc] <= most * (1 - m.hit[arc]))
    m.victim.sent, m.goal = pyo.Objective(expr=nodes["s"], sense=pyo.maximize), pyo.Objective(expr=nodes["s"])

    def by_hand() -> float:
        p = Program()
        hit, side_of = [p.binary() for _ in inner], {node: p.real(int(node == "t"), int(node != "s")) for node in nodes}
        p.require(weighted(effort, hit) <= budget, *(side_of[head] <= side_of[tail] for tail, head in ends))
        crossing = [p.positive_part(side_of[j] - side_of[i] - hit[k]) for k, (i, j) in enumerate(inner)]
        return -p.maximum(-weighted(capacity, crossing))

    return m, by_hand


def median(customers: int = 50, sites: int = 15, attacks: int = 3) -> Case:
    """By hand: the closest-assignment rows of Church, Scaparra and Middleton (2004)."""
    weight, distance = customers_and_sites(customers, sites)
    pairs, cost = list(np.ndindex(distance.shape)), (weight[:, None] * distance).ravel()
    m = _attacker(range(sites), attacks)
    m.victim.use = use = pyo.Var(pairs, bounds=(0, None))
    for i in range(customers):
        m.victim.rows.add(sum(use[i, j] for j in range(sites)) == 1)
    for i, j in pairs:
        m.victim.rows.add(use[i, j] <= 1 - m.hit[j])
    m.victim.travel = pyo.Objective(expr=weighted(cost, use.values()))
    m.goal = pyo.Objective(expr=m.victim.travel.expr, sense=pyo.maximize)

    def by_hand() -> float:
        p = Program()
        hit, share = [p.binary() for _ in range(sites)], [[p.real(0) for _ in range(sites)] for _ in range(customers)]
        p.require(sum(hit) == attacks, *(sum(row) == 1 for row in share))
        for i, j in pairs:
            p.require(share[i][j] <= 1 - hit[j], weighted(distance[i] > distance[i, j], share[i]) <= hit[j])
        return p.maximum(weighted(cost, itertools.chain(*share)))

    return m, by_hand


def heavier_items(items: int = 16, packers: int = 3, budget: int = 2) -> Case:
    """A hit triples an item's weight and halves its worth, for several packers. By hand: every pair of hits."""
    rng = np.random.default_rng(0)
    worth, weight = rng.integers(5, 30, (packers, items)), rng.integers(2, 9, items)
    m = _attacker(range(items), budget)
    m.del_component(m.victim)
    m.packer = bt.Follower(range(packers))
    for k, packer in m.packer.items():
        packer.take = take = pyo.Var(range(items), bounds=(0, 1))
        packer.room = pyo.Constraint(expr=weighted(weight, ((1 + 2 * m.hit[j]) * take[j] for j in take)) <= 2 * items)
        gain = weighted(worth[k], ((1 - m.hit[j] / 2) * take[j] for j in take))
        packer.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=sum(packer.gain.expr for packer in m.packer.values()))

    def packed(hit: Any) -> float:
        return -sum(
            linprog(-own * (1 - hit / 2), [weight * (1 + 2 * hit)], [2 * items], bounds=(0, 1)).fun for own in worth
        )

    return m, lambda: min(packed(np.isin(range(items), hit)) for hit in itertools.combinations(range(items), budget))


def power_grid(attacks: int = 3) -> Case:
    """By hand: the operator's dual with its prices guessed to lie within ±2, after Motto, Arroyo and Galiana (2005)."""
    g, guess = Grid(), 2
    supply, lines = np.bincount(g.site, g.capacity, g.load.size), range(g.rating.size)
    m = _attacker(lines, attacks)
    o = m.victim
    o.made, o.shed = (
        pyo.Var(g.buses, bounds=lambda _, n: (0, supply[n])),
        pyo.Var(g.buses, bounds=lambda _, n: (0, g.load[n])),
    )
    o.angle, o.flow = (
        pyo.Var(g.buses, bounds=(-np.pi, np.pi)),
        pyo.Var(lines, bounds=lambda _, k: (-g.rating[k], g.rating[k])),
    )
    for n in g.buses:
        o.rows.add(o.made[n] + o.shed[n] - weighted(g.incidence[:, n], o.flow.values()) == g.load[n])
    for k in lines:
        o.rows.add(o.flow[k] == (1 - m.hit[k]) * weighted(g.susceptance[k] * g.incidence[k], o.angle.values()))
    o.lost = pyo.Objective(expr=sum(o.shed.values()))
    m.goal = pyo.Objective(expr=o.lost.expr, sense=pyo.maximize)

    def by_hand() -> float:
        p = Program()
        hit, ohm, price = (
            [p.binary() for _ in lines],
            [p.real() for _ in lines],
            [p.real(-guess, guess) for _ in g.buses],
        )
        p.require(sum(hit) <= attacks)
        value = weighted(g.load, price)
        for k in lines:
            p.require(ohm[k] <= guess * (1 - hit[k]), -ohm[k] <= guess * (1 - hit[k]))
            rent = ohm[k] - weighted(g.incidence[k], price)
            value -= g.rating[k] * p.positive_part(rent - guess * hit[k], -rent - guess * hit[k])
        for n in g.buses:
            torque = weighted(g.susceptance * g.incidence[:, n], ohm)
            value -= supply[n] * p.positive_part(price[n]) + g.load[n] * p.positive_part(price[n] - 1)
            value -= np.pi * p.positive_part(torque, -torque)
        return p.maximum(value)

    return m, by_hand


def optknock(product: str = "EX_succ_e", knockouts: int = 3) -> Case:
    """By hand: the strong-duality program of Burgard, Pharkya and Maranas (2003), with duals guessed within ±10."""
    reactions, growth, guess = published("e_coli_core"), "Biomass_Ecoli_core", 10
    reactions["EX_o2_e"]["lower"], reactions[growth]["lower"] = -1000, 0.1
    genes = [name for name, reaction in reactions.items() if reaction["gene"]]
    species = sorted({name for reaction in reactions.values() for name in reaction["makes"]})
    ranges = {name: (reaction["lower"], reaction["upper"]) for name, reaction in reactions.items()}

    def steady_state(flux: Any, hit: Any) -> list[Any]:
        rows = [weighted((r["makes"].get(s, 0) for r in reactions.values()), flux.values()) == 0 for s in species]
        rows += [flux[name] >= ranges[name][0] * (1 - hit[name]) for name in genes]
        return rows + [flux[name] <= ranges[name][1] * (1 - hit[name]) for name in genes]

    m = _attacker(genes, knockouts)
    m.victim.flux = pyo.Var(list(reactions), bounds=ranges)
    for row in steady_state(m.victim.flux, m.hit):
        m.victim.rows.add(row)
    m.victim.growth = pyo.Objective(expr=m.victim.flux[growth], sense=pyo.maximize)
    m.goal = pyo.Objective(expr=m.victim.flux[product], sense=pyo.maximize)

    def by_hand() -> float:
        p, dual_value = Program(), 0
        hit, flux = {name: p.binary() for name in genes}, {name: p.real(*ends) for name, ends in ranges.items()}
        price = {name: p.real() for name in species}
        p.require(sum(hit.values()) <= knockouts, *steady_state(flux, hit))
        for name, (lower, upper) in ranges.items():
            below, above, knocked = p.real(0), p.real(0), p.real() if name in hit else 0
            if name in hit:
                p.require(knocked <= guess * hit[name], -knocked <= guess * hit[name])
            worth = sum(amount * price[s] for s, amount in reactions[name]["makes"].items())
            p.require(worth + above - below + knocked == int(name == growth))
            dual_value += upper * above - lower * below
        p.require(flux[growth] >= dual_value)
        return p.maximum(flux[product])

    return m, by_hand
