"""Matrices that are a network's, in whatever units and signs their rows are written."""

from collections import defaultdict

import numpy as np
from scipy import sparse

from bilevel_toll.core.scaling.factors import Floats


def network_factors(matrix: sparse.csr_array) -> Floats | None:
    """A factor for each row that makes every column an arc: one entry, or two that add up to 0. None if there are none.

    With its columns scaled to ±1, such a matrix is totally unimodular (Heller and Tompkins, 1956).
    """
    columns = sparse.csc_array(matrix)
    if (counts := np.diff(columns.indptr)).max(initial=0) > 2:
        return None
    first = columns.indptr[:-1][counts == 2]
    tails, heads = columns.indices[first], columns.indices[first + 1]
    ratios = -columns.data[first] / columns.data[first + 1]  # the head's factor over the tail's
    neighbours = defaultdict(list)
    for tail, head, ratio in zip(tails.tolist(), heads.tolist(), ratios.tolist(), strict=True):
        neighbours[tail].append((head, ratio))
        neighbours[head].append((tail, 1 / ratio))
    factors = [0.0] * matrix.shape[0]
    for root in range(len(factors)):
        waiting = [(root, 1.0)]
        while waiting:
            node, factor = waiting.pop()
            if not factors[node]:
                factors[node] = factor
                waiting += [(other, factor * ratio) for other, ratio in neighbours[node]]
    found = np.array(factors)
    return found if np.allclose(found[heads], found[tails] * ratios, rtol=1e-12, atol=0.0) else None
