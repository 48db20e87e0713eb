"""What a backend returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import load

Outcome = Literal["optimal", "feasible", "infeasible", "unbounded", "unknown"]


@dataclass
class Solution:
    """A single-level model's solution. `optimal`, `infeasible` and `bound` are proved; a local optimum is `feasible`.

    `duals` maps each row of a linear program to the objective's rate of change in the row's bound.
    `pool` holds the other integer solutions met on the way, best first.
    """

    status: Outcome
    objective: float | None = None
    bound: float | None = None
    values: ComponentMap = field(default_factory=ComponentMap)
    duals: dict[Any, float] = field(default_factory=dict)
    pool: list[ComponentMap] = field(default_factory=list)

    @property
    def found(self) -> bool:
        return self.status in ("optimal", "feasible")

    def load(self) -> None:
        """Put the values into the model's variables."""
        load(self.values)


@dataclass
class MatrixSolution:
    """Like `Solution`, with arrays in the order in which columns and rows were added."""

    status: Outcome
    objective: float | None = None
    bound: float | None = None
    values: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    duals: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    pool: list[NDArray[np.float64]] = field(default_factory=list)

    @property
    def found(self) -> bool:
        return self.status in ("optimal", "feasible")
