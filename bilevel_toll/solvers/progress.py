"""Lines on standard error that show how a solve is going, even while one step of it takes long."""

import math
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TextIO

from bilevel_toll.streams import own_stderr

_LONGEST_SILENCE = 5.0  # seconds
_WIDTH = 100


class Progress:
    """`times()` gives the seconds used and left. `record` is the last round's, and is shown within a second."""

    def __init__(self, times: Callable[[], tuple[float, float]]) -> None:
        self.record: dict[str, Any] = {}
        self._times, self._ended = times, threading.Event()

    def start(self) -> None:
        self._ended.clear()
        self._open = ExitStack()
        stream = self._open.enter_context(own_stderr())
        self._thread = threading.Thread(target=self._watch, args=[stream], daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._ended.set()
        self._thread.join()
        self._open.close()

    def line(self) -> str:
        (used, left), record = self._times(), self.record
        parts = [f"{used:5.0f} s" + (f", {left:.0f} s left" if math.isfinite(left) else "")]
        for key, name in (("incumbent", "best"), ("bound", "bound")):
            if record.get(key) is not None:
                parts.append(f"{name} {_rounded(record[key])}")
        if record.get("gap") is not None:
            parts.append(f"optimality gap {_rounded(100 * record['gap'], 2)}%")
        if record.get("step"):
            parts.append(str(record["step"]))
        return "  ".join(parts)[:_WIDTH]

    def _watch(self, stream: TextIO) -> None:
        shown, last = self.record, 0.0
        while not self._ended.wait(1.0):
            if self.record is not shown or self._times()[0] - last >= _LONGEST_SILENCE:
                shown, last = self.record, self._times()[0]
                with suppress(OSError, ValueError):  # a reader that has left stops no work
                    print(self.line(), file=stream, flush=True)


def _rounded(value: float, digits: int = 5) -> str:
    """Significant digits, as in a result's summary, and always the whole part of a number of ordinary size."""
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e15 else f"{value + 0.0:,.{digits}g}"
