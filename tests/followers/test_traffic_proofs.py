"""No proof over traffic may cut off a value that some decision attains, whatever features of the block meet in it.

The random problems are seeded, and `ENUMERATION_SEEDS` runs more of them.
"""

import itertools
import math
import os
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.followers.traffic.optimum import optimum_of
from bilevel_toll.network.demand import FixedDemand, LinearDemand, LogitDemand

SEEDS = range(int(os.environ.get("ENUMERATION_SEEDS", "1")))
GAP = 1e-3
CHANGES = ("unit", "origin", "wider bound", "slack row", "constant", "tighter box")

ENDS = ["ab", "ac", "bc", "bd", "cd", "ad", "cb"]  # link 6 gives a route that needs no other
CLASSES = {
    "values of time": [{"value_of_time": 0.3}, {"value_of_time": 2}],
    "one value of time": [{"value_of_time": 0.4}, {"value_of_time": 0.4, "banned": [3]}],
    "toll factors": [{"toll_factor": 0}, {"toll_factor": 2}],
    "large vehicles": [{"pce": 2}, {"pce": 2, "value_of_time": 3, "toll_factor": 3}],
    "trucks": [{}, {"pce": 2, "value_of_time": 2, "toll_factor": 2, "banned": [1]}],
}
RANGES = {"toll": (0, 6), "subsidy": (-7, 2), "capacity": (2, 8), "free_flow_time": (1, 7), "open": (0, 1)}
RANGES["trips"] = (0, 8)


