"""JᴴJ as a filter in any medium, measured instead of derived.

The gradient for white noise is a random field whose covariance is JᴴJ. So its local power is the
illumination I, and its spectrum once I is divided out is the filter F.
"""

import math

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.physics import Array
from dctmc_cli.solvers.data.channel import Channel
from dctmc_cli.solvers.data.coverage import Coverage, padded_shape

#: The power is averaged over about this share of a wavelength, and at least so many voxels.
SPECKLE, FEWEST_VOXELS = 0.4, 1.5
#: The spectrum is averaged over about so many independent samples.
SAMPLES = 60
#: Where the speed varies, so does the band, and no one filter is right. It is taken to this power.
FLATTENING = 0.35


def _light(power: Array, free: Array, width: float, extend: bool) -> Array:
    """The local mean of `power` over the `free` voxels, both in the grid's shape."""

    def mean(values: Array, counted: Array) -> Array:
        sums = [ndimage.gaussian_filter(v, width, mode="reflect") for v in (values, 1.0 * counted)]
        return sums[0] / np.maximum(sums[1], 1e-9)

    light = mean(power, free)
    # An edge voxel stands for all that lies beyond it.
    for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]) if extend else ():
        light[edge] = np.maximum(light[edge], mean(power[edge], free[edge]))
    return np.where(free, np.maximum(light, 1e-8 * light.max()), np.median(light[free]))


def probed_spectrum(channels: list[Channel], weights: list[float]) -> tuple[Array, Array, float]:
    """I (parts, N), F (…, parts, parts) and the largest usual k·h, of Σ_f weight·JᴴJ."""
    problem, grid = channels[0].problem, channels[0].grid
    free = (
        np.ones(grid.shape, bool) if problem.fixed is None else ~problem.fixed.reshape(grid.shape)
    )
    kh = channels[-1].kh.real * np.sqrt(
        np.percentile(1 + 4 * np.pi * problem.blank().real[free.ravel()], 90)
    )
    probes = np.concatenate([np.sqrt(w) * c.probes for w, c in zip(weights, channels, strict=True)])
    count, axes = len(channels[0].probes), tuple(range(grid.ndim))
    probes = probes.reshape(len(probes), -1, *grid.shape)
    width = max(SPECKLE * 2 * np.pi / kh, FEWEST_VOXELS)
    powers = np.sum(probes**2, axis=0) / count
    light = np.array([_light(power, free, width, problem.medium.extend) for power in powers])
    # Without a taper, the grid's edges would leak into the wavevectors that no pair measures.
    taper = math.prod(np.ix_(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in grid.shape)))
    density = np.zeros((*padded_shape(grid), len(light), len(light)))
    for probe in probes:
        waves = fft.fftn((taper * probe / np.sqrt(light)).astype(np.float32), padded_shape(grid))
        density += np.einsum("p...,q...->...pq", waves, waves.conj()).real
    blur = max(1.0, (SAMPLES / len(probes)) ** (1 / grid.ndim) / 2)
    density = ndimage.gaussian_filter(density, blur, mode="wrap", axes=axes)
    sizes = np.sqrt(np.diagonal(density.mean(axis=axes)))
    return light.reshape(len(light), -1), density / np.outer(sizes, sizes), float(kh)


def probed_coverage(channels: list[Channel], weights: list[float]) -> Coverage:
    light, density, kh = probed_spectrum(channels, weights)
    problem = channels[0].problem
    if problem.origin is not None or not problem.medium.immersed:
        values, vectors = np.linalg.eigh(density)
        values = np.maximum(values, 0) ** FLATTENING
        density = np.einsum("...pi,...i,...qi->...pq", vectors, values / values.mean(), vectors)
    gain = density if len(light) > 1 else density[..., 0, 0]
    return Coverage(channels[0].grid, light.ravel(), gain, kh)
