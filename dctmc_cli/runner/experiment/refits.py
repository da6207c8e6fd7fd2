"""Whether an image's residual calls for another fit: with absorption, or with weights."""

from dctmc_cli.appraisal.caveats import NOTABLE
from dctmc_cli.appraisal.cycles import is_weak
from dctmc_cli.appraisal.verdict import HIDDEN
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.noise_law import fitted_law
from dctmc_cli.diagnosis.cause import find_cause
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.driver import DriverState
from dctmc_cli.inverse.rough import absorbing_start
from dctmc_cli.inverse.solver import State
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array
from dctmc_cli.problem.problem import Image, Problem

#: What a strategy begins with. Only a trial for metal may come before the first one.
FIRST_TASKS = "descent", "completion"


def first_weak_end(problem: Problem, before: State | None, state: State) -> Image | None:
    """The image of the first whole descent, if that has just ended and cannot be a cycle off.

    Absorption is looked for there, before any work goes into finishing a real image.
    """
    if not (isinstance(before, DriverState) and isinstance(state, DriverState)):
        return None
    first = before.task in FIRST_TASKS and len(before.ends) <= 1 and not state.taken_over
    if not first or len(state.ends) == len(before.ends):
        return None
    image = state.ends[-1].image
    return image if is_weak(problem, image.chi) else None


def may_yet_absorb(problem: Problem, end: State) -> bool:
    """Whether a finished image is worth a test that `first_weak_end` or the instrument's fit has
    not given it already."""
    early = problem.plan.optimiser == "quasi-newton" and is_weak(problem, end.outcome.chi)
    tested = early or problem.plan.uses("joint-descent")
    return not (end.accounted or (tested and end.status == "converged"))


def absorbing_model(problem: Problem, image: Image, trusted: bool) -> Model | None:
    """The complex image to go on from, if absorption explains the real one's residual best."""
    if (start := absorbing_start(problem, image)) is None:
        return None
    # Data that are too weak look like those of a body that absorbs most of what it meets.
    worth = NOTABLE / HIDDEN
    mistaken = image.misfit > worth and find_cause(problem, image.misfit, worth, trusted)
    return None if mistaken else start


def uneven_noise(problem: Problem, end: State, data: Measurements) -> Array | None:
    """The noise's law, if it is far larger in some of the `data`'s entries than in others."""
    image = end.outcome
    if end.accounted or end.status == "diverged" or image.model.conductor is not None:
        return None
    # Weights allow only first-order steps, which would not improve on those of the voxel model.
    precise = end.status == "converged" and not (image.first_order or image.quick)
    if precise or image.misfit <= SINGLE_PRECISION_TOLERANCE:
        return None
    try:
        return fitted_law(data, problem.predict(image))
    except ForwardSolveError:
        return None
