"""Writing files so that a reader never sees half of one."""

import errno
import os
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from bilevel_toll.errors import DataError, MachineError

PARTIAL = f".{'[0-9a-f]' * 32}.partial"  # the pattern of a file that is still being written

_MACHINE_FAULTS = ("ENOSPC", "EDQUOT", "EFBIG", "EIO", "ENOMEM", "EMFILE", "ENFILE", "ESTALE")


class FileInUseError(DataError):
    """A file that cannot be moved, as on Windows while a spreadsheet program has it open."""

    path: Path


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write beside `path` and rename, making the folder if need be. A crash leaves the old file or the new one."""
    write_together({path: content})


def write_together(
    files: Mapping[Path, str | bytes], when_ready: Callable[[], object] = lambda: None, remove: Sequence[Path] = ()
) -> None:
    """Write all the files beside their paths, call `when_ready`, and only then rename them, in order.

    The files to `remove` are first moved aside, in order. If anything fails, they are put back.
    """
    partials = {path: _hidden_beside(path, "partial") for path in files}
    aside: dict[Path, Path] = {}
    added: list[Path] = []
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with partials[path].open("wb") as file:
                file.write(as_bytes(content))
                file.flush()
                os.fsync(file.fileno())
        when_ready()
        for path in filter(Path.exists, remove):
            aside[path] = _hidden_beside(path, "old")
            _move_aside(path, aside[path])
        for path, partial in partials.items():
            if remove and not path.exists():
                added.append(path)
            partial.replace(path)
    except BaseException as error:
        _delete(added)
        for original, hidden in reversed(aside.items()):
            with suppress(OSError):
                hidden.replace(original)
        if isinstance(error, OSError):
            raise file_fault(path, "cannot be written", error) from None
        raise
    else:
        _delete(aside.values())
    finally:
        _delete(partials.values())


def _hidden_beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.{ending}")


def _move_aside(path: Path, hidden: Path) -> None:
    try:
        path.replace(hidden)
    except PermissionError as error:
        fault = FileInUseError(
            f"{path}: cannot be replaced: {error.strerror}; close it in any program that has it open"
        )
        fault.path = path
        raise fault from None


def _delete(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


def require_folder(path: Path) -> None:
    """Make a folder for output, and fail now if it cannot be written, before any work is lost."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise file_fault(path, "cannot be used as a folder", error) from None
    if not os.access(path, os.W_OK):
        raise DataError(f"{path}: cannot be written: Permission denied")


def file_fault(path: Path, what: str, error: OSError) -> DataError:
    """A full or failing disk is the machine's fault. A wrong path or permission is the user's."""
    kind = MachineError if errno.errorcode.get(error.errno or 0) in _MACHINE_FAULTS else DataError
    return kind(f"{path}: {what}: {error.strerror}")


def as_bytes(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content
