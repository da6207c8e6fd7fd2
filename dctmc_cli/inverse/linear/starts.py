"""Linear images that serve as starts, since they have the right number of cycles."""

from collections.abc import Callable

import numpy as np

from dctmc_cli.inverse.linear.rays import ray_image
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.slabs import pointwise
from dctmc_cli.problem.problem import Problem


def _rytov(problem: Problem) -> Array:
    chi = problem.frequencies[0].backpropagation("rytov")
    # The phase goes as n − 1, of which χ has the square too.
    return pointwise(lambda own: own + np.pi * own**2, chi)


def _rays(problem: Problem) -> Array:
    times = problem.frequencies[0].travel_times
    assert times is not None
    return ray_image(times)


#: χ (N,) for each of a plan's starts that is worked out from the data.
GUESSES: dict[str, Callable[[Problem], Array]] = {"rytov": _rytov, "rays": _rays}
