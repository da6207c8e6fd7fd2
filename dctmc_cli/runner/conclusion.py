"""What any method's finished image is given: its field, error bars and caveats."""

import logging
from dataclasses import replace

import numpy as np

from dctmc_cli.config.solver import Family
from dctmc_cli.files.result import Result
from dctmc_cli.solvers.data.channel import EXACT_MISFIT, Channel, overall_misfit
from dctmc_cli.solvers.data.consistency import without_gains
from dctmc_cli.solvers.diagnosis.cause import find_cause, no_cause
from dctmc_cli.solvers.judging import caveats
from dctmc_cli.solvers.judging.random_field import Field
from dctmc_cli.solvers.judging.uncertainty import spread, wave_count
from dctmc_cli.solvers.judging.verdict import white_noise
from dctmc_cli.solvers.unknowns import Unknowns

log = logging.getLogger(__name__)

#: An error that has structure is as good as no more independent samples than this, or than the
#: image has unknowns in the band.
FEWEST_SAMPLES = 100


def _entry_error(channel: Channel, misfit: float, noise: float) -> float:
    samples = min(channel.count, max(FEWEST_SAMPLES, wave_count(channel)))
    excess = max(misfit**2 - noise**2 * (1 + 4 / np.sqrt(channel.count)), 0)
    error = np.sqrt(noise**2 + excess * channel.count / samples)
    if channel.problem.gains_fitted:
        # Whatever part of Φ the gains could mimic says nothing about the image.
        rest = without_gains(channel.direct + channel.data, channel.direct)[0]
        error /= max(np.linalg.norm(rest) / np.sqrt(channel.energy), 1e-2)
    return float(error)


def assessed(channels: list[Channel], result: Result, notes: list[str]) -> Result:
    """With its misfit, uncertainty and caveats. `notes` say which data were left out."""
    assert result.predicted is not None
    problem, chi, found = channels[0].problem, result.chi, [*caveats.left_out(notes)]
    residuals = [c.data - c.mask * c.select(result.predicted) for c in channels]
    energies, lefts = (
        [c.energy for c in channels],
        [float(np.linalg.norm(r)) ** 2 for r in residuals],
    )
    misfit = overall_misfit(channels, lefts)
    misfits = np.sqrt(np.divide(lefts, energies))
    noises = [white_noise(*pair) for pair in zip(channels, residuals, strict=True)]
    noise = np.sqrt(np.average(np.square(noises), weights=energies))
    doubts = [*caveats.inseparable(problem), *caveats.structure(misfit, noise)]
    unknowns, uncertainty = Unknowns(problem), None
    moved = unknowns.pack(chi.ravel(), None if result.density is None else result.density.ravel())
    change = (
        np.linalg.norm(moved.reshape(-1, *chi.shape), axis=0)
        if unknowns.parts > 1
        else moved.reshape(chi.shape)
    )
    # Data from our own model on this grid cannot be at odds with it.
    if problem.model_error != 0 and change.any():
        doubts += caveats.coarse_grid(problem.grid, channels[-1].k.real, chi)
        doubts += [] if problem.medium.extend else caveats.edge(change, problem.medium.surface)
    if change.any():
        errors = list(map(_entry_error, channels, misfits, noises))
        prior = Field.like(change) if problem.origin is None else Field.like_change(change)
        try:
            bars = spread(channels, chi.ravel(), errors, prior)
        except np.linalg.LinAlgError:
            log.warning("the error bars could not be computed")
        else:
            uncertainty = (unknowns.slope(chi.ravel()) * bars.voxels).reshape(chi.shape)
            # Only the right image fits to round-off, however little a smooth prior can tell.
            doubts += caveats.doubt(change, prior, bars) if misfit > EXACT_MISFIT else []
    # Of an image that has failed, such doubts would only bury the reason.
    found += doubts if result.exit_code == 0 else []
    return replace(result, misfit=misfit, uncertainty=uncertainty, caveats=tuple(found))


def explained(channels: list[Channel], family: Family, result: Result) -> Result:
    """With the cause of a failure first in its reason, if one can be found."""
    reason = result.reason
    # On data that our own model made, only a method that ought to fit them is worth the time.
    doubtful = channels[0].problem.model_error != 0 or family in ("fast", "gauss-newton")
    if result.exit_code == 0 or not doubtful:
        return result
    if cause := find_cause(channels, result.misfit):
        return replace(result, reason=f"{cause.sentence}. {reason[0].upper()}{reason[1:]}")
    return (
        replace(result, reason=f"{reason}. {no_cause(channels[0].problem)}")
        if family != "linear"
        else result
    )
