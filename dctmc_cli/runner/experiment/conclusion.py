"""What any method's finished image is given: its field, error bars and caveats."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dctmc_cli.appraisal import caveats
from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.appraisal.error_bars import ErrorBars, error_bars
from dctmc_cli.appraisal.model_errors import accounting_for, expected_errors
from dctmc_cli.appraisal.random_field import RandomField
from dctmc_cli.appraisal.residual_noise import white_noise
from dctmc_cli.appraisal.uncertainty import posterior, wave_count
from dctmc_cli.appraisal.validation import overfit
from dctmc_cli.appraisal.verdict import figures
from dctmc_cli.data.consistency import without_gains
from dctmc_cli.data.frequency import EXACT_MISFIT, FrequencyData, overall_misfit
from dctmc_cli.diagnosis.angles import wrong_geometry
from dctmc_cli.diagnosis.cause import find_cause, no_cause
from dctmc_cli.numerics import Array
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.problem.problem import PRECISE_LEVEL, Image, Problem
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
    return float(error)


def _with_bars(problem: Problem, result: Result, bars: ErrorBars) -> Result:
    """From those of the unknowns to those of χ and ρ."""
    unknowns, sizes = problem.unknowns, bars.deviations
    heavy = unknowns.free_density and result.density is not None
    return replace(
        result,
        uncertainty=unknowns.slope(result.chi.ravel()).reshape(result.chi.shape) * sizes[0],
        absorption_uncertainty=None if unknowns.constraint.real else sizes[1],
        density_uncertainty=4 * np.pi * np.asarray(result.density) * sizes[-1] if heavy else None,
        broad_share=bars.broad_share,
    )


@dataclass(frozen=True)
class _Residual:
    """The relative `misfit` and `noise` of all the data, and those of each frequency."""

    misfit: float
    noise: float
    misfits: list[float]
    noises: list[float]

    @classmethod
    def of(cls, problem: Problem, predicted: Array) -> "_Residual":
        frequencies, compared = problem.frequencies, problem.residuals(predicted)
        energies, lefts = [f.energy for f in frequencies], [part.energy for part in compared]
        noises = [white_noise(f, c.residual) for f, c in zip(frequencies, compared, strict=True)]
        noise = float(np.sqrt(np.average(np.square(noises), weights=energies)))
        misfits = np.sqrt(np.divide(lefts, energies)).tolist()
        return cls(overall_misfit(frequencies, lefts), noise, misfits, noises)

    @property
    def excess(self) -> float:
        return float(np.sqrt(max(self.misfit**2 - self.noise**2, 0)))


def _model_doubts(problem: Problem, image: Image, residual: _Residual) -> list[Caveat]:
    if image.conductor is not None:
        return [caveats.metal()]

    def is_expected() -> bool:
        return accounting_for(residual.excess, expected_errors(problem, image)) is not None

    return [
        *caveats.inseparable(problem),
        *caveats.structure(residual.excess, residual.noise, is_expected),
        *caveats.inexact_propagator(problem.operator.error(image.chi)),
    ]


def _with_uncertainty(
    problem: Problem, result: Result, parts: Array, change: Array, residual: _Residual
) -> tuple[Result, list[Caveat]]:
    """With error bars, and the caveats of the posterior, for the unknowns' `parts` (parts, …) whose
    size is `change`."""
    frequencies, from_model = problem.frequencies, problem.unknowns.reference is not None
    errors = list(
        map(partial(_entry_error, problem), frequencies, residual.misfits, residual.noises)
    )
    prior = RandomField.like_change(change) if from_model else RandomField.like(change)
    try:
        wide = posterior(problem, result.chi.ravel(), errors, prior)
    except np.linalg.LinAlgError:
        log.warning("the error bars could not be computed")
        return result, []
    # Where JᴴJ varies from voxel to voxel, the posterior shows what is missing.
    hessian = approximate_hessian(problem, [1.0] * len(frequencies))
    cone = hessian.missing_cone() if hessian.uniform else 0.0
    bars = error_bars(parts, prior, wide, residual.misfit, residual.excess, cone)
    result = replace(result, correlation_length=prior.length * problem.grid.spacing)
    vague = [*caveats.cone(cone)] or [*caveats.doubt(change, prior, wide)]
    return _with_bars(problem, result, bars), vague


def assessed(problem: Problem, image: Image, result: Result, notes: list[str]) -> Result:
    """The `image`'s result with its misfit, uncertainty and caveats. `notes` say which data were
    left out."""
    assert result.predicted is not None
    residual, shape = _Residual.of(problem, result.predicted), problem.grid.shape
    if problem.by_shots and all(residual.noises):
        result = replace(result, noise_level=residual.noise)
    # Of an image that has failed, doubts would only bury the reason. And only the right image fits
    # exact data to round-off.
    doubted = result.exit_code == 0 and residual.misfit > EXACT_MISFIT
    doubts = _model_doubts(problem, image, residual) if doubted else []
    parts = problem.unknowns.pack(image.chi, image.density).reshape(-1, *shape)
    change = np.linalg.norm(parts, axis=0) if len(parts) > 1 else parts[0]
    if change.any():
        result, vague = _with_uncertainty(problem, result, parts, change, residual)
        # An undetermined image that fits is blurred out to the edge, wherever the target is.
        blurred = not doubts and any(caveat.code == "undetermined" for caveat in vague)
        doubts += caveats.coarse_grid(problem.operator, result.chi)
        if not (problem.medium.extend or blurred):
            doubts += caveats.edge(change, problem.medium.surface)
        doubts += vague
    found = [*caveats.left_out(notes), *(doubts if doubted else [])]
    found += overfit(problem, image) if result.exit_code == 0 else []
    return replace(result, misfit=residual.misfit, caveats=tuple(found))


def is_noise_free(problem: Problem) -> bool:
    return all(frequency.ceiling < PRECISE_LEVEL for frequency in problem.frequencies)


def without_verdict(problem: Problem, result: Result, own_grid: bool) -> Result:
    """The caveats of one of the paper's variants, which end after a fixed number of iterations.

    Data that are free of noise, and were made on the run's `own_grid`, have no instrument and no
    grid to be blamed.
    """
    codes, exact = [caveat.code for caveat in result.caveats], own_grid and is_noise_free(problem)
    excess = float(np.sqrt(max(result.misfit**2 - (result.noise_level or 0) ** 2, 0)))
    unexplained = exact or "structured-residual" in codes
    poor = (
        [*caveats.poor_fit(result.misfit, excess)] if unexplained and not result.exit_code else []
    )
    blameless: tuple[str, ...] = ("structured-residual", "edge", "coarse-grid") if exact else ()
    # The error bars of an image that does not fit say nothing of what the data determine.
    blameless += ("undetermined", "prior") if poor and exact else ()
    kept = [caveat for caveat in result.caveats if caveat.code not in blameless]
    return replace(result, caveats=(*poor, *kept))


def with_figures(problem: Problem, result: Result) -> Result:
    """With the numbers that its verdict rests on, after the reason."""
    numbers = figures(
        result.misfit, result.validation_misfit, problem.plan.held_out, result.noise_level
    )
    return replace(result, reason=f"{result.reason}. {numbers}")


def explained(problem: Problem, result: Result, advise: bool) -> Result:
    """With the cause of a failure first in its reason, if one can be found. Otherwise, to `advise`
    is to say what else may help."""
    reason, faults = result.reason, result.data.faults
    if named := [fault.sentence for fault in faults if fault.fatal or result.exit_code]:
        status = result.status if result.exit_code else "stagnated"
        kept = tuple(caveat for caveat in result.caveats if caveat.code == "left-out")
        return replace(result, status=status, reason=named[0], caveats=kept)
    # A mirror image can fit well, so this one is looked for whatever the verdict.
    if sentence := wrong_geometry(problem, result.exit_code != 0):
        return replace(result, status="stagnated", reason=sentence, caveats=())
    if result.exit_code == 0:
        doubts = caveats.direct_wave([fault.sentence for fault in faults])
        return replace(result, caveats=(*result.caveats, *doubts))
    if cause := find_cause(problem, result.misfit, trusted=result.data.confirmed):
        return replace(result, reason=f"{cause.sentence}. {reason[0].upper()}{reason[1:]}")
    return replace(result, reason=f"{reason}. {no_cause(problem)}") if advise else result
