"""A process that solves jobs one after another, and is killed and replaced when one of them goes wrong."""

import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import psutil

from bilevel_toll.campaign.jobs import Job, Outcome
from bilevel_toll.errors import MachineError
from bilevel_toll.solvers.machine import usable_memory

Files = Mapping[str, bytes]
"""The content of a data file or folder, by the names of `sources.parts_of`."""

_POLL_SECONDS = 0.1
_START_SECONDS = 600.0
_THREAD_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_MB = 2**20


class _FailureError(Exception):
    """The process died, or must be killed."""


class Worker:
    """One of `siblings` on a machine, each of which may use `cores`. The process starts with the first job."""

    def __init__(self, cores: int, siblings: int, memory_mb: float | None = None) -> None:
        self._cores, self._siblings, self._memory_mb = cores, siblings, memory_mb
        self._process: _Process | None = None
        self._idle_mb = 0.0

    def run(self, job: Job, stop: Callable[[], bool], shipped: Mapping[str, Files] | None = None) -> Outcome:
        """Solve a job, and give up once `stop()`. Where the job's paths lead nowhere, `shipped` has their content."""
        process, memory_mb = self._ready(stop), job.limits.memory_mb or self._memory_mb
        copies = {
            name: _unpack(files, process.scratch / job.checksums[name] / job.files[name].name)
            for name, files in (shipped or {}).items()
        }
        start = time.monotonic()

        def check() -> None:
            if stop():
                raise _FailureError("the run was interrupted")
            if time.monotonic() - start > job.timeout:
                raise _FailureError(f"it was killed after its timeout of {job.timeout:g} s")
            self._check_memory(process.megabytes(), memory_mb)

        try:
            process.send((job, self._cores, copies))
            result, error = process.receive(check)
        except _FailureError as failure:
            self.close()
            return Outcome(None, str(failure), time.monotonic() - start)
        if memory_mb and process.megabytes() > (self._idle_mb + memory_mb) / 2:
            self.close()  # what this run left behind must not count against the next
        return Outcome(result, error, time.monotonic() - start)

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()

    def _ready(self, stop: Callable[[], bool]) -> "_Process":
        if self._process is not None and self._process.alive:
            return self._process
        self.close()
        deadline = time.monotonic() + _START_SECONDS

        def check() -> None:
            if stop() or time.monotonic() > deadline:
                raise _FailureError("it did not answer")

        try:
            self._process = _Process(self._cores)
            self._process.receive(check)
        except (OSError, _FailureError) as failure:
            self.close()
            raise MachineError(f"a worker process could not start: {failure}") from None
        self._idle_mb = self._process.megabytes()
        return self._process

    def _check_memory(self, held: float, limit: float | None) -> None:
        """Without a limit, a run may take more than its share for as long as the machine has memory to spare."""
        if limit is not None and held > limit:
            raise _FailureError(f"it ran out of memory: it held {held:.0f} MB, and the limit is {limit:.0f} MB")
        machine = usable_memory()
        if machine.available < 0.05 * machine.total and held * _MB > machine.total / (2 * self._siblings):
            raise _FailureError(f"it ran out of memory: it held {held:.0f} MB, and the machine had almost none left")


class _Process:
    """`child.py` in a session of its own, so that Ctrl-C reaches only the campaign, and one signal kills it all."""

    def __init__(self, cores: int) -> None:
        self.scratch = Path(tempfile.mkdtemp(prefix="bilevel-toll-"))
        self._log = self.scratch / "output.log"
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._family: list[psutil.Process] = []
        self._family_listed = time.monotonic()
        environment = os.environ | dict.fromkeys(_THREAD_POOLS, "1") | {"NUMBA_NUM_THREADS": str(cores)}
        environment["PYTHONPATH"] = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        watched, self._lifeline = os.pipe()
        parent = watched if os.name == "posix" else os.getpid()  # what the child's guard watches
        with self._log.open("ab") as log:
            self._child = subprocess.Popen(
                [sys.executable, "-P", Path(__file__).with_name("child.py"), self.scratch, str(parent)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same on Windows
                pass_fds=[watched] if os.name == "posix" else [],
            )
        os.close(watched)
        threading.Thread(target=self._listen, args=[self._child.stdout], daemon=True).start()

    @property
    def alive(self) -> bool:
        return self._child.poll() is None

    def send(self, request: object) -> None:
        assert self._child.stdin is not None
        with suppress(OSError):  # if it has died, `receive` says how
            os.truncate(self._log, 0)
        with suppress(OSError):
            pickle.dump(request, self._child.stdin)
            self._child.stdin.flush()

    def receive(self, check: Callable[[], None]) -> Any:
        """The next reply. While there is none, `check` may raise."""
        while True:
            alive = self.alive
            with suppress(queue.Empty):
                return self._replies.get(timeout=_POLL_SECONDS)
            if not alive:
                raise _FailureError(self._cause_of_death())
            check()

    def megabytes(self) -> float:
        """Resident memory, with that of any programs it has started. Listing those is slow, so it is done rarely."""
        held = 0
        with suppress(psutil.Error):
            process = psutil.Process(self._child.pid)
            if time.monotonic() - self._family_listed > 1:
                self._family, self._family_listed = process.children(recursive=True), time.monotonic()
            for member in (process, *self._family):
                with suppress(psutil.Error):
                    held += member.memory_info().rss
        return held / _MB

    def kill(self) -> None:
        os.close(self._lifeline)  # the guard now kills whatever else the run has started
        if os.name != "posix":  # there, the guard dies with the child
            with suppress(psutil.Error):
                for program in psutil.Process(self._child.pid).children(recursive=True):
                    with suppress(psutil.Error):
                        program.kill()
        self._child.kill()
        self._child.wait()
        assert self._child.stdin is not None
        with suppress(OSError):
            self._child.stdin.close()
        shutil.rmtree(self.scratch, ignore_errors=True)

    def _listen(self, replies: IO[bytes]) -> None:
        with replies, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(replies))

    def _cause_of_death(self) -> str:
        code = self._child.returncode
        cause = f"it crashed with exit status {code}" if code >= 0 else f"it crashed: {signal.strsignal(-code)}"
        if code == -9:
            cause = "it was killed from outside, most likely because memory ran out"
        with suppress(OSError), self._log.open("rb") as log:
            log.seek(max(0, self._log.stat().st_size - 2000))
            cause += "\n" + log.read().decode(errors="replace")
        return cause.strip()


def _unpack(files: Files, path: Path) -> Path:
    if not path.exists():
        (path.parent if "" in files else path).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            file = path.with_suffix(name) if name and "" in files else path / name
            file.parent.mkdir(exist_ok=True)
            file.write_bytes(content)
    return path
