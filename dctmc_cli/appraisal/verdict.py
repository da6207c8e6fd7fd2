"""Whether an image explains the data. The rule is set out in docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.caveats import VOXELS_PER_WAVELENGTH
from dctmc_cli.appraisal.cycles import skips_cycles
from dctmc_cli.data.consistency import (
    likeness,
    without_gains,
)
from dctmc_cli.data.frequency import EXACT_MISFIT, FrequencyData
from dctmc_cli.data.noise import shadow_noise, white_share
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.model.polarizability import NO_WAVE
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Image, Problem, tolerance_for

Status = Literal["converged", "iteration_limit", "stagnated", "diverged", "interrupted"]

#: No floor above this is put down to model error, and no more than this is taken for noise.
LARGEST_FLOOR = LARGEST_NOISE = 0.45
LARGEST_GAIN_ERROR = 0.15
#: A propagator that errs by more than this is the wrong one for the sample.
LARGEST_OWN_ERROR = 0.25
#: Most of an instrument's error looks like a target's field; about one part in this many does not.
INSTRUMENT_FACTOR = 6
#: The noise granted to data that are too few to show theirs.
UNSEEN_NOISE = 0.01
#: A spike with fewer voxels than this to its own wavelength resonates, and can mimic any field.
SPIKE_VOXELS = 3
#: The voxels' own error is taken on so many shots, for an image blurred over so many voxels.
SHOTS, BLUR = 5, 0.6


@dataclass(frozen=True)
class Verdict:
    explained: bool
    reason: str
    #: Whether the run stopped at a limit that the user can raise.
    limited: bool = False

    @property
    def status(self) -> Status:
        return "converged" if self.explained else "stagnated"


def rms(values: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _model(problem: Problem, frequency: FrequencyData, image: Image) -> Array:
    """The image's Φ, zero where not measured."""
    if problem.by_shots:
        return frequency.mask * frequency.select(problem.predict(image))
    tolerance = tolerance_for(image.misfit)
    if image.first_order:
        return frequency.mask * frequency.quick.linearize(image.model, tolerance).value
    return frequency.mask * frequency.operator.within(image.slack)(image.model, tolerance)


def white_noise(frequency: FrequencyData, residual: Array) -> float:
    """The relative noise: the data's own, or else the part of the residual that is rough and white.

    A field changes little from one transducer to the next, if they are close enough to tell.
    """
    if frequency.noise is not None:
        return frequency.level
    if frequency.operator.by_shots:
        mask = frequency.mask
        return (
            shadow_noise((frequency.field - residual)[mask], residual[mask]) or 0
        ) / frequency.rms
    share, survey = 0.0, frequency.survey
    for flip, positions in ((np.asarray, survey.detectors), (np.transpose, survey.sources)):
        smooth = likeness(flip(frequency.field), flip(frequency.mask), positions)
        if smooth > 0.6:
            # A fit removes the smooth part of the noise, so pure noise ends anticorrelated.
            share = max(
                share,
                1 - max(0, likeness(flip(residual), flip(frequency.mask), positions)) / smooth,
            )
    share = min(np.sqrt(share), white_share(residual, residual.shape))
    return float(
        min(frequency.ceiling, share * np.linalg.norm(residual) / np.sqrt(frequency.energy))
    )


def noise_level(problem: Problem, frequency: FrequencyData, image: Image) -> float:
    if frequency.noise is not None:
        return frequency.level
    try:
        return white_noise(
            frequency, problem.loss.compare(frequency, _model(problem, frequency, image)).residual
        )
    except ForwardSolveError:
        return 0.0


def at_noise(problem: Problem, image: Image, misfits: tuple[float, ...]) -> bool:
    """Whether each frequency's relative misfit is down to its noise, within sampling error."""
    return all(
        misfit <= EXACT_MISFIT
        or (
            (frequency.noise is not None or misfit < min(frequency.ceiling, LARGEST_NOISE))
            and misfit**2
            <= noise_level(problem, frequency, image) ** 2 * (1.02 + frequency.scatter)
        )
        for frequency, misfit in zip(problem.frequencies, misfits, strict=True)
    )


def discretisation_error(frequency: FrequencyData, image: Image, tolerance: float) -> float:
    """How much Φ changes, relatively, when each voxel of the image is cut into 2ᵐ.

    The image is blurred first: a spiky one has a large error, and would excuse its own misfit.
    """
    grid, chosen = frequency.grid, evenly(len(frequency.survey.sources), SHOTS)
    operator = frequency.operator.subset(chosen).within(np.inf)
    model = ndimage.gaussian_filter(image.model.reshape(-1, *grid.shape), (0, *[BLUR] * grid.ndim))
    model[0][np.abs(model[0]) < 1e-3 * np.abs(model[0]).max()] = 0

    def field(cuts: int) -> Array:
        finer = np.kron(model, np.ones((cuts,) * grid.ndim))
        return replace(operator, grid=grid.refined(cuts))(
            finer if len(finer) > 1 else finer[0], tolerance
        )

    try:
        with np.errstate(all="ignore"):
            fields = [frequency.mask[:, chosen] * field(cuts) for cuts in (1, 2)]
            error = np.linalg.norm(fields[1] - fields[0]) / np.linalg.norm(fields[0])
    except ForwardSolveError:
        return 0.0
    return float(error) if np.isfinite(error) else 0.0


