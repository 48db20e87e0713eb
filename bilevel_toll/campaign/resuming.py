"""Taking over a folder for a campaign, without losing anything that it holds."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from bilevel_toll.campaign.planning import Plan
from bilevel_toll.errors import DataError
from bilevel_toll.files import PARTIAL, require_folder
from bilevel_toll.io import campaigns
from bilevel_toll.io.campaigns import Manifest, Rows
from bilevel_toll.io.study import Study
from bilevel_toll.readers.text import warn

_TABLE_HEADER = re.compile(rb"(\xef\xbb\xbf)?run,.*,error,key\r?\n")


@contextmanager
def claim(folder: Path, plan: Plan) -> Iterator[tuple[Manifest, Rows]]:
    """The runs that the folder is to list, and the rows of those that it has. No other campaign can start in it."""
    require_folder(folder)
    with _locked(folder):
        _require_nothing_else(folder)
        manifest = _with_earlier_runs(folder, plan) if campaigns.is_campaign(folder) else plan.manifest
        if campaigns.is_campaign(folder):
            for left_by_a_kill in (*folder.glob(PARTIAL), *folder.glob(f"runs/{PARTIAL}")):
                left_by_a_kill.unlink(missing_ok=True)
        yield manifest, campaigns.load_rows(folder, manifest.keys)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system lifts the lock when this process ends, however it ends."""
    if sys.platform == "win32":  # it locks only files, and removes this one when it is closed
        import msvcrt

        handle = os.open(folder / ".campaign.lock", os.O_CREAT | os.O_RDWR | os.O_TEMPORARY)
        lock, refusal = partial(msvcrt.locking, handle, msvcrt.LK_NBLCK, 1), PermissionError
    else:
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        lock, refusal = partial(fcntl.flock, handle, fcntl.LOCK_EX | fcntl.LOCK_NB), BlockingIOError
    try:
        try:
            lock()
        except refusal:
            raise DataError(f"{folder}: a campaign is running in it; wait, or choose another folder") from None
        except OSError:
            pass  # a network file system may have no locks
        yield
    finally:
        os.close(handle)


def _require_nothing_else(folder: Path) -> None:
    table, records, resumed = folder / "runs.csv", folder / "runs", campaigns.is_campaign(folder)
    if not resumed and (folder / "result.json").exists():
        raise DataError(f"{folder}: holds a single result; choose another folder for a campaign")
    foreign = [path for path in (table, folder / "campaign.json") if os.path.lexists(path) and not path.is_file()]
    if table.is_file():
        with table.open("rb") as file:
            foreign += [] if resumed and _TABLE_HEADER.fullmatch(file.readline(2**20)) else [table]
    if records.is_dir() and not resumed:
        foreign += [path for path in records.iterdir() if not re.fullmatch(r"[0-9a-f]{20}\.json|\..*", path.name)]
    elif records.exists() and not records.is_dir():
        foreign.append(records)
    if foreign:
        raise DataError(f"{foreign[0]}: this campaign did not write it; move it, or choose another folder")


def _with_earlier_runs(folder: Path, plan: Plan) -> Manifest:
    """A finished run that is not asked for again stays listed, after the others, if the campaign would still give it.

    One whose data or settings have changed is superseded. If it was another campaign's, the folder is refused.
    """
    earlier, now = campaigns.load_manifest(folder), plan.manifest
    asked = set(now.keys)
    others = {key: settings for key, settings in zip(earlier.keys, earlier.settings, strict=True) if key not in asked}
    finished = {key: row for key, row in campaigns.load_rows(folder, list(others)).items() if row["status"] != "failed"}
    kept = {}
    for key in finished:
        with suppress(DataError):
            if plan.job_for(others[key]).key == key:
                kept[key] = others[key]
    if superseded := [row for key, row in finished.items() if key not in kept]:
        models = {job.work.model for job in plan.jobs if isinstance(job.work, Study)}
        if earlier.name != now.name or (models and models.isdisjoint(row["model"] for row in superseded)):
            raise DataError(
                f"{folder}: holds another campaign, '{earlier.name}' of the model {superseded[0]['model']}; "
                "choose another folder"
            )
        warn(
            f"{folder}: runs.csv no longer lists {len(superseded)} of the earlier runs, whose data, code or settings "
            "have changed; their files stay in runs/, and count again if the change is undone"
        )
    varied = list(dict.fromkeys([*now.varied, *(key for settings in kept.values() for key in settings)]))
    return replace(now, varied=varied, keys=[*now.keys, *kept], settings=[*now.settings, *kept.values()])
