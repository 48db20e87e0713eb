"""The `Follower` block."""

import math
import warnings
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, ScalarCustomBlockMixin

from bilevel_toll.core.guard import Guarded
from bilevel_toll.errors import ModelError, suggest

STANCES = ("optimistic", "pessimistic")


class FollowerData(Guarded, BlockData):
    """One follower. It chooses the variables declared inside it, and takes all others as given."""

    def __init__(self, component: Any) -> None:
        super().__init__(component)
        self._duals: list[tuple[Any, Any]] = []
        self._solved_duals: list[tuple[Any, float]] | None = None  # those of the last answer, if one was loaded
        self._big_m: list[tuple[Any, float | None, float | None]] = []

    def dual(self, constraint: Any) -> Any:
        """The multiplier of one of this follower's rows, as a variable that the leader may use.

        For an inequality it is never negative: the rate at which the follower's objective improves as the row is
        loosened. For `a == b` it is the multiplier of `a >= b` less that of `a <= b`, and likewise for a ranged row,
        so that the dual of `supply == demand` is the price. Writing min f as max −f changes nothing.
        Where several multipliers are valid, the leader gets the one that it likes best.
        One that is first asked for after a solve has its value at that answer.
        """
        self._require_own(constraint, pyo.Constraint)
        for row, variable in self._duals:
            if row is constraint:
                return variable
        if not self._duals:
            self.add_component("_dual_value", pyo.VarList())
        variable = self._dual_value.add()
        self._duals.append((constraint, variable))
        if self._solved_duals is not None:
            variable.set_value(self._solved_dual(constraint))
        return variable

    def _solved_dual(self, constraint: Any) -> float | None:
        for row, value in self._solved_duals or ():
            if row is constraint:
                return value
        warnings.warn(
            f"the dual of '{constraint.name}' has no value: in the last solve that row was not active, had no known "
            "sign (write a == b as a - b == 0), or had no multiplier, as with integers or more than two levels, "
            "or time ran out",
            stacklevel=3,
        )
        return None

    def big_m(self, component: Any, *, dual: float | None = None, slack: float | None = None) -> None:
        """Assert limits on the multiplier and slack of a row, or of a variable's bounds, for `big-m` and `balas`.

        An indexed component passes them to each member. A result that rests on one is never called optimal.
        """
        for name, limit in (("dual", dual), ("slack", slack)):
            if limit is not None and not 0 <= limit < math.inf:
                raise ModelError(f"the {name} bound of '{component.name}' must be finite and not negative")
        for member in component.values() if component.is_indexed() else [component]:
            self._require_own(member, pyo.Constraint, pyo.Var)
            self._big_m.append((member, dual, slack))

    def _require_own(self, member: Any, *kinds: type) -> None:
        if getattr(member, "ctype", None) not in kinds or member.is_indexed():
            wanted = " or ".join(kind.__name__ for kind in kinds)
            raise ModelError(f"'{getattr(member, 'name', member)}' is not a single {wanted}")
        if enclosing(member.parent_block(), FollowerData) is not self:
            raise ModelError(f"'{member.name}' does not belong to the follower '{self.name}'")


class Follower(pyo.Block):
    """A block whose variables must be an optimal reply to the rest of the model. It may be indexed.

    With `stance="pessimistic"`, the leader plans for the worst reply that is less than `epsilon` from optimal.
    """

    _ComponentDataClass = FollowerData

    def __new__(cls, *index_sets: Any, **_: Any) -> Any:
        kind = cls if cls is not Follower else IndexedFollower if index_sets else ScalarFollower
        return object.__new__(kind)

    def __init__(self, *index_sets: Any, stance: str = "optimistic", epsilon: float = 0.0, **options: Any) -> None:
        if stance not in STANCES:
            raise ModelError(f"unknown stance '{stance}'; {suggest(str(stance), STANCES)}")
        if not 0 <= epsilon < math.inf:
            raise ModelError(f"epsilon must be finite and not negative, not {epsilon}")
        if epsilon and stance != "pessimistic":
            raise ModelError('epsilon applies only with stance="pessimistic"')
        super().__init__(*index_sets, **options)
        self._stance, self._epsilon = stance, float(epsilon)


class IndexedFollower(Follower):
    pass


class ScalarFollower(ScalarCustomBlockMixin, FollowerData, Follower):
    pass


def enclosing(block: Any, *kinds: type) -> Any | None:
    """The nearest block of one of these kinds, starting from `block` itself."""
    while block is not None and not isinstance(block, kinds):
        block = block.parent_block()
    return block
