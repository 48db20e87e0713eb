"""Good tolls quickly: choose target paths, price them, and see what the carriers really do."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from bilevel_toll.core.abilities.separable import Separator
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.acceptable import along
from bilevel_toll.solvers.numerics.moves import Moves, improvements
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.cutting.block_master import BlockMaster
from bilevel_toll.solvers.strategies.cutting.hazmat.choices import Choice, choices_of
from bilevel_toll.solvers.strategies.cutting.hazmat.moves import best_moves
from bilevel_toll.solvers.strategies.cutting.hazmat.oracle import NOISE, PADDING, CarrierOracle, Routes
from bilevel_toll.solvers.strategies.cutting.hazmat.pricing import TargetPath, TargetPricing, targets_of
from bilevel_toll.solvers.strategies.cutting.hazmat.settings import SETTINGS
from bilevel_toll.solvers.strategies.cutting.program import Program

_UNPROVED = (
    "No usable limit on the tolls could be proved, so the master searched within a working one, and its bound is only "
    "conditional. Set max_toll, or limit the tolls in the model, for a proof."
)


class TollSearch(Separator):
    """What the masters share: the search for answers, and the limits that the best answer puts on a better one.

    The column of a link's toll is the link's position. `harm` has a column for each pair, and `weight` says how much
    the leader minds it.
    """

    master: BlockMaster

    def __init__(self, master: BlockMaster, oracle: CarrierOracle) -> None:
        super().__init__(master)
        leader, self.oracle = master.leader, oracle
        self.leader, self.strengthen = leader, oracle.strengthen
        leader.lower[leader.inputs] = np.maximum(leader.lower[leader.inputs], 0.0)
        self.lowest, self.caps = leader.lower[leader.inputs], leader.upper[leader.inputs]
        self.harm = leader.outputs[oracle.first_of]
        self.weight = np.bincount(oracle.pair_of, np.maximum(leader.cost[leader.outputs], 0.0)).astype(float)
        self.allowed = np.full(self.harm.size, math.inf)
        np.minimum.at(self.allowed, oracle.pair_of, leader.upper[leader.outputs])
        self.least_harm = oracle.least_harm  # of each pair, if it had the tolls to itself
        self.choices = choices_of(oracle, self.caps)
        self.pricing = TargetPricing(oracle, leader, self.weight, self.allowed)
        self._best: Routes | None = None
        self._last: Routes | None = None

    @property
    def best(self) -> Routes | None:
        """The reply to the best tolls so far."""
        if (point := self.master.search.incumbent) is None:
            return None
        tolls = point[self.leader.inputs]
        known = (reply for reply in (self._best, self._last) if reply and np.array_equal(reply.tolls, tolls))
        self._best = next(known, None) or self.oracle.reply(tolls)
        return self._best

    def reply(self, inputs: Floats) -> Floats:
        """Until there is an answer, it is never cut short."""
        self._last = self.oracle.reply(inputs, self.master.overtime if self.best else None)
        return self._last.harm[self.oracle.pair_of]

    def warm_up(self) -> None:
        """Try to give every pair what would be best if it were alone, which is also a bound. Then search from there."""
        master, oracle = self.master, self.oracle
        master.raise_floor(self.least_harm[oracle.pair_of])
        if not self.strengthen or master.settled:
            return
        firsts = [choices.first(1, master.run) for choices in self.choices]
        self.least_harm = np.array([min([rest, *(choice.harm for choice in best)]) for best, rest in firsts])
        master.raise_floor(self.least_harm[oracle.pair_of])
        self.descend([self._target_for(best[0]) if best else None for best, _ in firsts], master.run)
        master.record("least-harm targets")
        kinds = [Moves(self._change_tolls), Moves(self._retarget)]
        for _ in improvements(self._best_cost, kinds, _is_clearly_less, lambda: master.settled):
            master.record("local search")

    def finish(self) -> None:
        """Remove the tolls that the best answer does not need."""
        run = self.master.overtime
        if self.best and (tolls := self.pricing.smallest_tolls(self.best, self._integers(), run)) is not None:
            self._offer(self.oracle.reply(tolls, run), ties=True)

    def limit(self, program: Program) -> tuple[Floats, Floats]:
        """Bound a master's tolls. Return those limits, and each pair's most harm in an answer as good as the best.

        A toll is held to what is useful only if the leader loses nothing by lowering it.
        """
        leader, oracle, best, most = self.leader, self.oracle, self.master.search.objective, self.allowed
        if best is not None:
            spare = max(best - leader.least_cost, 0.0) + NOISE * (1 + abs(best))
            room = np.divide(spare, self.weight, out=np.full(most.size, math.inf), where=self.weight > 0)
            floor = np.zeros(most.size)
            np.maximum.at(floor, oracle.pair_of, leader.lower[leader.outputs])
            most = np.minimum(most, floor + room)
        useful = np.maximum(oracle.useful_tolls(self.caps, most), self.lowest)
        limits = np.where(leader.may_fall[leader.inputs], useful, self.caps)
        if (too_large := limits > SETTINGS.largest_limit).any():
            working = np.maximum(np.where(useful > SETTINGS.largest_limit, SETTINGS.working_limit, useful), self.lowest)
            limits = np.where(too_large, np.maximum(working, self.best.tolls if self.best else 0.0), limits)
            limits, self.condition = np.minimum(limits, self.caps), _UNPROVED
        longest = oracle.longest(oracle.harm_under(limits)) + PADDING
        lower, upper = leader.lower[leader.outputs], leader.upper[leader.outputs]
        program.set_bounds(leader.inputs, self.lowest, limits)
        program.set_bounds(leader.outputs, lower, np.minimum(upper, np.maximum(lower, longest)))
        self.pricing.join_twins(program)
        return limits, np.minimum(most + NOISE, longest)

    def descend(
        self, targets: Sequence[TargetPath | None], run: Run, integers: Floats | None = None, cutoff: float = math.inf
    ) -> bool:
        """Price some targets, then the carriers' replies, for as long as that helps. Say whether the best improved.

        The leader's `integers` are held. Where none are given, they are the nearest to the tolls that ignore them.
        """
        leader, last, improved = self.leader, math.inf, False
        if integers is None and leader.integer.any():
            free = self.pricing.tolls_for(targets, None, run, cutoff)
            if free is None or (point := self.master.nearest(free)) is None:
                return False
            integers = point[leader.integer]
        while (tolls := self.pricing.tolls_for(targets, integers, run, cutoff)) is not None:
            reply = self.oracle.reply(tolls, run)
            improved |= self._offer(reply)
            cost = float(leader.cost[leader.inputs] @ tolls + self.pricing.urgency @ reply.harm)
            if cost >= last - NOISE * abs(cost) or not self.strengthen:
                break
            kept = zip(targets, targets_of(self.oracle, reply), reply.harm > self.allowed, strict=True)
            last, targets = cost, [old if too_harmful else new for old, new, too_harmful in kept]
        return improved

    def sweep(self) -> None:
        """Retarget one pair at a time, those with the most to gain first."""
        if (best := self.best) is None:
            return
        oracle, master = self.oracle, self.master
        targets = targets_of(oracle, best)
        regret = self.pricing.urgency * ([along(oracle.harm, path) for path in best.planned] - self.least_harm)
        for pair in np.argsort(-regret, kind="stable").tolist():
            for choice in self.choices[pair].first(SETTINGS.alternatives, master.run)[0]:
                if master.settled:
                    return
                if choice.harm >= along(oracle.harm, best.planned[pair]) - NOISE:
                    break
                trial = [*targets[:pair], self._target_for(choice), *targets[pair + 1 :]]
                if self.descend(trial, master.run, self._integers(), master.search.objective or 0.0):
                    best = self.best or best
                    targets = targets_of(oracle, best)
                    master.record("local search", after=1.0)

    @property
    def _best_cost(self) -> float:
        cost = self.master.search.objective
        return math.inf if cost is None else cost

    def _change_tolls(self, _: float) -> Iterator[float]:
        """The best cost after each set of changes to single tolls.

        Where tolls compete for a budget or for booths, targets ask too much, and such changes do better.
        """
        leader, run = self.leader, self.master.run
        if (leader.may_rise[leader.inputs] | (self.lowest == self.caps)).all():
            return
        self.finish()
        for tolls in best_moves(self.oracle, leader, self.best or self.oracle.reply(self.lowest), run):
            if self._offer(reply := self.oracle.reply(tolls, run)):
                self.descend(targets_of(self.oracle, reply), run, self._integers())
            yield self._best_cost

    def _retarget(self, _: float) -> Iterator[float]:
        """The best cost after one sweep."""
        self.sweep()
        yield self._best_cost

    def _target_for(self, choice: Choice) -> TargetPath:
        """Lead a pair onto a path, and deter it from all that is worse than it must be."""
        return TargetPath(choice.path, self.oracle.harm, choice.harm)

    def _integers(self) -> Floats | None:
        point = self.master.search.incumbent
        return None if point is None else point[self.leader.integer]

    def _offer(self, reply: Routes, *, ties: bool = False) -> bool:
        if better := self.master.offer(reply.tolls, reply.harm[self.oracle.pair_of], ties=ties):
            self._best = reply
        return better


def _is_clearly_less(cost: float, other: float) -> bool:
    return cost + NOISE * max(abs(cost), 1.0) / 2 < other
