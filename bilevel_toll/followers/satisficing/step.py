"""The drivers' part of a step: the linear program around a pattern, with generated paths and conditions.

    maximise    the leader's gain from the shift  −  penalty · Σ trips on a path · its excess over the threshold
    subject to  each pair's shares add up to 1,   link flow = present flow + shift,   |shift| <= radius

Link costs are linearised in the shift, and so is the product of trips and excess.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from bilevel_toll.followers.satisficing.acceptance import Acceptance, Condition
from bilevel_toll.followers.satisficing.game import Path, Pattern, flatten, shares
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.driver import Search, drive
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram, MatrixSolution

_PRICING_ROUNDS = 2
_MOST_ROUNDS = 8
_LEEWAY = 5.0  # over the penalty, the share of its allowed detour by which a new path may overshoot


class Step:
    """It completes a `program` that holds the leader's part. `slope` is that of each link's cost by its load.

    `solve` sets `pattern` and `values` to where the step ends, and `paths` and `conditions` to those worth keeping.
    """

    def __init__(
        self, program: LinearProgram, here: Pattern, acceptance: Acceptance, slope: Floats, penalty: float
    ) -> None:
        game = acceptance.game
        self._game, self._here, self._acceptance, self._penalty = game, here, acceptance, penalty
        flow = game.flow(here)
        self._links, self._pairs = flow.size, len(game.demand)
        self._slope = slope
        self._cost = np.nan_to_num(acceptance.cost, posinf=0.0)
        self._program, self._first_row = program, program.shape[0]
        totals = np.concatenate([flow, np.ones(self._pairs)])
        self._program.add_rows(-sparse.eye_array(totals.size, flow.size, format="csr"), totals, totals)
        self._columns: dict[Path, int] = {}
        self._rows: dict[Condition, int] = {}
        self._excess_columns: dict[tuple[Path, ...], int] = {}
        self._charges: dict[Path, float] = {}
        self._released: set[Path] = set()
        self._rounds = 0
        self._generating = True
        self.pattern, self.values = here, np.empty(0)
        self.paths: list[Path] = []
        self.conditions: list[Condition] = []

    def solve(self, paths: Iterable[Path], conditions: Iterable[Condition], run: Run, *, generating: bool) -> bool:
        """Start from these paths and conditions, and add paths if `generating`. False if no solution was found."""
        self._generating = generating
        self._add_paths([*self._here, *paths])
        self._add_conditions(c for c in conditions if all(path in self._here for path in c.paths))
        drive(lambda: self._solve_program(run), self._generate, Search(run))
        return self._rounds > 0

    def _solve_program(self, run: Run) -> MatrixSolution | None:
        solution = self._program.solve(run)
        if solution.status != "optimal":
            return None
        self._rounds, self.values = self._rounds + 1, solution.values
        values = solution.values[list(self._columns.values())]
        self.pattern = shares(dict(zip(self._columns, values.tolist(), strict=True)))
        self.conditions = [condition for condition, row in self._rows.items() if solution.duals[row]]
        return solution

    def _generate(self, solution: MatrixSolution) -> int:
        if self._rounds >= _MOST_ROUNDS:
            return 0
        there = Acceptance(self._game, self._game.flow(self.pattern))
        added = self._release() + self._add_conditions(there.breaches(list(self.pattern)))
        if self._generating and self._rounds <= _PRICING_ROUNDS:
            duals = solution.duals[self._first_row :]
            reward = -duals[: self._links]
            floor = duals[self._links : self._links + self._pairs] / self._game.demand.trips + 1e-7
            leeway = min(1.0, _LEEWAY / self._penalty)
            self.paths = list(self._acceptance.richer_paths(reward, floor, self._penalty, leeway))
            added += self._add_paths(self.paths)
        return added

    def _release(self) -> int:
        """Drop the paths that were tried and left again, since their conditions would hold the step back."""
        idle = {
            path for c in self.conditions for path in c.paths if path not in self._here and path not in self.pattern
        }
        idle -= self._released
        if idle:
            self._released |= idle
            self._program.set_bounds([self._columns[path] for path in idle], 0.0, 0.0)
            rows = [row for condition, row in self._rows.items() if not idle.isdisjoint(condition.paths)]
            self._program.set_row_bounds(rows, -np.inf, np.inf)
        return len(idle)

    def _add_paths(self, paths: Iterable[Path]) -> int:
        new = [path for path in dict.fromkeys(paths) if path not in self._columns]
        if not new:
            return 0
        trips = self._game.demand.trips[[path.pair for path in new]]
        start, rows = flatten([(*path.links, self._links + path.pair) for path in new])
        entries = np.repeat(trips, np.diff(start))
        entries[start[1:] - 1] = 1.0
        matrix = sparse.csc_array((entries, rows + self._first_row, start), shape=(self._program.shape[0], len(new)))
        self._columns.update(
            zip(new, self._program.add_columns(np.zeros(len(new)), matrix=matrix).tolist(), strict=True)
        )
        for condition, excess in self._acceptance.breaches(new).items():
            if len(condition.paths) == 1:
                self._charge(condition, excess)
        return len(new)

    def _add_conditions(self, conditions: Iterable[Condition]) -> int:
        new = [condition for condition in dict.fromkeys(conditions) if condition not in self._rows]
        if not new:
            return 0
        game, network = self._game, self._game.network
        groups = [paths for paths in dict.fromkeys(c.paths for c in new) if paths not in self._excess_columns]
        weights = [
            game.demand.trips[paths[0].pair] * min(self._here.get(path) or self.pattern[path] for path in paths)
            for paths in groups
        ]
        columns = self._program.add_columns(-self._penalty * np.array(weights))
        self._excess_columns.update(zip(groups, columns.tolist(), strict=True))
        by_cost = np.zeros((len(new), self._links))
        for row, condition in zip(by_cost, new, strict=True):
            np.add.at(row, list(condition.taken), 1.0)
            np.add.at(row, list(condition.rival), -1 - game.kappa[condition.paths[0].pair])
        excess = by_cost @ self._cost - [condition.band for condition in new]
        by_shift = by_cost * self._slope
        if network.opposite_share:
            by_shift += network.opposite_share * (by_shift @ network.opposite)
        rows, links = np.nonzero(by_shift)
        entries = np.concatenate([by_shift[rows, links], np.full(len(new), -1.0)])
        places = np.append(rows, range(len(new))), np.append(links, [self._excess_columns[c.paths] for c in new])
        matrix = sparse.csr_array((entries, places), shape=(len(new), self._program.shape[1]))
        self._rows.update(zip(new, self._program.add_rows(matrix, upper=-excess).tolist(), strict=True))
        for condition, over in zip(new, excess.tolist(), strict=True):
            self._charge(condition, over)
        return len(new)

    def _charge(self, condition: Condition, excess: float) -> None:
        """Penalise the least used path of a condition that is broken already, so that it pays to empty it."""
        path = min(condition.paths, key=lambda path: self._here.get(path, 0.0))
        if excess > self._charges.get(path, 0.0):
            self._charges[path] = excess
            self._program.set_costs([self._columns[path]], -self._penalty * self._game.demand.trips[path.pair] * excess)