@dataclass(frozen=True)
class Case:
    """A random problem, in units of `time` and `flow`. Its features follow from the seed."""

    seed: int
    linear: bool = False  # whether the times are linear, which makes the expansion quick
    time: float = 1.0
    flow: float = 1.0

    def random(self, part):
        return np.random.default_rng([self.seed, part])

    def network(self):
        rng, size = self.random(0), len(ENDS)
        times = rng.integers(1, 5, size) + rng.choice([0, 1]) * rng.random(size) + 5 * (np.arange(size) == 5)
        links = pd.DataFrame(map(tuple, ENDS), columns=["from", "to"]).assign(
            free_flow_time=self.time * times,
            capacity=self.flow * rng.integers(3, 9, size),
            b=np.where(rng.random(size) < rng.choice([0, 0, 0.4]), 0.0, 1.0),
            power=1 if self.linear else rng.choice([1, 2, 4], size),
            length=rng.random(size),
        )
        network, has = bt.read_network(links), rng.random(6) < [0.2, 0.2, 0.2, 0.2, 0.15, 0.1]
        if has[0] and not self.linear:
            network = replace(
                network,
                cost_function=np.array(["conical", "akcelik", *["bpr"] * (size - 2)]),
                alpha=np.array([2, 3 * self.time, *network.alpha[2:]]),
                beta=np.array([np.nan, 2 * self.flow, *network.beta[2:]]),
            )
        network = replace(
            network,
            preload=has[1] * self.flow * rng.random(size),
            distance_factor=has[2] * self.time,
            graph=replace(network.graph, closed=frozenset("b" if has[4] else "")),
            opposite_share=0.3 * has[5],
        )
        return network.with_turns({(1, 3): 0.5 * self.time, (2, 7): math.inf}) if has[3] else network

    def demand(self):
        rng, pairs = self.random(1), (("a", "b"), ("d", "d"))
        trips, cost = self.flow * rng.integers([6, 2], [14, 6]), self.time * np.array([12.0, 6.0])
        fixed, linear = FixedDemand(*pairs, trips), LinearDemand(*pairs, 2 * cost, cost / trips)
        return [fixed, fixed, fixed, linear, LogitDemand(*pairs, 2 * trips, cost, 0.2 / self.time)][rng.integers(5)]

    def drivers(self):
        rng = self.random(2)
        kinds, logit = CLASSES[rng.choice(list(CLASSES))], bt.Logit(1.5 / self.time)
        classes = {f"class {k}": bt.UserClass(share=0.5, **kind) for k, kind in enumerate(kinds)}
        return {
            "classes": classes if rng.random() < 0.4 else None,
            "route_choice": logit if rng.random() < 0.1 and not self.linear else None,
        }

    def decisions(self):
        """What each of the leader's variables sets, on which links, and whether it is an integer."""
        rng, link = self.random(3), int(self.random(4).integers(1, 6))
        others = ["capacity", "free_flow_time", "open", "open", "none", "none"]
        others += ["trips"] * isinstance(self.demand(), FixedDemand)
        price, other, whole = rng.choice(["toll", "subsidy"]), rng.choice(others), rng.random(2) < [0.2, 0.7]
        tolled = [link, *[link + 1] * int(rng.random() < 0.5)]
        return [(price, tolled, whole[0]), *[(other, [link], whole[1] or other == "open")] * int(other != "none")]

    def cost(self, drivers):
        """In the units that the data were drawn in."""
        rng, total = self.random(5), self.time * self.flow
        a, b = rng.choice(np.arange(1, 7), 2, replace=False).tolist()
        time, x, y = drivers.total_travel_time / total, drivers.flow[a] / self.flow, drivers.flow[b] / self.flow
        costs = [
            lambda: time,
            lambda: -drivers.social_surplus / total,
            lambda: -drivers.revenue / total,
            lambda: (-drivers.consumer_surplus - 1.3 * drivers.revenue) / total,
            lambda: time + 2 * drivers.flow[a] * drivers.time[a] / total,
            lambda: time - 0.5 * drivers.flow[a] * drivers.toll[a] / total,
            lambda: time + 6 * x - 2 * y,
            lambda: 10 * x,
            lambda: time + 3 * (x + y - 4) ** 2,
            lambda: time - 20 * pyo.sqrt(x),
            lambda: time + 80 * (3 * (x / 10) ** 2 - 2 * (x / 10) ** 3),  # convex up to 5
        ]
        kind = rng.integers(len(costs) - 2 * self.linear)
        if kind == len(costs) - 1 or rng.random() < 0.1:
            drivers.flow[a].setub(4.9 * self.flow)
        return costs[kind]()

    def model(self, change=None, best=None):
        """`m.level` holds the decisions and `m.cost` their cost, both as they are before any change."""
        m, rng, decisions = pyo.ConcreteModel(), self.random(6), self.decisions()
        origin, inputs = 1e5 * (change == "origin"), {}
        m.x, m.level, m.rows = pyo.Var(range(len(decisions))), pyo.Expression(pyo.Any), pyo.ConstraintList()
        for k, (kind, links, whole) in enumerate(decisions):
            unit = {"open": 1.0, "capacity": self.flow, "trips": self.flow}.get(kind, self.time)
            step, (lower, upper) = 1.0 if whole else unit, RANGES[kind]
            level = m.level[k] = (m.x[k] - origin) / step
            if change == "tighter box" and best is not None:
                lower, upper = max(lower, best[k] - 1), min(upper, best[k] + 1)
            if change == "wider bound" and kind != "open":
                m.rows.add((lower, level, upper))
                lower, upper = lower if kind == "capacity" else -1e8, 1e8
            m.x[k].domain = pyo.Integers if whole else pyo.Reals
            m.x[k].bounds = origin + step * lower, origin + step * upper
            keys = [("a", "d")] if kind == "trips" else links
            inputs["toll" if kind == "subsidy" else kind] = dict.fromkeys(keys, unit * level)
        m.drivers = bt.TrafficEquilibrium(self.network(), self.demand(), **inputs, **self.drivers())
        own_cost = sum(float(rng.choice([0, 2, -2, 5])) * m.level[k] for k in m.x if k)
        m.cost = pyo.Expression(expr=self.cost(m.drivers) + own_cost)
        if rng.random() < 0.2:
            m.rows.add(m.drivers.flow[int(rng.integers(1, 7))] >= float(rng.uniform(1, 7)) * self.flow)
        if rng.random() < 0.2:
            m.rows.add(sum(m.level.values()) <= float(rng.uniform(-3, 6)))
        if change == "slack row":
            m.rows.add(sum(m.level.values()) + rng.choice([0, 1]).item() * m.drivers.flow[1] / self.flow <= 1e8)
        m.goal = pyo.Objective(expr=self.time * self.flow * m.cost + constant_of(change))
        return m

    def grid(self):
        return itertools.product(
            *(
                np.arange(RANGES[kind][0], RANGES[kind][1] + 0.1, 1 if whole else 0.5)
                for kind, _, whole in self.decisions()
            )
        )


def constant_of(change):
    return -300.0 * (change == "constant")


def cost_at(model, decision):
    """From an equilibrium of its own. It is infinite if there is none, or if a row or a bound is broken."""
    for variable, value in zip(model.x.values(), decision, strict=True):
        variable.value = float(value)
    if (reply := model.drivers.reply(bt.Run(threads=1))) is None:
        return math.inf
    for output, value in zip(model.drivers.outputs(), reply, strict=True):
        output.set_value(value, skip_validation=True)
    within_bounds = all(flow.ub is None or flow.value <= flow.ub for flow in model.drivers.flow.values())
    return pyo.value(model.cost) if within_bounds and all(row.slack() >= 0 for row in model.rows.values()) else math.inf


def is_answer(result, model):
    """The rows are in the units that the data were drawn in, so they are checked by no tolerance of the solver's."""
    return result.verified and all(row.slack() >= -1e-9 for row in model.rows.values())


