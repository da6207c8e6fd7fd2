"""A rough image, for the tests that come after an inversion has failed."""

from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.inverse.linear.starts import GUESSES
from dctmc_cli.model.fields import Model
from dctmc_cli.problem.problem import Image, Problem


def rough_image(problem: Problem, steps: int | None) -> Image:
    """A descent from the plan's first start, with at most `steps` steps on each rung."""
    stages = Stages(problem)
    start = stages.starts[0]
    model = Model.of(GUESSES[start](problem)) if start in GUESSES else problem.start_model()
    return stages.run(stages.on_grid(problem.unknowns.blank(), steps=steps), model)
