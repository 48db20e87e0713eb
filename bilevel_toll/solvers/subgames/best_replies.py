"""An equilibrium among leaders, by best replies in turn (Hu and Ralph, 2007).

Each leader solves its own bilevel problem, given the others' decisions. If a whole round passes in which none gains,
the decisions are a candidate. If the rounds circle or stall, the next start takes shorter steps, or begins elsewhere.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.expressions import bounds, evaluate, holding, minimised, nearest_allowed, ordinary_size
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.errors import ModelError
from bilevel_toll.solvers.driver import NOISE, Search, drive
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.subgames.player import Outcome, PlayerModel


@dataclass(frozen=True)
class Settings:
    """For best replies in turn.

    Attributes:
        starts: Unless `starts` is set. More are slower to give up.
        dampings: The share of its step that a leader takes, in each start in turn. Less circles less, and is slower.
        patience: Rounds in which the largest step must halve.
        least_gain: As a share of `gap`. A leader that gains less stays. Less gives more digits of the equilibrium.
        least_step: Of a variable's size. A round with no longer step has come to rest.
        turn_share: Of the time left, for one round of solves.
        check_share: The same for thorough solves. More proves more of them, and leaves less for going on.
        open_ended: Seconds for one solve without a time limit, since its proof may never end.
    """

    starts: int = 8
    dampings: tuple[float, ...] = (1.0, 0.5, 1.0, 0.25)
    patience: int = 10
    least_gain: float = 1e-5
    least_step: float = 1e-5
    turn_share: float = 0.2
    check_share: float = 0.6
    open_ended: float = 30.0


SETTINGS = Settings()
_SAME = 1e-9  # of a variable's size: decisions this close have been met before


class Contender:
    """One leader. Its `decisions` are those of its variables that some other player sees."""

    def __init__(self, player: PlayerModel, rivals: list[PlayerModel]) -> None:
        problem, seen = player.problem, ComponentSet(variable for rival in rivals for variable in rival.given)
        own = [twin for twin in problem.leader_variables if twin not in ComponentSet(problem.given)]
        self.player, self.name = player, player.name
        self.decisions = [player.user(twin) for twin in own if twin in problem.parameters or player.user(twin) in seen]
        self.sizes = np.array([ordinary_size(player.twin(variable)) for variable in self.decisions])
        self.ranges = [problem.box.get(player.twin(variable)) or bounds(variable) for variable in self.decisions]
        self._cost = player.for_user(minimised(problem.objective))
        self._rows = [row.with_body(player.for_user(row.body)) for row in problem.rows]
        self._descends = True  # until that strategy has declined its problem
        self._negligible, self._count = NOISE * problem.unit, len(rivals) + 1

    def cost(self, values: ComponentMap) -> float:
        with holding(values):
            return evaluate(self._cost)

    def accepts(self, values: ComponentMap) -> bool:
        """Whether its own rows hold."""
        with holding(values):
            return all(row.violation() <= TOLERANCE / 10 for row in self._rows)

    def tolerance(self, cost: float, run: Run) -> float:
        """The gain that counts as none."""
        return max(run.options.gap * abs(cost), self._negligible)

    def best_reply(self, values: ComponentMap, run: Run, *, is_thorough: bool) -> Outcome:
        """Unless the solve `is_thorough`, one descent from where it stands is enough, if its variables allow one."""
        part = self._part(run, SETTINGS.check_share if is_thorough else SETTINGS.turn_share)
        if self._descends and not is_thorough:
            try:
                found = self.player.solve(values, part.part(strategy="sensitivity", starts=1))
            except ModelError:
                self._descends = False
            else:
                return found if found.result.verified else self.player.solve(values, part)
        return self.player.solve(values, part)

    def staying(self, values: ComponentMap, run: Run) -> Outcome:
        """The followers' replies and its own other variables, at its present decisions."""
        return self.player.solve(values, self._part(run, SETTINGS.turn_share), held=self.decisions)

    def _part(self, run: Run, share: float) -> Run:
        seconds = SETTINGS.open_ended if run.options.time_limit is None else math.inf
        return run.part(share / self._count, seconds=seconds, strategy="auto", gap=run.options.gap / 2, starts=None)

    def start(self, rng: np.random.Generator | None) -> Iterator[tuple[Any, float]]:
        """Its decisions' present values, or random ones."""
        for variable, size, (lower, upper) in zip(self.decisions, self.sizes, self.ranges, strict=True):
            value = min(max(variable.value or 0.0, lower), upper)
            if rng is not None:
                reach = 2 * max(size, abs(value))
                value = rng.uniform(max(lower, value - reach), min(upper, value + reach))
            yield variable, nearest_allowed(variable, value, (lower, upper))


