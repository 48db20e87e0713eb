"""Output folders, in which only the files that we wrote are ever replaced or removed.

A hidden file lists the checksums of what we wrote, so a file that has been edited since is the user's. A folder may
lack that list, if it was copied or written by release 0.1. Our files are then known by their content.
"""

import base64
import csv
import hashlib
import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, count
from pathlib import Path

from bilevel_toll.errors import DataError
from bilevel_toll.files import as_bytes, write_atomically, write_together
from bilevel_toll.readers.text import warn

_LIST = ".bilevel-toll.json"
_RESULT = "result.json"
_NAME = re.compile(r"(figures/)?[\w.-]+")
_DAMAGED = (OSError, ValueError, LookupError, TypeError, AttributeError, csv.Error)


def file_name(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name)


class Folder:
    """`own` has the checksum of each file that we wrote and that is still as we left it, by its name in the folder.

    Those of them that are `in_use` by another program stay ours, but cannot be replaced for now.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.own: dict[str, str] = {}
        self.in_use: set[str] = set()
        try:
            listed = {name: list(digests) for name, digests in json.loads((path / _LIST).read_bytes()).items()}
        except _DAMAGED:
            listed = {}
        if _checksum(path / _RESULT) not in listed.get(_RESULT, [None]):
            listed |= {name: [_checksum(path / name)] for name in _tables_of_result(path)}
        if "report.html" not in listed:
            listed |= {name: [_checksum(path / name)] for name in _files_of_report(path)}
        for name, digests in listed.items():
            if _NAME.fullmatch(name) and (digest := _checksum(path / name)) and digest in digests:
                self.own[name] = digest

    def protect(self, paths: Iterable[str]) -> None:
        """Give up these files, even if we wrote them."""
        kept = {Path(path).resolve() for path in paths}
        self.own = {name: digest for name, digest in self.own.items() if (self.path / name).resolve() not in kept}

    def is_free(self, name: str) -> bool:
        return (name in self.own and name not in self.in_use) or not os.path.lexists(self.path / name)

    def require_free(self, name: str) -> None:
        if not self.is_free(name):
            raise DataError(
                f"{self.path / name}: bilevel-toll did not write this file, or it has been edited since; "
                "move it, or choose another folder"
            )

    def free_name(self, name: str, taken: Iterable[str] = ()) -> str:
        """`name`, or with a warning a name like it. Some file systems ignore letter case."""
        (stem, _, suffix), used = name.rpartition("."), {other.lower() for other in taken}
        names = chain([name, f"{stem}.result.{suffix}"], (f"{stem}.result-{n}.{suffix}" for n in count(2)))
        free = next(other for other in names if other.lower() not in used and self.is_free(other))
        if free != name:
            warn(f"{self.path / name} is kept as it is, so the result's file of that name is saved as {free}")
        return free

    def write(self, files: Mapping[str, str | bytes], remove: Iterable[str] = ()) -> None:
        """Write all the files or none, and `remove` some of our own.

        An old `result.json` goes first, so if the new one is written last, a folder that has one is always whole.
        """
        for name in files:
            self.require_free(name)
        added = {name: hashlib.sha256(as_bytes(content)).hexdigest() for name, content in files.items()}
        removed = sorted(remove, key=lambda name: name != _RESULT)

        def list_both() -> None:
            either = {name: [side[name] for side in (self.own, added) if name in side] for name in self.own | added}
            write_atomically(self.path / _LIST, json.dumps(either, indent=1) + "\n")

        contents = {self.path / name: content for name, content in files.items()}
        write_together(contents, list_both, [self.path / name for name in removed])
        self.own = {name: digest for name, digest in self.own.items() if name not in removed} | added
        if any(name.startswith("figures/") for name in removed):
            with suppress(OSError):  # the user's own figures keep the folder
                (self.path / "figures").rmdir()


def _checksum(path: Path) -> str | None:
    with suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _tables_of_result(folder: Path) -> Iterator[str]:
    """A result, and the CSV files that hold its tables cell for cell."""
    with suppress(*_DAMAGED):
        result = json.loads((folder / _RESULT).read_bytes())
        if result["format"] == 1 and {"certificate", "stop_reason", "tables", "columns"} <= result.keys():
            yield _RESULT
            for table, records in result["tables"].items():
                name, columns = file_name(f"{table}.csv"), result["columns"][table]
                with suppress(*_DAMAGED):
                    found = chain.from_iterable(csv.reader(io.StringIO((folder / name).read_text("utf-8-sig"))))
                    saved = chain(columns, (record[str(column)] for record in records for column in columns))
                    if all(_shows(cell, value) for cell, value in zip(found, saved, strict=True)):
                        yield name


def _shows(cell: str, value: object) -> bool:
    if value is None:
        return cell in ("", "inf", "-inf")
    if isinstance(value, list | dict):
        return json.loads(cell) == value
    return cell in (str(value), f"'{value}") or float(cell) == value


def _files_of_report(folder: Path) -> Iterator[str]:
    """A report, the figures that it shows, and the GeoJSON files that it names."""
    with suppress(*_DAMAGED):
        page = (folder / "report.html").read_text("utf-8")
        if "<footer>Written by bilevel-toll " not in page:
            return
        yield "report.html"
        for name in re.findall(r"The links are also in ([\w.-]+\.geojson)", page):
            with suppress(*_DAMAGED):
                text = (folder / name).read_text("utf-8")
                if text == json.dumps(json.loads(text)) + "\n":
                    yield name
        for file in folder.glob("figures/*"):
            if f'alt="{file.stem}:' in page:
                content = file.read_bytes()
                is_our_pdf = file.suffix == ".pdf" and b"Matplotlib" in content and b"/CreationDate" not in content
                if is_our_pdf or (content and base64.b64encode(content).decode() in page):
                    yield f"figures/{file.name}"
