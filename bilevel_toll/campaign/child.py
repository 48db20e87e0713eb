"""The program of a worker process: read a job, solve it, write the outcome, and wait for the next.

It runs as a script, so that a user's own script is never imported again, and its guard starts before any library.
"""

import os
import pickle
import shutil
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path


def _guard(lifeline: int, scratch: str) -> None:
    """Fork a process that kills this process group once the parent has gone, however it went.

    A thread could not do this, since a compiled solver may never give up the interpreter's lock.
    """
    if os.fork() == 0:
        os.closerange(0, 3)
        os.read(lifeline, 1)
        shutil.rmtree(scratch, ignore_errors=True)
        os.killpg(0, signal.SIGKILL)
    os.close(lifeline)


def _guard_without_fork(parent: int, scratch: str) -> None:
    """On Windows a thread must do. It acts as soon as the solver at work gives up the interpreter's lock."""
    import psutil

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
        for program in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                program.kill()
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _serve() -> None:
    """The pipes move off the standard streams, which solvers and users' functions may use as they like."""
    with os.fdopen(os.dup(0), "rb") as requests, os.fdopen(os.dup(1), "wb") as replies:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        from bilevel_toll.startup import shorten_startup

        shorten_startup()
        from bilevel_toll.campaign.jobs import perform
        from bilevel_toll.solvers.catalogue import catalogue

        catalogue()  # importing the solvers must not count against the first run's timeout
        reply: object = "ready"
        while True:
            pickle.dump(reply, replies)
            replies.flush()
            reply = perform(*pickle.load(requests))


if __name__ == "__main__":
    guard = _guard if os.name == "posix" else _guard_without_fork
    guard(int(sys.argv[2]), sys.argv[1])
    with suppress(OSError):  # Linux, when out of memory, then kills a worker rather than the campaign
        Path("/proc/self/oom_score_adj").write_text("1000")
    with suppress(EOFError, BrokenPipeError):
        _serve()
