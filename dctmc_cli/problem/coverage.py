"""JᴴJ in the Born limit as a filter, from the geometry alone.

Around a point x, the pair (d, s) measures the wavevector K = k(d̂ + ŝ) of χ, with d̂ and ŝ the
directions to the detector and the source. So JᴴJ ≈ √I·F·√I, where I(x) is its diagonal, the
illumination, and the filter F(K) is the density of the pairs' wavevectors. For a full ring that
is 1/(|K|·√(1 − |K|²/4k²)), the inverse of filtered backpropagation.
"""

import itertools

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.numerics import Array

#: So many transducers of each side are enough to give the illumination.
TRANSDUCERS = 24
#: A voxel counts as at least this share of its side away from a transducer.
NEAREST = 0.3
#: F is averaged over the centre and the corners of a box of this share of the grid's size.
PROBES = 0.45
#: The filter is cyclic; this much padding keeps opposite sides of the grid apart.
PADDING = 1.5
#: A wavevector with less gain than this, where the mean is 1, is not measured.
SEEN = 0.1


def illumination(frequency: FrequencyData, points: Array) -> Array:
    """The diagonal of JᴴJ, for voxels at the points (n, ndim)."""
    survey, grid = frequency.survey, frequency.grid
    total = np.full(len(points), frequency.count / survey.receivers.unit(grid) ** 2)
    for block in voxel_blocks(np.arange(len(points)), TRANSDUCERS):
        for side in (survey.receivers, survey.emitters):
            few = side[:: len(side) // TRANSDUCERS + 1]
            total[block] *= few.power(frequency.k, points[block], NEAREST * grid.spacing).mean(
                axis=0
            )
    return total


def padded_shape(grid: Grid) -> tuple[int, ...]:
    return tuple(fft.next_fast_len(int(PADDING * n), real=True) for n in grid.shape)


def wave_density(frequency: FrequencyData, padded: tuple[int, ...], points: Array) -> Array:
    """F on the FFT's wavevectors, with mean 1, averaged over the points (n, ndim)."""
    survey, size = frequency.survey, int(np.prod(padded))
    bins, density = frequency.kh.real * np.array(padded) / (2 * np.pi), np.zeros(size)
    for point in points:
        seen, lit = survey.receivers.towards(point), survey.emitters.towards(point)
        waves = np.rint((survey.per_pair(seen) + lit) * bins).astype(int)
        there = frequency.k, point[None], NEAREST * frequency.grid.spacing
        power = frequency.mask * survey.per_pair(survey.receivers.power(*there)[:, 0])
        power = power * survey.emitters.power(*there).T
        for sign in (1, -1):
            places = np.ravel_multi_index(tuple(sign * waves.T), padded, mode="wrap").T
            density += np.bincount(places.ravel(), power.ravel() / (power.sum() or 1), size)
    # The grid's finite size blurs each wavevector.
    blurred = ndimage.gaussian_filter(density.reshape(padded), 0.8, mode="wrap")
    return blurred / blurred.mean()


def least_wave(frequency: FrequencyData, points: Array) -> Array:
    """The least |K|/k (n,) that a pair measures at each point: 0 between its two transducers."""
    survey, least = frequency.survey, []
    for point in points:
        seen = survey.per_pair(survey.receivers.towards(point))
        cosines = np.sum(seen * survey.emitters.towards(point), axis=2)[frequency.mask]
        least.append(np.sqrt(max(0, 2 + 2 * cosines.min())))
    return np.array(least)


class Coverage:
    """√I·F·√I on the grid, for the `diagonal` I and the filter F on all the FFT's wavevectors.

    Where the parts of the unknowns differ, I has an entry for each unknown, and F is a matrix
    (…, parts, parts) at each wavevector. The band ends at twice `kh`.
    """

    def __init__(self, grid: Grid, diagonal: Array, density: Array, kh: float) -> None:
        self.shape, self.padded, self.diagonal = grid.shape, padded_shape(grid), diagonal
        half = (slice(None),) * (grid.ndim - 1) + (slice(self.padded[-1] // 2 + 1),)
        self.gain, self.coupled = density[half].astype(np.float32), density.ndim > grid.ndim
        waves = [fft.fftfreq(n) for n in self.padded[:-1]] + [fft.rfftfreq(self.padded[-1])]
        #: The symbol of −Δ, beside `gain`.
        self.laplacian = sum(2 - 2 * np.cos(2 * np.pi * wave) for wave in np.ix_(*waves))
        first = self.gain[..., 0, 0] if self.coupled else self.gain
        edge = 2 - 2 * np.cos(min(2 * kh, np.pi))
        typical = np.sum(first) / np.sum(first > SEEN)
        #: A gain that is slight for long waves, and typical of the band at the band's edge.
        self.shortness = typical * (0.1 + np.minimum(self.laplacian / edge, 3) ** 4)

    def plus(self, symbol: Array) -> Array:
        """F + symbol, for a symbol that acts on each part alike."""
        own = symbol[..., None, None] * np.eye(self.gain.shape[-1]) if self.coupled else symbol
        return (self.gain + own).astype(np.float32)

    def inverse(self, symbol: Array) -> Array:
        return np.linalg.inv(self.plus(symbol)) if self.coupled else 1 / self.plus(symbol)

    def share(self, symbol: Array) -> float:
        """The mean of F/(F + symbol)."""
        if not self.coupled:
            return float(np.mean(self.gain * self.inverse(symbol)))
        return float(np.mean(np.sum(self.gain * self.inverse(symbol), axis=-1)))

    def filtered(self, images: Array, gain: Array) -> Array:
        """Images (N,), or several end to end, through the filter `gain`, in single precision."""
        size, axes = np.abs(images).max() or 1.0, tuple(range(1, len(self.shape) + 1))
        work = (images / size).astype(np.float32).reshape(-1, *self.shape)
        work = fft.rfftn(work, self.padded, axes)
        work = np.einsum("...pq,q...->p...", gain, work) if self.coupled else gain * work
        work = fft.irfftn(work, self.padded, axes)
        return size * work[(slice(None), *map(slice, self.shape))].ravel().astype(float)


def probe_points(grid: Grid) -> Array:
    corners = np.array([*itertools.product((-1, 1), repeat=grid.ndim), (0,) * grid.ndim])
    return grid.center + PROBES * grid.spacing * corners * grid.shape / 2


def born_coverage(frequencies: list[FrequencyData], weights: list[float]) -> Coverage:
    """Σ_f weight·JᴴJ for χ in the uniform background."""
    grid = frequencies[0].grid
    probes = probe_points(grid)
    parts = [w * illumination(f, grid.points()) for w, f in zip(weights, frequencies, strict=True)]
    total = np.sum(parts, axis=0)
    density = sum(
        own.mean() / total.mean() * wave_density(frequency, padded_shape(grid), probes)
        for own, frequency in zip(parts, frequencies, strict=True)
    )
    return Coverage(grid, total, np.asarray(density), frequencies[-1].kh.real)
