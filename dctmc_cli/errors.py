"""The failures that are reported to the user as a message, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class DctmcError(Exception):
    """A run could not be completed. The command line exits with 1."""


class InputError(DctmcError):
    """A config, file or flag cannot be used. The command line exits with 2."""


class ForwardSolveError(DctmcError):
    """The scattering equation could not be solved to the accuracy that was asked for."""


class DeviceError(DctmcError):
    """A GPU has run out of memory, or has stopped answering."""


class Interrupted(BaseException):
    """A signal, or with `number` None the time limit, asked the run to stop.

    Like KeyboardInterrupt it is no Exception, so that nothing swallows it by accident.
    """

    def __init__(self, number: int | None) -> None:
        super().__init__("the time limit" if number is None else f"signal {number}")
        self.number = number


@contextmanager
def blaming(where: str) -> Iterator[None]:
    """Turn a ValueError into an InputError, with the file and the key, `where`, before it."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
