"""Where a sweep's tasks run: in this process, in workers on this machine, or on a Dask cluster.

Each pool takes numbered tasks lazily, and yields (number, row) as they finish.
"""

import contextlib
import itertools
import json
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Generator, Iterator
from concurrent import futures
from typing import Any

from dctmc_cli.errors import DctmcError
from dctmc_cli.runner.cluster import PauseWatch, check_installed, connect, dask
from dctmc_cli.runner.sweep.task import failure, pending, run_task

log = logging.getLogger(__name__)

Tasks = Iterator[tuple[int, str]]
Rows = Generator[tuple[int, str], None, None]
#: A run whose worker has died ATTEMPTS times is taken to be the cause, and fails.
ATTEMPTS = 3
#: Past the time limit, the runs on a cluster get GRACE seconds to save themselves.
GRACE = 10.0


def in_process(tasks: Tasks) -> Rows:
    for number, task in tasks:
        yield number, run_task(task)


class _Worker:
    """A process that is started again when it dies.

    The standard library's process pool would not do: one death there fails every run in it.
    """

    def __init__(self, number: int = 0) -> None:
        #: Which of the GPUs it takes.
        self.number = number
        self.process: subprocess.Popen[str] | None = None
        self.closed = False

    def run(self, task: str) -> str:
        for _ in range(ATTEMPTS):
            if self.closed:
                break
            if self.process is None:
                level = max(logging.WARNING, log.getEffectiveLevel())
                self.process = subprocess.Popen(
                    [
                        sys.executable,
                        "-P",
                        "-m",
                        "dctmc_cli.runner.sweep.worker",
                        str(level),
                        str(self.number),
                    ],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                )
            process = self.process
            assert process.stdin and process.stdout
            with contextlib.suppress(OSError, ValueError):
                print(task, file=process.stdin, flush=True)
                if (row := process.stdout.readline()).endswith("\n"):
                    return row
            self.hang_up()
            self.wait()
            if not self.closed:
                log.warning(
                    "a worker died (exit %d); its run resumes in another", process.returncode
                )
        return json.dumps(failure(f"its worker died {ATTEMPTS} times; it may need more memory"))

    def hang_up(self) -> None:
        if (process := self.process) is not None and process.stdin:
            with contextlib.suppress(OSError):
                process.stdin.close()

    def wait(self) -> None:
        process, self.process = self.process, None
        if process is not None and process.stdout:
            process.wait()
            process.stdout.close()


def in_workers(tasks: Tasks, jobs: int) -> Rows:
    workers = [_Worker(number) for number in range(jobs)]
    idle = list(workers)
    running: dict[futures.Future[str], tuple[int, _Worker]] = {}
    with futures.ThreadPoolExecutor(jobs) as threads:
        try:
            while True:
                for number, task in itertools.islice(tasks, len(idle)):
                    worker = idle.pop()
                    running[threads.submit(worker.run, task)] = number, worker
                if not running:
                    return
                for future in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                    number, worker = running.pop(future)
                    idle.append(worker)
                    yield number, future.result()
        finally:
            for worker in workers:
                worker.closed = True
                worker.hang_up()
            futures.wait(running)
            for worker in workers:
                worker.hang_up()
                worker.wait()


_OWN = threading.local()


def _apart(task: str) -> str:
    """Dask runs tasks in threads, which no alarm reaches, so a timed one gets a process."""
    if time.time() >= json.loads(task)["options"]["deadline"]:
        return json.dumps(pending())
    return vars(_OWN).setdefault("worker", _Worker()).run(task)


def on_cluster(tasks: Tasks, address: str, deadline: float | None) -> Rows:
    """Dask itself gives a dead worker's task to another, where it resumes from its checkpoint."""
    distributed = dask("--scheduler")
    with connect(address) as client:
        texts: dict[int, str] = {}
        running: dict[int, Any] = {}
        watch = PauseWatch(client)

        def submit(number: int) -> Any:
            return client.submit(_apart if deadline else run_task, texts[number], pure=False)

        while client.status == "running":
            try:
                threads = sum(client.nthreads().values())
            except OSError:
                break
            # Enough to keep every worker busy, and to make an adaptive cluster grow.
            window = 64 + 4 * threads
            for number, task in itertools.islice(tasks, max(0, window - len(running))):
                texts[number] = task
                running[number] = submit(number)
            # With no worker, nothing is under way that could still save itself.
            if not running or (deadline and time.time() > deadline + GRACE * bool(threads)):
                return
            with client.as_current(), contextlib.suppress(TimeoutError, futures.CancelledError):
                distributed.wait(list(running.values()), 0.5, "FIRST_COMPLETED")
            with contextlib.suppress(OSError):
                watch.rescue(running, submit)
            for number in [n for n in running if running[n].done() and client.status == "running"]:
                del texts[number]
                try:
                    row = running.pop(number).result()
                except (Exception, futures.CancelledError) as error:
                    with contextlib.suppress(OSError):
                        check_installed(client)
                    row = json.dumps(failure(f"{type(error).__name__}: {error}"))
                yield number, row
    raise DctmcError(f"lost the scheduler at {address}; run the sweep again to resume it")
