"""`cutting-plane-ranked`: a master over each pair's few least harmful choices of path.

Let g and w be a path's harm and cost before tolls. A pair's menu has a charge C. It lists the choices of cheapest path
that force a harm below C. Its levels, in order of g, are those paths, the ones they force, and any other path that has
been met with g < C. Binaries pick the cheapest path λ and the last acceptable level ω, or else the escape e. With d the
least cost and x the cost of ω,

    harm >= Σ ω·(g − α·w) + α·x,      x >= d,      x >= Σ ω·w,      d >= h(λ),      ω is no earlier than λ forces,
    h(p) >= d + ε·[ω comes before p]  for a level p,      h(p) >= d + ε·(1 − e)  for any other path met.

A pair that escapes pays C and is free of all else. So this is a relaxation for any menu, and a menu grows when its
escape is used. Only d >= h(λ) needs a big-M, and most paths are deterred with no binary. An optimist has ω = λ and
ε = 0.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from bilevel_toll.network.graph import Floats
from bilevel_toll.network.paths.acceptable import Path, along
from bilevel_toll.solvers.strategies.cutting.hazmat.choices import Choice
from bilevel_toll.solvers.strategies.cutting.hazmat.oracle import NOISE, PADDING
from bilevel_toll.solvers.strategies.cutting.hazmat.pricing import TargetPath
from bilevel_toll.solvers.strategies.cutting.hazmat.settings import SETTINGS
from bilevel_toll.solvers.strategies.cutting.hazmat.toll_search import TollSearch
from bilevel_toll.solvers.strategies.cutting.program import each


@dataclass
class _Menu:
    """One pair's part of the master. `cheapest` and `last` map paths to their binaries.

    `met` has the paths with a row, and `priced` the levels that also have a disjunction, with its binary.
    """

    size: int
    charge: float
    cheapest: dict[Path, int]
    last: dict[Path, int]
    escape: int
    met: set[Path]
    rows: list[int] = field(default_factory=list)
    priced: dict[Path, int] = field(default_factory=dict)

    @property
    def binaries(self) -> list[int]:
        return sorted({*self.cheapest.values(), *self.last.values(), self.escape, *self.priced.values()})


class RankedSeparator(TollSearch):
    """The gap stays open if a menu outgrows its limit."""

    cuts_fractions = True

    def relax(self) -> None:
        oracle, self._program = self.oracle, self.master.program
        self.limits, self._most_harm = self.limit(self._program)
        self._band = oracle.band * oracle.pessimistic
        self._cost = self._program.columns(self._band.size, oracle.untolled_cost)
        self._menus = [self._define_menu(pair, SETTINGS.first_menu, set()) for pair in range(self._band.size)]

    def cut(self, point: Floats) -> int:
        """Look for better tolls near a point, and cut it off."""
        self._close_unused(point)
        whole, targets, added = self.master.whole, self._targets(point), self._add_cuts(point)
        if whole or not added:
            integers = point[np.flatnonzero(self.leader.integer)] if whole else None
            if self.descend(targets, self.master.overtime, integers):
                self.sweep()
            added += self._enlarge_menus([pair for pair, target in enumerate(targets) if target is None])
        return added

    def _close_unused(self, point: Floats) -> None:
        """A point stays optimal with the top toll on each unused link that may have it, and then needs fewer cuts."""
        tolls = self.leader.inputs
        closing = np.where(self.leader.may_rise[tolls], self.limits, self.lowest)
        for menu in self._menus:
            for path, column in (*menu.cheapest.items(), *menu.last.items(), *menu.priced.items()):
                if point[column] > NOISE:
                    closing[list(path)] = self.lowest[list(path)]
        point[tolls] = np.clip(point[tolls], closing, self.limits)

    def _define_menu(self, pair: int, size: int, met: set[Path]) -> _Menu:
        oracle, first_row, most = self.oracle, self._program.row_count, self._most_harm.item(pair)
        choices, rest = self.choices[pair].first(size, self.master.run)
        choices, charge = [choice for choice in choices if choice.harm <= most], min(rest, most)
        levels = {path for choice in choices for path in (choice.path, choice.forced)}
        last = cheapest = dict(
            zip((choice.path for choice in choices), self._program.binaries(len(choices)), strict=True)
        )
        if oracle.pessimistic:
            levels |= {path for path in met if along(oracle.harm, path) < charge}
            ordered = sorted(levels, key=lambda path: (along(oracle.harm, path), path))
            last = dict(zip(ordered, self._program.binaries(len(levels)), strict=True))
        menu = _Menu(size, charge, cheapest, last, self._program.binaries(1)[0], met | levels)
        self._program.set_bounds([menu.escape], 0.0, float(rest <= most))
        self._define_cheapest(pair, menu)
        self._define_levels(pair, menu, choices)
        menu.rows.extend(range(first_row, self._program.row_count))
        for path in sorted(met - levels):
            self._deter(pair, menu, path)
        return menu

    def _define_cheapest(self, pair: int, menu: _Menu) -> None:
        lengths = [(column, -along(self.oracle.length, path)) for path, column in menu.cheapest.items()]
        paid = self._define_tolls_paid(menu.cheapest)
        self._program.add_row(each([*menu.cheapest.values(), menu.escape]), 1.0, 1.0)
        self._program.add_row(
            [(self._cost[pair], 1.0), (menu.escape, -self.oracle.untolled_cost[pair]), *lengths, *each(paid, -1.0)]
        )

    def _define_levels(self, pair: int, menu: _Menu, choices: list[Choice]) -> None:
        """The escape is one more level, whose path costs the untolled least."""
        oracle, add, cost, band = self.oracle, self._program.add_row, self._cost[pair], self._band[pair]
        last, (last_cost,) = [*menu.last.values(), menu.escape], self._program.columns(1)
        length = np.array([*(along(oracle.length, path) for path in menu.last), oracle.untolled_cost[pair]])
        harm = np.array([*(along(oracle.harm, path) for path in menu.last), menu.charge])
        add([(self.harm[pair], 1.0), (last_cost, -oracle.alpha), *zip(last, oracle.alpha * length - harm, strict=True)])
        add([(last_cost, 1.0), (cost, -1.0)])
        for rank, path in enumerate(menu.last):
            add([*each(path), (cost, -1.0), *each(last[:rank], -band)], -length[rank])
        if oracle.pessimistic:
            add(each(last), 1.0, 1.0)
            add([(last_cost, 1.0), *zip(last, -length, strict=True)])
            add([(cost, 1.0), *zip(last, -np.maximum(length - band, length[-1]), strict=True)])
            for rank in range(1, len(menu.last)):
                allowing = [menu.cheapest[choice.path] for choice in choices if menu.last[choice.forced] < last[rank]]
                add([*each(allowing), *each(last[:rank], -1.0)])

    def _define_tolls_paid(self, chosen: dict[Path, int]) -> list[int]:
        """Columns that add up to the tolls on the chosen path: one for each set of links that the same paths use."""
        users: dict[int, list[int]] = defaultdict(list)
        for path, column in chosen.items():
            for link in path:
                if self.limits[link] > 0:
                    users[link].append(column)
        stretches: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for link, columns in users.items():
            stretches[tuple(columns)].append(link)
        paid = self._program.columns(len(stretches))
        for column, (choosers, links) in zip(paid, stretches.items(), strict=True):
            most = float(self.limits[links].sum())
            self._program.add_row([(column, 1.0), *each(links, -1.0), *each(choosers, -most)], -most)
        return paid

    def _deter(self, pair: int, menu: _Menu, path: Path, *unless: int) -> None:
        band = self._band[pair]
        terms = [*each(path), (self._cost[pair], -1.0), *each([menu.escape, *unless], band)]
        menu.rows.append(self._program.add_row(terms, band - along(self.oracle.length, path)))
        menu.met.add(path)

    def _price(self, pair: int, menu: _Menu, path: Path) -> None:
        """A level is either deterred or paid for in full, with tolls that may make it worse than the last."""
        oracle = self.oracle
        (accepted,) = self._program.binaries(1)
        menu.priced[path] = accepted
        self._deter(pair, menu, path, accepted)
        least, most = oracle.least_harm[pair], along(oracle.harm_under(self.limits), path) + PADDING
        terms = [(self.harm[pair], 1.0), *each(path, -oracle.alpha), (accepted, least - most)]
        menu.rows.append(self._program.add_row(terms, along(oracle.harm, path) + least - most))
        menu.rows.append(self._program.add_row([(accepted, 1.0), (menu.last[path], -1.0)]))

    def _add_cuts(self, point: Floats) -> int:
        escapes = point[[menu.escape for menu in self._menus]] > 0.5
        tolls, claims = point[self.leader.inputs], np.where(escapes, math.inf, point[np.array([self._cost, self.harm])])
        can_price = self.master.whole and self.oracle.pessimistic
        known = [menu.met - (menu.last.keys() - menu.priced.keys()) if can_price else menu.met for menu in self._menus]
        found = self.oracle.objections(tolls, claims, known, SETTINGS.cuts_per_round, self.master.overtime, rough=True)
        for pair, (menu, paths) in enumerate(zip(self._menus, found, strict=True)):
            new = [path for path in paths if path not in menu.met]
            if self.oracle.pessimistic and any(along(self.oracle.harm, path) < menu.charge for path in new):
                menu.met.update(new)
                self._rewrite_menu(pair, menu.size)
                continue
            for path in paths:
                (self._deter if path in new else self._price)(pair, menu, path)
        return sum(map(len, found))

    def _enlarge_menus(self, pairs: list[int]) -> int:
        small = [pair for pair in pairs if self._menus[pair].size < SETTINGS.largest_menu]
        for pair in small:
            self._rewrite_menu(pair, 2 * self._menus[pair].size)
        return len(small)

    def _rewrite_menu(self, pair: int, size: int) -> None:
        old = self._menus[pair]
        self._program.retire(old.rows, old.binaries)
        menu = self._menus[pair] = self._define_menu(pair, size, old.met)
        for path in old.priced:
            if path in menu.last:
                self._price(pair, menu, path)

    def _targets(self, point: Floats) -> list[TargetPath | None]:
        """An integer point gives its own harms. A fractional one is rounded to its likeliest paths."""
        oracle, targets = self.oracle, list[TargetPath | None]()
        harm = oracle.harm_under(point[self.leader.inputs])
        for pair, menu in enumerate(self._menus):
            if point[menu.escape] > 0.5:
                targets.append(None)
                continue
            cheapest, last = (list(by)[point[list(by.values())].argmax()] for by in (menu.cheapest, menu.last))
            if self.master.whole:
                targets.append(TargetPath(cheapest, harm, max(point[self.harm[pair]], along(harm, last)) + 100 * NOISE))
            else:
                targets.append(TargetPath(cheapest, oracle.harm, along(oracle.harm, last)))
        return targets

    def start(self, point: Floats) -> None:
        if (best := self.best) is None:
            return
        oracle, length = self.oracle, self.oracle.length + best.tolls
        for pair, menu in enumerate(self._menus):
            point[menu.binaries] = 0.0
            cheapest = best.cheapest[pair]
            limit = along(length, cheapest) + self._band[pair]
            accepted = {path for path in menu.met if along(length, path) < limit and oracle.pessimistic} | {cheapest}
            if cheapest in menu.cheapest and accepted <= menu.last.keys():
                point[[menu.cheapest[cheapest], max(menu.last[path] for path in accepted)]] = 1.0
                point[[column for path, column in menu.priced.items() if path in accepted]] = 1.0
            else:
                point[menu.escape] = 1.0
