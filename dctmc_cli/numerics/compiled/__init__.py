"""Loops that Numba compiles. It is slow to load, so only a solve that needs them imports this."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

#: Numba's cache notices a change to a function's own file, but not to a file that it calls.
_CHECKSUM = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))
#: Sums may be regrouped and fused, but NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled on first use for the types of its arguments, and run without the GIL.

    Indices are not checked. The machine code is kept on disk, where any folder is writable.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    function.__qualname__ += f"_{_CHECKSUM:x}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
