"""Standard output and error, which the command, the progress display and compiled solvers share."""

import os
import shutil
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO


def say(text: str, stream: TextIO | None = None, *, indent: int = 2) -> None:
    """Print text. In a terminal, long lines are broken between words; elsewhere they stay whole, for `grep`."""
    stream = stream or sys.stdout
    if stream.isatty():
        wrapper = textwrap.TextWrapper(shutil.get_terminal_size().columns, break_long_words=False)
        wrapper.break_on_hyphens = False
        lines = []
        for line in text.splitlines():
            wrapper.subsequent_indent = " " * (len(line) - len(line.lstrip()) + indent)
            lines.append(wrapper.fill(line))
        text = "\n".join(lines)
    print(text, file=stream)


@contextmanager
def forgiving_streams() -> Iterator[None]:
    """A reader that leaves early, as `head` does, stops no work. Nor does any failure to write a message."""
    output: Any = _Forgiving(sys.stdout, BrokenPipeError)
    messages: Any = _Forgiving(sys.stderr, OSError)
    with redirect_stdout(output), redirect_stderr(messages):
        yield


@contextmanager
def solver_output_to_stderr() -> Iterator[None]:
    """Compiled solvers write to the descriptor itself, so replacing `sys.stdout` would not keep it clean."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        if os.name == "posix":
            import ctypes

            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def own_stderr() -> Iterator[TextIO]:
    """Standard error on a descriptor of its own, which still gets through while a solver's chatter is held back."""
    try:
        descriptor = os.dup(2) if sys.stderr.fileno() == 2 else None
    except (AttributeError, OSError, ValueError):  # as in a notebook, whose stream needs no descriptor
        descriptor = None
    if descriptor is None:
        yield sys.stderr
        return
    stream = os.fdopen(descriptor, "w", encoding=sys.stderr.encoding, errors="backslashreplace")
    try:
        yield stream
    finally:
        with suppress(OSError):
            stream.close()


class _Forgiving:
    """A stream that discards all that follows a failed write, and raises only the errors that are not `harmless`."""

    def __init__(self, stream: TextIO, harmless: type[OSError]) -> None:
        self._stream, self._harmless = stream, harmless

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._guard():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._guard():
            self._stream.flush()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, self._stream.fileno())
            os.close(nowhere)
            if not isinstance(error, self._harmless):
                raise OSError(f"the output cannot be written: {error.strerror}") from None
