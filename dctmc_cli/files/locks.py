"""Being the only writer of a file, with `filelock`, and leaving no lock file behind.

`FileLock` alone leaves its file, and fails where flock gives ENOLCK or EOPNOTSUPP, as on some NFS
and SMB mounts. `SoftFileLock` alone never frees the lock of a run that was killed on another host.
"""

import contextlib
import os
import time
from collections.abc import Callable
from pathlib import Path

#: An owner's file that names nobody after NAMELESS_SECONDS was left by a process that died.
NAMELESS_SECONDS = 5.0
#: Time for a second try, since the first may find a file that its last owner is just removing.
RETRY_SECONDS = 0.1


def try_lock(lock: Path) -> Callable[[], None] | Path:
    """The function that frees the lock, or else the file that stands in the way.

    The system's lock ends with its owner. Where the file system has none, a second file names the
    owner, and a process on the same host takes that file over once the owner has died.
    """
    # It would add a third to the time that `dctmc --help` takes.
    import filelock

    # The library takes a folder that refuses new files, such as /proc, for a lock that is held.
    lock.touch()
    held = filelock.FileLock(lock, fallback_to_soft=False)
    try:
        try:
            held.acquire(RETRY_SECONDS)
        except OSError as error:
            # An error that names a file came from opening it, and no other lock would help.
            if isinstance(error, filelock.Timeout) or error.filename:
                raise
            held = filelock.SoftFileLock(owner := lock.with_suffix(".owner"))
            # Newer releases of the library take an empty file for a live owner's.
            with contextlib.suppress(OSError):
                old = time.time() - owner.stat().st_mtime > NAMELESS_SECONDS
                if old and os.access(owner, os.R_OK) and held.pid is None:
                    held.break_lock()
            held.acquire(RETRY_SECONDS)
    except filelock.Timeout:
        return Path(held.lock_file)

    def release() -> None:
        # The file must go while it is still locked. Windows forbids that, and there the library
        # removes the file itself.
        with contextlib.suppress(OSError):
            lock.unlink()
        with contextlib.suppress(OSError):
            held.release()

    return release
