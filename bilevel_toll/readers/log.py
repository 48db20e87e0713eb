"""What was read and what was assumed, for a result's notes and for `bilevel-toll check`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Log:
    """`read` has each table, network and demand, but only if it is `detailed`, since it keeps them in memory."""

    detailed: bool = False
    time_unit: str | None = None  # if a format fixes it, or times were worked out
    other_units: str = ""  # those of the lengths and speeds from which they were
    params: dict[str, float] = field(default_factory=dict)  # those that a file gave, and the user did not
    notes: list[str] = field(default_factory=list)
    read: list[Any] = field(default_factory=list)

    def add(self, item: object) -> None:
        if self.detailed:
            self.read.append(item)

    def last(self, kind: type) -> Any:
        return next((item for item in reversed(self.read) if isinstance(item, kind)), None)


_current: ContextVar[Log | None] = ContextVar("reading", default=None)


def current() -> Log:
    """The log that this thread is recording, or else one that nobody reads."""
    return _current.get() or Log()


@contextmanager
def recording(*, detailed: bool = False) -> Iterator[Log]:
    token = _current.set(log := Log(detailed))
    try:
        yield log
    finally:
        _current.reset(token)
