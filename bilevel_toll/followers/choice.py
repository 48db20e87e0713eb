"""Blocks that have many replies, among which the leader chooses."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from bilevel_toll.core.abilities.priceable import Column, Formulation
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.blocks import FollowerBlock
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run

_REMEMBERED = 32  # replies


class Shared:
    """Data that never changes, so that a model's clones need no copy of it."""

    def __deepcopy__(self, _: Any) -> Self:
        return self


class ColumnPool:
    """The `columns` that a block's last solve generated. A clone of the block starts with none."""

    def __init__(self) -> None:
        self.columns: Sequence[Column] = ()

    def __deepcopy__(self, _: Any) -> "ColumnPool":
        return ColumnPool()


class ChoiceBlock(FollowerBlock):
    """A block whose outputs are a few totals, such as each link's flow, and many details, such as each path's.

    The details would cost more to create than a solve does, so they become variables only when they are first used.
    Until then the totals do not say which reply they stand for, and the block remembers those that it is shown.
    """

    public: ClassVar[tuple[str, ...]]  # the components that a `ChoiceModel` offers as its own
    on_demand: ClassVar[tuple[str, ...]]  # those of them that `define_details` creates

    def __init__(self) -> None:
        super().__init__()
        self._details: list[Any] | None = None
        self._memory: list[tuple[Floats, Any]] = []
        self.pool = ColumnPool()

    def __getattr__(self, name: str) -> Any:
        if name in self.on_demand and self.__dict__.get("_details", ()) is None:
            self.list_details()
            return getattr(self, name)
        return super().__getattr__(name)

    def totals(self) -> list[Any]:
        """The outputs that always exist."""
        raise NotImplementedError

    def define_details(self) -> list[Any]:
        """Create the other outputs, and return them."""
        raise NotImplementedError

    def totals_of(self, reply: Any) -> Floats:
        raise NotImplementedError

    def details_of(self, reply: Any) -> Floats:
        raise NotImplementedError

    def reply_of(self, details: Floats) -> Any | None:
        """The reply that has these details, or None if they make no sense."""
        raise NotImplementedError

    def residuals(self, reply: Any) -> dict[str, float]:
        """How far a reply is from being a true one, found without the code that searches for them."""
        raise NotImplementedError

    def plain_reply(self) -> Any:
        """The reply when the leader does nothing."""
        raise NotImplementedError

    def output_sizes(self) -> Floats | float:
        """What an error in each output is measured against."""
        return 1.0

    @property
    def is_listed(self) -> bool:
        """Whether the details are variables."""
        return self._details is not None

    def list_details(self) -> None:
        """Make the details variables, with the values of the reply that the block holds."""
        if not self.is_listed:
            reply = self.held()
            try:
                self._details = []
                self._details = self.define_details()
            except Exception:
                self._details = None
                raise
            for variable, value in zip(self._details, () if reply is None else self.details_of(reply), strict=False):
                variable.set_value(float(value), skip_validation=True)

    def inputs(self) -> list[Any]:
        return []

    def outputs(self) -> list[Any]:
        return [*self.totals(), *(self._details or ())]

    def remember(self, reply: Any) -> Floats:
        """The outputs of a reply, which `held` will know again."""
        values = np.append(self.totals_of(reply), self.details_of(reply) if self.is_listed else ())
        self._memory = [(values, reply), *(entry for entry in self._memory if entry[1] is not reply)][:_REMEMBERED]
        return values

    def held(self) -> Any | None:
        """The reply that the outputs' present values stand for, as nearly as the block can tell."""
        claimed = self._claimed()
        if np.isnan(claimed).any():
            return None
        distances = [abs(values - claimed[: values.size]).sum() for values, _ in self._memory]
        nearest = self._memory[int(np.argmin(distances))] if distances else None
        if self.is_listed and not (nearest and np.array_equal(nearest[0], claimed)):
            return self.reply_of(claimed[len(self.totals()) :])
        if nearest:
            self._memory = [nearest, *(entry for entry in self._memory if entry is not nearest)]
        return nearest and nearest[1]

    def hold(self, reply: Any) -> None:
        """Give the outputs the values of a reply."""
        self._set(self.remember(reply))

    def adopt(self, twin: Self) -> None:
        if (reply := twin.held()) is not None:
            self.remember(reply)

    def reply(self, run: Run) -> list[float]:
        true = self.remember(self.plain_reply()).tolist()
        return [variable.value if variable.fixed else x for variable, x in zip(self.outputs(), true, strict=True)]

    def verify(self, run: Run) -> dict[str, float]:
        if (reply := self.held()) is None:
            return {"reply_distance": math.inf}
        claimed, true = self._claimed(), self.remember(reply)
        self._set(true)
        distance = abs(claimed - true) / np.maximum(abs(true), self.output_sizes())
        return self.residuals(reply) | {"reply_distance": float(distance.max(initial=0.0))}

    def expansion_refusal(self) -> str | None:
        if self.is_listed:
            return None
        return f"'{self.name}' is large, and has no variables to expand to until its list_details() is called"

    def formulation(self) -> Formulation:
        """All the replies, with the details as the first variables."""
        raise NotImplementedError

    def expand(self) -> None:
        self.expand_within(Run())

    def expand_within(self, run: Run) -> None:
        """Write the `formulation` in Pyomo, or raise `OutOfTime`."""
        self.list_details()
        assert self._details is not None
        run.check_time()
        formulation = self.formulation()
        self.auxiliary = pyo.VarList()
        variables = [*self._details, *(self.auxiliary.add() for _ in formulation.most[len(self._details) :])]
        for variable, most, whole in zip(variables, formulation.most.tolist(), formulation.integer, strict=True):
            run.check_time()
            if variable.parent_component() is self.auxiliary:
                variable.domain = pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals
                variable.setub(most)
        self.rules = pyo.ConstraintList()
        for variable, most in zip(self._details, formulation.most.tolist(), strict=False):
            if variable.fixed or variable.ub is None or most < variable.ub:
                self.rules.add(between(-math.inf, variable, most))
        limits = zip(formulation.lower.tolist(), formulation.upper.tolist(), strict=True)
        for (lower, upper), body in zip(limits, _sums(formulation.matrix, variables), strict=True):
            run.check_time()
            self.rules.add(between(lower, body, upper))
        totals = self.totals()
        for total, body in zip(totals, _sums(formulation.outputs.tocsr()[: len(totals)], variables), strict=True):
            self.rules.add(total == body)

    def _claimed(self) -> Floats:
        return np.array([variable.value for variable in self.outputs()], dtype=float)

    def _set(self, values: Floats) -> None:
        for variable, value in zip(self.outputs(), values.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)


class ChoiceModel(pyo.ConcreteModel):
    """A model that offers the `public` components of its `ChoiceBlock` as its own, such as `model.flow`."""

    def __getattr__(self, name: str) -> Any:
        for block in () if name.startswith("_") else list(self.__dict__.values()):
            if isinstance(block, ChoiceBlock) and name in block.public:
                return getattr(block, name)
        return super().__getattr__(name)


def _sums(matrix: Any, variables: list[Any]) -> Iterator[Any]:
    rows = sparse.csr_array(matrix)
    terms = list(zip(rows.data.tolist(), rows.indices.tolist(), strict=True))
    return (pyo.quicksum(a * variables[j] for a, j in terms[first:last]) for first, last in pairwise(rows.indptr))
