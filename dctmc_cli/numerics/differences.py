"""Forward differences of images (parts, …), with no jump beyond the last layer unless they are
`periodic`."""

from types import EllipsisType

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import THREADED_ENTRIES, on_host
from dctmc_cli.numerics.threads import threaded_map

#: The host takes a large image in slabs of SLAB layers, which stay in the cache.
SLAB = 8


def _layer(axis: int, index: int | slice) -> tuple[int | slice | EllipsisType, ...]:
    return *(slice(None),) * (axis + 1), index, ...


def gradient(images: Array, periodic: bool = False) -> Array:
    """∇x (ndim, parts, …)."""
    xp, ndim = namespace(images), images.ndim - 1
    jumps = xp.empty((ndim, *images.shape), dtype=images.dtype, device=images.device)
    for axis in range(ndim):
        behind, first, last = _layer(axis, slice(-1)), _layer(axis, 0), _layer(axis, -1)
        jumps[axis, *behind] = images[_layer(axis, slice(1, None))]
        jumps[axis, *last] = images[first if periodic else last]
    jumps -= images
    return jumps


def gradient_transpose(jumps: Array, periodic: bool = False) -> Array:
    """∇ᵀ of an array (ndim, parts, …), which is minus its divergence."""
    images = namespace(jumps).zeros_like(jumps[0, ...])
    for axis in range(jumps.shape[0]):
        along, behind = jumps[axis, ...], _layer(axis, slice(-1))
        images[_layer(axis, slice(1, None))] += along[behind]
        images[behind] -= along[behind]
        if periodic:
            images[_layer(axis, 0)] += along[_layer(axis, -1)]
            images[_layer(axis, -1)] -= along[_layer(axis, -1)]
    return images


def lengths(jumps: Array) -> Array:
    """|∇x| in each voxel, over all the parts."""
    xp = namespace(jumps)
    return xp.sqrt(xp.sum(jumps * jumps, axis=(0, 1)))


def jump_lengths(images: Array) -> Array:
    """The same from the images themselves."""
    if not on_host(images) or images.size < THREADED_ENTRIES:
        return lengths(gradient(images))

    def slab(first: int) -> Array:
        return lengths(gradient(images[:, first : first + SLAB + 1]))[:SLAB]

    return np.concatenate(threaded_map(slab, range(0, images.shape[1], SLAB)))


def laplacian_symbol(shape: tuple[int, ...]) -> Array:
    """The gains of ∇ᵀ∇ on the real FFT of a periodic lattice."""
    waves = np.ix_(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]))
    return np.asarray(sum(2 - 2 * np.cos(2 * np.pi * wave) for wave in waves), np.float32)
