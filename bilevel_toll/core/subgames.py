"""Parts of a model that are games of their own: a follower with followers inside it, and leaders who compete."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.core.follower import FollowerData
from bilevel_toll.core.leaders import LeaderData
from bilevel_toll.errors import ModelError


class Subgame(FollowerBlock):
    """Stands for some of the user's players, which are its `roots`, as one block whose reply is a solve.

    It belongs to no model. Its outputs are all the free variables inside those players.
    """

    def __init__(self, roots: list[Any]) -> None:
        super().__init__()
        self.roots = roots
        held = (v for root in roots for v in root.component_data_objects(pyo.Var, active=True))
        self._outputs = list({id(variable): variable for variable in held if not variable.fixed}.values())

    @property
    def name(self) -> str:
        return self.roots[0].name

    def outputs(self) -> list[Any]:
        return self._outputs

    @property
    def blocks(self) -> list[FollowerBlock]:
        """The user's own blocks inside it."""
        return [player for player in self.players if isinstance(player, FollowerBlock)]

    @property
    def players(self) -> list[Any]:
        """Its roots, and the players inside them."""
        declared = (root for root in self.roots if not isinstance(root, FollowerBlock))
        return [*self.roots, *(player for root in declared for player in players_within(root))]

    def remarks(self, *, is_verified: bool) -> list[str]:
        """Notes for the result. If that is verified, the variables hold its answer."""
        return []


def is_player(block: Any) -> bool:
    return isinstance(block, FollowerData | FollowerBlock | LeaderData) and not block._reformulated


def players_in(block: Any) -> Iterator[Any]:
    """The active followers and leaders inside a block, but not those inside these."""
    for child in block.component_data_objects(pyo.Block, active=True, descend_into=False):
        yield from [child] if is_player(child) else players_in(child)


def players_within(block: Any) -> Iterator[Any]:
    """The same at every depth, each before those inside it."""
    for player in players_in(block):
        yield player
        if not isinstance(player, FollowerBlock):
            yield from players_within(player)


def subgames_of(model: Any) -> list[list[Any]]:
    """The roots of each subgame. Leaders anticipate every follower, so with them there is one, of all the players."""
    players = list(players_in(model))
    nested = [player for player in players if not isinstance(player, FollowerBlock) and list(players_in(player))]
    for outer in nested:
        for leader in (inner for inner in players_within(outer) if isinstance(inner, LeaderData)):
            raise ModelError(
                f"the leader '{leader.name}' is inside '{outer.name}'; leaders compete only in the model itself"
            )
    if any(isinstance(player, LeaderData) for player in players):
        return [sorted(players, key=lambda player: not isinstance(player, LeaderData))]
    return [[player] for player in nested]


def own_objectives(block: Any) -> list[Any]:
    """The block's active objectives, but for those of the players inside it."""
    children = block.component_data_objects(pyo.Block, active=True, descend_into=False)
    inner = (objective for child in children if not is_player(child) for objective in own_objectives(child))
    return [*block.component_data_objects(pyo.Objective, active=True, descend_into=False), *inner]
