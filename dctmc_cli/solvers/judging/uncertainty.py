"""Error bars: the Gaussian posterior of the problem linearized at the image.

The prior does not adapt to the image's shape, as the solvers' own do: those are far too confident.
Its covariance is C = a²·Π exp(−|Δx|/ℓ) over the axes, on the whole grid, and

    posterior = C − CJᵀ(JCJᵀ + noise)⁻¹JC.

Where the data determine few numbers, J is cut down to a few hundred seeded combinations of the
pairs, which can only widen the bars. Where they determine thousands, the grid is many wavelengths
wide, and around each point J is a filter.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, ndimage

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.physics.forward import Scatterer
from dctmc_cli.physics.interaction import Interaction
from dctmc_cli.physics.polarizability import polarizability, polarizability_slope
from dctmc_cli.physics.survey import Survey
from dctmc_cli.solvers.data.channel import Channel
from dctmc_cli.solvers.data.coverage import illumination, least_wave, padded_shape, wave_density
from dctmc_cli.solvers.data.probing import probed_spectrum
from dctmc_cli.solvers.data.side import compress
from dctmc_cli.solvers.judging.random_field import Field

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
#: A measured filter counts only beyond this gain, and is tabulated for so many levels of light.
LEAKAGE, LEVELS = 0.01, 16
#: Pairs also tell something of waves longer than they measure, down to this share of their K.
BEYOND_BAND = 0.18


@dataclass(frozen=True, eq=False)
class Spread:
    """The standard deviation (N,) of Re χ, and that of its mean over about ℓ/2.

    `numbers` is γ, the count of the unknowns that the data determine.
    """

    voxels: Array
    broad: Array
    numbers: float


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
    spectrum, bell = prior.spectra(padded)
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


def _unmeasured(channel: Channel, chi: Array, prior: Field) -> list[Array]:
    """The prior's variances (N,), fine and broad, in the long waves that reflections lack."""
    grid, count = channel.grid, 9
    steps = itertools.product(np.linspace(-0.5, 0.5, count), repeat=grid.ndim)
    points = grid.center + grid.spacing * np.array(list(steps)) * (np.array(grid.shape) - 1)
    lattice = least_wave(channel, points).reshape([count] * grid.ndim)
    least = ndimage.zoom(lattice, np.divide(grid.shape, count), order=1, mode="nearest").ravel()
    least *= BEYOND_BAND * channel.kh.real * np.sqrt(np.abs(1 + 4 * np.pi * chi))
    return prior.long_waves(least)


def _probed(channels: list[Channel], chi: Array, errors: list[float], prior: Field) -> Spread:
    """The same with the measured filter, which depends on the place only through its light."""
    weights = [2 / (error * c.rms) ** 2 for c, error in zip(channels, errors, strict=True)]
    light, density, _ = probed_spectrum(channels, weights)
    spectrum, bell = prior.spectra(density.shape[:-2])
    # The estimate's leakage must not pass for a measurement.
    values, vectors = np.linalg.eigh(density)
    values = np.maximum(values - LEAKAGE * values[..., -1:] - LEAKAGE, 0)
    vectors = vectors * np.sqrt(np.median(light / light[0], axis=1))[:, None]
    values, vectors = np.linalg.eigh(np.einsum("...pi,...i,...qi->...pq", vectors, values, vectors))
    levels, table = np.geomspace(light[0].min(), 1.01 * light[0].max(), LEVELS), []
    for level in levels:
        left = np.sum(
            vectors[..., 0, :] ** 2 / (1 / spectrum[..., None] + level * np.maximum(values, 0)),
            axis=-1,
        )
        table.append((left.mean(), np.mean(bell * left), 1 - np.mean(left / spectrum)))
    voxels, broad, shares = (
        np.interp(np.log(light[0]), np.log(levels), t) for t in np.transpose(table)
    )
    # One filter for the whole grid cannot show that the deep voxels are seen from one side only.
    fine, wide = _unmeasured(channels[0], chi, prior)
    voxels = np.minimum(voxels + fine, prior.amplitude**2)
    return Spread(np.sqrt(voxels), np.sqrt(broad + wide), float(shares.sum()))


def spread(channels: list[Channel], chi: Array, errors: list[float], prior: Field) -> Spread:
    """Around χ (N,), for data with independent `errors`, relative to each frequency's RMS.

    The spread and the prior are those of the first of the `Unknowns`.
    """
    errors, problem = [max(error, LEAST_ERROR) for error in errors], channels[0].problem
    if not problem.medium.plain:
        bars = _probed(channels, chi, errors, prior)
    elif wave_count(channels[-1]) > MANY_WAVES:
        bars = _filtered(channels, errors, prior)
    else:
        bars = _sketched(channels, chi, errors, prior)
    free = 1 if problem.fixed is None else ~problem.fixed
    return replace(bars, voxels=free * bars.voxels, broad=free * bars.broad)
