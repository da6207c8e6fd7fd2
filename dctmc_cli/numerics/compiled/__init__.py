"""Loops that Numba compiles. It is slow to load, so only a solve that needs them imports this."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba

#: Sums may be regrouped and fused, but NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled on first use for the types of its arguments, and run without the GIL.

    Indices are not checked. The machine code is kept on disk, where any folder is writable.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=_FAST_MATH)(function)
    # Numba has no public way to choose a cache; its own `cache=True` sets the same attribute. If no
    # folder is writable, or a release has changed what the cache builds on, there is no cache.
    with contextlib.suppress(Exception):
        from dctmc_cli.numerics.compiled.cache import CheckedCache

        dispatcher._cache = CheckedCache(function)
    return dispatcher
