"""The tolled problem's other optima.

Path tolls make the assignment optimal at tolled costs, but so is any other that keeps to each order's cheapest tolled
paths and to the model's rows. Customers are indifferent among them, and the system is not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.abilities.priceable import Column
from bilevel_toll.core.problem import Problem
from bilevel_toll.followers.containers.block import ContainerPaths
from bilevel_toll.models.container_tolls.tolls import Tariff
from bilevel_toll.solvers.reoptimisation import exceed
from bilevel_toll.solvers.run import Run

_MOST_PATHS = 30_000  # with more, an even sample is searched


@dataclass(frozen=True)
class Ties:
    """The system's cost in the costliest optimum found, and whether any is `costlier`: None if that is not known."""

    worst: float
    costlier: bool | None


def examine_ties(problem: Problem, block: ContainerPaths, tariffs: Sequence[Tariff], run: Run) -> Ties:
    """Maximise the system's cost over the listed paths."""
    listed = [Column(w, path) for w, tariff in enumerate(tariffs) for path in tariff.listed]
    sample = listed[:: math.ceil(len(listed) / _MOST_PATHS) or 1]
    weights = ComponentMap((spending, block.unit) for spending in block.spending.values())
    higher, is_settled = exceed(problem, weights, sample, run, unit=block.unit)
    if higher is not None:
        return Ties(higher, True)
    is_complete = len(sample) == len(listed) and not any(tariff.minimum for tariff in tariffs)
    return Ties(block.total_cost(), False if is_complete and is_settled else None)
