"""What a geometry can resolve, before there is any image."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.appraisal.random_field import RandomField
from dctmc_cli.appraisal.uncertainty import Posterior, posterior
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.images import ImageData
from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.problem.problem import Problem


def typical_field(problem: Problem, frequency: FrequencyData, prior: RandomField) -> float:
    """The RMS of Φ for targets drawn from the prior, in the Born limit."""
    if isinstance(frequency, ImageData):
        power = np.sum(frequency.own_filter[0] * prior.spectra(frequency.grid.shape)[0])
        return float(np.sqrt(power / frequency.count))
    if not problem.medium.plain:
        firsts = problem.probes(frequency)[:, : frequency.grid.size]
        power = np.vdot(firsts, prior.correlated(firsts)) / (len(firsts) * frequency.count)
        return float(prior.amplitude * np.sqrt(power))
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
    for frequency in frequencies:
        frequency.rms = typical_field(problem, frequency, prior)
    bars = posterior(problem, problem.unknowns.blank(), [noise] * len(frequencies), prior)
    left = replace(bars, broad=bars.broad / np.sqrt(prior.broad_variance()))
    return Resolution(left, prior.length * grid.spacing, noise)
