"""Claiming an output path, and replacing its content in one step or not at all."""

import contextlib
import errno
import os
import socket
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from dctmc_cli.errors import DctmcError, InputError

try:
    import fcntl
except ImportError:
    fcntl = None  # type: ignore[assignment]


class OutputBusyError(InputError):
    """Another process holds the output."""


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made a folder ({error.strerror}); choose another output"
        ) from None


def refuse_overwrite(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Check that writing `path` would destroy nothing that the user has not given up."""
    if not os.path.exists(path):
        return
    if not path.is_file():
        raise InputError(f"{path}: is a folder or a device; name a file as the output")
    if any(os.path.exists(source) and path.samefile(source) for source in inputs):
        raise InputError(f"{path}: is also an input; choose another output")
    if not force:
        raise InputError(f"{path}: exists already; choose another output, or add --force")


@contextlib.contextmanager
def claimed(path: Path, wait: bool = False) -> Iterator[None]:
    """Be the only writer of `path`. Taking the lock also proves that the folder is writable."""
    make_folder(path.parent)
    lock = _beside(Path(os.path.realpath(path)), "lock")
    try:
        while (descriptor := _try_lock(lock)) is None:
            if not wait:
                raise OutputBusyError(
                    f"{path}: another process is writing it; wait for that one, or choose "
                    f"another output (if there is none, delete {lock})"
                )
            time.sleep(0.1)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); choose another output"
        ) from None
    try:
        yield
    finally:
        if fcntl is None:
            os.close(descriptor)
        for name in (lock.with_suffix(".owner"), lock):
            with contextlib.suppress(OSError):
                name.unlink()
        if fcntl is not None:
            os.close(descriptor)


def _try_lock(lock: Path) -> int | None:
    """The open lock file, or None if it is taken. The system frees it when its owner dies."""
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if fcntl is None:
                raise OSError(errno.ENOSYS, "no flock")
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last owner may have removed the file between our opening and locking it.
            if os.path.samestat(os.fstat(descriptor), os.stat(lock)):
                return descriptor
        except FileNotFoundError:
            pass
        except OSError as error:
            if not isinstance(error, BlockingIOError) and _take_ownership(
                lock.with_suffix(".owner")
            ):
                return descriptor
            os.close(descriptor)
            return None
        os.close(descriptor)


def _take_ownership(owner: Path) -> bool:
    """The lock for file systems without flock: a file that names its process.

    Only a process on the same host can see that an owner has died.
    """
    host = socket.gethostname()
    with contextlib.suppress(OSError, ValueError):
        its_host, pid = owner.read_text().split()
        if its_host == host and os.name == "posix":
            try:
                os.kill(int(pid), 0)
            except ProcessLookupError:
                owner.unlink()
    try:
        with open(owner, "x") as file:
            file.write(f"{host} {os.getpid()}")
    except FileExistsError:
        return False
    return True


def replace_content(path: Path, content: bytes | memoryview) -> None:
    """Write beside `path`, flush to disk, then rename. The caller has claimed the path."""
    path = Path(os.path.realpath(path))
    partial = _beside(path, "partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise DctmcError(
            f"{path}: could not be written ({error.strerror}); any earlier file is unchanged. "
            "Free some space, or choose another output"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def new_output(path: Path, force: bool, inputs: Iterable[Path] = ()) -> Iterator[None]:
    """Claim `path` and check that it may be written, before any work is spent on it."""
    refuse_overwrite(path, force, inputs)
    with claimed(path):
        refuse_overwrite(path, force)
        yield
