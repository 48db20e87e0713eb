"""The strategies by name. Other packages add theirs through the entry point group `bilevel_toll.strategies`."""

from copy import copy
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache
from importlib.metadata import entry_points

from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.core.refusal import Refusal, passed_over, unrelated
from bilevel_toll.solvers.strategy import Strategy


class Role(Enum):
    """What a strategy brings, which decides its share of the time."""

    EXHAUSTIVE = auto()  # answers, and a proof whose length it can foresee. It goes on where its last turn ended
    COMPLETE = auto()  # answers from the start, and a proof
    PROOF = auto()  # a proof, though it may take long to meet an answer
    LOCAL = auto()  # answers alone


@dataclass(frozen=True)
class Entry:
    """One name.

    Attributes:
        on_request: Why `auto` passes over it, if it always does.
        stand_in: The row that runs when this name is asked for on a problem that it is unrelated to.
        opener: What runs first when this name is asked for, if it accepts the problem.
        starts_slowly: Whether the shortest trial would go on its setting up.
        reads_stated: Whether it takes the problem as the user wrote it, with no reduction.
    """

    strategy: Strategy
    role: Role
    on_request: str | None = None
    stand_in: "Entry | None" = None
    opener: "Entry | None" = None
    starts_slowly: bool = False
    reads_stated: bool = False

    @classmethod
    def of_user(cls, strategy: Strategy) -> "Entry":
        return cls(strategy, Role.PROOF if strategy.exact else Role.LOCAL, reads_stated=True)

    @property
    def name(self) -> str:
        return self.strategy.name

    def named(self, name: str) -> "Entry":
        """The same entry, reported under another name."""
        strategy = copy(self.strategy)
        strategy.name = name
        return replace(self, strategy=strategy)

    def is_final(self, presolve: Presolve) -> bool:
        return self.strategy.is_final(self.problem(presolve))

    def for_problem(self, presolve: Presolve) -> "Entry":
        """This entry, in the role that it has on a problem that it accepts."""
        return replace(self, role=Role.COMPLETE) if self.strategy.finds_answers(self.problem(presolve)) else self

    def is_brief(self, presolve: Presolve) -> bool:
        return self.strategy.is_brief(self.problem(presolve))

    def problem(self, presolve: Presolve) -> Problem:
        return presolve.stated if self.reads_stated else presolve.reduced

    def lacks_ability(self, presolve: Presolve) -> bool:
        needs = self.strategy.needs
        return needs is not None and not any(isinstance(block, needs) for block in presolve.stated.blocks)

    def decline(self, presolve: Presolve) -> Refusal | None:
        """The strategy's own refusal, or else that of the catalogue or of a block."""
        if (needs := self.strategy.needs) is not None and self.lacks_ability(presolve):
            abilities = " or ".join(ability.__name__ for ability in (needs if isinstance(needs, tuple) else [needs]))
            return unrelated(f"it needs a follower block that is {abilities}")
        refusal = self.strategy.decline(self.problem(presolve))
        if refusal is not None and refusal.kind != "passed over":
            return refusal
        advice = (block.reservation(self.name) for block in presolve.stated.blocks)
        cause = self.on_request or next(filter(None, advice), None)
        return passed_over(cause) if cause else refusal


@cache
def catalogue() -> dict[str, Entry]:
    """Every entry by name. Within a role, `auto` tries them in this order."""
    from bilevel_toll.solvers.built_in import ENTRIES  # `decomposition` solves its parts through this module

    plugged_in = [Entry.of_user(point.load()()) for point in entry_points(group="bilevel_toll.strategies")]
    entries: dict[str, Entry] = {}
    for entry in (*ENTRIES, *plugged_in):
        entries.setdefault(entry.name, entry)
    return entries
