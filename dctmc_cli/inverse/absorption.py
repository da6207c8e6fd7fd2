"""Whether a sample absorbs, from the residual of an image that does not.

A few shots give the direction of steepest descent in Im χ. It is kept where it is positive and
where the sample is, and blurred, since a wrong focus or lens also darkens an edge, but brightens
what lies beside it. The sample absorbs if a step in that direction also explains other shots.
"""

import numpy as np
from scipy import ndimage

from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import ROUGH, Image, Problem

#: SHOTS shots give the direction, and as many others test it.
SHOTS = 5
#: The direction is blurred by a Gaussian of BLUR times the data's finest period.
BLUR = 0.8
#: The slope comes from a step that takes TRIAL_NEPERS from the deepest shadow.
TRIAL_NEPERS = 0.02
#: The step must remove LEAST_SHARE·(misfit² − noise²). In samples that do not absorb, a wrong
#: geometry or an unfinished image gives up to a third of that.
LEAST_SHARE = 0.16


def _direction(problem: Problem, chi: Array, shots: Array) -> Array:
    """Im χ (N,), of the size of a trial step."""
    data, grid = problem.frequencies[-1], problem.grid

    def weigh(batch: slice, value: Array) -> Array:
        return problem.loss.compare(data.of_shots(shots[batch]), value).weighted()

    (downhill,) = data.quick.subset(shots).gradient(
        Model.of(chi + 0j), ["absorption"], ROUGH, weigh
    )
    band = data.background.band
    widths = BLUR * 2 * np.pi / (band * data.survey.bandwidths(band) * grid.steps)
    slope, body = (
        ndimage.gaussian_filter(image.reshape(grid.shape).astype(np.float32), widths, truncate=2.5)
        for image in (downhill, np.abs(chi))
    )
    direction = np.maximum(slope, 0).astype(float) * body
    nepers = 2 * np.pi * data.k.real * grid.steps[-1] * direction.sum(axis=-1).max()
    return problem.unknowns.free * (TRIAL_NEPERS / (nepers or 1) * direction.ravel())


def absorbs(problem: Problem, image: Image, filtered: bool) -> bool:
    """For a real `image`. What the propagator's own error could explain does not count.

    If the data are `filtered` by a fitted focus or pupil, those may be as far off again.
    """
    data = problem.frequencies[-1]
    shots = np.flatnonzero(data.mask.any(axis=0) & ~data.held_out_shots)
    # The halves are drawn at random, so that a ring of lamps does not alias with them.
    shots = np.random.default_rng(0).permutation(shots[evenly(len(shots), 2 * SHOTS)])
    if len(shots) < 2 or not image.chi.any():
        return False
    seen, unseen = np.sort(shots[::2]), np.sort(shots[1::2])
    operator, part = data.quick.subset(unseen), data.of_shots(unseen)
    before, after = (
        problem.loss.compare(part, operator(chi, ROUGH)).residual.astype(complex)
        for chi in (image.chi, image.chi + 1j * _direction(problem, image.chi, seen))
    )
    change, energy = before - after, float(np.sum(np.abs(part.field) ** 2, dtype=float)) or 1.0
    gain = max(np.vdot(change, before).real, 0) ** 2 / (np.vdot(change, change).real or 1)
    excess = np.vdot(before, before).real / energy - data.level**2
    error = (1 + filtered) * operator.error(image.chi)
    return bool(gain / energy > max(LEAST_SHARE * excess, error**2))
