"""The cores and memory that this process may use. A container or a batch job has less than its host.

Linux sets such quotas on control groups, in one of two layouts. A quota on any group above the process's own binds too.
"""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each layout: the files of the limit and of the use, and the prefix of the totals in `memory.stat`.
_MEMORY_FILES = (("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"))


class Memory(NamedTuple):
    """In bytes."""

    total: int
    available: int


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, _cpu_quota())))


def usable_memory() -> Memory:
    """That of the host or of a group, whichever has the least left. Cached files count as free."""
    host = psutil.virtual_memory()
    found = [Memory(host.total, host.available)]
    for group in _groups("memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError, KeyError):  # the other layout, or no limit
                limit, used = (int((group / name).read_text()) for name in (limit_file, use_file))
                totals = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                cached = int(totals[f"{prefix}active_file"]) + int(totals[f"{prefix}inactive_file"])
                found.append(Memory(limit, limit - used + cached))
    return min(found, key=lambda memory: memory.available)


@cache
def _cpu_quota() -> float:
    """In cores: the time that may be used in each period, over that period."""
    quota = math.inf
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # the other layout, or no limit
                time, period = (int(word) for name in names for word in (group / name).read_text().split())
                quota = min(quota, time / period) if time > 0 else quota
    return quota


def _groups(controller: str) -> list[Path]:
    """The folders of this process's group, and of those above it. In a container, only the topmost may exist."""
    folders = []
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                folders += [_GROUPS / controllers / group for group in (own, *own.parents)]
    return folders
