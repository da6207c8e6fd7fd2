"""Forward differences of images (parts, …), with no jump beyond the last layer."""

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array


def _layers(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """All but the last layer along an axis of the grid, and all but the first."""
    before = (slice(None),) * (axis + 1)
    return (*before, slice(-1)), (*before, slice(1, None))


def gradient(images: Array) -> Array:
    """∇x (ndim, parts, …)."""
    jumps = np.zeros((images.ndim - 1, *images.shape), images.dtype)
    for axis, along in enumerate(jumps):
        behind, ahead = _layers(axis)
        np.subtract(images[ahead], images[behind], out=along[behind])
    return jumps


def gradient_transpose(jumps: Array) -> Array:
    """∇ᵀ of an array (ndim, parts, …), which is minus its divergence."""
    images = np.zeros_like(jumps[0])
    for axis, along in enumerate(jumps):
        behind, ahead = _layers(axis)
        images[ahead] += along[behind]
        images[behind] -= along[behind]
    return images


def lengths(jumps: Array) -> Array:
    """|∇x| in each voxel, over all the parts."""
    return np.sqrt(np.einsum("ap...,ap...->...", jumps, jumps))


def laplacian_symbol(shape: tuple[int, ...]) -> Array:
    """The gains of ∇ᵀ∇ on the real FFT of a periodic lattice."""
    waves = np.ix_(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]))
    return np.asarray(sum(2 - 2 * np.cos(2 * np.pi * wave) for wave in waves), np.float32)
