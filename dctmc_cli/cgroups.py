"""The limits that a container or a scheduler puts on this process, in cgroup v1 or v2."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """This process's groups and all above them. A container sees its own at the top."""
    with contextlib.suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers == "" or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                for top in {controllers, controllers and controller}:
                    yield from (MOUNT / top / folder for folder in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The positive numbers in those files; none if one is absent, or says that it has no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if min(numbers, default=0) > 0 else []


def memory_limits() -> list[int]:
    """In bytes."""
    names = "memory.max", "memory.limit_in_bytes"
    return [n for folder in _folders("memory") for name in names for n in _numbers(folder, name)]


def available_cores() -> int:
    """Those that the process may run on, or its quota of processor time if that is less."""
    counts = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    for folder in _folders("cpu"):
        quota = _numbers(folder, "cpu.max") or _numbers(
            folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        counts += [math.ceil(quota[0] / quota[1])] if len(quota) == 2 else []
    return min(counts)
