"""The best tolls for given target paths: a linear program, whose rows are generated.

Each pair has a target path y, with d = h(y). An optimist needs h(p) >= d for every path p, and pays f(y). A pessimist
either tolerates p and pays at least f(p), or deters it with h(p) >= d + ε. Deterring by the whole ε, where the band
would do, keeps rounding from letting the path back in. There is no big-M here, so tolls need no cap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.acceptable import Path, along
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import SHARP_HIGHS
from bilevel_toll.solvers.strategies.cutting.hazmat.oracle import NOISE, CarrierOracle, Routes
from bilevel_toll.solvers.strategies.cutting.hazmat.settings import SETTINGS
from bilevel_toll.solvers.strategies.cutting.program import Program, each
from bilevel_toll.solvers.strategies.cutting.scaled_leader import LinearLeader


@dataclass(frozen=True, eq=False)
class TargetPath:
    """Make `path` the cheapest, and tolerate the paths whose total of the link `harm` is at most `ceiling`."""

    path: Path
    harm: Floats
    ceiling: float

    def tolerates(self, path: Path) -> bool:
        return path == self.path or along(self.harm, path) <= self.ceiling + NOISE


def targets_of(oracle: CarrierOracle, reply: Routes) -> list[TargetPath | None]:
    """Targets that the reply's own tolls meet, so that pricing them can only improve on it."""
    harm = oracle.harm_under(reply.tolls)
    return [TargetPath(path, harm, ceiling) for path, ceiling in zip(reply.cheapest, reply.harm.tolist(), strict=True)]


