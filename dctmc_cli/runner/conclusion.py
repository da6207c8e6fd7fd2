"""What any method's finished image is given: its field, error bars and caveats."""

import logging
from dataclasses import replace

import numpy as np

from dctmc_cli.config.solver import Family
from dctmc_cli.files.result import Result
from dctmc_cli.physics import Array
from dctmc_cli.physics.forward import scattered_field
from dctmc_cli.solvers.base import Image, Problem
from dctmc_cli.solvers.data.channel import EXACT_MISFIT, Channel
from dctmc_cli.solvers.data.consistency import without_gains
from dctmc_cli.solvers.diagnosis.cause import CUT_SHORT, NO_CAUSE, find_cause
from dctmc_cli.solvers.judging import caveats
from dctmc_cli.solvers.judging.uncertainty import Field, spread, wave_count
from dctmc_cli.solvers.judging.verdict import white_noise

log = logging.getLogger(__name__)

#: An error that has structure is as good as no more independent samples than this, or than the
#: image has unknowns in the band.
FEWEST_SAMPLES = 100


def predict(problem: Problem, image: Image) -> Array:
    """Φ of the image, simulated afresh, so that the reported misfit owes nothing to the solver."""
    data, backend = problem.measurements, problem.backend_of(image)
    tolerance = float(np.clip(1e-2 * image.misfit, 1e-5 if image.misfit > 1e-4 else 0, 1e-3))
    return np.array(
        [
            scattered_field(problem.grid, image.chi, data.survey, complex(k), backend, tolerance)
            for k in data.wavenumbers
        ]
    )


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
    energies, lefts = [c.energy for c in channels], [np.linalg.norm(r) ** 2 for r in residuals]
    misfit = float(np.sqrt(sum(lefts) / sum(energies)))
    misfits = np.sqrt(np.divide(lefts, energies))
    noises = [white_noise(*pair) for pair in zip(channels, residuals, strict=True)]
    noise = np.sqrt(np.average(np.square(noises), weights=energies))
    doubts = [*caveats.structure(misfit, noise)]
    # Data from our own model on this grid cannot be at odds with it.
    if problem.model_error != 0 and chi.any():
        doubts += [*caveats.coarse_grid(problem.grid, channels[-1].k.real, chi), *caveats.edge(chi)]
    uncertainty = None
    if chi.any():
        errors = list(map(_entry_error, channels, misfits, noises))
        try:
            bars = spread(channels, chi.ravel(), errors, Field.like(chi))
        except np.linalg.LinAlgError:
            log.warning("the error bars could not be computed")
        else:
            uncertainty = bars.voxels.reshape(chi.shape)
            # Only the right image fits to round-off, however little a smooth prior can tell.
            doubts += caveats.doubt(chi, bars) if misfit > EXACT_MISFIT else []
    # Of an image that has failed, such doubts would only bury the reason.
    found += doubts if result.exit_code == 0 else []
    return replace(result, misfit=misfit, uncertainty=uncertainty, caveats=tuple(found))


def explained(channels: list[Channel], family: Family, result: Result) -> Result:
    """With the cause of a failure first in its reason, if one can be found."""
    reason = result.reason
    # On data that our own model made, only a method that ought to fit them is worth the time.
    doubtful = channels[0].problem.model_error != 0 or family in ("fast", "gauss-newton")
    # A limit that the user can raise, or a mistake that ended the run, is cause enough.
    if result.exit_code == 0 or not doubtful or "raise" in reason or CUT_SHORT in reason:
        return result
    if cause := find_cause(channels, result.misfit):
        return replace(result, reason=f"{cause.sentence}. {reason[0].upper()}{reason[1:]}")
    return replace(result, reason=f"{reason}. {NO_CAUSE}") if family != "linear" else result
