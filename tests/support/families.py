"""Random problems of each class. Each function gives a builder of the model, and its optimum by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo

from tests.support.bank import Case
from tests.support.enumeration import draw, grid_optimum, linear_optimum


def _uncoupled(instance):
    instance.coupling = instance.coupling[0][:0], instance.coupling[1][:0]
    return instance


def linear(seed):
    instance = draw(seed, rows=3)
    return lambda: instance.build(integer_x=False, integer_y=0), linear_optimum(instance)


def integer(seed):
    instance = draw(seed)
    return lambda: instance.build(integer_x=True, integer_y=2), grid_optimum(instance, 2)


def mixed(seed):
    instance = _uncoupled(draw(seed, width=3))
    return lambda: instance.build(integer_x=True, integer_y=1), grid_optimum(instance, 1)


def pessimistic(seed):
    instance, integers = draw(seed), seed % 3
    stance = {"stance": "pessimistic", "epsilon": 1.5}
    return lambda: instance.build(integer_x=True, integer_y=integers, **stance), grid_optimum(instance, integers, 1.5)


def quadratic(seed):
    """The follower replies y = max(a·x − b, c − x)."""
    a, b, c, p, q = np.random.default_rng(seed).uniform(0.5, 3, 5).tolist()
    case = Case(
        [(0, 4)],
        [(-20, 20)],
        lambda x, y: (x[0] - p) ** 2 + (y[0] - q) ** 2,
        lambda x, y: (y[0] - a * x[0] + b) ** 2,
        lambda x, y: [c - x[0] - y[0]],
    )
    x = np.append(np.linspace(0, 4, 400_001), min((b + c) / (a + 1), 4))
    return case.build, case.leader([x], [np.maximum(a * x - b, c - x)]).min()


def steep_leader(seed):
    """The follower replies y = a·x, and the leader's cost is a high power of that."""
    rng = np.random.default_rng(seed)
    (a, b), power = rng.uniform(0.5, 3, 2).tolist(), int(rng.integers(2, 6))
    case = Case(
        [(1, 5)], [(0, 20)], lambda x, y: y[0] ** power - b * x[0], lambda x, y: y[0], lambda x, y: [a * x[0] - y[0]]
    )
    x = np.linspace(1, 5, 400_001)
    return case.build, case.leader([x], [a * x]).min()


def convex(seed):
    """The follower's cost is eʸ − x·y, so it replies y = log x."""
    p, q = np.random.default_rng(seed).uniform(0.5, 3, 2).tolist()
    case = Case([(1, 6)], [(-1, 3)], lambda x, y: (x[0] - p) ** 2 - q * y[0], lambda x, y: pyo.exp(y[0]) - x[0] * y[0])
    x = np.linspace(1, 6, 400_001)
    return case.build, case.leader([x], [np.log(x)]).min()


def two_wells(seed):
    """A whole decision tilts a double well, and the follower takes the deeper side."""
    rng = np.random.default_rng(seed)
    (left, right), (p, q, tilt) = np.sort(rng.uniform(0, 6, 2)) + np.array([0.5, 2]), rng.uniform(-2, 2, 3)
    case = Case(
        [(0, 3)],
        [(0, 9)],
        lambda x, y: float(p) * x[0] + float(q) * y[0],
        lambda x, y: (y[0] - float(left)) ** 2 * (y[0] - float(right)) ** 2 + float(tilt) * (x[0] - 1.4) * y[0],
        integer="x",
    )
    y = np.linspace(0, 9, 900_001)
    return case.build, min(case.leader([x], [y[case.follower([x], [y]).argmin()]]) for x in range(4))


def long_integers(seed):
    """An equality of the follower's, with seven-digit or mixed coefficients. One in four is off by 1."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(10**6, 10**7, 4) if seed % 2 else rng.integers(1, 99, 4) * 10 ** rng.integers(0, 7, 4)
    total = int(weights @ rng.integers(0, 9, 4)) + (seed % 8 < 2)

    def build():
        model = Case([(0, 8)] * 2, [(0, 8)] * 2, _units, lambda x, y: y[0] + y[1], integer="xy").build()
        body = sum(int(w) * v for w, v in zip(weights, [*model.x.values(), *model.follower.y.values()], strict=True))
        for row in [body == total] if seed % 3 else [body <= total, body >= total]:
            model.follower.rows.add(row)
        return model

    best, pairs = math.inf, list(itertools.product(range(9), repeat=2))
    for x in pairs:
        replies = [y for y in pairs if weights @ (*x, *y) == total]
        best = min([best, *(_units(x, y) for y in replies if sum(y) == min(map(sum, replies)))])
    return build, best


def _units(x, y):
    return x[0] + 2 * x[1] - y[0] + 3 * y[1]


FAMILIES = (linear, integer, mixed, pessimistic, quadratic, steep_leader, convex, two_wells, long_integers)
