"""What a geometry can resolve, before there is any image."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.appraisal.bars.error_bars import information
from dctmc_cli.appraisal.bars.information import Posterior
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.appraisal.bars.spectrum import Bands
from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.problem.problem import Problem


def typical_field(problem: Problem, index: int, prior: RandomField) -> float:
    """The RMS of one frequency's Φ for targets drawn from the prior, in the Born limit."""
    frequency = problem.frequencies[index]
    if problem.plan.curvature == "sketch":
        at, grid = problem.linearize(frequency, problem.unknowns.reference), problem.grid
        drawn = prior.drawn(np.random.default_rng(0).standard_normal((16, *grid.shape)))
        steps = np.pad(
            drawn.reshape(16, -1), ((0, 0), (0, (problem.unknowns.parts - 1) * grid.size))
        )
        power = np.mean([np.sum(np.abs(frequency.weighting * at.jvp(step)) ** 2) for step in steps])
        return float(prior.amplitude * np.sqrt(power / frequency.count))
    if not problem.has_matrices:
        weights = [0.0] * index + [1 / problem.loss.share]
        hessian, bands = approximate_hessian(problem, weights), Bands(problem.grid.shape)
        filters = (hessian.around(point).gains[0, 0] for point in hessian.lattice)
        powers = hessian.on_grid(
            np.array([bands.sums(g * prior.spectra()[0]).sum() for g in filters])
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
    """With that `noise`: the `widths` (axes, …) of the point-spread function in the grid's unit,
    and the spread that is `left`, over the prior's. Broad means `width` wide."""

    widths: Array
    left: Posterior | None
    width: float
    noise: float


def resolution(problem: Problem, noise: float) -> Resolution:
    """For weak targets a quarter of the grid wide, with `noise` relative to their own field."""
    grid, frequencies = problem.grid, problem.frequencies
    prior = RandomField(grid.shape, 1.0, max(2.0, grid.size ** (1 / grid.ndim) / 4))
    for index, frequency in enumerate(frequencies):
        frequency.rms = typical_field(problem, index, prior)
    known = information(problem.in_chi(), problem.unknowns.reference, [noise] * len(frequencies))
    bars = known.posterior(prior)
    left = replace(bars, broad=bars.broad / np.sqrt(prior.broad_variance()))
    return Resolution(grid.lengths(known.widths(prior)), left, prior.length * grid.spacing, noise)
