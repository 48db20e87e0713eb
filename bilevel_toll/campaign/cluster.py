"""Running a campaign's jobs on a Dask cluster, whose workers need not share a file system with anyone.

Each Dask thread passes its jobs to a `Worker` process, so a run that crashes or hangs never takes a Dask worker down.
"""

import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bilevel_toll.campaign.executors import Outcomes
from bilevel_toll.campaign.jobs import Job, Outcome
from bilevel_toll.campaign.worker import Files, Worker
from bilevel_toll.errors import DataError, MachineError
from bilevel_toll.readers.formats.sources import parts_of
from bilevel_toll.readers.text import warn

_CONNECT_SECONDS = 10

_idle: dict[int, tuple[str, Worker]] = {}  # on a Dask worker: each thread's campaign and process, between jobs
_lock = threading.Lock()


class DaskCluster:
    """`scheduler` is an address, or a Dask cluster or client, which is left open."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def run(self, jobs: Sequence[Job]) -> Outcomes:
        campaign = uuid.uuid4().hex
        with _connect(self._scheduler) as client:
            from distributed import as_completed

            if not client.nthreads():
                warn("the Dask scheduler has no workers yet; the runs will start when one joins")
            waiting = _submit(client, jobs, campaign)
            try:
                for batch in as_completed(waiting, loop=client.loop).batches():
                    ended = []
                    try:
                        for future in batch:
                            ended.append((waiting.pop(future), _outcome(future)))
                            future.release()
                    except MachineError:
                        yield ended
                        raise
                    yield ended
            finally:
                if client.status == "running":
                    with suppress(OSError):
                        client.cancel(list(waiting))
                        client.run(_release, campaign, on_error="ignore")


@contextmanager
def _connect(scheduler: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise DataError('a scheduler needs Dask, which the package\'s "cluster" extra installs') from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        fault = MachineError if isinstance(error, OSError) else DataError
        raise fault(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    try:
        yield client
    finally:
        client.close()


def _submit(client: Any, jobs: Sequence[Job], campaign: str) -> dict[Any, Job]:
    """Each data file is sent once, as a task rather than scattered, so that it outlives the workers that hold it."""
    paths = {job.checksums[name]: path for job in jobs for name, path in job.files.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        data = {
            digest: client.submit(dict, _pack(path), key=f"data-{campaign}-{digest}") for digest, path in paths.items()
        }
        futures = {}
        for position, job in enumerate(jobs):
            key, files = f"run-{campaign}-{job.key}", [data[job.checksums[name]] for name in job.files]
            futures[client.submit(_run, campaign, job, *files, key=key, priority=-position)] = job
    return futures


def _pack(path: Path) -> Files:
    try:
        return {name: file.read_bytes() for name, file in parts_of(path).items()}
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}") from None


def _outcome(future: Any) -> Outcome:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Outcome(None, "every Dask worker that took this run died", 0.0)
    except (CancelledError, OSError, ImportError, RuntimeError) as error:
        cause = "was lost" if isinstance(error, CancelledError) else f"could not take a run ({error})"
        raise MachineError(f"the Dask cluster {cause}; finished runs are saved, and the same command resumes") from None


def _run(campaign: str, job: Job, *files: Files) -> Outcome:
    """On a Dask worker."""
    from distributed import get_worker

    host, thread = get_worker(), threading.get_ident()
    with _lock:
        owner, worker = _idle.pop(thread, (None, None))
    if worker is None or owner != campaign:
        if worker is not None:
            worker.close()
        worker = _worker_on(host)
    try:
        return worker.run(job, _cancellation(host), dict(zip(job.files, files, strict=True)))
    finally:
        with _lock:
            _idle[thread] = campaign, worker


def _worker_on(host: Any) -> Worker:
    """It has one core, or its thread's share of the Dask worker's resource `cores`, and its share of the memory.

    Dask does not promise these attributes. Without them, it has one core and the machine's memory.
    """
    try:
        slots, resources, memory = host.state.nthreads, host.state.total_resources, host.memory_manager.memory_limit
    except AttributeError:
        return Worker(1, 1)
    cores = max(1, int(resources.get("cores", slots) // slots))
    return Worker(cores, slots, memory / slots / 2**20 if memory else None)


def _cancellation(host: Any) -> Callable[[], bool]:
    """A test of whether the present task has been cancelled. If Dask does not say, the run goes on to its end."""
    try:
        task = host.state.tasks[host.get_current_task()]
    except (AttributeError, KeyError):
        return lambda: False
    return lambda: getattr(task, "state", None) == "cancelled"


def _release(campaign: str) -> None:
    with _lock:
        for thread in [thread for thread, (owner, _) in _idle.items() if owner == campaign]:
            _idle.pop(thread)[1].close()
