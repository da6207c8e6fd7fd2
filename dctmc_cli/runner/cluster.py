"""One inversion on Dask workers. The problem goes to each once, then only images and gradients."""

import contextlib
import importlib
import itertools
import logging
import math
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from functools import partial
from typing import Any

from dctmc_cli import __version__
from dctmc_cli.errors import DctmcError, InputError
from dctmc_cli.memory import keep_freed_memory
from dctmc_cli.numerics.device import device_errors, opened, take_gpu
from dctmc_cli.numerics.threads import set_thread_count
from dctmc_cli.problem.pool import Pool

log = logging.getLogger(__name__)

#: A step that has lost a worker ATTEMPTS times is taken to be the cause, and the run ends.
ATTEMPTS = 3
#: A step is split into at most TASKS·workers tasks. More would only keep the scheduler busy.
TASKS = 2
#: Dask's profiler and monitors feed a dashboard that our own cluster lacks, and slow its workers.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
}
#: The run ends once every worker has been paused and idle for PAUSED_SECONDS.
PAUSED_SECONDS = 20.0
#: On a worker: each running inversion's problem, by a name of its own.
_RESIDENT: dict[str, Any] = {}


def dask(flag: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            f"{flag} needs Dask; install the extra with pip install 'dctmc-cli[cluster]'"
        ) from None
    return distributed


def _versions(client: Any) -> dict[str, str | None]:
    """That of dctmc on the scheduler and on each worker, or None where it cannot be imported."""

    # An inner function travels with its code, and so runs where dctmc is missing.
    def version() -> str | None:
        try:
            return str(__import__("dctmc_cli").__version__)
        except ImportError:
            return None

    found = {"the scheduler": client.run_on_scheduler(version)}
    workers = client.run(version, on_error="ignore")
    return found | {f"the worker {address}": own for address, own in workers.items()}


def check_installed(client: Any) -> None:
    """Raises InputError unless the scheduler and every worker have this version of dctmc."""
    for where, version in _versions(client).items():
        if version != __version__:
            has = f"has dctmc {version}" if version else "cannot import dctmc"
            raise InputError(
                f"--scheduler: {where} {has}; install dctmc {__version__} in its environment, and "
                "start it again"
            )


def connect(address: str) -> Any:
    try:
        client = dask("--scheduler").Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        if address.startswith(("tls:", "wss:")):
            raise InputError(
                f"--scheduler {address}: no connection with TLS ({error}); name the certificates "
                "in Dask's configuration, as distributed.comm.tls.ca-file and .client.cert"
            ) from None
        raise InputError(
            f"--scheduler {address}: no scheduler answers ({error}); start `dask scheduler`"
        ) from None
    try:
        check_installed(client)
    except InputError:
        client.close()
        raise
    if not client.nthreads():
        log.warning("the scheduler has no workers yet; waiting for `dask worker`")
    return client


def _statuses(dask_scheduler: Any) -> dict[str, str]:
    return {address: worker.status.name for address, worker in dask_scheduler.workers.items()}


def _backlog(dask_worker: Any) -> tuple[list[Any], bool]:
    """The keys of the tasks that a worker has yet to start, and whether it is running any."""
    state = dask_worker.state
    keys = [task.key for task in state.tasks.values() if task.state in ("waiting", "ready")]
    return keys, bool(state.executing)


class PauseWatch:
    """A worker near its memory limit pauses, and waits for memory that we never give back.

    It finishes the task in hand. Dask gives it no more, but leaves it those that it has queued.
    """

    def __init__(self, client: Any) -> None:
        self._client, self._asked, self._since = client, time.monotonic(), math.inf

    def rescue(self, running: dict[int, Any], submit: Callable[[int], Any]) -> None:
        """Replace each `running` future that is queued at a paused worker by `submit(number)`."""
        stranded = self.check()
        for number, future in running.items():
            if future.key in stranded:
                future.cancel()
                running[number] = submit(number)

    def check(self) -> set[Any]:
        """The keys of the tasks that are queued at paused workers.

        Raises DctmcError once every worker has been paused and idle for long.
        """
        if (now := time.monotonic()) < self._asked + PAUSED_SECONDS / 20:
            return set()
        client, self._asked = self._client, now
        statuses = client.run_on_scheduler(_statuses)
        paused = [address for address, status in statuses.items() if status == "paused"]
        backlogs = client.run(_backlog, workers=paused, on_error="ignore") if paused else {}
        idle = sum(not busy for _, busy in backlogs.values())
        self._since = min(self._since, now) if 0 < idle == len(statuses) else math.inf
        if now > self._since + PAUSED_SECONDS:
            raise DctmcError(
                "every worker has paused for want of memory; start them with a higher "
                "--memory-limit (--dry-run states the need), and resume"
            )
        return {key for keys, _ in backlogs.values() for key in keys}


def _settle(name: str, fixed: Any, threads: int, worker: object) -> None:
    """A worker whose name is a number, as those of --jobs are, takes that one of its GPUs."""
    take_gpu(int(str(worker)) if str(worker).isdecimal() else 0)
    keep_freed_memory()
    set_thread_count(threads)
    _RESIDENT[name] = fixed


def _leave(name: str) -> None:
    _RESIDENT.pop(name, None)


def _run(
    name: str, device: str, function: Any, shared: list[Any], pieces: Sequence[Any], threads: bool
) -> Any:
    opened(device)
    with device_errors():
        return Pool().map(function, _RESIDENT[name], shared[0], pieces, threads)


