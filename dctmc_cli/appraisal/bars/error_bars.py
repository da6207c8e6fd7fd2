"""The error bars that a result carries: what noise and unmeasured detail leave, and the model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.appraisal.bars.fibres import Diffused, fibre_rows
from dctmc_cli.appraisal.bars.filtered import Filtered
from dctmc_cli.appraisal.bars.information import (
    Information,
    Posterior,
    local_power,
    part_sizes,
    wave_count,
)
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.appraisal.bars.sketched import LEAST_ERROR, Sketched, wave_rows
from dctmc_cli.appraisal.bars.spectrum import Bands, restored, transformed
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem

#: With more wavevectors than this inside the band, and more data, the filter stands in for J.
MANY_WAVES, MANY_DATA = 60, 500
#: Within half a wavelength of the transducers, the evanescent waves that a filter lacks count for
#: much of what the data tell, while the band holds at most NEAR_FIELD_WAVES wavevectors.
NEAR_FIELD_WAVES = 200
#: An image is taken to hold at least LEAST_SEEN of its specimen's power.
LEAST_SEEN = 0.005
#: A smeared body is shortened SHORTENINGS times, or until SETTLED of its length would be left.
SHORTENINGS, SETTLED = 3, 0.9


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """One standard deviation (parts, …) of each unknown, and the first one's `widths` in voxels.

    The `broad_share` (…) of the first one's variance is correlated over the body. The rest has the
    `spectrum` (bands,), which sums to 1. `wide` is what the data leave of the wide prior.
    """

    deviations: Array
    broad_share: Array
    spectrum: Array
    widths: Array
    wide: Posterior


def _has_few_modes(problem: Problem) -> bool:
    grid, highest = problem.grid, problem.frequencies[-1]
    if sum(frequency.count for frequency in problem.frequencies) <= MANY_DATA:
        return True
    outside = np.abs(highest.survey.positions - grid.center) - grid.sides / 2
    distance = np.median(np.linalg.norm(np.maximum(outside, 0), axis=1))
    near = distance * highest.background.band < np.pi
    return wave_count(highest) <= (NEAR_FIELD_WAVES if near else MANY_WAVES)


def information(
    problem: Problem, model: Model, errors: list[float], predicted: Array | None = None
) -> Information:
    """On the parts of χ and on ρ, at a `model` whose Φ is `predicted`, for `errors` that are
    relative to each frequency's RMS."""
    frequencies = problem.frequencies
    pairs = zip(errors, frequencies, strict=True)
    errors = [max(error, LEAST_ERROR) * np.sqrt(f.copies) for error, f in pairs]
    if problem.plan.curvature == "sketch":
        return Diffused(problem.grid, fibre_rows(problem, model, errors), None)
    # A few antennas in a lossy bath see little of its middle, which no one filter can tell.
    antennas = problem.plan.curvature == "rows"
    plain = problem.medium.plain and problem.operator.survey.has_matrix
    if not (antennas or (plain and _has_few_modes(problem))):
        return Filtered(problem, errors)
    compared = problem.residuals(
        np.zeros(problem.operator.shape) if predicted is None else predicted
    )
    slopes = [None if np.iscomplexobj(part.residual) else part.slope for part in compared]
    wide = wave_count(frequencies[-1]) > MANY_WAVES
    rows = wave_rows(problem, model, errors, slopes)
    return Sketched(problem.grid, rows, Filtered(problem, errors) if wide else None)


def _odds(missed: Array, image: Array) -> Array:
    """The specimen's power (…) that the data miss, over the image's own.

    If they miss the share u (N,) of it, the image holds only 1 − u. Echoes from one side, for one,
    show little more of a body than its near edge.
    """
    missed, power = np.minimum(missed, 1).reshape(image.shape[1:]), np.sum(image**2, axis=0)
    return missed / max(1 - float(np.average(missed, weights=power)), LEAST_SEEN)


def _missed_of_a_smear(
    known: Information, prior: RandomField, wide: Posterior, image: Array
) -> Array:
    """The share u (N,) of the specimen's power that the data miss, if the image is its smear.

    A smear with 1 − u of a body's height and the same integral is 1/(1 − u) times as long. So the
    body is shorter than the image's `prior` has it, and of a shorter one the data miss more.
    """
    share, power = 1.0, np.sum(image**2, axis=0).ravel()
    missed = (wide.voxels / prior.amplitude) ** 2
    for _ in range(SHORTENINGS):
        if (held := 1 - float(np.average(missed, weights=power))) > SETTLED * share:
            break
        share = held
        shorter = replace(prior, length=max(share * prior.length, 1.0))
        missed = (known.posterior(shorter).voxels / prior.amplitude) ** 2
    return missed


def error_bars(
    known: Information,
    image: Array,
    prior: RandomField,
    model_error: float,
    trusted: bool = True,
    inherits: bool = False,
) -> ErrorBars:
    """For the change (parts, …) that the data made to the reference model.

    A `model_error`, relative to the data, goes into the image in proportion to it, and into any of
    its parts. The prior is not `trusted` if it has failed to predict held-out data. The image then
    lacks, where it is, all the detail that the data leave open. An image that `inherits` from its
    start whatever the data do not hold may be wrong in all of that.
    """
    errors, bands = known.errors(image, prior), Bands(image.shape[1:])
    # The data see a voxel as a point, but its value stands for the mean over its cube.
    cube = np.asarray(math.prod(np.sinc(wave / (2 * np.pi)) for wave in bands.waves))
    sharper = (1 - cube) * transformed(errors.seen, len(bands.shape))
    fine = errors.variances + local_power(restored(sharper, bands.shape))
    if inherits:
        fine = fine + local_power(image - errors.seen)
    # Where the data are blind, the specimen may be as it is anywhere else.
    wide = known.posterior(prior)
    shapes = (wide.broad / prior.amplitude) ** 2 / prior.broad_variance()
    blind = np.maximum(errors.blind, _odds(shapes, image))
    power = local_power(image)
    broad = model_error**2 * power.sum(axis=0) + blind * part_sizes(image) ** 2
    if not trusted:
        broad = broad + _odds(_missed_of_a_smear(known, prior, wide, image), image) * power
    spectrum = errors.spectra[0] + bands.sums(np.abs(sharper[0]) ** 2)
    share = (broad[0] / np.maximum(fine[0] + broad[0], 1e-300)).astype(np.float32)
    return ErrorBars(
        np.sqrt(fine + broad), share, spectrum / (spectrum.sum() or 1), errors.widths, wide
    )
