"""Analysis of a model that may have more than two levels, or several leaders."""

from collections.abc import Callable
from typing import Any

from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.leaders import LeaderData
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.subgames import Subgame


def read(model: Any, check_time: Callable[[], None] = lambda: None) -> Problem:
    return analyse(model, check_time=check_time, as_subgame=_as_subgame)


def _as_subgame(model: Any, roots: list[Any]) -> Subgame:
    from bilevel_toll.solvers.subgames.competition import Competition  # each reads and solves its parts as models
    from bilevel_toll.solvers.subgames.hierarchy import Hierarchy

    return Competition(model, roots) if isinstance(roots[0], LeaderData) else Hierarchy(model, roots[0])
