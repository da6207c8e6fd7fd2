"""JᴴJ as a filter in any medium, measured instead of derived.

The gradient for white noise is a random field whose covariance is JᴴJ. So its local power is the
illumination I, and its spectrum once I is divided out is the filter F.
"""

import math

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.numerics import Array
from dctmc_cli.problem.coverage import Coverage, padded_shape
from dctmc_cli.problem.problem import Problem

#: The power is averaged over about this share of a wavelength, and at least so many voxels.
SPECKLE, FEWEST_VOXELS = 0.4, 1.5
#: The spectrum is averaged over about so many independent samples.
SAMPLES = 60
#: Where the speed varies, so does the band, and no one filter is right. It is taken to this power.
FLATTENING = 0.35


def _illumination(power: Array, free: Array, width: float, extend: bool) -> Array:
    """The local mean of `power` over the `free` voxels, both in the grid's shape."""

    def mean(values: Array, counted: Array) -> Array:
        sums = [ndimage.gaussian_filter(v, width, mode="reflect") for v in (values, 1.0 * counted)]
        return sums[0] / np.maximum(sums[1], 1e-9)

    diagonal = mean(power, free)
    # An edge voxel stands for all that lies beyond it.
    for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]) if extend else ():
        diagonal[edge] = np.maximum(diagonal[edge], mean(power[edge], free[edge]))
    return np.where(free, np.maximum(diagonal, 1e-8 * diagonal.max()), np.median(diagonal[free]))


def probed_spectrum(problem: Problem, weights: list[float]) -> tuple[Array, Array, float]:
    """I (parts, N), F (…, parts, parts) and the largest usual k·h, of Σ weight·JᴴJ over low f."""
    grid, frequencies = problem.grid, problem.frequencies[: len(weights)]
    free = problem.unknowns.free[: grid.size].reshape(grid.shape)
    kh = frequencies[-1].kh.real * np.sqrt(
        np.percentile(1 + 4 * np.pi * problem.unknowns.blank().real[free.ravel()], 90)
    )
    probes = np.concatenate(
        [np.sqrt(w) * problem.probes(f) for w, f in zip(weights, frequencies, strict=True)]
    )
    count, axes = len(probes) // len(weights), tuple(range(grid.ndim))
    probes = probes.reshape(len(probes), -1, *grid.shape)
    width = max(SPECKLE * 2 * np.pi / kh, FEWEST_VOXELS)
    powers = np.sum(probes**2, axis=0) / count
    diagonal = np.array(
        [_illumination(power, free, width, problem.medium.extend) for power in powers]
    )
    # Without a taper, the grid's edges would leak into the wavevectors that no pair measures.
    taper = math.prod(np.ix_(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in grid.shape)))
    density = np.zeros((*padded_shape(grid), len(diagonal), len(diagonal)))
    for probe in probes:
        waves = fft.fftn((taper * probe / np.sqrt(diagonal)).astype(np.float32), padded_shape(grid))
        density += np.einsum("p...,q...->...pq", waves, waves.conj()).real
    blur = max(1.0, (SAMPLES / len(probes)) ** (1 / grid.ndim) / 2)
    density = ndimage.gaussian_filter(density, blur, mode="wrap", axes=axes)
    sizes = np.sqrt(np.diagonal(density.mean(axis=axes)))
    return diagonal.reshape(len(diagonal), -1), density / np.outer(sizes, sizes), float(kh)


def probed_coverage(problem: Problem, weights: list[float]) -> Coverage:
    diagonal, density, kh = probed_spectrum(problem, weights)
    if problem.unknowns.reference is not None or not problem.medium.immersed:
        values, vectors = np.linalg.eigh(density)
        values = np.maximum(values, 0) ** FLATTENING
        density = np.einsum("...pi,...i,...qi->...pq", vectors, values / values.mean(), vectors)
    gain = density if len(diagonal) > 1 else density[..., 0, 0]
    return Coverage(problem.grid, diagonal.ravel(), gain, kh)