class _Shared(list[Any]):
    """Dask would take a plain list or tuple apart."""


class ClusterPool(Pool):
    """Each worker computes with `threads` threads, and on its own `device` of that name."""

    local = False

    def __init__(self, client: Any, threads: int, device: str = "cpu") -> None:
        self._client, self._threads, self._device = client, threads, device
        self._watch = PauseWatch(client)
        self._name, self._fixed = f"dctmc-{uuid.uuid4().hex}", None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Pool, ()

    @property
    def workers(self) -> int:  # type: ignore[override]
        return max(1, len(self._client.nthreads()))

    def _send(self, fixed: Any) -> None:
        """A plugin also reaches the workers that join later, or are started again."""
        name, threads, ours = self._name, self._threads, self._client.id

        class Resident(dask("").WorkerPlugin):  # type: ignore[misc]
            def setup(self, worker: Any) -> None:
                _settle(name, fixed, threads, worker.name)

            def teardown(self, worker: Any) -> None:
                _leave(name)

        class Sweeper(dask("").SchedulerPlugin):  # type: ignore[misc]
            """Takes the problem off the workers when our process has gone, as by a kill."""

            def remove_client(self, scheduler: Any, client: str) -> None:
                import asyncio

                if client == ours:
                    asyncio.get_running_loop().call_soon(scheduler.remove_plugin, name)
                    if name in scheduler.worker_plugins:
                        self.task = asyncio.ensure_future(
                            scheduler.unregister_worker_plugin(None, name)
                        )

        if self._fixed is None:
            self._client.register_plugin(Sweeper(), name=name)
        self._client.register_plugin(Resident(), name=name)
        self._fixed = fixed

    def _patiently(self, wait: Callable[..., Any]) -> Any:
        """Dask would wait for ever for a worker that has paused."""
        while True:
            try:
                return wait(timeout=1)
            except TimeoutError:
                self._watch.check()

    def _results(self, tasks: dict[int, partial[Any]]) -> Iterator[tuple[int, Any]]:
        """Each task's number and result. A task is a call of `submit` that lacks its worker."""
        # Left to itself, Dask would queue all the tasks at the worker that holds the image. A
        # broadcast is no cure, since it waits for ever for a worker that dies during it.
        addresses = itertools.cycle(list(self._client.nthreads()) or [None])

        def submit(number: int) -> Any:
            # Dask passes over a worker that has paused by now, since others are allowed.
            address = next(addresses)
            return tasks[number](workers=address, allow_other_workers=address is not None)

        running = {number: submit(number) for number in tasks}
        for number in tasks:
            while True:
                try:
                    yield number, running[number].result(timeout=1)
                    break
                except TimeoutError:
                    self._watch.rescue(running, submit)

    def map(
        self,
        function: Callable[[Any, Any, Any], Any],
        fixed: Any,
        shared: Any,
        pieces: Sequence[Any],
        threads: bool = False,
    ) -> list[Any]:
        client, size, done = self._client, self._threads if threads else 1, dict[int, Any]()
        # The pieces are dealt out like cards, so that each task has its share of the dear ones.
        tasks = min(math.ceil(len(pieces) / size), TASKS * self.workers)
        for _ in range(ATTEMPTS):
            try:
                self._patiently(partial(client.wait_for_workers, 1))
                if fixed is not self._fixed:
                    self._send(fixed)
                # If the worker that holds this dies, its tasks are cancelled, and sent again.
                (held,) = self._patiently(partial(client.scatter, [_Shared([shared])], hash=False))
                send = partial(
                    client.submit, _run, self._name, self._device, function, held, pure=False
                )
                shares = {
                    n: partial(send, _Shared(pieces[n::tasks]), threads, priority=-n)
                    for n in range(tasks)
                    if n not in done
                }
                done.update(self._results(shares))
                return [done[n % tasks][n // tasks] for n in range(len(pieces))]
            except (
                futures.CancelledError,
                dask("").KilledWorker,
                OSError,
                RuntimeError,
                ImportError,
            ):
                if client.status != "running":
                    break
                # A worker that has joined since the start may be the one without dctmc.
                with contextlib.suppress(OSError):
                    check_installed(client)
                log.warning("a worker was lost; its share of this step is done again")
        raise DctmcError(
            "lost the scheduler, or the workers keep dying, perhaps for want of memory; run again "
            "with --resume"
        )

    def close(self) -> None:
        if self._fixed is not None and self._client.status == "running":
            with contextlib.suppress(OSError, ValueError):
                self._client.unregister_worker_plugin(self._name)


@contextlib.contextmanager
def pool_of(jobs: int, scheduler: str | None, threads: int, device: str = "cpu") -> Iterator[Pool]:
    """`jobs` workers on this machine, or those of a `scheduler`; for one job, this process."""
    if jobs == 1 and not scheduler:
        yield Pool()
        return
    with contextlib.ExitStack() as stack:
        if scheduler:
            client = connect(scheduler)
        else:
            stack.enter_context(importlib.import_module("dask").config.set(QUIET))
            # With keys made for this run, no other user of the machine can send the workers code.
            cluster = dask("--jobs").LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host="127.0.0.1",
                security=True,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                local_directory=stack.enter_context(tempfile.TemporaryDirectory()),
            )
            client = dask("--jobs").Client(
                stack.enter_context(cluster), set_as_default=False, direct_to_workers=True
            )
        pool = ClusterPool(stack.enter_context(client), threads, device)
        stack.callback(pool.close)
        yield pool
