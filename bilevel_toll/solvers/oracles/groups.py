"""The order in which followers reply. Those that see each other form a group, and reply together."""

from collections.abc import Callable
from graphlib import TopologicalSorter

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.oracles.games import QuadraticGame
from bilevel_toll.solvers.oracles.oracle import Oracle
from bilevel_toll.solvers.run import Run

MOST_SWEEPS = 200  # of best replies in turn
SETTLED = 1e-10  # a relative change in the outputs at which the sweeps end


class Group:
    """`members` are positions among the oracles. `game` describes them if they are quadratic and see each other."""

    def __init__(self, oracles: list[Oracle], members: list[int]) -> None:
        self.is_settled = True  # whether the last replies in turn came to rest
        self.members, followers = members, [oracles[position].follower for position in members]
        is_declared = all(oracles[position].is_declared for position in members)
        self.game = QuadraticGame.of(oracles[0].problem, followers) if len(members) > 1 and is_declared else None

    def settle(self, state: Floats, respond: Callable[[int], bool], run: Run, change: float = SETTLED) -> bool:
        """Let the members reply in turn until none would `change`, and say whether each had a reply.

        `respond(position)` puts one reply into the `state`, which has a value for each of the leader's columns. Best
        replies can go round in circles, so those in a monotone game start from its equilibrium.
        """
        if len(self.members) == 1:
            return respond(self.members[0])
        if self.game is not None:
            self.game.equilibrate(state, run)
        for _ in range(MOST_SWEEPS):
            before = state.copy()
            if not all(map(respond, self.members)):
                return False
            self.is_settled = np.allclose(state, before, rtol=change, atol=0.0)
            if self.is_settled:
                break
        return True


def reply_order(oracles: list[Oracle]) -> list[Group]:
    """Each group comes after those whose outputs it sees."""
    owner = {id(output): k for k, oracle in enumerate(oracles) if len(oracles) > 1 for output in oracle.outputs}
    sees = [(k, owner[id(v)]) for k, oracle in enumerate(oracles) for v in oracle.parameters if id(v) in owner]
    if not sees:
        return [Group(oracles, [position]) for position in range(len(oracles))]
    graph = sparse.coo_array((np.ones(len(sees)), np.transpose(sees)), shape=(len(oracles),) * 2)
    count, group_of = connected_components(graph, connection="strong")
    order = TopologicalSorter[int](dict.fromkeys(range(count), ()))
    for later, earlier in ((group_of[k], group_of[seen]) for k, seen in sees):
        if later != earlier:
            order.add(later, earlier)
    return [Group(oracles, np.flatnonzero(group_of == group).tolist()) for group in order.static_order()]
