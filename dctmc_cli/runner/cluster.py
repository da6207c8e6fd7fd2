"""One inversion on Dask workers. The problem goes to each once, then only images and gradients."""

import contextlib
import importlib
import logging
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

from dctmc_cli.errors import DctmcError, InputError
from dctmc_cli.memory import keep_freed_memory
from dctmc_cli.numerics.threads import set_thread_count
from dctmc_cli.problem.pool import Pool

log = logging.getLogger(__name__)

#: A piece of work that has been lost so many times is taken to be the cause.
ATTEMPTS = 3
#: Dask's profiler and monitors feed a dashboard that our own cluster lacks, and slow its workers.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
}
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


def connect(address: str) -> Any:
    try:
        client = dask("--scheduler").Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no scheduler answers ({error}); start `dask scheduler`"
        ) from None
    if not client.nthreads():
        log.warning("the scheduler has no workers yet; waiting for `dask worker`")
    return client


def _settle(name: str, fixed: Any, threads: int) -> None:
    keep_freed_memory()
    set_thread_count(threads)
    _RESIDENT[name] = fixed


def _leave(name: str) -> None:
    _RESIDENT.pop(name, None)


def _run(name: str, function: Any, shared: list[Any], pieces: Sequence[Any], threads: bool) -> Any:
    return Pool().map(function, _RESIDENT[name], shared[0], pieces, threads)


class _Shared(list[Any]):
    """Dask would take a plain list or tuple apart."""


class ClusterPool(Pool):
    """Each worker uses so many `threads`."""

    def __init__(self, client: Any, threads: int) -> None:
        self._client, self._threads = client, threads
        self._name, self._fixed = f"dctmc-{uuid.uuid4().hex}", None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Pool, ()

    @property
    def workers(self) -> int:  # type: ignore[override]
        return max(1, len(self._client.nthreads()))

    def _send(self, fixed: Any) -> None:
        """A plugin also reaches the workers that join later, or are started again."""
        name, threads = self._name, self._threads

        class Resident(dask("").WorkerPlugin):  # type: ignore[misc]
            def setup(self, worker: Any) -> None:
                _settle(name, fixed, threads)

            def teardown(self, worker: Any) -> None:
                _leave(name)

        self._client.register_plugin(Resident(), name=name)
        self._fixed = fixed

    def map(
        self,
        function: Callable[[Any, Any, Any], Any],
        fixed: Any,
        shared: Any,
        pieces: Sequence[Any],
        threads: bool = False,
    ) -> list[Any]:
        client, size, done = self._client, self._threads if threads else 1, dict[int, Any]()
        firsts = range(0, len(pieces), size)
        for _ in range(ATTEMPTS):
            try:
                client.wait_for_workers(1)
                if fixed is not self._fixed:
                    self._send(fixed)
                # If the worker that holds this dies, its tasks are cancelled, and sent again.
                (held,) = client.scatter([_Shared([shared])], hash=False)
                running = {
                    n: client.submit(
                        _run,
                        self._name,
                        function,
                        held,
                        _Shared(pieces[n : n + size]),
                        threads,
                        pure=False,
                        priority=-n,
                    )
                    for n in firsts
                    if n not in done
                }
                for first, future in running.items():
                    done[first] = future.result()
                return [value for first in firsts for value in done[first]]
            except (futures.CancelledError, dask("").KilledWorker, OSError, RuntimeError):
                if client.status != "running":
                    break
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
def pool_of(jobs: int, scheduler: str | None, threads: int) -> Iterator[Pool]:
    """So many workers on this machine, or those of a `scheduler`; for one job, this process."""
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
            client = dask("--jobs").Client(stack.enter_context(cluster), set_as_default=False)
        pool = ClusterPool(stack.enter_context(client), threads)
        stack.callback(pool.close)
        yield pool
