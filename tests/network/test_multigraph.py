import numpy as np
import pytest

from bilevel_toll.network.paths.multigraph import Multigraph


@pytest.mark.parametrize("seed", range(5))
def test_distances_are_floyd_and_warshalls_with_parallel_free_and_shut_links(seed):
    rng, nodes = np.random.default_rng(seed), 6
    tail, head = rng.integers(0, nodes, (2, 25))
    cost = rng.choice([0.0, 1.0, 2.0, 5.0, np.inf], tail.size)
    direct = np.full((nodes, nodes), np.inf)
    np.minimum.at(direct, (tail, head), cost)
    least = np.where(np.eye(nodes), 0.0, direct)
    for via in range(nodes):
        least = np.minimum(least, least[:, [via]] + least[via])

    graph = Multigraph(tail, head, nodes)
    assert np.array_equal(graph.search(cost, np.arange(nodes)), least)
    assert np.array_equal(graph.search(cost, list(range(nodes))), least)  # a short list is searched without SciPy
    assert np.array_equal(graph.reversed.search(cost, np.arange(nodes)), least.T)
    links = graph.cheapest_links(cost)
    assert sorted(zip(tail[links], head[links], strict=True)) == sorted(set(zip(tail, head, strict=True)))
    assert np.array_equal(cost[links], direct[tail[links], head[links]])