class BestReplies:
    """`cycles` and `stalls` count the starts that ended in those ways. `stuck` names a leader that had no reply."""

    def __init__(self, contenders: list[Contender], given: ComponentMap, search: Search[Any]) -> None:
        self._contenders, self._given, self._search = contenders, given, search
        self.cycles = self.stalls = 0
        self.stuck: str | None = None
        self._values = ComponentMap()
        self._is_replied = False  # whether the followers' values answer the leaders'

    def candidates(self) -> Iterator[ComponentMap]:
        """Values at which the rounds come to rest. If those will not do, they go on with thorough solves."""
        run = self._search.run
        rng = np.random.default_rng(run.options.seed)
        for start in range(run.options.starts or SETTINGS.starts):
            drawn = (pair for contender in self._contenders for pair in contender.start(rng if start > 1 else None))
            self._values, self._is_replied = ComponentMap([*self._given.items(), *drawn]), False
            for is_thorough in (False, True):
                if run.stopped or not self._settle(SETTINGS.dampings[start % len(SETTINGS.dampings)], is_thorough):
                    break
                yield self._values

    def account(self) -> str:
        """What was seen, where no equilibrium was found."""
        seen = [f"went round in a cycle from {self.cycles} of the starts"] * bool(self.cycles)
        seen += [f"failed to settle from {self.stalls} of the starts"] * bool(self.stalls)
        seen += [f"met decisions at which '{self.stuck}' has no verified reply"] * bool(self.stuck)
        seen += ["ran out of time"] * self._search.run.stopped
        what = ", and ".join(seen) or "settled only where some leader could still gain"
        cycle = "" if self.cycles else " They did not go round in a cycle."
        return f"No equilibrium was found: the best replies {what}.{cycle} One may still exist."

    def _settle(self, damping: float, is_thorough: bool) -> bool:
        """Play rounds, and say whether they came to rest."""
        profiles, steps = [self._profile()], list[float]()

        def play_round() -> float | None:
            """The longest step."""
            if not all(self._take_turn(contender, damping, is_thorough) for contender in self._contenders):
                return None
            profiles.append(self._profile())
            steps.append(abs(profiles[-1] - profiles[-2]).max(initial=0.0))
            return steps[-1]

        def goes_on(step: float) -> bool:
            if step <= SETTINGS.least_step:
                return False
            if any(np.allclose(profiles[-1], earlier, 0.0, _SAME) for earlier in profiles[:-2]):
                self.cycles += 1
                return False
            if len(steps) > SETTINGS.patience and step >= steps[-1 - SETTINGS.patience] / 2:
                self.stalls += 1
                return False
            return True

        drive(play_round, goes_on, self._search, step="best replies")
        return bool(steps) and steps[-1] <= SETTINGS.least_step and all(map(self._catch_up, self._contenders))

    def _catch_up(self, contender: Contender) -> bool:
        """Bring the replies and the leader's other variables up to the decisions, and say whether its rows hold."""
        if self._is_replied and contender.accepts(self._values):
            return True
        present = contender.staying(self._values, self._search.run)
        self._values.update(present.values)
        self._is_replied |= present.result.verified
        return present.result.verified

    def _take_turn(self, contender: Contender, damping: float, is_thorough: bool) -> bool:
        """Let the leader move if it gains, and say whether the rounds can go on."""
        run, values, can_stay = self._search.run, self._values, self._catch_up(contender)
        best = contender.best_reply(values, run, is_thorough=is_thorough)
        if not best.result.verified:
            self.stuck = None if run.stopped else contender.name
            return can_stay and not run.stopped and best.result.status != "unbounded"
        if can_stay and contender.cost(values) - best.cost <= SETTINGS.least_gain * contender.tolerance(best.cost, run):
            return True
        before = [(variable, values[variable]) for variable in contender.decisions if variable.is_continuous()]
        values.update(best.values)
        self._is_replied = damping == 1 or not (before and can_stay)
        if not self._is_replied:
            values.update((variable, old + damping * (values[variable] - old)) for variable, old in before)
        return True

    def _profile(self) -> np.ndarray:
        return np.concatenate([np.array([self._values[v] for v in c.decisions]) / c.sizes for c in self._contenders])
