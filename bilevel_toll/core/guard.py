"""Stops a plain Pyomo solver from taking a model with a follower for a single-level one."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from bilevel_toll.errors import ModelError


class Guarded:
    """A block that no solver interface or file writer can read as part of a larger model.

    Each of those either lists a block's kinds of component or looks in it for SOS constraints, which little else
    does. The block may still be solved by itself, and so may a model in which it has been reformulated.
    """

    _role = "a follower"
    _reformulated = False
    _walks = 0  # how many walks have begun at this block, and not ended

    def block_data_objects(
        self, active: Any = None, sort: Any = False, descend_into: Any = True, descent_order: Any = None
    ) -> Iterator[Any]:
        blocks = super().block_data_objects(active, sort, descend_into, descent_order)  # type: ignore[misc]
        return self._walk(blocks) if descend_into else blocks

    def collect_ctypes(self, active: Any = None, descend_into: Any = True) -> set[type]:
        if not descend_into:
            self._refuse()
        return super().collect_ctypes(active, descend_into)  # type: ignore[misc]

    def _component_data_itervalues(self, ctype: Any, active: Any, sort: Any, *rest: Any) -> Iterator[Any]:
        listing_kinds = ctype is pyo.Var and sort is pyo.SortComponents.UNSORTED  # as a parent's `collect_ctypes` asks
        if active and (listing_kinds or ctype is pyo.SOSConstraint):
            self._refuse()
        return super()._component_data_itervalues(ctype, active, sort, *rest)  # type: ignore[misc]

    def _walk(self, blocks: Iterator[Any]) -> Iterator[Any]:
        self._walks += 1
        try:
            yield from blocks
        finally:
            self._walks -= 1

    def _refuse(self) -> None:
        if not (self._reformulated or self._walks):
            raise ModelError(
                f"'{self.name}' is {self._role}, whose choices a plain solver would make for it; "  # type: ignore[attr-defined]
                "call bt.solve(model), or bt.reformulate(model) for a single-level model"
            )
