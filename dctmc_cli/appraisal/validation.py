"""What the data that were held out say of an image: whether it has more freedom than data."""

from collections.abc import Iterator

import numpy as np

from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.problem.problem import Image, Problem

#: An image overfits if its held-out misfit > OVERFIT·its training misfit.
OVERFIT = 2.0
#: What it then fails to predict, relative to the data, earns a caveat above DOUBTFUL.
DOUBTFUL = 0.05
#: Fewer held-out measurements than this are too few to condemn an image.
FEWEST_TESTS = 10


def prediction_error(problem: Problem, image: Image) -> float:
    """√(held-out misfit² − training misfit²), over what the start left to explain; 0 unless the
    image overfits."""
    tested = image.validation
    if not tested or tested.misfit <= OVERFIT * tested.training or _tests(problem) < FEWEST_TESTS:
        return 0.0
    return float(np.sqrt((tested.misfit**2 - tested.training**2) / np.mean(problem.signal)))


def optimism(problem: Problem, image: Image) -> float:
    """The factor by which the image misses unseen data more than those that it was fitted to,
    beyond the scatter of so few tests; at least 1."""
    if (tested := image.validation) is None or not tested.training:
        return 1.0
    return max(1.0, tested.misfit / tested.training / (1 + 2 / np.sqrt(_tests(problem))))


def _tests(problem: Problem) -> float:
    return max(1, sum(frequency.held_count / frequency.copies for frequency in problem.frequencies))


def overfit(problem: Problem, image: Image) -> Iterator[Caveat]:
    if (tested := image.validation) and prediction_error(problem, image) > DOUBTFUL:
        yield Caveat(
            "overfit",
            f"the image has more freedom than the data fix: it missed those that were held out by "
            f"{tested.misfit:.1%}, and the others by {tested.training:.1%}. Measure with more "
            "sources, detectors or frequencies",
        )
