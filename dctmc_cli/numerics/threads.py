"""One thread count for BLAS and FFT work alike."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, which the controller has to find)
from threadpoolctl import ThreadpoolController

from dctmc_cli.cgroups import available_cores

Item = TypeVar("Item")
Value = TypeVar("Value")

#: A batch has clip(CACHED_POINTS/points, 1, MOST_SHOTS) shots, whose FFTs then stay in the cache.
CACHED_POINTS, MOST_SHOTS = 2**18, 8

_chosen: int | None = None
_in_pool = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """The threads that BLAS may use now, which follows OMP_NUM_THREADS and its kin.

    Apple's Accelerate cannot be asked, so there it is what was chosen.
    """
    if counts := [library["num_threads"] for library in _blas().info()]:
        return min(counts)
    stated = os.environ.get("OMP_NUM_THREADS", "")
    return _chosen or (stated.isdecimal() and int(stated)) or available_cores()


def set_thread_count(count: int) -> None:
    """Limit BLAS, and with it the FFTs, for the rest of the process."""
    global _chosen
    _chosen = count
    _blas().limit(limits=count)


class unlocked_property(cached_property[Value]):
    """Python 3.11's `cached_property` has one lock for all objects, so threads would take turns."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


def in_batches(shots: Any, points: int) -> list[Any]:
    """Slices of the `shots`, each with an FFT of `points`. They do not depend on the threads."""
    size = min(max(CACHED_POINTS // points, 1), MOST_SHOTS)
    return [shots[n : n + size] for n in range(0, len(shots), size)]


def threaded_map(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`function` of each item, sharing the threads between the items instead of inside BLAS."""
    count = 1 if vars(_in_pool) else min(thread_count(), len(items))
    if count <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(count, initializer=setattr, initargs=(_in_pool, "member", True))
    with _blas().limit(limits=1), pool:
        return list(pool.map(function, items))
