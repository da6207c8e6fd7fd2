"""One thread count for BLAS and FFT work alike."""

import contextlib
import contextvars
import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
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


def cached_shots(points: int) -> int:
    """The size of a batch of shots with an FFT of `points` each. It ignores the threads."""
    return min(max(CACHED_POINTS // points, 1), MOST_SHOTS)


class _Team:
    """The threads of a `threaded_map` and of all the maps inside it. `count` work at a time."""

    def __init__(self, count: int) -> None:
        self._spare, self._lock = count - 1, threading.Lock()
        # A thread that waits for others is replaced meanwhile, so there can be more than `count`.
        self.executor = ThreadPoolExecutor(count**2)

    def _claim(self, wanted: int) -> int:
        """Take up to that number of the spare threads; a negative number gives some back."""
        with self._lock:
            claimed = min(wanted, max(self._spare, 0))
            self._spare -= claimed
        return claimed

    @contextlib.contextmanager
    def idle(self) -> Iterator[None]:
        self._claim(-1)
        try:
            yield
        finally:
            with self._lock:
                self._spare -= 1

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        queue, found = deque(enumerate(items)), dict[int, Value]()
        helpers: list[Future[None]] = []

        # No function here names itself. That would be a reference cycle, which keeps the items and
        # their values until the next collection of garbage.
        def work(before_each: Callable[[], None]) -> None:
            try:
                while True:
                    try:
                        number, item = queue.popleft()
                    except IndexError:
                        return
                    before_each()
                    found[number] = function(item)
            finally:
                # After an error, the items that no thread has begun are dropped.
                queue.clear()

        def assist() -> None:
            try:
                work(lambda: None)
            finally:
                self._claim(-1)

        def recruit() -> None:
            for _ in range(self._claim(len(queue))):
                helpers.append(self.executor.submit(contextvars.copy_context().run, assist))

        try:
            work(recruit)
        finally:
            if busy := [helper for helper in helpers if not helper.done()]:
                with self.idle():
                    wait(busy)
        for helper in helpers:
            helper.result()
        return [found[number] for number in range(len(items))]


_team = contextvars.ContextVar[_Team | None]("team", default=None)


def waiting() -> contextlib.AbstractContextManager[None]:
    """Lend this thread's core to the others of its map, while it waits for one of them."""
    return team.idle() if (team := _team.get()) else contextlib.nullcontext()


def threaded_map(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`function` of each item, sharing the threads between the items instead of inside BLAS.

    A map inside another gets the threads that the outer one has no items for.
    """
    if len(items) > 1 and (team := _team.get()):
        return team.map(function, items)
    if len(items) <= 1 or (count := thread_count()) <= 1:
        return [function(item) for item in items]
    team, context = _Team(count), contextvars.copy_context()
    context.run(_team.set, team)
    with _blas().limit(limits=1), team.executor:
        return context.run(team.map, function, items)


def threaded_sum(function: Callable[[Item], Any], items: Sequence[Item]) -> Any:
    """Σ function(item), in place and in the items' order, so that the threads change no result.

    A term is held only until all those before it have been added.
    """
    lock, ready, total, added = threading.Lock(), dict[int, Any](), None, 0

    def add(number: int) -> None:
        nonlocal total, added
        ready[number] = function(items[number])
        with lock:
            while added in ready:
                term = ready.pop(added)
                total, added = term if total is None else operator.iadd(total, term), added + 1

    threaded_map(add, range(len(items)))
    return total
