"""Kernels: functions that Numba compiles on first use and keeps on disk."""

import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Answer = TypeVar("Answer")


class Kernel:
    """A function that is compiled when Python or another kernel first calls it. Numba is not imported before."""

    def __init__(self, function: Callable[..., Any], allocates: bool, inline: bool) -> None:
        update_wrapper(self, function)
        self._function = function
        self._options = {"_nrt": allocates, "forceinline": inline, "no_cfunc_wrapper": True}

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    @cached_property
    def _compiled(self) -> Any:
        import numba

        if numba.config.DISABLE_JIT:  # its switch for debuggers and coverage
            return np.errstate(all="ignore")(self._function)
        _prepare_numba()
        compiled = numba.njit(nogil=True, error_model="numpy", **_known(self._options))(self._function)
        with suppress(RuntimeError):  # neither the install nor the user's cache folder can be written
            compiled.enable_caching()
            _forgive_cache_faults(compiled)
        compiled.is_kernel = True
        return compiled


def kernel(function: Callable[..., Any] | None = None, *, allocates: bool = True, inline: bool = False) -> Any:
    """Decorate a function to be compiled, cached and run without the interpreter lock. Pass arguments by position.

    `@kernel(allocates=False)` is for one that creates and returns no array: it compiles sooner, and counts no
    references. `inline` is for one that an inner loop calls with tuples of arrays, which a call would copy.
    The cache notices changes to a kernel's own file only, so keep it beside the kernels that it calls.
    """
    return (
        partial(kernel, allocates=allocates, inline=inline) if function is None else Kernel(function, allocates, inline)
    )


def _known(options: dict[str, bool]) -> dict[str, bool]:
    """Those of the options that this release of Numba has. They only save time, and not all are public."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _forgive_cache_faults(compiled: Any) -> None:
    """Let a cache that cannot be read or saved cost only a compilation. Its index is then removed.

    An index from another release may name lost types. One whose code could not be saved, as over a quota, may point
    to older code. Numba has no public way to do this, so a release with other internals keeps its own behaviour.
    """
    try:
        stored = compiled._cache
        index, load, save = Path(stored._cache_file._index_path), stored.load_overload, stored.save_overload
    except AttributeError:
        return

    def attempt(step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except Exception:  # unpickling may raise anything
            with suppress(OSError):
                index.unlink()
            return None

    stored.load_overload, stored.save_overload = partial(attempt, load), partial(attempt, save)


class Workers:
    """Threads that run kernels side by side. They end with the `with` block, so a later fork is safe."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """The function's answers in the items' order. The calling thread does its share."""
        if not self._pool or len(items) < 2:
            return [function(item) for item in items]
        waiting, answers = iter(range(len(items))), {}

        def work() -> None:
            for index in waiting:
                answers[index] = function(items[index])

        others = [self._pool.submit(work) for _ in range(self._threads - 1)]
        work()
        for other in others:
            other.result()
        return [answers[index] for index in range(len(items))]


def divided(count: int, size: int = 8192) -> list[tuple[int, int]]:
    """Ranges of about this size for `Workers`. They depend on the count alone, so sums do not vary with the threads."""
    return [(begin, min(begin + size, count)) for begin in range(0, max(count, 1), size)]


def clock() -> float:
    """Seconds on a clock that stands still while kernels compile, so that a first run keeps its whole time limit."""
    return (_stopwatch.began if _stopwatch.depth else time.monotonic()) - _stopwatch.total


@dataclass
class _Stopwatch:
    """Times the compiler, which holds a lock and may call itself."""

    total: float = 0.0
    began: float = 0.0
    depth: int = 0

    def start(self) -> None:
        if not self.depth:
            self.began = time.monotonic()
        self.depth += 1

    def stop(self) -> None:
        if self.depth == 1:
            self.total += time.monotonic() - self.began
        self.depth -= 1


_stopwatch = _Stopwatch()


@cache
def _prepare_numba() -> None:
    """Let one kernel call another, and time the compiler."""
    from numba.core import event
    from numba.extending import typeof_impl

    typeof_impl.register(Kernel)(lambda called, context: typeof_impl(called._compiled, context))

    class Announcer(event.Listener):
        def on_start(self, started: Any) -> None:
            if hasattr(started.data["dispatcher"], "is_kernel"):
                _announce()
                _stopwatch.start()

        def on_end(self, ended: Any) -> None:
            if hasattr(ended.data["dispatcher"], "is_kernel"):
                _stopwatch.stop()

    event.register("numba:compile", Announcer())


@cache
def _announce() -> None:
    print("Compiling the numerical kernels. Later runs reuse them.", file=sys.stderr, flush=True)
