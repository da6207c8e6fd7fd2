"""Forward differences of images (parts, …), with no jump beyond the last layer unless they are
`periodic`."""

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array


def _layer(axis: int, index: int | slice) -> tuple[int | slice, ...]:
    return *(slice(None),) * (axis + 1), index


def _layers(axis: int) -> tuple[tuple[int | slice, ...], tuple[int | slice, ...]]:
    """All but the last layer along an axis of the grid, and all but the first."""
    return _layer(axis, slice(-1)), _layer(axis, slice(1, None))


def gradient(images: Array, periodic: bool = False) -> Array:
    """∇x (ndim, parts, …)."""
    jumps = np.zeros((images.ndim - 1, *images.shape), images.dtype)
    for axis, along in enumerate(jumps):
        behind, ahead = _layers(axis)
        np.subtract(images[ahead], images[behind], out=along[behind])
        if periodic:
            along[_layer(axis, -1)] = images[_layer(axis, 0)] - images[_layer(axis, -1)]
    return jumps


def gradient_transpose(jumps: Array, periodic: bool = False) -> Array:
    """∇ᵀ of an array (ndim, parts, …), which is minus its divergence."""
    images = np.zeros_like(jumps[0])
    for axis, along in enumerate(jumps):
        behind, ahead = _layers(axis)
        images[ahead] += along[behind]
        images[behind] -= along[behind]
        if periodic:
            images[_layer(axis, 0)] += along[_layer(axis, -1)]
            images[_layer(axis, -1)] -= along[_layer(axis, -1)]
    return images


def lengths(jumps: Array) -> Array:
    """|∇x| in each voxel, over all the parts."""
    return np.sqrt(np.einsum("ap...,ap...->...", jumps, jumps))


def laplacian_symbol(shape: tuple[int, ...]) -> Array:
    """The gains of ∇ᵀ∇ on the real FFT of a periodic lattice."""
    waves = np.ix_(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]))
    return np.asarray(sum(2 - 2 * np.cos(2 * np.pi * wave) for wave in waves), np.float32)
