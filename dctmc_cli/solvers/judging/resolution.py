"""What a geometry can resolve, before there is any image."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.physics.survey import voxel_blocks
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.data.channel import Channel, channels_of
from dctmc_cli.solvers.judging.random_field import Field
from dctmc_cli.solvers.judging.uncertainty import Spread, spread


def typical_field(channel: Channel, prior: Field) -> float:
    """The RMS of Φ for targets drawn from the prior, in the Born limit."""
    if not channel.problem.medium.plain:
        firsts = channel.probes[:, : channel.grid.size]
        power = np.vdot(firsts, prior.correlated(firsts)) / (len(firsts) * channel.count)
        return float(prior.amplitude * np.sqrt(power))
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
    bars = spread(channels, problem.blank(), [noise] * len(channels), prior)
    left = replace(bars, broad=bars.broad / np.sqrt(prior.broad_variance()))
    return Resolution(left, prior.length * grid.spacing, noise)
