"""Claiming an output path, and replacing its content in one step or not at all."""

import contextlib
import glob
import logging
import math
import os
import re
import secrets
import socket
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from dctmc_cli.errors import DctmcError, InputError
from dctmc_cli.files.locks import try_lock

log = logging.getLogger(__name__)

#: Another host's partial file is taken for abandoned once it is older than ABANDONED_SECONDS.
ABANDONED_SECONDS = 24 * 3600
#: A wait for a lock gets a warning after LONG_WAIT seconds.
LONG_WAIT = 60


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


def _clear_partials(path: Path) -> None:
    """Remove what writers of `path` and of its checkpoint left behind when they were killed.

    The caller holds the lock, so none of them is alive on this host.
    """
    name, host = re.escape(path.name), re.escape(socket.gethostname())
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*partial"):
        local = re.fullmatch(rf"\.{name}(\.checkpoint)?\.\w+@{host}-\d+\.partial", partial.name)
        with contextlib.suppress(OSError):
            if local or time.time() - partial.stat().st_mtime > ABANDONED_SECONDS:
                partial.unlink()


@contextlib.contextmanager
def claimed(path: Path, wait_until: float = 0.0) -> Iterator[None]:
    """Be the only writer of `path`. Taking the lock also proves that the folder is writable.

    Another writer is waited for until that time, on `time.time`'s clock.
    """
    make_folder(path.parent)
    real, impatient = Path(os.path.realpath(path)), time.time() + LONG_WAIT
    lock = _beside(real, "lock")
    left_behind = os.path.exists(lock)
    try:
        while isinstance(release := try_lock(lock), Path):
            cure = f"if there is none, delete {release}"
            if time.time() >= wait_until:
                raise OutputBusyError(
                    f"{path}: another process is writing it; wait for that one, or choose "
                    f"another output ({cure})"
                )
            if time.time() >= impatient:
                log.warning("%s: waiting for another process that is writing it; %s", path, cure)
                impatient = math.inf
            time.sleep(0.1)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); choose another output"
        ) from None
    try:
        if left_behind:
            _clear_partials(real)
        yield
    finally:
        release()


def _publish(partial: Path, path: Path) -> None:
    """Rename a whole file. Windows refuses while a reader, such as xarray, has `path` open."""
    try:
        os.replace(partial, path)
    except PermissionError as error:
        os.replace(partial, kept := path.with_name(f"{path.name}.unsaved"))
        raise DctmcError(
            f"{path}: could not be replaced ({error.strerror}), as when another program has it "
            f"open; it is unchanged, and the new content is in {kept.name} beside it. Close that "
            "program, and rename the new file"
        ) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file beside `path`, which is then flushed to disk and renamed. The caller has claimed the
    path."""
    path = Path(os.path.realpath(path))
    # On some cluster file systems a lock holds only on its own node, so the name is ours alone.
    partial = _beside(path, f"{secrets.token_hex(3)}@{socket.gethostname()}-{os.getpid()}.partial")
    try:
        with open(partial, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _publish(partial, path)
    except OSError as error:
        raise DctmcError(
            f"{path}: could not be written ({error.strerror}); any earlier file is unchanged. "
            "Free some space, or choose another output"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def replace_content(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


@contextlib.contextmanager
def new_output(path: Path, force: bool, inputs: Iterable[Path] = ()) -> Iterator[None]:
    """Claim `path` and check that it may be written, before any work is spent on it."""
    refuse_overwrite(path, force, inputs)
    with claimed(path):
        refuse_overwrite(path, force)
        yield
