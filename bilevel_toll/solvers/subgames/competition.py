"""Leaders who compete, with all their followers. Their reply to a regulator is an equilibrium in pure strategies."""

import math
from typing import Any, NamedTuple

import pandas as pd
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.expressions import load
from bilevel_toll.core.leaders import LeaderData
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.core.subgames import players_in
from bilevel_toll.errors import listing
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.subgames.best_replies import BestReplies, Contender
from bilevel_toll.solvers.subgames.player import PlayerModel
from bilevel_toll.solvers.subgames.solved import SolvedSubgame


class Standing(NamedTuple):
    """A leader's objective, what it gained when its problem was solved again, and a proved limit on its gain."""

    leader: str
    objective: float
    gain: float
    most_gain: float
    proved: bool


class Competition(SolvedSubgame):
    def __init__(self, model: Any, roots: list[Any]) -> None:
        leaders = [root for root in roots if isinstance(root, LeaderData)]
        followers = [
            *(root for root in roots if root not in leaders),
            *(f for root in leaders for f in players_in(root)),
        ]
        players = [PlayerModel(model, leader, followers) for leader in leaders]
        super().__init__(roots, [player.problem for player in players])
        self.contenders = [Contender(player, [other for other in players if other is not player]) for player in players]
        own = ComponentSet(self.outputs())
        self._inputs = list(ComponentSet(v for player in players for v in player.given if v not in own))
        self.kind = f"{_counted(len(leaders), 'competing leader')} with {_counted(len(followers), 'follower')}"
        self._standings: dict[tuple[float, ...], list[Standing]] = {}  # by the decisions that passed the check

    def inputs(self) -> list[Any]:
        return self._inputs

    def best_replies(self, search: Search[Any]) -> BestReplies:
        return BestReplies(self.contenders, ComponentMap((v, v.value) for v in self._inputs), search)

    def reply(self, run: Run) -> list[float] | None:
        """The first decisions at which the best replies come to rest. Only `verify` looks for distant better ones."""
        rounds = self.best_replies(Search(run.part()))
        if (values := next(rounds.candidates(), None)) is None:
            self.failure = rounds.account()
        return None if values is None else self.listed(values)

    def verify(self, run: Run) -> dict[str, float]:
        """`leader_gain` is the tolerance times the largest gain, over the gain that `gap` allows."""
        values, standings, worst = self.present(), [], 0.0
        for contender in self.contenders:
            if not (checked := contender.player.check(values, run)).certificate.passed:
                self.fault = f"and its rivals hold no answer ({'; '.join(checked.certificate.faults)})"
                return {"inner_feasibility": max(checked.certificate.residuals.values())}
            values.update(checked.values)
        for contender in self.contenders:
            best, cost = contender.best_reply(values, run, is_thorough=True), contender.cost(values)
            result, sign = best.result, -1 if best.result.sense == "max" else 1
            if not best.is_searched:
                self.fault = f"and its rivals could not be checked: '{contender.name}' was not solved again in time"
                return {"leader_gain": math.inf}
            gain = max(cost - best.cost, 0.0)
            most_gain = math.inf if result.bound is None else max(cost - sign * result.bound, gain)
            tolerance = contender.tolerance(cost, run)
            standings.append(Standing(contender.name, sign * cost, gain, most_gain, most_gain <= tolerance))
            if (worst := max(worst, TOLERANCE * gain / tolerance)) > TOLERANCE:
                self.fault = f"and its rivals are in no equilibrium: '{contender.name}' can gain {gain:.4g}"
                return {"leader_gain": worst}
        load(values)
        self._standings[self._key()] = standings
        return {"leader_gain": worst}

    def standings(self) -> list[Standing]:
        """Those of the present values, which have passed the check."""
        return self._standings[self._key()]

    def _key(self) -> tuple[float, ...]:
        decisions = (variable for contender in self.contenders for variable in contender.decisions)
        return tuple(variable.value for variable in (*self._inputs, *decisions))

    def tables(self) -> dict[str, Any]:
        return super().tables() | {"leaders": pd.DataFrame(self.standings()).replace(math.inf, math.nan)}

    def remarks(self, *, is_verified: bool) -> list[str]:
        if not is_verified:
            return super().remarks(is_verified=False)
        unproved = listing(f"'{standing.leader}'" for standing in self.standings() if not standing.proved)
        doubt = [f"No better reply was found for {unproved}, but that is not proved."] * bool(unproved)
        return ["This is one equilibrium among the leaders. There may be others.", *doubt]


def _counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count > 1)}"
