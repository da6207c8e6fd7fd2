"""One thread count for BLAS and FFT work alike."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, which the controller has to find)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """The threads that BLAS may use now, which follows OMP_NUM_THREADS and its kin."""
    return min((library["num_threads"] for library in _blas().info()), default=1)


def set_thread_count(count: int) -> None:
    """Limit BLAS, and with it the FFTs, for the rest of the process."""
    _blas().limit(limits=count)


def threaded_map(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`function` of each item, sharing the threads between the items instead of inside BLAS."""
    count = min(thread_count(), len(items))
    if count <= 1:
        return [function(item) for item in items]
    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        return list(pool.map(function, items))
