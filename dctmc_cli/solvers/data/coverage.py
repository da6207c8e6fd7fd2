"""JᴴJ in the Born limit as a filter, from the geometry alone.

Around a point x, the pair (d, s) measures the wavevector K = k(d̂ + ŝ) of χ, with d̂ and ŝ the
directions to the detector and the source. So JᴴJ ≈ √I·F·√I, where I(x) is its diagonal, the
illumination, and the filter F(K) is the density of the pairs' wavevectors. For a full ring that
is 1/(|K|·√(1 − |K|²/4k²)), the inverse of filtered backpropagation.
"""

import itertools

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.distance import cdist

from dctmc_cli.physics import Array
from dctmc_cli.physics.green import green_power
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.survey import voxel_blocks
from dctmc_cli.solvers.data.channel import Channel

#: So many transducers of each side are enough to give the illumination.
LAMPS = 24
#: F is averaged over the centre and the corners of a box of this share of the grid's size.
PROBES = 0.45
#: The filter is cyclic; this much padding keeps opposite sides of the grid apart.
PADDING = 1.5
#: A wavevector with less gain than this, where the mean is 1, is not measured.
SEEN = 0.1


def _light(channel: Channel, sources: bool, points: Array, every: int = 1) -> Array:
    """|A|² or |B|² (transducers, points), for every so many transducers."""
    survey, grid = channel.survey, channel.grid
    positions = (survey.sources if sources else survey.detectors)[::every]
    if sources and survey.plane_waves:
        return np.exp(-2 * channel.k.imag * (positions @ points.T))
    distance = np.maximum(cdist(positions, points) / grid.spacing, 0.3)
    return green_power(channel.kh, distance, grid.ndim) / grid.spacing ** (2 * grid.ndim * sources)


def illumination(channel: Channel, points: Array) -> Array:
    """The diagonal of JᴴJ, for voxels at the points (n, ndim)."""
    total = np.full(len(points), float(channel.count))
    for block in voxel_blocks(np.arange(len(points)), LAMPS):
        for sources, count in enumerate(channel.data.shape):
            light = _light(channel, bool(sources), points[block], count // LAMPS + 1)
            total[block] *= light.mean(axis=0)
    return total


def padded_shape(grid: Grid) -> tuple[int, ...]:
    return tuple(fft.next_fast_len(int(PADDING * n), real=True) for n in grid.shape)


def _towards(positions: Array, point: Array) -> Array:
    offsets = positions - point
    return offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-300)


def wave_density(channel: Channel, padded: tuple[int, ...], points: Array) -> Array:
    """F on the FFT's wavevectors, with mean 1, averaged over the points (n, ndim)."""
    survey, size = channel.survey, int(np.prod(padded))
    bins, density = channel.kh.real * np.array(padded) / (2 * np.pi), np.zeros(size)
    for point in points:
        lit = -survey.sources if survey.plane_waves else _towards(survey.sources, point)
        waves = np.rint((_towards(survey.detectors, point)[:, None] + lit) * bins).astype(int)
        power = channel.mask * _light(channel, False, point[None])
        power *= _light(channel, True, point[None]).T
        for sign in (1, -1):
            places = np.ravel_multi_index(tuple(sign * waves.T), padded, mode="wrap").T
            density += np.bincount(places.ravel(), power.ravel() / (power.sum() or 1), size)
    # The grid's finite size blurs each wavevector.
    blurred = ndimage.gaussian_filter(density.reshape(padded), 0.8, mode="wrap")
    return blurred / blurred.mean()


def least_wave(channel: Channel, points: Array) -> Array:
    """The least |K|/k (n,) that a pair measures at each point: 0 between its two transducers."""
    survey, least = channel.survey, []
    for point in points:
        lit = -survey.sources if survey.plane_waves else _towards(survey.sources, point)
        cosines = (_towards(survey.detectors, point) @ lit.T)[channel.mask]
        least.append(np.sqrt(max(0, 2 + 2 * cosines.min())))
    return np.array(least)


class Coverage:
    """√I·F·√I on the whole grid, for `light` I and the filter F on all the FFT's wavevectors.

    Where the parts of the unknowns differ, I has an entry for each unknown, and F is a matrix
    (…, parts, parts) at each wavevector. The band ends at twice `kh`.
    """

    def __init__(self, grid: Grid, light: Array, density: Array, kh: float) -> None:
        self.shape, self.padded, self.light = grid.shape, padded_shape(grid), light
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

    def unseen_share(self, chi: Array) -> float:
        """The share of ‖χ‖ at wavevectors that no pair measures, or at the rim of those it does."""
        power = np.abs(fft.rfftn(chi.real.reshape(self.shape), self.padded)) ** 2
        unseen = ndimage.maximum_filter(self.gain < SEEN, 3, mode="nearest")
        return float(np.sqrt(power[unseen].sum() / (power.sum() or 1)))


def born_coverage(channels: list[Channel], weights: list[float]) -> Coverage:
    """Σ_f weight·JᴴJ for χ in the uniform background."""
    grid = channels[0].grid
    corners = np.array([*itertools.product((-1, 1), repeat=grid.ndim), (0,) * grid.ndim])
    probes = grid.center + PROBES * grid.spacing * corners * grid.shape / 2
    lights = [w * illumination(c, grid.points()) for w, c in zip(weights, channels, strict=True)]
    light = np.sum(lights, axis=0)
    density = sum(
        own.mean() / light.mean() * wave_density(channel, padded_shape(grid), probes)
        for own, channel in zip(lights, channels, strict=True)
    )
    return Coverage(grid, light, np.asarray(density), channels[-1].kh.real)
