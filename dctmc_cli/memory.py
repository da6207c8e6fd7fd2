"""How much memory there is, and how to speak of it."""

import contextlib
import ctypes
import os
import re

from dctmc_cli import cgroups, limits
from dctmc_cli.errors import InputError

_PREFIXES = "kmgtp"


def available_memory() -> int:
    """The machine's memory in bytes, or the limit on this process or its cgroup if lower."""
    sizes = cgroups.memory_limits()
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((size for size in sizes if size > 0), default=16 * 2**30)


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. A fresh one costs a page fault for every 4 KB of it."""
    trim_threshold, mmap_max, arena_max = -1, -4, -8
    with contextlib.suppress(AttributeError, OSError, TypeError, ValueError):
        if os.confstr("CS_GNU_LIBC_VERSION"):
            for option, value in ((trim_threshold, 2**31 - 1), (mmap_max, 0), (arena_max, 1)):
                ctypes.CDLL(None).mallopt(option, value)


def format_bytes(size: float) -> str:
    """A size in powers of 1024, as job schedulers count them."""
    for unit in ("bytes", "KB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} PB"


def parse_bytes(text: str) -> int:
    """'500M', '4 GB' or '1.5GiB' in bytes. A bare number is ambiguous, and raises ValueError."""
    match = re.fullmatch(rf"(\d+\.?\d*|\.\d+)\s*(?:([{_PREFIXES}])i?b?|b)", text.strip().lower())
    if not match or float(match[1]) == 0:
        raise ValueError(f"{text!r} is not a size; give a number with its unit, such as 4GB")
    return int(float(match[1]) * 1024 ** (_PREFIXES.index(match[2]) + 1 if match[2] else 0))


def check_declared_size(
    where: str,
    entries: int,
    itemsize: int = 16,
    cure: str = "if the file is not damaged, split it by frequency or thin it",
) -> None:
    """Refuse an array before any of it is read; a small file can declare a huge one."""
    # To ask for the machine's limit takes longer than to read a small array.
    if (size := entries * itemsize) <= min(limits.ARRAY_BYTES, 2**20):
        return
    if size > (limit := min(limits.ARRAY_BYTES, available_memory() // 2)):
        raise InputError(
            f"{where} would take {format_bytes(size)}, over the limit of {format_bytes(limit)} "
            f"for one array; {cure}"
        )
