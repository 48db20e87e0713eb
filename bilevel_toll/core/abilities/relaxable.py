"""What a block may say of a local solve over its expansion."""

from typing import Protocol, runtime_checkable


@runtime_checkable
class SlowToRelax(Protocol):
    def relaxation_reservation(self) -> str | None:
        """Why relaxing the complementarities that `expand` adds is worth trying only on request, or None."""
