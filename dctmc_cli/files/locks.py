"""Being the only writer of a file."""

import contextlib
import errno
import os
import socket
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

fcntl: Any = None
msvcrt: Any = None
with contextlib.suppress(ImportError):
    import fcntl
with contextlib.suppress(ImportError):
    import msvcrt

#: An owner's file that still names nobody after so many seconds was left by a process that died.
NAMELESS_SECONDS = 5.0


def process_name() -> str:
    return f"{socket.gethostname()} {os.getpid()}"


def has_died(name: str) -> bool:
    """For a `process_name`. Only a process on the same host can see that."""
    host, _, pid = name.strip().rpartition(" ")
    if host == socket.gethostname() and pid.isdecimal() and os.name == "posix":
        try:
            os.kill(int(pid), 0)
        except (ProcessLookupError, OverflowError):
            return True
        except OSError:
            pass
    return False


def _system_lock(descriptor: int) -> bool:
    """False if it is taken; OSError if the file system has none. Its owner's death frees it."""
    try:
        if fcntl is not None:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        elif msvcrt is not None:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            raise OSError(errno.ENOSYS, "no locks")
    except (BlockingIOError, PermissionError):
        return False
    return True


def _take_ownership(owner: Path) -> bool:
    """The lock for file systems that have none: a file that names its process."""
    with contextlib.suppress(OSError):
        name = owner.read_text(errors="replace")
        nameless = len(name.split()) != 2 and time.time() - owner.stat().st_mtime > NAMELESS_SECONDS
        if nameless or has_died(name):
            owner.unlink()
    try:
        with open(owner, "x") as file:
            file.write(process_name())
    except FileExistsError:
        return False
    return True


def _release(descriptor: int, *names: Path) -> None:
    # Windows cannot remove an open file. Elsewhere it must go while it is still locked.
    if fcntl is None:
        os.close(descriptor)
    for name in names:
        with contextlib.suppress(OSError):
            name.unlink()
    if fcntl is not None:
        os.close(descriptor)


def try_lock(lock: Path) -> Callable[[], None] | Path:
    """The function that frees the lock, or else the file that stands in the way."""
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if not _system_lock(descriptor):
                os.close(descriptor)
                return lock
            # The last owner may have removed the file between our opening and locking it.
            if os.path.samestat(os.fstat(descriptor), os.stat(lock)):
                return partial(_release, descriptor, lock)
        except FileNotFoundError:
            pass
        except OSError:
            if _take_ownership(owner := lock.with_suffix(".owner")):
                return partial(_release, descriptor, owner, lock)
            os.close(descriptor)
            return owner
        os.close(descriptor)
