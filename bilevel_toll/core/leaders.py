"""The `Leader` block."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, ScalarCustomBlockMixin

from bilevel_toll.core.guard import Guarded


class LeaderData(Guarded, BlockData):
    """One of several leaders. It chooses the variables declared inside it, given those of the other leaders."""

    _role = "one of several leaders"


class Leader(pyo.Block):
    """A block that competes with the model's other leaders, and anticipates all its followers. It may be indexed.

    The answer is an equilibrium in pure strategies. The model's own variables and objective, if it has any, are those
    of a regulator who moves first.
    """

    _ComponentDataClass = LeaderData

    def __new__(cls, *index_sets: Any, **_: Any) -> Any:
        kind = cls if cls is not Leader else IndexedLeader if index_sets else ScalarLeader
        return object.__new__(kind)


class IndexedLeader(Leader):
    pass


class ScalarLeader(ScalarCustomBlockMixin, LeaderData, Leader):
    pass
