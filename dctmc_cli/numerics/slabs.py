"""Passes over a large array on the host, which the threads share slab by slab.

NumPy takes one core for a pass, and each of its operations goes through main memory. A slab stays
in the cache from one operation to the next.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import THREADED_ENTRIES, on_host
from dctmc_cli.numerics.threads import threaded_map, threaded_sum

#: A slab has about SLAB_ENTRIES entries. A pass over those takes far longer than its Python does.
SLAB_ENTRIES = 2**17
#: An array is cut along its first axis of LONG_AXIS entries or more.
LONG_AXIS = 16


def _thickness(shape: tuple[int, ...], axis: int) -> int:
    return max(1, SLAB_ENTRIES * shape[axis] // math.prod(shape))


def _slabs(arrays: tuple[Any, ...]) -> list[Callable[[Any], Any]]:
    """Each cuts one slab from any of the `arrays`. There are none for a device or a short pass."""
    shape = np.broadcast_shapes(*map(np.shape, arrays)) if on_host(arrays[0]) else ()
    if math.prod(shape) < THREADED_ENTRIES:
        return []
    axis = int(np.argmax(np.array(shape) >= LONG_AXIS)) - len(shape)
    step, behind = _thickness(shape, axis), [slice(None)] * (-1 - axis)

    def cutter(first: int) -> Callable[[Any], Any]:
        def cut(array: Any) -> Any:
            spans = np.ndim(array) >= -axis and array.shape[axis] > 1
            return array[..., first : first + step, *behind] if spans else array

        return cut

    return [*map(cutter, range(0, shape[axis], step))]


def pointwise(function: Callable[..., Array], *arrays: Any) -> Array:
    """function(*arrays) on any device, for a function that works entry by entry.

    The arrays broadcast, and all but the first may be numbers. If the function changes its first
    argument in place and returns that, so does this.
    """
    if not (slabs := _slabs(arrays)):
        return function(*arrays)
    first, *others = slabs
    given = [*map(first, arrays)]
    if (part := function(*given)) is given[0]:
        threaded_map(lambda cut: function(*map(cut, arrays)), others)
        return arrays[0]
    found = np.empty(np.broadcast_shapes(*map(np.shape, arrays)), part.dtype)
    first(found)[...] = part
    threaded_map(lambda cut: np.copyto(cut(found), function(*map(cut, arrays))), others)
    return found


def summed(function: Callable[..., Array], *arrays: Any) -> Array:
    """The same for a function that is a sum over the entries, such as a histogram."""
    if not (slabs := _slabs(arrays)):
        return function(*arrays)
    return threaded_sum(lambda cut: function(*map(cut, arrays)), slabs)


def separably(apply: Callable[..., Array], image: Array) -> Array:
    """The image through a filter, `apply(block, axes=…)`, that may take its axes in turn."""
    if image.ndim < 3 or image.size < THREADED_ENTRIES:
        return apply(image, axes=range(image.ndim))
    found = np.empty_like(image)

    def share(source: Array, across: int, axes: range) -> None:
        def fill(first: int) -> None:
            slab = (*[slice(None)] * across, slice(first, first + step))
            found[slab] = apply(source[slab], axes=axes)

        step = _thickness(image.shape, across)
        threaded_map(fill, range(0, image.shape[across], step))

    share(image, 0, range(1, image.ndim))
    share(found, 1, range(1))
    return found
