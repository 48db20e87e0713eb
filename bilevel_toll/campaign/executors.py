"""The interface of whatever runs a campaign's jobs, and the pool of processes on this machine."""

import queue
import threading
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from typing import Protocol, TypeVar

from bilevel_toll.campaign.jobs import Job, Outcome
from bilevel_toll.campaign.worker import Worker
from bilevel_toll.readers.text import warn
from bilevel_toll.solvers.machine import usable_cores

Outcomes = Generator[list[tuple[Job, Outcome]], None, None]
Item = TypeVar("Item")


class Executor(Protocol):
    def run(self, jobs: Sequence[Job]) -> Outcomes:
        """Each time, the jobs that have ended since the last, with their outcomes. Closing it stops the rest."""


class LocalPool:
    """By default, as many workers as the cores allow for the threads that the jobs ask for."""

    def __init__(self, workers: int | None = None) -> None:
        self._workers = workers

    def run(self, jobs: Sequence[Job]) -> Outcomes:
        cores, threads = usable_cores(), max(job.threads for job in jobs)
        count = min(self._workers or max(1, cores // threads), len(jobs))
        share = max(1, cores // count)
        if threads > share:
            warn(f"each run gets {share} of the {threads} threads asked for, as {cores} cores serve {count} at a time")
        waiting, stop = deque(jobs), threading.Event()
        ended: queue.SimpleQueue[tuple[Job, Outcome] | BaseException] = queue.SimpleQueue()

        def serve(worker: Worker) -> None:
            try:
                while not stop.is_set() and (job := _next(waiting)):
                    ended.put((job, worker.run(job, stop.is_set)))
            except BaseException as error:
                ended.put(error)
            finally:
                worker.close()

        servers = [threading.Thread(target=serve, args=[Worker(share, count)], daemon=True) for _ in range(count)]
        for server in servers:
            server.start()
        try:
            left = len(jobs)
            while left:
                batch = [_wait_for(ended), *(ended.get() for _ in range(ended.qsize()))]
                yield [item for item in batch if not isinstance(item, BaseException)]
                for item in batch:
                    if isinstance(item, BaseException):
                        raise item
                left -= len(batch)
        finally:
            stop.set()
            for server in servers:
                server.join()


def _wait_for(items: queue.SimpleQueue[Item]) -> Item:
    """On Windows, Ctrl-C cannot interrupt a wait, so each one is short."""
    while True:
        with suppress(queue.Empty):
            return items.get(timeout=0.2)


def _next(waiting: deque[Job]) -> Job | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
