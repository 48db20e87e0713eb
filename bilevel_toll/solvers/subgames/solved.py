"""What the subgames share: the values and the tables of the players inside them."""

from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import evaluate, nearest_allowed
from bilevel_toll.core.follower import FollowerData, enclosing
from bilevel_toll.core.leaders import LeaderData
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.subgames import Subgame, own_objectives
from bilevel_toll.solvers.run import Run


class SolvedSubgame(Subgame):
    """`failure` says why its last reply or check came to nothing. `kinds` has the class of each follower, by name."""

    def __init__(self, roots: list[Any], problems: list[Problem]) -> None:
        super().__init__(roots)
        self.failure: str | None = None
        self.kinds = {follower.name: follower.kind for problem in problems for follower in problem.followers}
        for inner in (inner for problem in problems for inner in problem.subgames):
            self.kinds |= {inner.name: inner.kind} | inner.kinds

    def present(self) -> ComponentMap:
        return ComponentMap((v, v.value) for v in (*self.inputs(), *self.outputs()) if v.value is not None)

    def listed(self, values: ComponentMap) -> list[float]:
        """In the order of the outputs. A variable that nobody uses takes any value that it may."""
        return [values[v] if v in values else nearest_allowed(v, v.value or 0.0) for v in self.outputs()]

    def remarks(self, *, is_verified: bool) -> list[str]:
        return [] if is_verified or self.failure is None else [self.failure]

    def loaded(self, run: Run) -> None:
        for block in self.blocks:
            block.loaded(run)

    def tables(self) -> dict[str, Any]:
        followers = [player for player in self.players if isinstance(player, FollowerData)]
        unlisted = {id(variable) for block in self.blocks for variable in block.component_data_objects(pyo.Var)}
        names = {id(dual): f"dual({row.name})" for follower in followers for row, dual in follower._duals}
        rows = [(names.get(id(v), v.name), _owner(v), v.value) for v in self.outputs() if id(v) not in unlisted]
        tables = {"variables": pd.DataFrame(rows, columns=["variable", "owner", "value"])}
        if followers:
            costs = [
                (f.name, self.kinds.get(f.name, self.kind), evaluate(own_objectives(f)[0].expr)) for f in followers
            ]
            tables["followers"] = pd.DataFrame(costs, columns=["follower", "kind", "objective"])
        return tables


def _owner(variable: Any) -> str:
    player = enclosing(variable.parent_block(), FollowerData, LeaderData)
    assert player is not None
    return player.name
