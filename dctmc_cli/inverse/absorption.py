"""Whether a sample absorbs, from the residual of an image that does not.

Some shots give the direction of steepest descent in Im χ. It is kept where the sample is, and
blurred, since a wrong focus or lens also darkens an edge, but brightens what lies beside it. The
sample absorbs if a step in that direction also explains other shots.
"""

import numpy as np

from dctmc_cli.appraisal.verdict import shows_instrument_error
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.numerics.smoothing import smoothed
from dctmc_cli.problem.problem import ROUGH, Image, Problem, tolerance_for

#: The shots that give the direction, with as many others to test it: where each takes a solve of
#: its own, and where they share a factorization.
DEAR_SHOTS, CHEAP_SHOTS = 5, 16
#: The direction is blurred by a Gaussian of BLUR times the data's finest period.
BLUR = 0.8
#: The step must remove LEAST_SHARE·(misfit² − noise²). In samples that do not absorb, a wrong
#: geometry or an unfinished image gives up to a third of that.
LEAST_SHARE = 0.16
#: It must also stand SIGNIFICANT standard deviations above the noise, and change Φ by more than
#: LEAST_CHANGE of itself, which the voxels' own error may.
SIGNIFICANT, LEAST_CHANGE = 4, 0.005


def _direction(problem: Problem, data: FrequencyData, image: Image, shots: Array) -> Array:
    """Im χ (N,), of any size."""
    grid, band = problem.grid, data.background.band

    def weigh(batch: slice, value: Array) -> Array:
        return problem.loss.compare(data.of_shots(shots[batch]), value).weighted()

    operator = data.operator.within(image.slack).subset(shots)
    (downhill,) = operator.gradient(image.model, ["absorption"], _tolerance(problem, image), weigh)
    widths = BLUR * 2 * np.pi / (band * data.survey.bandwidths(band) * grid.steps)
    slope, body = (
        smoothed(own.reshape(grid.shape).astype(np.float32), widths, truncate=2.5)
        for own in (downhill / (np.abs(downhill).max() or 1), np.abs(image.chi))
    )
    # Only in a lossy background can a body absorb less than nothing does.
    slope = slope if problem.unknowns.constraint.loss else np.maximum(slope, 0)
    return problem.unknowns.free[: grid.size] * (slope * body).ravel().astype(float)


def _tolerance(problem: Problem, image: Image) -> float:
    return ROUGH if problem.by_shots else tolerance_for(image.misfit)


def _is_all_noise(problem: Problem, image: Image) -> bool:
    """Whether the misfit so matches the noise that the data show, that no step could change the
    highest frequency's Φ by LEAST_CHANGE. A noise above the misfit is a wrong estimate."""
    misfit = max(image.misfit, image.validation.misfit if image.validation else 0)
    frequencies = problem.frequencies
    if any(f.states_noise or f.noise_fitted for f in frequencies):
        return False
    room = sum(f.energy * (misfit**2 - f.level**2 * (1 - f.scatter)) for f in frequencies)
    return 0 <= room < LEAST_CHANGE**2 * frequencies[-1].energy


def absorbs(problem: Problem, image: Image, filtered: bool = False) -> bool:
    """For a real `image`. What the propagator's own error could explain does not count.

    If the data are `filtered` by a fitted focus or pupil, those may be as far off again.
    """
    data = problem.frequencies[-1]
    shots = np.flatnonzero(data.mask.any(axis=0) & ~data.held_out_shots)
    # The halves are drawn at random, so that a ring of lamps does not alias with them.
    count = 2 * (CHEAP_SHOTS if data.quick.direct else DEAR_SHOTS)
    shots = np.random.default_rng(0).permutation(shots[evenly(len(shots), count)])
    if len(shots) < 2 or not image.chi.any() or image.misfit < LEAST_CHANGE:
        return False
    if _is_all_noise(problem, image):
        return False
    seen, unseen = np.sort(shots[::2]), np.sort(shots[1::2])
    step = {"absorption": _direction(problem, data, image, seen)}
    operator, part = data.operator.within(image.slack).subset(unseen), data.of_shots(unseen)
    at = operator.linearize(image.model, _tolerance(problem, image))
    compared, change = problem.loss.compare(part, at.value), at.along(step).astype(complex)
    pull, size = (np.vdot(change, compared.weighted(own)).real for own in (None, change))
    left, numbers = compared.energy, 2 * problem.loss.share * part.mask.sum()
    energy = float(np.sum(np.abs(part.weighting * part.field) ** 2, dtype=float))
    gain, noise = max(pull, 0) ** 2 / (size or 1), min(data.level**2 * energy, left)
    error = max((1 + filtered) * data.quick.error(image.chi), LEAST_CHANGE)
    least = LEAST_SHARE * (left - noise), SIGNIFICANT**2 * left / numbers, error**2 * energy
    # Measured data can have errors that no image causes, and those mimic a little absorption too.
    most = gain > (left - noise) / 2
    return bool(gain > max(least) and (most or not shows_instrument_error(problem)))
