"""Changes to single tolls, and the best set of them that the leader's rows allow.

Each change is evaluated exactly, on the few pairs that it can touch. Changes that alter different pairs nearly add up,
so a small integer program can choose among them. It sees every row and cost of the leader, and so finds swaps as well:
one toll is given up, to pay for another.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.acceptable import along
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.hazmat.oracle import NOISE, CarrierOracle, Routes
from bilevel_toll.solvers.strategies.cutting.hazmat.settings import SETTINGS
from bilevel_toll.solvers.strategies.cutting.program import each
from bilevel_toll.solvers.strategies.cutting.scaled_leader import LinearLeader


@dataclass(frozen=True)
class _Move:
    link: int
    step: float
    harm: dict[int, float]  # the change for each pair that it alters


def best_moves(oracle: CarrierOracle, leader: LinearLeader, now: Routes, run: Run) -> Iterator[Floats]:
    """Tolls that promise to do better than the present ones, the boldest first."""
    moves, program = list(_moves(oracle, leader, now, run)), leader.program({"mip_max_nodes": 200})
    chosen, by_link, by_pair = program.binaries(len(moves)), defaultdict(list), defaultdict(list)
    for column, move in zip(chosen, moves, strict=True):
        by_link[move.link].append((column, -move.step))
        for pair, change in move.harm.items():
            by_pair[pair].append((column, -change))
    for link, toll in enumerate(now.tolls.tolist()):
        program.add_row([(link, 1.0), *by_link[link]], toll, toll)
    for column, pair in zip(leader.outputs.tolist(), oracle.pair_of.tolist(), strict=True):
        program.add_row([(column, 1.0), *by_pair[pair]], now.harm[pair], now.harm[pair])
    for rivals in (*by_link.values(), *by_pair.values()):
        program.add_row(each(column for column, _ in rivals), 0.0, 1.0)
    count = program.add_row(each(chosen), 1.0)
    for size in SETTINGS.set_sizes:
        program.set_row_bounds([count], 1.0, size)
        if not (found := program.minimise(run.part(0.2), whole=True, gap=1e-4)).found:
            return
        taken, tolls = np.flatnonzero(found.values[chosen] > 0.5).tolist(), now.tolls.copy()
        tolls[[moves[k].link for k in taken]] += [moves[k].step for k in taken]
        yield np.maximum(tolls, 0.0)
        rises = [chosen[k] for k in taken if moves[k].step > 0] or [chosen[k] for k in taken]
        program.add_row(each(rises), 0.0, len(rises) - 1)


def _moves(oracle: CarrierOracle, leader: LinearLeader, now: Routes, run: Run) -> Iterator[_Move]:
    length, width = oracle.length + now.tolls, oracle.band if oracle.pessimistic else oracle.tie
    through = oracle.roads.through(length, oracle.pairs)
    edge = through.min(axis=1) + width
    used = {link for path in now.planned for link in path}
    for link in np.flatnonzero(leader.lower[leader.inputs] < leader.upper[leader.inputs]).tolist():
        fall, room = leader.lower[link] - now.tolls[link], leader.upper[link] - now.tolls[link]
        steps = {fall} if fall < -NOISE else set()
        if link in used and room > NOISE:
            users, closed = np.flatnonzero(through[:, link] < edge), length.copy()
            closed[link] = math.inf
            around = oracle.roads.between(closed, [oracle.pairs[s] for s in users])
            rises = around - through[users, link] + oracle.pessimistic * oracle.epsilon[users]
            if (rises := np.minimum(rises[np.isfinite(rises) & (rises > NOISE)], room)).size:
                steps.update(np.quantile(rises, SETTINGS.rise_quantiles, method="nearest").tolist())
        for step in sorted(steps):
            tolls, touched = now.tolls.copy(), np.flatnonzero(through[:, link] + min(step, 0.0) < edge).tolist()
            tolls[link] += step
            harm, paths = oracle.harm_under(tolls), oracle.planned(tolls, touched, run)
            changes = {s: along(harm, path) - now.harm.item(s) for s, path in zip(touched, paths, strict=True)}
            if step < 0 or min(changes.values(), default=0.0) < -NOISE:
                yield _Move(link, step, {s: change for s, change in changes.items() if abs(change) > NOISE})
