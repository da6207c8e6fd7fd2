"""A rough image, for the fits and tests that come before an inversion or after it."""

from collections.abc import Callable

import numpy as np

from dctmc_cli.solvers.base import Image, Problem
from dctmc_cli.solvers.data.channel import channels_of
from dctmc_cli.solvers.descent.stages import Stage, Stages
from dctmc_cli.solvers.linear.rays import ray_image


def rough_image(
    problem: Problem,
    steps: int,
    earlier: Image | None = None,
    report: Callable[[Image], None] | None = None,
) -> Image:
    """So many first-order steps from an `earlier` image, or else from the lowest frequency."""
    stages = Stages(problem, channels_of(problem))
    if earlier:
        chi, frequencies = earlier.chi, len(stages.channels)
    else:
        unled = problem.initial is None and problem.origin is None
        times = stages.channels[0].travel_times if unled else None
        chi, frequencies = ray_image(times) if times else problem.start_image(), stages.ladder[0]
    stage = Stage("gradient", np.arange(problem.grid.size), frequencies, steps=steps)
    position = stages.begin(stage, chi, density=earlier.density if earlier else None)
    while not stages.finished(stage, position):
        stage, position = stages.advance(stage, position)
        if report:
            report(stages.image(stage, position))
    return stages.image(stage, position)
