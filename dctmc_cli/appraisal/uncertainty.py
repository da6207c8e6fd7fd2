"""Error bars: the Gaussian posterior of the problem linearized at the image.

The prior does not adapt to the image's shape, as the solvers' own do: those are far too confident.
Its covariance is C = a²·Π exp(−|Δx|/ℓ) over the axes, on the whole grid, and

    posterior = C − CJᵀ(JCJᵀ + noise)⁻¹JC.

Where the data determine few numbers, J is cut down to a few hundred seeded combinations of the
pairs, which can only widen the bars. Where they determine thousands, the grid is many wavelengths
wide, and around each point J is a filter.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg

from dctmc_cli.appraisal.random_field import RandomField
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.singular_basis import singular_bases
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.model.polarizability import polarizability_slope
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import row_gram
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.problem.hessian.born import LocalSpectrum
from dctmc_cli.problem.problem import ROUGH, Problem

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
class Posterior:
    """The standard deviation (N,) of Re χ, and that of its mean over about ℓ/2.

    `numbers` is γ, the count of the unknowns that the data determine.
    """

    voxels: Array
    broad: Array
    numbers: float


def wave_count(frequency: FrequencyData) -> float:
    """The wavevectors of the grid that are shorter than 2k, and so could be measured."""
    grid, ball = frequency.grid, {2: np.pi, 3: 4 * np.pi / 3}
    return float(min(1, ball[grid.ndim] * (frequency.kh.real / np.pi) ** grid.ndim) * grid.size)


def _combinations(frequency: FrequencyData, chi: Array, level: float, count: int) -> Array:
    """Rows (r, N) of J for combinations of the measured pairs with independent errors of size 1."""
    random = np.random.default_rng(0)
    detectors, sources = (
        np.sort(random.permutation(n)[:TRANSDUCERS]) for n in frequency.mask.shape
    )
    sources = detectors if frequency.monostatic else sources
    matrices = frequency.operator.subset(sources, None, detectors).matrices()
    sides, mask = (
        singular_bases(matrices, np.arange(len(chi)), LEAST_ERROR, MODES),
        frequency.mask[np.ix_(detectors, sources)],
    )
    fields = [side.rows for side in sides[: 2 - frequency.monostatic]]
    # Without a solution, the incident fields still say roughly what is seen.
    with suppress(ForwardSolveError):
        for rows in fields:
            matrices.add_scattered(chi, rows, ROUGH)
    scale = sides[0].scale * sides[1].scale / frequency.rms / level
    scale *= np.sqrt(frequency.count / (mask.sum() or 1))
    mixes, floor = [], min(1, np.sqrt(30 * level / np.sqrt(frequency.count)))
    for side in sides:
        # Strong modes stand far above the noise anyway, so the weak ones get more of the weight.
        weights = np.hypot(side.sigma, floor) ** -0.75
        mix = random.standard_normal((count, 2 * len(weights))).view(complex) * weights
        mixes.append(mix / np.linalg.norm(mix, axis=1, keepdims=True))
    if mask.all():
        noise = (mixes[0] @ mixes[0].conj().T) * (mixes[1] @ mixes[1].conj().T)
        rows = mixes[0] @ fields[0]
        for block in voxel_blocks(np.arange(len(chi)), count):
            rows[:, block] *= mixes[1] @ fields[-1][:, block]
    else:
        left, right = (np.ascontiguousarray(side.basis) for side in sides)
        pairs = (mixes[0] @ left.conj().T)[:, :, None] * (mixes[1] @ right.conj().T)[:, None]
        pairs *= mask
        noise = row_gram(pairs.reshape(count, -1)).conj().T
        rows = np.array(
            [np.einsum("mn,mn->n", left.T @ p @ right @ fields[-1], fields[0]) for p in pairs]
        )
    rows *= scale * polarizability_slope(chi, frequency.matrices.self_term)
    factor = linalg.cholesky(noise + 1e-6 * np.eye(count), lower=True, check_finite=False)
    return linalg.blas.ztrsm(1, factor, rows.T, side=1, lower=1, trans_a=1, overwrite_b=1).T


def _sketched(problem: Problem, chi: Array, errors: list[float], prior: RandomField) -> Posterior:
    frequencies = problem.frequencies
    total = min(COMBINATIONS, np.sqrt(WORK / len(chi)) / 2, 0.6 * len(chi) + 10)
    count = max(8, int(total / len(frequencies)))
    parts = zip(frequencies, errors, strict=True)
    rows = [_combinations(f, chi, e, count) for f, e in parts]
    real = np.concatenate([block.real for block in rows] + [block.imag for block in rows])
    del rows
    # The real and the imaginary part each have half of the noise's variance.
    real *= np.sqrt(2) * prior.amplitude
    spread = np.empty_like(real)
    for block in voxel_blocks(np.arange(len(real)), len(chi)):
        spread[block] = prior.correlated(real[block])
    covariance = real @ spread.T
    if not problem.unknowns.constraint.real:
        # Im χ acts on the data as Re χ does, turned by a quarter.
        (a, b), (c, d) = (np.hsplit(half, 2) for half in np.vsplit(covariance, 2))
        covariance += np.block([[d, -c], [-b, a]])
    covariance[np.diag_indices(len(real))] += 1 + 1e-14 * np.trace(covariance)
    factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    learnt = linalg.blas.dtrsm(1.0, factor, spread.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
    left = (
        1 - np.einsum("rn,rn->n", learnt, learnt),
        prior.broad_variance() - sum(prior.blurred(row) ** 2 for row in learnt),
    )
    voxels, broad = (prior.amplitude * np.sqrt(np.maximum(part, 1e-12)) for part in left)
    inverse = linalg.lapack.dtrtri(factor, lower=1)[0]
    return Posterior(voxels, broad, float(len(real) - np.sum(inverse**2)))


def _filtered(problem: Problem, chi: Array, errors: list[float], prior: RandomField) -> Posterior:
    """The mean over K of 1/(1/S + JᴴJ) around each voxel, with S the prior's spectrum."""
    # The real and the imaginary part each have half of the noise's variance.
    weights = [2 / (e * f.rms) ** 2 for f, e in zip(problem.frequencies, errors, strict=True)]
    hessian, spectra = approximate_hessian(problem, weights), cache(prior.spectra)

    def spreads(local: LocalSpectrum) -> tuple[float, float, float]:
        spectrum, bell = spectra(local.shape)
        left = np.sum(local.shares / (1 / spectrum[..., None] + local.gains), axis=-1)
        return np.sqrt(left.mean()), np.sqrt(np.mean(bell * left)), 1 - np.mean(left / spectrum)

    voxels, broad, determined = hessian.in_each_voxel(spreads)
    if (unseen := hessian.unseen_waves(chi)) is not None:
        fine, wide = prior.long_waves(unseen)
        voxels = np.minimum(np.sqrt(voxels**2 + fine), prior.amplitude)
        broad = np.sqrt(broad**2 + wide)
    return Posterior(voxels, broad, float(determined.sum()))


def posterior(problem: Problem, chi: Array, errors: list[float], prior: RandomField) -> Posterior:
    """Around χ (N,), for data with independent `errors`, relative to each frequency's RMS.

    The posterior and the prior are those of the first of the `Unknowns`.
    """
    frequencies = problem.frequencies
    pairs = zip(errors, frequencies, strict=True)
    errors = [max(error, LEAST_ERROR) * np.sqrt(f.copies) for error, f in pairs]
    sketch = problem.has_matrices and wave_count(frequencies[-1]) <= MANY_WAVES
    bars = (_sketched if sketch else _filtered)(problem, chi, errors, prior)
    free = problem.unknowns.free[: len(chi)]
    return replace(bars, voxels=free * bars.voxels, broad=free * bars.broad)
