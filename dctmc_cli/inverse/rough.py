"""A rough image, for the fits and tests that come before an inversion or after it."""

from collections.abc import Callable

import numpy as np

from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.linear.rays import ray_image
from dctmc_cli.problem.problem import Image, Problem


def rough_image(
    problem: Problem,
    steps: int,
    earlier: Image | None = None,
    report: Callable[[Image], None] | None = None,
) -> Image:
    """So many first-order steps from an `earlier` image, or else from the lowest frequency."""
    stages = Stages(problem)
    if earlier:
        chi, frequencies = earlier.chi, len(stages.frequencies)
    else:
        unled = problem.start is None and not problem.unknowns.has_model
        times = stages.frequencies[0].travel_times if unled else None
        chi, frequencies = ray_image(times) if times else problem.start_image()[0], stages.ladder[0]
    stage = Stage(stages.first_order, np.arange(problem.grid.size), frequencies, steps=steps)
    iterate = stages.begin(stage, chi, density=earlier.density if earlier else None)
    while not stages.finished(stage, iterate):
        stage, iterate = stages.advance(stage, iterate)
        if report:
            report(stages.image(stage, iterate))
    return stages.image(stage, iterate)
