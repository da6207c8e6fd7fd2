"""A rough image, for the tests that come after an inversion has failed."""

import numpy as np

from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.linear.starts import GUESSES
from dctmc_cli.problem.problem import Image, Problem


def rough_image(problem: Problem, steps: int) -> Image:
    """So many first-order steps from the plan's first start, from the lowest frequency up."""
    stages = Stages(problem)
    start = stages.starts[0]
    chi = GUESSES[start](problem) if start in GUESSES else problem.start_image()[0]
    stage = Stage(stages.first_order, np.arange(problem.grid.size), stages.ladder[0], steps=steps)
    iterate = stages.begin(stage, chi)
    while not stages.finished(stage, iterate):
        stage, iterate = stages.advance(stage, iterate)
    return stages.image(stage, iterate)
