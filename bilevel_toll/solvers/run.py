"""One solve's settings, clock and listeners, shared by everything that works on it."""

from __future__ import annotations

import copy
import math
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from bilevel_toll.errors import OutOfTime
from bilevel_toll.network.compiled import clock
from bilevel_toll.solvers.machine import usable_cores
from bilevel_toll.solvers.options import Options, overlay, read_profile
from bilevel_toll.solvers.progress import Progress

Callback = Callable[[dict[str, Any]], object]


_CHECKING_SECONDS, _LEAST_OVERTIME = 5.0, 0.1
_GRACE_SECONDS, _GRACE_SHARE = 1.3, 0.08  # beyond the time limit


class Run:
    """The context of one solve: `with Run(time_limit=60) as run`.

    Inside it, Ctrl-C sets `stopped` rather than raising, so the method at work can return its best answer. A second
    Ctrl-C raises as usual. `callback` gets each round's record, and stops the solve by returning `True`.
    """

    def __init__(
        self,
        *,
        profile: str | Path | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        **options: Any,
    ) -> None:
        self.options = Options(**overlay(read_profile(profile) if profile else {}, options))
        self.started = clock()
        self.deadline = self.started + (self.options.time_limit or math.inf)
        self._last_moment = self.deadline + _GRACE_SECONDS + _GRACE_SHARE * (self.options.time_limit or 0.0)
        self._callback = callback
        self._progress = Progress(lambda: (self.elapsed, self.remaining)) if progress else None
        self._halts: list[str] = []  # shared with every part of this run
        self._handles_signal = False

    def __enter__(self) -> Self:
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._handles_signal = in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._handles_signal:
            signal.signal(signal.SIGINT, self._on_interrupt)
        if self._progress is not None:
            self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._progress is not None:
            self._progress.stop()
        if self._handles_signal:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _on_interrupt(self, *_: object) -> None:
        if "interrupted" in self._halts:
            raise KeyboardInterrupt
        self.halt("interrupted")

    def halt(self, reason: str) -> None:
        """Ask everything in this run to stop."""
        self._halts.append(reason)

    @property
    def elapsed(self) -> float:
        return clock() - self.started

    @property
    def remaining(self) -> float:
        """Seconds left: infinite without a limit, and 0 once stopped."""
        return 0.0 if self._halts else max(0.0, self.deadline - clock())

    @property
    def stopped(self) -> bool:
        return self.remaining <= 0

    def check_time(self) -> None:
        """Raise `OutOfTime` if the run has stopped. A step that has nothing to return until it ends calls this."""
        if self.stopped:
            raise OutOfTime

    @property
    def stop_reason(self) -> str | None:
        """Why the run must stop, or None while it may go on."""
        if self._halts:
            return self._halts[0]
        return "time_limit" if self.stopped else None

    @property
    def threads(self) -> int:
        return self.options.threads or usable_cores()

    def part(self, share: float = 1.0, *, seconds: float = math.inf, quiet: bool = True, **options: Any) -> Run:
        """A run for one step: at most `share` of the time left and at most `seconds`, with `options` changed.

        It stops when this run is interrupted. While `quiet`, it tells the listeners nothing.
        """
        part = copy.copy(self)
        part.deadline = min(self.deadline, clock() + min(share * self.remaining, seconds))
        part.options = self.options.but(**options) if options else self.options
        if quiet:
            part._callback, part._progress = None, None
        return part

    def overtime(self, seconds: float = _CHECKING_SECONDS) -> Run:
        """A run for checking an answer, which goes on for up to `seconds` even when the search has been stopped.

        All such runs together end soon after the whole solve's limit.
        """
        extra, now = self.part(), clock()
        extra._halts = []
        wanted = now + min(seconds, _CHECKING_SECONDS) if self._halts else max(self.deadline, now + seconds)
        extra.deadline = min(wanted, max(self._last_moment, now + _LEAST_OVERTIME))
        return extra

    def announce(self, record: dict[str, Any]) -> None:
        """Pass a finished round to the callback and the progress display."""
        if self._progress is not None:
            self._progress.record = record
        if self._callback is not None and self._callback(record) is True:
            self.halt("callback")
