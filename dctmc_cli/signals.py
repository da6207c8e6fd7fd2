"""Turning signals and the time limit into an exception that lets a run save itself.

Python delivers signals to the main thread only; in any other, these contexts do nothing.
"""

import _thread
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dctmc_cli.errors import Interrupted

_ALARM = getattr(signal, "SIGALRM", None)
#: Schedulers, dropped logins and Ctrl+Break on Windows send these. They are taken only where they
#: would kill the run, so `nohup` and a program's own handlers still hold.
_KILLERS = tuple(
    getattr(signal, name)
    for name in ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGBREAK")
    if hasattr(signal, name)
)


@dataclass(frozen=True)
class _Handler:
    action: Callable[[int], None]

    def __call__(self, number: int, frame: object) -> None:
        self.action(number)


@contextlib.contextmanager
def _handling(more: tuple[int, ...], action: Callable[[int], None]) -> Iterator[bool]:
    if threading.current_thread() is not threading.main_thread():
        yield False
        return
    free = [
        n
        for n in _KILLERS
        if isinstance(signal.getsignal(n), _Handler) or signal.getsignal(n) == signal.SIG_DFL
    ]
    before = {
        n: signal.signal(n, _Handler(action)) for n in (signal.SIGINT, signal.SIGTERM, *free, *more)
    }
    try:
        yield True
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


class _Stop:
    """Raises `Interrupted` once, and again only if Python dropped it.

    Python drops whatever is raised inside a finalizer or a weak reference's callback, and h5py
    runs one for every object that it lets go of.
    """

    def __init__(self) -> None:
        self.raised = False
        self.dropped: Interrupted | None = None
        self.repeaters: list[threading.Thread] = []
        self.earlier_hook = sys.unraisablehook

    def interrupt(self, number: int) -> None:
        if not self.raised:
            self.raised, self.dropped = True, None
            raise Interrupted(None if number == _ALARM else number)

    def _hook(self, report: "sys.UnraisableHookArgs") -> None:
        if not isinstance(stop := report.exc_value, Interrupted):
            self.earlier_hook(report)
            return
        self.dropped = stop
        # From another thread, since anything raised in this hook is dropped too.
        self.repeaters.append(threading.Thread(target=self._repeat, args=(stop,), daemon=True))
        self.repeaters[-1].start()
        self.raised = False

    def _repeat(self, stop: Interrupted) -> None:
        while self.dropped is stop:
            _thread.interrupt_main(signal.Signals(stop.number or _ALARM or signal.SIGINT))
            time.sleep(0.01)

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        sys.unraisablehook = self._hook
        try:
            yield
        finally:
            sys.unraisablehook = self.earlier_hook
            if dropped := self.dropped:
                self.raised, self.dropped = True, None
            for repeater in self.repeaters:
                repeater.join()
        if dropped:
            raise dropped


@contextlib.contextmanager
def interruptible(deadline: float | None = None) -> Iterator[None]:
    """Raise `Interrupted`, once, on a signal or at `deadline` on `time.time`'s clock.

    It comes in the middle of a step, since a scheduler does not wait for the end of one.
    """
    stop = _Stop()
    alarm = (_ALARM,) if deadline is not None and _ALARM is not None else ()
    with (
        _handling(alarm, stop.interrupt) as handled,
        stop.kept() if handled else contextlib.nullcontext(),
    ):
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
    """Hold signals and the time limit back while a result is being saved. Afterwards the first one
    does what it would have done: outside `interruptible`, Ctrl+C raises KeyboardInterrupt."""
    received: list[int] = []
    alarm = (_ALARM,) if _ALARM and isinstance(signal.getsignal(_ALARM), _Handler) else ()
    with _handling(alarm, received.append):
        yield
    if received:
        signal.raise_signal(received[0])
