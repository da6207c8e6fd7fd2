"""Turning SIGINT, SIGTERM and the time limit into an exception that lets a run save itself.

Python delivers signals to the main thread only; in any other, these contexts do nothing.
"""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator

from dctmc_cli.errors import Interrupted

_ALARM = getattr(signal, "SIGALRM", None)
_STOPS = (signal.SIGINT, signal.SIGTERM)


@contextlib.contextmanager
def _handling(numbers: tuple[int, ...], handler: Callable[[int], None]) -> Iterator[bool]:
    if threading.current_thread() is not threading.main_thread():
        yield False
        return
    before = {n: signal.signal(n, lambda number, frame: handler(number)) for n in numbers}
    try:
        yield True
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextlib.contextmanager
def interruptible(deadline: float | None = None) -> Iterator[None]:
    """Raise `Interrupted`, once, on a signal or at `deadline` on `time.time`'s clock.

    It comes in the middle of a step, since a scheduler does not wait for the end of one.
    """
    raised = False

    def interrupt(number: int) -> None:
        nonlocal raised
        if not raised:
            raised = True
            raise Interrupted(None if number == _ALARM else number)

    alarm = (_ALARM,) if deadline is not None and _ALARM is not None else ()
    with _handling(_STOPS + alarm, interrupt) as handled:
        if deadline is None or not (alarm and handled):
            yield
            return
        try:
            signal.setitimer(signal.ITIMER_REAL, min(max(deadline - time.time(), 1e-3), 1e8))
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Hold signals back while a result is being saved, and raise `Interrupted` afterwards."""
    received: list[int] = []
    with _handling(_STOPS, received.append):
        yield
    if received:
        raise Interrupted(received[0])
