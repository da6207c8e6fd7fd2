"""Structure in a residual that is too faint to show in its size, but adds up in an image.

In a section, the highest frequencies hold most of the signal and so decide the image. It takes up
their errors, such as the voxels' own and the multiple scattering by detail that it lacks, and its
long waves then miss the lowest frequency by a little. That miss lies in the few modes that J has,
while noise is spread over all the pairs.
"""

import numpy as np

from dctmc_cli.appraisal.bars.information import VOXEL_BLUR
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.smoothing import smoothed
from dctmc_cli.problem.problem import Problem

#: The residual is compared with SCRAMBLES copies of itself, whose entries have random signs.
SCRAMBLES = 8


def coherent_share(problem: Problem, model: Model, predicted: Array) -> float:
    """‖Jᴴr‖² beyond what chance gives it, over the same for a residual that has no structure.

    It is for the lowest frequency's residual r at a `model` whose Φ is `predicted`. Each voxel is
    weighted by the inverse of its illumination. Chance is the scrambles' mean and two standard
    deviations.
    """
    lowest, size = problem.frequencies[0], problem.grid.size
    at, pull = problem.linearize(lowest, model), problem.residuals(predicted)[0].weighted()
    signs = np.random.default_rng(0).choice([-1, 1], (SCRAMBLES, *pull.shape))
    powers = np.array([at.vjp(own)[:size] ** 2 for own in (pull, *(signs * pull))])
    light = smoothed(powers[1:].mean(axis=0).reshape(problem.grid.shape), 4 * VOXEL_BLUR).ravel()
    own, *chance = powers[:, light > 0] @ (1 / light[light > 0])
    usual = np.mean(chance)
    return float(max(own - usual - 2 * np.std(chance), 0) / (usual or 1))