def assert_true(result, attained, unit, change):
    """The objective is `unit` times a cost whose terms are about 100, plus the constant of the `change`."""
    ceiling = unit * (attained + 1e-3 + 1e-5 * abs(attained)) + constant_of(change)
    claim = f"{change}: {result.status} at {result.objective}, bound {result.bound}, but {ceiling} is attained"
    assert not any("beaten" in note or "called the problem infeasible" in note for note in result.notes), result.notes
    assert result.status != "unbounded", claim
    assert result.status != "infeasible" or attained == math.inf, claim
    assert result.bound is None or result.bound <= ceiling, claim
    assert result.status != "optimal" or result.objective <= ceiling + GAP * abs(result.objective), claim


def solve(model, strategy):
    """A strategy that refuses still leaves the first best to check, which a local search reports."""
    options = {"threads": 1, "gap": GAP, "time_limit": 1}
    try:
        return bt.solve(model, strategy, callback=lambda record: record.get("boxes", 0) > 100, **options)
    except bt.ModelError:
        return bt.solve(model, "evolution", callback=lambda _: True, **options)


@pytest.mark.parametrize("strategy", ["branch-and-bound", "sos1"])
@pytest.mark.parametrize("seed", SEEDS)
def test_no_change_to_a_model_makes_a_claim_false(seed, strategy):
    case = Case(seed, linear=strategy == "sos1")
    model = case.model()
    attained, best = min((cost_at(model, point), point) for point in case.grid())
    outcomes = []
    for change in (None, *CHANGES):
        time, flow = 10.0 ** case.random(7).choice([-4, -2, 2, 4], 2) if change == "unit" else (1.0, 1.0)
        changed = replace(case, time=float(time), flow=float(flow)).model(change, best)
        result = solve(changed, strategy)
        if is_answer(result, changed) and pyo.value(changed.cost) < attained:
            attained, best = pyo.value(changed.cost), [pyo.value(level) for level in changed.level.values()]
        outcomes.append((change, result, time * flow))
    for change, result, unit in outcomes:
        assert_true(result, attained, unit, change)


def first_best(case, change=None, best=None):
    """Tolls on most links must bring about the system optimum."""
    m, rng, origin = pyo.ConcreteModel(), case.random(8), 1e5 * (change == "origin")
    network, lower = replace(case.network(), opposite_share=0.0), float(rng.choice([0, 0, -2]))
    links = [link for link in network.links if rng.random() < 0.9]
    m.x, m.level, m.rows = pyo.Var(links), pyo.Expression(links), pyo.ConstraintList()
    for k, link in enumerate(links):
        m.level[link] = (m.x[link] - origin) / case.time
        ends = (max(lower, best[k] - 1), min(20, best[k] + 1)) if change == "tighter box" and best else (lower, 20)
        if change == "wider bound":
            m.rows.add((lower, m.level[link], 20))
            ends = -1e8, 1e8
        m.x[link].bounds = tuple(origin + case.time * end for end in ends)
    toll = {link: case.time * m.level[link] for link in links}
    drivers = m.drivers = bt.TrafficEquilibrium(network, case.demand(), toll=toll, **case.drivers())
    shortfall = optimum_of(drivers.traffic).state.social_surplus - drivers.social_surplus
    m.rows.add(shortfall / (case.time * case.flow) <= 0)
    revenue, flow = drivers.revenue / (case.time * case.flow), drivers.flow[int(rng.integers(1, 7))] / case.flow
    m.cost = pyo.Expression(expr=[revenue, -revenue, sum(m.level.values()), revenue + 5 * flow][rng.integers(4)])
    if change == "slack row":
        m.rows.add(revenue <= 1e8)
    m.goal = pyo.Objective(expr=case.time * case.flow * m.cost + constant_of(change))
    return m


@pytest.mark.parametrize("seed", SEEDS)
def test_no_first_best_tolls_beat_the_toll_set(seed):
    """The expansion is a second formulation. Its answers may miss the optimum's flows by the root of a tolerance."""
    case, attained, best, outcomes = Case(seed, linear=True), math.inf, None, []
    for change in (None, *CHANGES):
        time, flow = 10.0 ** case.random(7).choice([-4, -2, 2, 4], 2) if change == "unit" else (1.0, 1.0)
        changed = first_best(replace(case, time=float(time), flow=float(flow)), change, best)
        result = solve(changed, "toll-set")
        if is_answer(result, changed) and pyo.value(changed.cost) < attained:
            attained, best = pyo.value(changed.cost), [pyo.value(level) for level in changed.level.values()]
        outcomes.append((change, result, time * flow))
    if (expanded := solve(first_best(case), "sos1")).verified:
        attained = min(attained, expanded.objective + 1 + 0.01 * abs(expanded.objective))
    for change, result, unit in outcomes:
        assert_true(result, attained, unit, change)