def unresolved(frequencies: list[FrequencyData], chi: Array, voxels: float = 2) -> bool:
    """Whether the image holds waves of under so many `voxels`: its fit is then an accident."""
    index = np.sqrt(np.abs(1 + 4 * np.pi * chi).max())
    voxels *= frequencies[-1].operator.voxels_per_wavelength / VOXELS_PER_WAVELENGTH
    return bool(voxels * abs(frequencies[-1].kh) * index > 2 * np.pi)


def _evanescent(chi: Array) -> bool:
    """Whether ε is negative by more than ringing explains: such voxels can mimic any field."""
    return bool(chi.real.min() < min(NO_WAVE, -0.3 * chi.real.max()))


def judge(
    problem: Problem,
    image: Image,
    misfits: tuple[float, ...],
    allowance: float | None = None,
) -> Verdict:
    """For an image whose relative misfit at each frequency is `misfits`.

    A method that leaves some of the physics out has an `allowance` for that, and no other excuse.
    The reasons quote no misfit, so that a summary has just one.
    """
    frequencies, misfit = problem.frequencies, rms(misfits)
    noise = rms([frequency.level for frequency in frequencies])
    if misfit <= EXACT_MISFIT:
        return Verdict(True, "the model fits the data to round-off")
    if unresolved(frequencies, image.chi):
        return Verdict(False, "the image has a contrast too high for its voxels")
    if skips_cycles(frequencies[0], image.chi):
        return Verdict(
            False,
            "the image has skipped a cycle: its travel times are not those of the data's unwrapped "
            "phase. Add a lower frequency, or give a rough image with --start",
        )
    if noise > LARGEST_NOISE and problem.loss.noise_level is None:
        return Verdict(
            False,
            f"the data look like noise ({noise:.0%} of them); if they are that noisy, state "
            "solver.noise_level",
        )
    if at_noise(problem, image, misfits):
        return Verdict(True, "the misfit is down to the noise")
    if allowance is not None:
        within = misfit <= np.hypot(noise, allowance)
        return Verdict(
            bool(within), f"the misfit is {'within' if within else 'beyond'} the allowance"
        )
    try:
        if cause := _floor(problem, image, misfit):
            return Verdict(True, f"the misfit has a floor, within {cause}")
    except ForwardSolveError:
        pass
    if noise:
        return Verdict(False, f"the misfit stays above the noise, which is {noise:.2g}")
    return Verdict(False, "the misfit stalls, and the data show no noise to account for it")


def _floor(problem: Problem, image: Image, misfit: float) -> str | None:
    """The source of error that is large enough to account for the misfit, if there is one."""
    frequencies, chi = problem.frequencies, image.chi
    unseen = [min(f.ceiling, UNSEEN_NOISE) if f.noise is None else 0.0 for f in frequencies]
    noise = rms(
        [
            max(least, noise_level(problem, f, image))
            for least, f in zip(unseen, frequencies, strict=True)
        ]
    )

    def beyond_noise(total: float) -> float:
        return float(np.sqrt(max(0, total**2 - noise**2)))

    excess = beyond_noise(misfit)
    if excess <= 0.5 * noise <= 0.5 * LARGEST_NOISE:
        return "reach of the noise"
    if problem.loss.model_error is not None:
        return "solver.model_error" if excess <= problem.loss.model_error else None
    # What a starting model or a free surface explains by itself earns the image no allowance.
    largest = LARGEST_FLOOR * np.sqrt(np.mean(problem.signal))
    if excess > largest or _evanescent(chi) or unresolved(frequencies, chi, SPIKE_VOXELS):
        return None
    if excess <= (own := problem.operator.error(chi)) <= LARGEST_OWN_ERROR:
        return f"the propagator's own error ({own:.2g})"
    if problem.by_shots:
        allowed = np.hypot(min(own, LARGEST_OWN_ERROR), frequencies[0].unmodelled)
        model = "a scalar wave and a perfect lens" if problem.images else "these voxels"
        return f"what {model} leave out" if excess <= allowed else None
    tolerance = float(np.clip(0.03 * excess, 1e-5, 3e-3))
    voxels = rms([discretisation_error(frequency, image, tolerance) for frequency in frequencies])
    if voxels > largest:
        return None
    if excess <= voxels:
        return f"the voxel model's own error ({voxels:.2g})"
    instrument = rms([frequency.instrument_error for frequency in frequencies])
    if misfit <= INSTRUMENT_FACTOR * instrument:
        return f"the instrument's error (at least {instrument:.2g})"
    if problem.loss.gains_fitted:
        return None
    fits = [(*without_gains(f.field, _model(problem, f, image)), f.energy) for f in frequencies]
    left = beyond_noise(rms([np.linalg.norm(rest) / np.sqrt(energy) for rest, _, energy in fits]))
    gains = rms([deviation for _, deviation, _ in fits])
    several = all(min(frequency.field.shape) >= 4 for frequency in frequencies)
    if several and gains <= LARGEST_GAIN_ERROR and left <= max(voxels, 0.5 * noise, 0.2 * excess):
        return f"the transducers' unequal gains ({gains:.2g})"
    return None
