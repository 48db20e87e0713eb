"""How the links act on a linear program: which only take its options away, and which threaten one of its points."""

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.core.checking.programs import ParametricProgram, Program
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.strategies.enumeration.decisions import Flags

_SLACK = 1e-9  # by which a scaled row may be missed


class Exposure:
    """`seen` has the position among the links of each of the program's parameters."""

    def __init__(self, parametric: ParametricProgram, seen: NDArray[np.intp], count: int) -> None:
        self._parametric, self._terms = parametric, parametric.dependence()
        self._link = seen[self._terms.parameter]
        self._is_curved = np.isin(np.arange(count), seen[self._terms.curved])

    def loosening(self, direction: Floats) -> Flags:
        """The links whose steps may admit a point that was not open, or make one cheaper."""
        terms, rows = self._terms, self._parametric.rows
        ends = np.vstack([self._parametric.box, [1.0, 1.0]])[terms.column]
        signs = np.sign(ends) * np.sign(terms.slope * direction[self._link])[:, None]
        has_floor = np.array([*(row.lower > -np.inf for row in rows), False])[terms.row]
        has_ceiling = np.array([*(row.upper < np.inf for row in rows), True])[terms.row]
        return self._holding(((signs < 0).any(axis=1) & has_ceiling) | ((signs > 0).any(axis=1) & has_floor))

    def threats(self, program: Program, point: Floats, reach: Floats) -> Flags:
        """If none of these links moves, the point stays open and no dearer, though all others move by their `reach`."""
        terms, count = self._terms, len(program.limits) + 1
        changes = terms.slope * reach[self._link] * np.append(point, 1.0)[terms.column]
        activity = program.matrix @ point
        headroom = np.append(program.limits[:, 1] - activity, 0.0).clip(min=0.0)
        footroom = np.append(activity - program.limits[:, 0], np.inf).clip(min=0.0)
        may_pass_ceiling = np.bincount(terms.row, changes.clip(min=0.0), count) > headroom + _SLACK
        may_pass_floor = np.bincount(terms.row, -changes.clip(max=0.0), count) > footroom + _SLACK
        return self._holding(
            np.where(changes > 0, may_pass_ceiling[terms.row], (changes < 0) & may_pass_floor[terms.row])
        )

    def _holding(self, terms: Flags) -> Flags:
        links = self._is_curved.copy()
        links[self._link[terms]] = True
        return links
