"""What a geometry can resolve, before there is any image."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.appraisal.random_field import RandomField
from dctmc_cli.appraisal.uncertainty import Posterior, posterior
from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.problem.problem import Problem


def typical_field(problem: Problem, index: int, prior: RandomField) -> float:
    """The RMS of one frequency's Φ for targets drawn from the prior, in the Born limit."""
    frequency = problem.frequencies[index]
    if not problem.has_matrices:
        weights = [0.0] * index + [1 / problem.loss.share]
        (powers,) = approximate_hessian(problem, weights).in_each_voxel(
            lambda local: (
                np.mean(
                    np.sum(local.shares * local.gains, axis=-1) * prior.spectra(local.shape)[0]
                ),
            )
        )
        return float(np.sqrt(powers.sum() / frequency.count))
    grid, random, draws = frequency.grid, np.random.default_rng(0), 16
    mixes = [random.standard_normal((draws, 2 * n)).view(complex) for n in frequency.field.shape]
    blocks = voxel_blocks(np.arange(grid.size), max(frequency.field.shape))
    rows = np.hstack(
        [
            mixes[0]
            @ frequency.matrices.detector_rows(b)
            * (mixes[1] @ frequency.matrices.source_rows(b))
            for b in blocks
        ]
    )
    power = np.vdot(rows, prior.correlated(rows)).real / (4 * draws * frequency.field.size)
    return float(prior.amplitude * np.sqrt(power))


@dataclass(frozen=True, eq=False)
class Resolution:
    """The spread that is `left` with that `noise`, over the prior's. Broad means `width` wide."""

    left: Posterior
    width: float
    noise: float


def resolution(problem: Problem, noise: float) -> Resolution:
    """For weak targets a quarter of the grid wide, with `noise` relative to their own field."""
    grid, frequencies = problem.grid, problem.frequencies
    prior = RandomField(grid.shape, 1.0, max(2.0, grid.size ** (1 / grid.ndim) / 4))
    for index, frequency in enumerate(frequencies):
        frequency.rms = typical_field(problem, index, prior)
    bars = posterior(problem, problem.unknowns.blank(), [noise] * len(frequencies), prior)
    left = replace(bars, broad=bars.broad / np.sqrt(prior.broad_variance()))
    return Resolution(left, prior.length * grid.spacing, noise)
