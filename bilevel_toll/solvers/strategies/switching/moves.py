"""Changes to the switches of a design, screened by the quadratic model."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bilevel_toll.core.abilities.layout import Change, Flags, HasLayout, Positions
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.strategies.switching.designs import Design, DesignEvaluator
from bilevel_toll.solvers.strategies.switching.quadratic import Quadratic
from bilevel_toll.solvers.strategies.switching.settings import SCREENING

_NONE = frozenset[int]()


class Move(NamedTuple):
    """`step` changes every level, and `promise` is the model's estimate of the change in net gain."""

    promise: float
    kind: str
    dropped: Positions
    added: Positions
    step: Floats


class MoveGenerator:
    """Finds moves. The first block that has a layout suggests some, in its inputs, which are translated to levels.

    The level `_level[k]` moves that block's input `_input[k]`.
    """

    def __init__(self, evaluator: DesignEvaluator) -> None:
        self.evaluator, self.switches = evaluator, evaluator.switches
        reply = next((reply for reply in evaluator.reduced.replies if isinstance(reply.block, HasLayout)), None)
        self._layout = evaluator.layouts[0] if reply else None
        self._levels: dict[int, set[int]] = defaultdict(set)  # by input
        self._level, self._input = np.zeros((2, 0), dtype=np.intp)
        if reply:
            entries = reply.leverage[self.switches.levels].tocoo()
            kept = (self.switches.usable & self.switches.switched)[entries.row]
            self._level, self._input = entries.row[kept], reply.driven[entries.col[kept]]
            self._inputs = reply.response.span.size
        self._partners: dict[int, set[int]] = defaultdict(set)
        for level, position in zip(self._level.tolist(), self._input.tolist(), strict=True):
            self._levels[position].add(level)
        for level, position in zip(self._level.tolist(), self._input.tolist(), strict=True):
            self._partners[level] |= self._translate(evaluator.layouts[0].partners(position))
        shared = np.flatnonzero(self.switches.needs @ (self.switches.by_binary(np.ones(self.switches.levels.size)) > 1))
        self._siblings = {level: self.switches.siblings(np.array([level])).tolist() for level in shared.tolist()}

    def _translate(self, inputs: Iterable[int]) -> frozenset[int]:
        return frozenset(level for position in inputs for level in self._levels.get(position, ()))

    def groups(self, random: np.random.Generator) -> Iterator[Flags]:
        """The layout's groups, or else random sets of levels."""
        if self._layout and self._level.size:
            for group in self._layout.groups(random):
                yield np.bincount(self._level, group[self._input], self.switches.levels.size) > 0
        while True:
            yield self.switches.usable & (random.random(self.switches.levels.size) < random.random() ** 2)

    def promising(self, design: Design, damping: float, breadth: int = 1) -> list[Move]:
        """The best moves of each kind, best first. A large design has more of them, since they seldom interfere."""
        evaluator, cuts = self.evaluator, set(self._layout_changes(design.used))
        entries = np.union1d(np.flatnonzero(design.setting.open), self._candidates(design, cuts))
        model, known = evaluator.model(design, entries, damping), frozenset(entries.tolist())
        used = frozenset(np.flatnonzero(design.used).tolist())
        changes = {
            (self._with_siblings(dropped) & used, (self._with_siblings(added) & known) - used)
            for dropped, added in (
                *cuts,
                *self._single_changes(model, design.used),
                *self._reversals(model, design.used),
            )
        }
        self._weakest = _weakest(design, model)
        moves = [
            self._estimate(design, model, np.array(dropped, dtype=np.intp), np.array(added, dtype=np.intp))
            for dropped, added in sorted((sorted(dropped), sorted(added)) for dropped, added in changes)
            if (dropped or added) and not evaluator.stopped()
        ]
        chosen, counts, met = [], defaultdict[str, int](int), {(design.level != 0).tobytes()}
        for move in sorted(moves, key=lambda move: -move.promise):
            outcome = (design.level + move.step != 0).tobytes()
            quota = dict(SCREENING.quotas)[move.kind] * (breadth + len(used) // SCREENING.adjusted)
            if outcome not in met and counts[move.kind] < quota:
                met.add(outcome)
                counts[move.kind] += 1
                chosen.append(move)
        return chosen

    def mirrored(self, level: Floats) -> Floats | None:
        """Each level in its only partner's place, or None if that turns nothing new on."""
        places = [min(found) if len(found := self._partners.get(i, _NONE)) == 1 else i for i in range(level.size)]
        return level[places] if level[places][level == 0].any() else None

    def make_room(self, level: Floats, added: Positions) -> tuple[Floats, float]:
        """Turn off the levels that the last model would miss least until the binaries are allowed, and sum the loss."""
        switches, total = self.switches, 0.0
        for entry, loss, step in self._weakest:
            if (setting := switches.binaries_for(level != 0)).allowed:
                break
            if level[entry] and entry not in added and switches.eases(setting.on, entry):
                level, total = np.clip(level + step * (level != 0), switches.least, switches.most), total + loss
                level[self._siblings.get(entry, entry)] = 0.0
        return level, total

    def _with_siblings(self, levels: frozenset[int]) -> frozenset[int]:
        return levels.union(*(self._siblings.get(level, ()) for level in levels)) if self._siblings else levels

    def _layout_changes(self, used: Flags) -> Iterator[Change]:
        if self._layout and self._level.size:
            for dropped, added in self._layout.changes(np.bincount(self._input, used[self._level], self._inputs) > 0):
                yield self._translate(dropped), self._translate(added)

    def _candidates(self, design: Design, cuts: set[Change]) -> Positions:
        spare = np.flatnonzero(self.switches.usable & ~design.setting.open)
        if spare.size <= 2 * SCREENING.candidates:
            return spare
        gains, beside = design.lone_gains(), np.intersect1d(spare, [level for _, added in cuts for level in added])
        best = (
            part[np.argsort(-gains[part], kind="stable")[: SCREENING.candidates]]
            for part in (spare, beside.astype(np.intp))
        )
        return np.union1d(*best)

    def _single_changes(self, model: Quadratic, used: Flags) -> Iterator[Change]:
        """Add or drop a level, alone or with its partners; add two that compete; swap one for its like or partner."""
        switched = self.switches.switched[model.entries]
        spare = np.flatnonzero(switched & ~used[model.entries])
        likeness = model.curvature[:, spare] / np.sqrt(model.curvature[spare, spare])
        for index in np.flatnonzero(switched):
            entry, alike = int(model.entries[index]), model.entries[spare[np.argsort(-likeness[index], kind="stable")]]
            one, partners = frozenset([entry]), self._partners.get(entry, _NONE)
            if used[entry]:
                yield from ((one, _NONE), (one | partners, _NONE))
                yield from (
                    (one, frozenset([other])) for other in (*alike[: SCREENING.substitutes].tolist(), *partners)
                )
            else:
                yield from ((_NONE, one), (_NONE, one | partners), (_NONE, one | {int(alike[-1])}))

    def _reversals(self, model: Quadratic, used: Flags) -> Iterator[Change]:
        """Swap two levels at once for their idle partners, such as the tolls on two rival roads for the opposite ones.

        Either swap alone would open a way round. Each level goes with those that the model couples most with it.
        """
        idle_partners = {
            index: frozenset(partner for partner in self._partners.get(entry, _NONE) if not used[partner])
            for index, entry in enumerate(model.entries.tolist())
            if used[entry]
        }
        lone = np.array([index for index, partners in idle_partners.items() if partners], dtype=np.intp)
        for index in lone.tolist():
            others = lone[lone != index]
            coupling = model.curvature[index, others] ** 2 / model.curvature[others, others]
            for other in others[np.argsort(-coupling, kind="stable")[: SCREENING.substitutes]].tolist():
                yield frozenset(model.entries[[index, other]].tolist()), idle_partners[index] | idle_partners[other]

    def _estimate(self, design: Design, model: Quadratic, dropped: Positions, added: Positions) -> Move:
        switches, level = self.switches, design.level[model.entries]
        changed = np.searchsorted(model.entries, np.concatenate([dropped, added]))
        stays = design.setting.open[model.entries]
        stays[changed] = False
        kept = np.flatnonzero(stays)
        if kept.size > SCREENING.adjusted:
            coupling = (model.curvature[changed][:, kept] ** 2).sum(axis=0) / model.curvature[kept, kept]
            kept = kept[np.argpartition(-coupling, SCREENING.adjusted)[: SCREENING.adjusted]]
        chosen = np.concatenate([changed, kept])
        entries, step = model.entries[chosen], np.zeros(design.level.size)
        lower, upper = switches.lowest[entries] - level[chosen], switches.highest[entries] - level[chosen]
        upper[: dropped.size] = lower[: dropped.size] = -design.level[dropped]
        step[entries], gain = model.best_step(chosen, lower, upper)
        reached, loss = self.make_room(design.level + step, added)
        kind = "drop" if not added.size else "add" if not dropped.size else "swap" if changed.size == 2 else "cut"
        promise = gain - loss - switches.binaries_for(reached != 0).cost + design.setting.cost
        return Move(promise, kind, dropped, added, step)


def _weakest(design: Design, model: Quadratic) -> list[tuple[int, float, Floats]]:
    """Each level in use, with what turning it off would lose and the step that makes up for it. Least loss first."""
    indices = np.flatnonzero(design.used[model.entries])
    entries, inverse = model.entries[indices], np.linalg.inv(model.curvature[np.ix_(indices, indices)])
    force, steps = design.level[entries] / inverse.diagonal(), np.zeros((entries.size, design.level.size))
    steps[:, entries] = -force[:, None] * inverse
    loss = force * design.level[entries] / 2
    order = np.argsort(loss - (design.switches.needs @ design.switches.costs)[entries], kind="stable")
    return [(int(entries[index]), float(loss[index]), steps[index]) for index in order]
