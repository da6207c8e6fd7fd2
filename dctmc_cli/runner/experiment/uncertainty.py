"""A result's error bars and resolution, from its residual and its image."""

from dataclasses import replace
from functools import partial

import numpy as np

from dctmc_cli.appraisal import caveats
from dctmc_cli.appraisal.bars.error_bars import ErrorBars, error_bars, information
from dctmc_cli.appraisal.bars.information import wave_count
from dctmc_cli.appraisal.bars.migrated_residual import coherent_share
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.appraisal.bars.sketched import LEAST_ERROR
from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.appraisal.residual_noise import Residual
from dctmc_cli.appraisal.validation import prediction_error
from dctmc_cli.appraisal.verdict import HIDDEN, model_error
from dctmc_cli.appraisal.voxels import discretisation_error
from dctmc_cli.data.consistency import without_gains
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import BREAKDOWNS, Array
from dctmc_cli.problem.problem import ROUGH, Image, Problem
from dctmc_cli.runner.result import Result

#: An error that has structure is as good as no more independent samples than this, or than the
#: image has unknowns in the band.
FEWEST_SAMPLES = 100


def _redundancy(frequency: FrequencyData) -> float:
    """An error that has structure does as much harm as white noise of this many times its power."""
    return max(frequency.samples / max(FEWEST_SAMPLES, wave_count(frequency)), 1)


def _faint_excess(problem: Problem, image: Image, result: Result, residual: Residual) -> float:
    """A section's excess at its lowest frequency, as its migrated residual shows it."""
    if problem.medium.immersed or not problem.plan.low_to_high or len(problem.frequencies) == 1:
        return 0.0
    share = coherent_share(problem, image.model, np.asarray(result.predicted))
    return residual.misfits[0] * min(share / _redundancy(problem.frequencies[0]), 1) ** 0.5


def _entry_error(problem: Problem, frequency: FrequencyData, excess: float, noise: float) -> float:
    error = np.sqrt(noise**2 + excess**2 * _redundancy(frequency))
    # The rows of diffuse light are blind to the gains already.
    if problem.loss.gains_fitted and problem.plan.curvature != "sketch":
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


def size_of(parts: Array) -> Array:
    """One image for the unknowns' `parts` (parts, …)."""
    return np.linalg.norm(parts, axis=0) if len(parts) > 1 else parts[0]


def entry_errors(
    problem: Problem, residual: Residual, unseen: float = 0.0, faint: float = 0.0
) -> list[float]:
    """For each frequency, the white noise that would do as much harm, relative to its data.

    The data fix the image no better than they predict one another, which is to within `unseen`.
    The lowest frequency has an excess of at least `faint`.
    """
    lowest, *others = residual.excesses()
    pairs = problem.frequencies, [max(lowest, faint), *others], residual.noises
    return [max(error, unseen) for error in map(partial(_entry_error, problem), *pairs)]


def _shows_only_edges(problem: Problem, change: Array, bars: ErrorBars) -> bool:
    """Whether the long waves have faded, and the error bars are as large as the body itself."""
    fades = problem.plan.sensitivity(problem.frequencies[-1], problem.loss.share).fading_wave > 0
    return fades and np.linalg.norm(change * bars.deviations[0]) > np.linalg.norm(change**2)


def with_uncertainty(
    problem: Problem, image: Image, result: Result, parts: Array, residual: Residual
) -> tuple[Result, list[Caveat]]:
    """With error bars, and the caveats of the posterior, for the unknowns' `parts` (parts, …)."""
    change, chi = size_of(parts), image.chi
    from_model = problem.unknowns.has_reference
    prior = RandomField.like_change(change) if from_model else RandomField.like(change)
    unseen = prediction_error(problem, image) * float(np.sqrt(np.mean(problem.signal)))
    # A refit gives the problem a start too, but only the result's plan says that the user gave one.
    inherits = problem.plan.prior == "none" and "result" in (result.plan or {}).get("starts", ())
    try:
        faint = _faint_excess(problem, image, result, residual)
        unexplained = max(
            model_error(problem, image, residual),
            HIDDEN * prediction_error(problem, image),
            HIDDEN * faint / max(problem.signal[0] ** 0.5, residual.misfits[0]),
        )
        error = float(np.hypot(unexplained, problem.operator.error(chi)))
        if "chi" not in image.model and problem.medium.scalar_outside:
            # An image of four maps absorbs the voxels' error, and shows no misfit for it.
            voxels = discretisation_error(problem.frequencies[-1], image, ROUGH / 100)
            error = float(np.hypot(error, voxels))
        errors = entry_errors(problem, residual, unseen, faint)
        known = information(problem, image.model, errors, result.predicted)
        bars = error_bars(known, parts, prior, error, trusted=not unseen, inherits=inherits)
    except BREAKDOWNS:
        return result, [caveats.no_error_bars()]
    # Only the right image fits below the least error that can be worked with. Its last detail is
    # ill-conditioned, so its error falls as the misfit's root: Hölder's stability, not Lipschitz's.
    shrinkage = 1 if inherits else np.sqrt(min(1, residual.misfit / LEAST_ERROR))
    bars = replace(bars, deviations=shrinkage * bars.deviations)
    result = replace(result, correlation_length=prior.length * problem.grid.spacing)
    vague = [*caveats.cone(known.missing_cone())] or [*caveats.doubt(change, prior, bars.wide)]
    if _shows_only_edges(problem, change, bars):
        # An edge without its long waves has half of its height, and may enclose any voxel.
        own, least = bars.deviations[0], 2 * np.abs(change).max()
        wider = np.hypot(own, least)
        share = ((bars.broad_share * own**2 + least**2) / wider**2).astype(np.float32)
        bars = replace(bars, deviations=np.array([wider, *bars.deviations[1:]]), broad_share=share)
        vague = [*(own for own in vague if own.code == "missing-cone"), caveats.without_phase()]
    vague += caveats.inherited(parts, bars.deviations) if inherits else []
    return with_bars(problem, result, bars), vague
