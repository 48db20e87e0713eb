"""The lasso's penalty that predicts held-out data best.

The follower fits the weights on the training rows, with the penalty times the sum of their absolute values. The leader
chooses that penalty to make the error on the other rows least. Only three of the eight features matter.
"""

import numpy as np
import pyomo.environ as pyo

import bilevel_toll as bt

rng = np.random.default_rng(4)
FEATURES = rng.normal(size=(50, 8))
TARGET = FEATURES @ [2, 0, 0, -1.5, 0, 0, 1, 0] + 1.5 * rng.normal(size=50)
TRAINING, HELD_OUT = range(20), range(20, 50)

m = pyo.ConcreteModel()
m.penalty = pyo.Var(bounds=(0, 40))

m.fit = fit = bt.Follower()
fit.weight = pyo.Var(range(8))


def squared_error(rows):
    return sum((TARGET[i] - sum(FEATURES[i, j] * fit.weight[j] for j in fit.weight)) ** 2 for i in rows)


fit.loss = pyo.Objective(expr=squared_error(TRAINING) / 2 + m.penalty * sum(abs(w) for w in fit.weight.values()))
m.held_out_error = pyo.Objective(expr=squared_error(HELD_OUT) / len(HELD_OUT))

result = bt.solve(m)
print(result.status, f"error {result.objective:.3f} at the penalty {m.penalty.value:.2f}")
