import numpy as np
import pytest
from scipy import sparse

from bilevel_toll.network.wardrop.column_generation import ColumnEquilibrium
from tests.support.roads import KINDS, city


class Listed(ColumnEquilibrium):
    def generate(self, link_cost, ceiling):
        pass

    def solve(self, constant):
        self.constant = constant
        self.aim(1e-13)
        while self.balance().extend():
            pass
        return self


@pytest.mark.parametrize("kind", KINDS)
def test_columns_with_shares_of_links_balance_and_have_the_right_gradient(kind):
    (network, demand), random = city(3, kind), np.random.default_rng(0)
    group, columns = np.tile(np.arange(len(demand)), 3), Listed(network, demand)
    shares = random.choice([0, 0.4, 1], (group.size, len(network.links)), p=[0.9, 0.05, 0.05])
    constant = random.uniform(1, 2, group.size)
    columns.add(group, sparse.csr_array(shares), constant)
    columns.load(np.where(np.arange(group.size) < len(demand), demand.trips_at(np.zeros(len(demand)))[group], 0))
    columns.solve(constant)
    cost = shares @ (network.time(columns.flow @ shares) + network.fixed_cost) + constant
    least = cost.reshape(3, -1).min(axis=0)
    assert columns.flow @ cost == pytest.approx(demand.trips_at(least) @ least, rel=1e-10)

    seeds = {name: random.random(getattr(columns, name).size) for name in ("link_flow", "trips", "flow", "cheapest")}

    def value(constant):
        moved = columns.copy().solve(constant)
        return sum(seed @ getattr(moved, name) for name, seed in seeds.items())

    for step in 1e-5 * random.normal(size=(3, group.size)):
        difference = (value(constant + step) - value(constant - step)) / 2
        assert columns.pull_back(**seeds) @ step == pytest.approx(difference, rel=1e-4)
