"""Error bars: the Gaussian posterior of the problem linearized at the image.

The prior does not adapt to the image's shape, as the solvers' own do: those are far too confident.
Its covariance is C = a²·Π exp(−|Δx|/ℓ) over the axes, on the whole grid, and

    posterior = C − CJᵀ(JCJᵀ + noise)⁻¹JC.

Where the data determine few numbers, J is cut down to a few hundred seeded combinations of the
pairs, which can only widen the bars. Where they determine thousands, the grid is many wavelengths
wide, and around each point J is a filter.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft, linalg, ndimage

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.physics.forward import Scatterer
from dctmc_cli.physics.interaction import Interaction
from dctmc_cli.physics.polarizability import polarizability, polarizability_slope
from dctmc_cli.physics.survey import Survey, voxel_blocks
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.data.channel import Channel, channels_of
from dctmc_cli.solvers.data.coverage import illumination, padded_shape, wave_density
from dctmc_cli.solvers.data.side import compress

#: At most so many combinations, and so many multiply-adds in the matrix of their covariances.
COMBINATIONS, WORK = 500, 6e9
#: A side with more transducers is thinned to these, each counting for more.
TRANSDUCERS = 200
#: The fields of at most so many modes of a side are carried through the image.
MODES = 80
#: With more wavevectors than this inside the band, the filter stands in for J.
MANY_WAVES = 700
#: Smaller relative errors than this would be lost in the round-off of the posterior.
LEAST_ERROR = 1e-5


@dataclass(frozen=True, eq=False)
class Spread:
    """The standard deviation (N,) of Re χ, and that of its mean over about ℓ/2.

    `numbers` is γ, the count of the unknowns that the data determine.
    """

    voxels: Array
    broad: Array
    numbers: float


@dataclass(frozen=True)
class Field:
    """The prior: its `amplitude` a, and its correlation `length` ℓ in voxels."""

    shape: tuple[int, ...]
    amplitude: float
    length: float

    @classmethod
    def like(cls, chi: Array) -> "Field":
        """a² = Σχ⁴/Σχ², and ℓ is the side of the cube that χ (in its grid's shape) would fill."""
        power = np.abs(chi / np.abs(chi).max()) ** 2
        height = np.sum(power**2) / np.sum(power)
        length = (np.sum(power) / height) ** (1 / chi.ndim)
        return cls(chi.shape, float(np.abs(chi).max() * np.sqrt(height)), float(max(length, 2)))

    def _matrices(self, blur: bool) -> list[Array]:
        lags = [np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in self.shape]
        if not blur:
            return [np.exp(-lag / self.length) for lag in lags]
        bells = [np.exp(-0.5 * (lag / self.blur) ** 2) for lag in lags]
        return [bell / bell.sum(axis=1, keepdims=True) for bell in bells]

    @property
    def blur(self) -> float:
        return self.length / 4

    def _along_axes(self, images: Array, blur: bool) -> Array:
        work = images
        for axis, matrix in enumerate(self._matrices(blur)):
            after = int(np.prod(self.shape[axis + 1 :]))
            if after == 1:
                work = work.reshape(-1, len(matrix)) @ matrix.T
            else:
                work = matrix @ work.reshape(-1, len(matrix), after)
        return work.reshape(images.shape)

    def correlated(self, images: Array) -> Array:
        """C/a² times each of the images (r, N)."""
        return self._along_axes(images, False)

    def blurred(self, images: Array) -> Array:
        return self._along_axes(images, True)

    def broad_variance(self) -> Array:
        """Of the blurred prior (N,), over a²."""
        pairs = zip(self._matrices(True), self._matrices(False), strict=True)
        parts = [np.sum(bell @ kernel * bell, axis=1) for bell, kernel in pairs]
        return np.prod(np.meshgrid(*parts, indexing="ij"), axis=0).ravel()


def wave_count(channel: Channel) -> float:
    """The wavevectors of the grid that are shorter than 2k, and so could be measured."""
    grid, ball = channel.grid, {2: np.pi, 3: 4 * np.pi / 3}
    return float(min(1, ball[grid.ndim] * (channel.kh.real / np.pi) ** grid.ndim) * grid.size)


def _total(channel: Channel, chi: Array, rows: Array) -> Array:
    """The total fields (r, N) of incident `rows`, or those themselves if there is no solution."""
    grid, voxels = channel.grid, np.flatnonzero(np.abs(chi) > 1e-3 * np.abs(chi).max())
    if not len(voxels):
        return rows
    alpha = polarizability(chi[voxels], channel.self_term).astype(np.complex64)
    size = np.abs(rows).max(axis=1, keepdims=True)
    gamma, backend = Interaction(channel.kh, grid.indices(voxels)), channel.problem.backend
    try:
        inside = Scatterer(gamma, alpha, len(rows), 1e-2, backend).total(
            (rows[:, voxels] / size).astype(np.complex64)
        )
    except ForwardSolveError:
        return rows
    if len(voxels) == grid.size:
        return size * inside
    moments = np.zeros(rows.shape, np.complex64)
    moments[:, voxels] = alpha * inside
    whole = Interaction(channel.kh, grid.indices(np.arange(grid.size)))
    return rows + size * np.concatenate([whole(moments[i : i + 8]) for i in range(0, len(rows), 8)])


def _combinations(channel: Channel, chi: Array, level: float, count: int) -> Array:
    """Rows (r, N) of J for combinations of the pairs with independent errors of size 1."""
    grid, survey, random = channel.grid, channel.survey, np.random.default_rng(0)
    detectors, sources = (np.sort(random.permutation(n)[:TRANSDUCERS]) for n in channel.data.shape)
    sources = detectors if channel.monostatic else sources
    few = Survey(survey.sources[sources], survey.detectors[detectors], survey.plane_waves)
    everywhere = np.arange(grid.size)
    sides = [
        compress(partial(few.detector_rows, channel.k, grid), len(detectors), everywhere, 1e-5)
    ]
    if not channel.monostatic:
        sides.append(
            compress(partial(few.source_rows, channel.k, grid), len(sources), everywhere, 1e-5)
        )
    fields = [_total(channel, chi, side.rows[:MODES]) for side in sides]
    if channel.monostatic:
        sides.append(sides[0].rescaled(grid.spacing**-grid.ndim))
    scale = sides[0].scale * sides[1].scale / channel.rms / level
    scale *= np.sqrt(channel.count / (len(sources) * len(detectors)))
    mixes, floor = [], min(1, np.sqrt(30 * level / np.sqrt(channel.count)))
    for side in sides:
        # Strong modes stand far above the noise anyway, so the weak ones get more of the weight.
        weights = np.hypot(side.sigma[:MODES], floor) ** -0.75
        mix = random.standard_normal((count, 2 * len(weights))).view(complex) * weights
        mixes.append(mix / np.linalg.norm(mix, axis=1, keepdims=True))
    noise = (mixes[0] @ mixes[0].conj().T) * (mixes[1] @ mixes[1].conj().T)
    rows = (mixes[0] @ fields[0]) * (mixes[1] @ fields[-1])
    rows *= scale * polarizability_slope(chi, channel.self_term)
    factor = linalg.cholesky(noise + 1e-6 * np.eye(count), lower=True, check_finite=False)
    return linalg.solve_triangular(factor, rows, lower=True, check_finite=False)


def _sketched(channels: list[Channel], chi: Array, errors: list[float], prior: Field) -> Spread:
    total = min(COMBINATIONS, np.sqrt(WORK / len(chi)) / 2, 0.6 * len(chi) + 10)
    count = max(8, int(total / len(channels)))
    parts = zip(channels, errors, strict=True)
    rows = np.concatenate([_combinations(c, chi, e, count) for c, e in parts])
    # The real and the imaginary part each have half of the noise's variance.
    rows *= np.sqrt(2) * prior.amplitude
    real = np.concatenate([rows.real, rows.imag])
    spread = prior.correlated(real)
    covariance = real @ spread.T
    if not channels[0].problem.constraint.real:
        # Im χ acts on the data as Re χ does, turned by a quarter.
        (a, b), (c, d) = (np.hsplit(half, 2) for half in np.vsplit(covariance, 2))
        covariance += np.block([[d, -c], [-b, a]])
    covariance[np.diag_indices(len(real))] += 1 + 1e-14 * np.trace(covariance)
    factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    learnt = linalg.blas.dtrsm(1.0, factor, spread.T, side=1, lower=1, trans_a=1).T
    left = (
        1 - np.einsum("rn,rn->n", learnt, learnt),
        prior.broad_variance() - np.sum(prior.blurred(learnt) ** 2, axis=0),
    )
    voxels, broad = (prior.amplitude * np.sqrt(np.maximum(part, 1e-12)) for part in left)
    inverse = linalg.lapack.dtrtri(factor, lower=1)[0]
    return Spread(voxels, broad, float(len(real) - np.sum(inverse**2)))


def _filtered(channels: list[Channel], errors: list[float], prior: Field) -> Spread:
    """The mean over K of 1/(1/S + JᴴJ) at a lattice of points, with S the prior's spectrum."""
    grid = channels[0].grid
    padded, count = padded_shape(grid), 5 if grid.ndim == 2 else 3
    waves, decay = np.ix_(*(2 * np.pi * fft.fftfreq(n) for n in padded)), np.exp(-1 / prior.length)
    spectrum = np.asarray(math.prod(1 / (1 - 2 * decay * np.cos(w) + decay**2) for w in waves))
    spectrum *= prior.amplitude**2 / spectrum.mean()
    bell = np.exp(-sum(w**2 for w in waves) * prior.blur**2)
    steps = itertools.product(np.linspace(-0.45, 0.45, count), repeat=grid.ndim)
    variances, shares = [], []
    for point in grid.center + grid.spacing * np.array(list(steps)) * grid.shape:
        gain = sum(
            illumination(c, point[None])
            * wave_density(c, padded, point[None])
            / (error * c.rms) ** 2
            for c, error in zip(channels, errors, strict=True)
        )
        left = 1 / (1 / spectrum + (2 if channels[0].problem.constraint.real else 1) * gain)
        variances.append((left.mean(), np.mean(bell * left)))
        shares.append(1 - np.mean(left / spectrum))
    lattices = np.sqrt(variances).T.reshape(2, *[count] * grid.ndim)
    zoom = np.divide(grid.shape, count)
    voxels, broad = (ndimage.zoom(part, zoom, order=1, mode="nearest").ravel() for part in lattices)
    return Spread(voxels, broad, float(np.mean(shares) * grid.size))


def spread(channels: list[Channel], chi: Array, errors: list[float], prior: Field) -> Spread:
    """Around χ (N,), for data with independent `errors`, relative to each frequency's RMS."""
    errors = [max(error, LEAST_ERROR) for error in errors]
    if wave_count(channels[-1]) > MANY_WAVES:
        return _filtered(channels, errors, prior)
    return _sketched(channels, chi, errors, prior)


def typical_field(channel: Channel, prior: Field) -> float:
    """The RMS of Φ for targets drawn from the prior, in the Born limit."""
    grid, random, draws = channel.grid, np.random.default_rng(0), 16
    mixes = [random.standard_normal((draws, 2 * n)).view(complex) for n in channel.data.shape]
    blocks = voxel_blocks(np.arange(grid.size), max(channel.data.shape))
    rows = np.hstack(
        [mixes[0] @ channel.detector_rows(b) * (mixes[1] @ channel.source_rows(b)) for b in blocks]
    )
    power = np.vdot(rows, prior.correlated(rows)).real / (4 * draws * channel.data.size)
    return float(prior.amplitude * np.sqrt(power))


@dataclass(frozen=True, eq=False)
class Resolution:
    """The spread that is `left` with that `noise`, over the prior's. Broad means `width` wide."""

    left: Spread
    width: float
    noise: float


def resolution(problem: Problem, noise: float) -> Resolution:
    """For weak targets a quarter of the grid wide, with `noise` relative to their own field."""
    grid, channels = problem.grid, channels_of(problem)
    prior = Field(grid.shape, 1.0, max(2.0, grid.size ** (1 / grid.ndim) / 4))
    for channel in channels:
        channel.rms = typical_field(channel, prior)
    bars = spread(channels, np.zeros(grid.size), [noise] * len(channels), prior)
    left = replace(bars, broad=bars.broad / np.sqrt(prior.broad_variance()))
    return Resolution(left, prior.length * grid.spacing, noise)
