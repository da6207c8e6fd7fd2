"""A result's error bars and resolution, from its residual and its image."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dctmc_cli.appraisal import caveats
from dctmc_cli.appraisal.bars.error_bars import ErrorBars, error_bars, information
from dctmc_cli.appraisal.bars.information import wave_count
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.appraisal.bars.sketched import LEAST_ERROR
from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.appraisal.model_errors import discretisation_error
from dctmc_cli.appraisal.residual_noise import white_noise
from dctmc_cli.data.consistency import without_gains
from dctmc_cli.data.frequency import FrequencyData, overall_misfit
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import BREAKDOWNS, Array
from dctmc_cli.problem.problem import ROUGH, Image, Problem
from dctmc_cli.runner.result import Result

log = logging.getLogger(__name__)

#: An error that has structure is as good as no more independent samples than this, or than the
#: image has unknowns in the band.
FEWEST_SAMPLES = 100


def _entry_error(problem: Problem, frequency: FrequencyData, misfit: float, noise: float) -> float:
    samples = min(frequency.samples, max(FEWEST_SAMPLES, wave_count(frequency)))
    excess = max(misfit**2 - noise**2 * (1 + frequency.scatter), 0)
    error = np.sqrt(noise**2 + excess * frequency.samples / samples)
    if problem.loss.gains_fitted:
        # Whatever part of Φ the gains could mimic says nothing about the image.
        rest = without_gains(frequency.direct + frequency.field, frequency.direct)
        error /= max(np.linalg.norm(rest) / np.sqrt(frequency.energy), 1e-2)
        # The gains have also fitted their share of the noise, which the residual therefore lacks.
        error /= np.sqrt(max(1 - sum(frequency.mask.shape) / frequency.count, 0.5))
    return float(error)


def with_bars(problem: Problem, result: Result, bars: ErrorBars) -> Result:
    """From those of the unknowns to those of χ and ρ."""
    unknowns = problem.unknowns
    sizes = bars.deviations * unknowns.free.reshape(bars.deviations.shape)
    heavy = unknowns.free_density and result.density is not None
    slope = unknowns.slope(Model.of(result.chi), "chi")
    return replace(
        result,
        uncertainty=slope * sizes[0],
        absorption_uncertainty=None if unknowns.constraint.real else sizes[1],
        density_uncertainty=4 * np.pi * np.asarray(result.density) * sizes[-1] if heavy else None,
        broad_share=bars.broad_share,
        error_spectrum=bars.spectrum,
        resolution=problem.grid.lengths(bars.widths).astype(np.float32),
    )


@dataclass(frozen=True)
class Residual:
    """The relative `misfit` and `noise` of all the data, and those of each frequency."""

    misfit: float
    noise: float
    misfits: list[float]
    noises: list[float]

    @classmethod
    def of(cls, problem: Problem, predicted: Array) -> "Residual":
        frequencies, compared = problem.frequencies, problem.residuals(predicted)
        energies, lefts = [f.energy for f in frequencies], [part.energy for part in compared]
        noises = [white_noise(f, c.residual) for f, c in zip(frequencies, compared, strict=True)]
        noise = float(np.sqrt(np.average(np.square(noises), weights=energies)))
        misfits = np.sqrt(np.divide(lefts, energies)).tolist()
        return cls(overall_misfit(frequencies, lefts), noise, misfits, noises)

    @property
    def excess(self) -> float:
        return float(np.sqrt(max(self.misfit**2 - self.noise**2, 0)))


def size_of(parts: Array) -> Array:
    """One image for the unknowns' `parts` (parts, …)."""
    return np.linalg.norm(parts, axis=0) if len(parts) > 1 else parts[0]


def entry_errors(problem: Problem, residual: Residual) -> list[float]:
    """For each frequency, the white noise that would do as much harm, relative to its data."""
    pairs = problem.frequencies, residual.misfits, residual.noises
    return list(map(partial(_entry_error, problem), *pairs))


def with_uncertainty(
    problem: Problem, image: Image, result: Result, parts: Array, residual: Residual
) -> tuple[Result, list[Caveat]]:
    """With error bars, and the caveats of the posterior, for the unknowns' `parts` (parts, …)."""
    change, chi = size_of(parts), image.chi
    from_model = problem.unknowns.has_reference
    prior = RandomField.like_change(change) if from_model else RandomField.like(change)
    model_error = float(np.hypot(residual.excess, problem.operator.error(chi)))
    if "chi" not in image.model and not problem.medium.vector:
        # With four maps to a voxel, the image absorbs the voxels' error and shows no misfit for it.
        voxels = discretisation_error(problem.frequencies[-1], image, ROUGH / 100)
        model_error = float(np.hypot(model_error, voxels))
    try:
        known = information(problem, image.model, entry_errors(problem, residual), result.predicted)
        bars, wide = error_bars(known, parts, prior, model_error), known.posterior(prior)
    except BREAKDOWNS:
        log.warning("the error bars could not be computed")
        return result, []
    # Only the right image fits below the least error that can be worked with. Its last detail is
    # ill-conditioned, so its error falls as the misfit's root: Hölder's stability, not Lipschitz's.
    shrinkage = np.sqrt(min(1, residual.misfit / LEAST_ERROR))
    bars = replace(bars, deviations=shrinkage * bars.deviations)
    result = replace(result, correlation_length=prior.length * problem.grid.spacing)
    vague = [*caveats.cone(known.missing_cone())] or [*caveats.doubt(change, prior, wide)]
    return with_bars(problem, result, bars), vague
