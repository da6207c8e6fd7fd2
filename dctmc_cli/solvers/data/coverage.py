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


class Coverage:
    """Σ_f JᴴJ/‖Φ_f‖² on the whole grid. `light` (N,) is its diagonal."""

    def __init__(self, grid: Grid, channels: list[Channel]) -> None:
        self.shape = grid.shape
        self.padded = padded_shape(grid)
        corners = np.array([*itertools.product((-1, 1), repeat=grid.ndim), (0,) * grid.ndim])
        probes = grid.center + PROBES * grid.spacing * corners * grid.shape / 2
        lights = [illumination(channel, grid.points()) / channel.energy for channel in channels]
        self.light = np.sum(lights, axis=0)
        shares = [light.mean() / self.light.mean() for light in lights]
        density = sum(
            s * wave_density(c, self.padded, probes) for s, c in zip(shares, channels, strict=True)
        )
        self.gain = np.asarray(density)[..., : self.padded[-1] // 2 + 1].astype(np.float32)
        waves = [fft.fftfreq(n) for n in self.padded[:-1]] + [fft.rfftfreq(self.padded[-1])]
        #: The symbol of −Δ, beside `gain`.
        self.laplacian = sum(2 - 2 * np.cos(2 * np.pi * wave) for wave in np.ix_(*waves))
        edge = 2 - 2 * np.cos(min(2 * channels[-1].kh.real, np.pi))
        typical = np.sum(self.gain) / np.sum(self.gain > SEEN)
        #: A gain that is slight for long waves, and typical of the band at the band's edge.
        self.shortness = (typical * (0.1 + np.minimum(self.laplacian / edge, 3) ** 4)).astype(
            np.float32
        )

    def filtered(self, images: Array, gain: Array) -> Array:
        """Images (N,), or two end to end, through the filter `gain`, in single precision."""
        size, axes = np.abs(images).max() or 1.0, tuple(range(1, len(self.shape) + 1))
        work = (images / size).astype(np.float32).reshape(-1, *self.shape)
        work = fft.irfftn(gain * fft.rfftn(work, self.padded, axes), self.padded, axes)
        return size * work[(slice(None), *map(slice, self.shape))].ravel().astype(float)

    def unseen_share(self, chi: Array) -> float:
        """The share of ‖χ‖ at wavevectors that no pair measures, or at the rim of those it does."""
        power = np.abs(fft.rfftn(chi.real.reshape(self.shape), self.padded)) ** 2
        unseen = ndimage.maximum_filter(self.gain < SEEN, 3, mode="nearest")
        return float(np.sqrt(power[unseen].sum() / (power.sum() or 1)))