class TargetPricing:
    """The leader's own program with the targets' rows. It keeps its basis, and every path it has met.

    `urgency` weighs the pairs when their targets conflict. It puts first those that are `allowed` only so much harm.
    """

    def __init__(self, oracle: CarrierOracle, leader: LinearLeader, weight: Floats, allowed: Floats) -> None:
        self.oracle, self._leader = oracle, leader
        self.urgency = (weight if weight.any() else 1.0) + SETTINGS.limit_priority * np.isfinite(allowed)
        self._paths: list[dict[Path, None]] = [{} for _ in oracle.pairs]
        self._program = leader.program(SHARP_HIGHS)
        self.join_twins(self._program)
        self._lowest, self._caps = leader.lower[leader.inputs], leader.upper[leader.inputs]
        self._cost, self._harm = self._program.columns(len(oracle.pairs)), leader.outputs[oracle.first_of]
        self._shortfall = self._program.add_columns(
            SETTINGS.shortfall_penalty * (1 + oracle.alpha) * np.maximum(self.urgency, NOISE), size=1.0
        )
        self._row: dict[tuple[int, str, Path], tuple[int, float]] = {}
        self._in_force: list[dict[int, float]] = [{} for _ in oracle.pairs]
        self._targets: list[TargetPath | None] = [None] * len(oracle.pairs)
        self._tolerated: list[set[int]] = [set() for _ in oracle.pairs]

    def join_twins(self, program: Program) -> None:
        """Give all the shipments of one pair the same harm."""
        outputs = self._leader.outputs
        for column, first in zip(outputs, outputs[self.oracle.first_of][self.oracle.pair_of], strict=True):
            if column != first:
                program.add_row([(int(column), 1.0), (int(first), -1.0)], 0.0, 0.0)

    def tolls_for(
        self, targets: Sequence[TargetPath | None], integers: Floats | None, run: Run, cutoff: float = math.inf
    ) -> Floats | None:
        """The best tolls that meet the targets, or else come near. A pair without a target is ignored.

        The leader's integer columns are held at `integers`, or else relaxed. None if time runs out, the leader's rows
        cannot hold, or its cost would be above `cutoff`.
        """
        leader = self._leader
        self._aim(targets)
        self._hold(integers)
        for shortfall in (0.0, math.inf):
            self._program.set_bounds(self._shortfall, 0.0, shortfall)
            while (found := self._program.minimise(run)).found:
                if leader.cost @ found.values[: leader.cost.size] + leader.offset > cutoff:
                    return None
                if not self._add_objections(tolls := self._close_unused(found.values), found.values, run):
                    return tolls
        return None

    def smallest_tolls(self, reply: Routes, integers: Floats | None, run: Run) -> Floats | None:
        """The tolls with the least sum that keep the reply's cheapest paths, and do no more harm."""
        program, leader = self._program, self._leader
        self._aim(targets_of(self.oracle, reply))
        self._hold(integers)
        program.set_bounds(self._shortfall, 0.0, 0.0)
        program.set_bounds(self._harm, reply.harm, reply.harm)
        program.set_costs(leader.inputs, leader.cost[leader.inputs] + 1.0)
        try:
            while (found := program.minimise(run)).found:
                if not self._add_objections(tolls := self._tolls(found.values), found.values, run):
                    return tolls
            return None
        finally:
            program.set_bounds(self._harm, leader.lower[self._harm], leader.upper[self._harm])
            program.set_costs(leader.inputs, leader.cost[leader.inputs])

    def _hold(self, integers: Floats | None) -> None:
        leader, columns = self._leader, np.flatnonzero(self._leader.integer)
        ends = (leader.lower[columns], leader.upper[columns]) if integers is None else (integers, integers)
        self._program.set_bounds(columns, *ends)

    def _tolls(self, values: Floats) -> Floats:
        tolls = values[self._leader.inputs]
        return np.clip(np.where(tolls > 1e-12, tolls, 0.0), self._lowest, self._caps)

    def _close_unused(self, values: Floats) -> Floats:
        """Raising a toll that no tolerated path pays, where the leader may, spares the rows that would find it out."""
        tolls = self._tolls(values)
        if None in self._targets:
            return tolls
        closing = np.minimum(self._caps, (values[self._cost] + self.oracle.epsilon).max())
        closing[list(set().union(*self._tolerated))] = 0.0
        return np.maximum(tolls, closing * self._leader.may_rise[self._leader.inputs])

    def _aim(self, targets: Sequence[TargetPath | None]) -> None:
        before: dict[int, float] = {}
        after: dict[int, float] = {}
        for pair, target in enumerate(targets):
            if target is not self._targets[pair]:
                before |= dict.fromkeys(self._in_force[pair], -math.inf)
                self._targets[pair], self._in_force[pair], self._tolerated[pair] = target, {}, set()
                if target is not None:
                    self._paths[pair][target.path] = None
                    self._impose(pair, "target", target.path)
                    for path in self._paths[pair]:
                        self._tolerate_or_deter(pair, target, path)
                after |= self._in_force[pair]
        changed = before | after
        self._program.set_row_bounds(list(changed), list(changed.values()), math.inf)

    def _add_objections(self, tolls: Floats, values: Floats, run: Run) -> int:
        aimless = np.array([target is None for target in self._targets])
        claims = np.where(aimless, math.inf, values[np.array([self._cost, self._harm])])
        found = self.oracle.objections(tolls, claims, self._paths, SETTINGS.rows_per_round, run, rough=False)
        for pair, target in enumerate(self._targets):
            if target is not None:
                for path in found[pair]:
                    self._paths[pair][path] = None
                    self._tolerate_or_deter(pair, target, path)
        return sum(map(len, found))

    def _tolerate_or_deter(self, pair: int, target: TargetPath, path: Path) -> None:
        if target.tolerates(path) if self.oracle.pessimistic else path == target.path:
            self._tolerated[pair].update(path)
            self._impose(pair, "tolerate", path)
        else:
            self._impose(pair, "deter", path)

    def _impose(self, pair: int, kind: str, path: Path) -> None:
        """Put a row in force, and make it if this is its first use."""
        if (pair, kind, path) not in self._row:
            oracle, length = self.oracle, along(self.oracle.length, path)
            if kind == "target":
                terms, lower = [(self._cost[pair], 1.0), *each(path, -1.0)], length
            elif kind == "tolerate":
                terms, lower = [(self._harm[pair], 1.0), *each(path, -oracle.alpha)], along(oracle.harm, path)
            else:
                terms = [(self._cost[pair], -1.0), (self._shortfall[pair], 1.0), *each(path)]
                lower = oracle.pessimistic * oracle.epsilon[pair] - length
            self._row[pair, kind, path] = self._program.add_row(terms, lower), lower
        row, lower = self._row[pair, kind, path]
        self._in_force[pair][row] = lower
