"""The code for Windows, and for a Dask with other internals, on stand-ins."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

import bilevel_toll as bt
from bilevel_toll.campaign import child, cluster, resuming


def test_the_lock_on_windows(tmp_path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def locking(handle, mode, length):
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError from None

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(resuming, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(os, "O_TEMPORARY", 0, raising=False)
    with resuming._locked(tmp_path), pytest.raises(bt.DataError, match="is running"), resuming._locked(tmp_path):
        pass


def test_a_worker_that_cannot_fork_ends_with_its_campaign(tmp_path):
    campaign = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    guard = f"runpy.run_path({child.__file__!r})['_guard_without_fork']({campaign.pid}, {str(tmp_path)!r})"
    worker = subprocess.Popen([sys.executable, "-c", f"import runpy, time; {guard}; time.sleep(60)"])
    campaign.communicate(b"\n")
    assert worker.wait() == 1 and not tmp_path.exists()


def test_a_dask_worker_that_hides_its_state_still_serves():
    assert isinstance(cluster._worker_on(object()), cluster.Worker) and not cluster._cancellation(object())()
