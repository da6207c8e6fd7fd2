"""What any method's finished image is given: its field, error bars and caveats."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from dctmc_cli.appraisal import caveats
from dctmc_cli.appraisal.error_bars import ErrorBars, error_bars
from dctmc_cli.appraisal.random_field import RandomField
from dctmc_cli.appraisal.uncertainty import posterior, wave_count
from dctmc_cli.appraisal.verdict import white_noise
from dctmc_cli.config.solver import Family
from dctmc_cli.data.consistency import without_gains
from dctmc_cli.data.frequency import EXACT_MISFIT, FrequencyData, overall_misfit
from dctmc_cli.diagnosis.angles import wrong_geometry
from dctmc_cli.diagnosis.cause import find_cause, no_cause
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.problem.problem import Problem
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
        rest = without_gains(frequency.direct + frequency.field, frequency.direct)[0]
        error /= max(np.linalg.norm(rest) / np.sqrt(frequency.energy), 1e-2)
    return float(error)


def _with_bars(problem: Problem, result: Result, bars: ErrorBars) -> Result:
    """From those of the unknowns to those of χ and ρ."""
    own, sizes = problem.unknowns, bars.deviations
    heavy = own.free_density and result.density is not None
    return replace(
        result,
        uncertainty=own.slope(result.chi.ravel()).reshape(result.chi.shape) * sizes[0],
        absorption_uncertainty=None if own.constraint.real else sizes[1],
        density_uncertainty=4 * np.pi * np.asarray(result.density) * sizes[-1] if heavy else None,
        broad_share=bars.broad_share,
    )


def assessed(problem: Problem, result: Result, notes: list[str]) -> Result:
    """With its misfit, uncertainty and caveats. `notes` say which data were left out."""
    assert result.predicted is not None
    frequencies, chi, found = problem.frequencies, result.chi, [*caveats.left_out(notes)]
    compared = problem.residuals(result.predicted)
    energies, lefts = [f.energy for f in frequencies], [part.energy for part in compared]
    misfit = overall_misfit(frequencies, lefts)
    misfits = np.sqrt(np.divide(lefts, energies))
    noises = [white_noise(f, own.residual) for f, own in zip(frequencies, compared, strict=True)]
    noise = np.sqrt(np.average(np.square(noises), weights=energies))
    if problem.by_shots and all(noises):
        result = replace(result, noise_level=float(noise))
    own = problem.operator.error(chi.ravel())
    doubts = [
        *caveats.inseparable(problem),
        *caveats.structure(
            misfit, noise, own + frequencies[0].unmodelled / 2 + problem.loss.known_error
        ),
    ]
    doubts += [*caveats.inexact_propagator(own)]
    unknowns, vague = problem.unknowns, []
    doubts = doubts if result.conductor is None else [caveats.metal()]
    moved = unknowns.pack(chi.ravel(), None if result.density is None else result.density.ravel())
    change = (
        np.linalg.norm(moved.reshape(-1, *chi.shape), axis=0)
        if unknowns.parts > 1
        else moved.reshape(chi.shape)
    )
    if change.any():
        errors = list(map(partial(_entry_error, problem), frequencies, misfits, noises))
        prior = (
            RandomField.like(change)
            if problem.unknowns.reference is None
            else RandomField.like_change(change)
        )
        try:
            bars = posterior(problem, chi.ravel(), errors, prior)
        except np.linalg.LinAlgError:
            log.warning("the error bars could not be computed")
        else:
            excess = np.sqrt(max(misfit**2 - noise**2, 0))
            # Where JᴴJ varies from voxel to voxel, the posterior shows what is missing.
            hessian = approximate_hessian(problem, [1.0] * len(frequencies))
            cone = hessian.missing_cone() if hessian.uniform else 0.0
            parts = moved.reshape(-1, *chi.shape)
            result = _with_bars(
                problem, result, error_bars(parts, prior, bars, misfit, excess, cone)
            )
            result = replace(result, correlation_length=prior.length * problem.grid.spacing)
            vague = [*caveats.cone(cone)] or [*caveats.doubt(change, prior, bars)]
        # An undetermined image that fits is blurred out to the edge, wherever the target is.
        blurred = not doubts and any(caveat.code == "undetermined" for caveat in vague)
        doubts += caveats.coarse_grid(problem.operator, chi)
        if not (problem.medium.extend or blurred):
            doubts += caveats.edge(change, problem.medium.surface)
        doubts += vague
    # Of an image that has failed, such doubts would only bury the reason.
    # And only the right image fits to round-off.
    found += doubts if result.exit_code == 0 and misfit > EXACT_MISFIT else []
    return replace(result, misfit=misfit, caveats=tuple(found))


def explained(problem: Problem, family: Family, result: Result) -> Result:
    """With the cause of a failure first in its reason, if one can be found."""
    reason, faults = result.reason, result.data.faults
    if named := [own.sentence for own in faults if own.fatal or result.exit_code]:
        status = result.status if result.exit_code else "stagnated"
        kept = tuple(caveat for caveat in result.caveats if caveat.code == "left-out")
        return replace(result, status=status, reason=named[0], caveats=kept)
    # A mirror image can fit well, so this one is looked for whatever the verdict.
    if sentence := wrong_geometry(problem, result.exit_code != 0):
        return replace(result, status="stagnated", reason=sentence, caveats=())
    if result.exit_code == 0:
        doubts = caveats.direct_wave([own.sentence for own in faults])
        return replace(result, caveats=(*result.caveats, *doubts))
    if cause := find_cause(problem, result.misfit, trusted=result.data.confirmed):
        return replace(result, reason=f"{cause.sentence}. {reason[0].upper()}{reason[1:]}")
    return (
        result if family == "linear" else replace(result, reason=f"{reason}. {no_cause(problem)}")
    )
