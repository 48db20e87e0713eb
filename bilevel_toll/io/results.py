"""Result folders: `result.json`, and one CSV file per table."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bilevel_toll.core.result import FORMAT, Result, plain
from bilevel_toll.errors import DataError
from bilevel_toll.files import FileInUseError, require_folder
from bilevel_toll.io.folders import Folder, file_name
from bilevel_toll.io.omx import omx_bytes
from bilevel_toll.readers.text import warn

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")


def save_result(result: Result, folder: str | Path) -> None:
    """Write `result.json` and one CSV file per table, in place of the folder's earlier result and its report.

    No other file is ever replaced, nor one that has been edited or that the result's study reads, nor one that
    Windows holds because it is open. A table whose name such a file has is saved as `<name>.result.csv`, with a
    warning. If writing fails, the earlier result stays whole.

    Args:
        result: What a solve returned.
        folder: It is made if need be.

    Raises:
        DataError: The folder holds a campaign or another program's `result.json`, or it cannot be written.
    """
    target = result_folder(Path(folder))
    target.protect(result.provenance.get("study", {}).get("data", {}).values())
    tables, record = list(_table_files(result)), result.to_json() + "\n"
    while True:
        files: dict[str, str | bytes] = {}
        for name, content in tables:
            files[target.free_name(name, taken=files)] = content
        try:
            return target.write(files | {"result.json": record}, remove=target.own.keys() - target.in_use)
        except FileInUseError as error:
            if (held := error.path.relative_to(target.path).as_posix()) == "result.json":
                raise
            target.in_use.add(held)
            warn(f"{error.path} is open in another program, so it still shows the earlier result")


def result_folder(path: Path) -> Folder:
    """A folder that can take a result. Asking before a solve spares the user a wait for nothing."""
    require_folder(path)
    if (path / "campaign.json").exists():
        raise DataError(f"{path}: holds a campaign; choose another folder for a single result")
    folder = Folder(path)
    folder.require_free("result.json")
    return folder


def _table_files(result: Result) -> Iterator[tuple[str, str | bytes]]:
    for name, table in result.tables.items():
        yield file_name(f"{name}.csv"), spreadsheet_csv(table)
        if name.rpartition(".")[2] == "skims" and len(table) and {"origin", "destination"} <= set(table):
            yield file_name(f"{name}.omx"), omx_bytes(table)


def load_result(path: str | Path) -> Result:
    """Read a saved result.

    Args:
        path: A `result.json`, or the folder that holds one.
    """
    file = Path(path, "result.json") if Path(path).is_dir() else Path(path)
    try:
        content = json.loads(file.read_bytes())
        if content["format"] != FORMAT:
            raise DataError(f"it has format {content['format']}, and this version reads format {FORMAT}")
        return Result.from_dict(content)
    except OSError as error:
        raise DataError(f"{file}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else error
        raise DataError(f"{file}: not a result that can be read: {cause}") from None


def spreadsheet_csv(table: pd.DataFrame) -> str:
    """CSV text in which nothing that a user wrote can run as a spreadsheet formula. Lists are written as JSON."""
    safe = table.rename(columns=_as_text)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = pd.Series([_as_text(cell) for cell in safe[column]], index=safe.index, dtype=object)
    text = safe.to_csv(index=False, lineterminator="\r\n")
    return text if text.isascii() else "\ufeff" + text  # Excel takes a file for UTF-8 only if it has the mark


def _as_text(cell: Any) -> Any:
    if isinstance(cell, list | tuple | dict):
        return json.dumps(plain(cell), ensure_ascii=False)
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
