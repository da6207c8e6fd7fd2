"""Whether an image explains the data. The rule is set out in docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.physics.backend import stencil_difference
from dctmc_cli.physics.polarizability import NO_WAVE
from dctmc_cli.physics.response import field_in
from dctmc_cli.physics.survey import Survey
from dctmc_cli.solvers.base import Image, Status
from dctmc_cli.solvers.data.channel import EXACT_MISFIT, Channel
from dctmc_cli.solvers.data.consistency import (
    likeness,
    without_gains,
)
from dctmc_cli.solvers.data.noise import white_share
from dctmc_cli.solvers.judging.cycles import skips_cycles

#: No floor above this is put down to model error, and no more than this is taken for noise.
LARGEST_FLOOR = LARGEST_NOISE = 0.45
LARGEST_GAIN_ERROR = 0.15
LARGEST_STENCIL_ERROR = 0.03
#: Most of an instrument's error looks like a target's field; about one part in this many does not.
INSTRUMENT_FACTOR = 6
#: The noise granted to data that are too few to show theirs.
UNSEEN_NOISE = 0.01
#: A spike with fewer voxels than this to its own wavelength resonates, and can mimic any field.
SPIKE_VOXELS = 3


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


def _model(channel: Channel, image: Image) -> Array:
    """The image's Φ, zero where not measured."""
    problem, tolerance = channel.problem, min(1e-3, 1e-2 * image.misfit)
    if problem.medium.plain:
        return channel.mask * problem.field_of(image, channel.survey, channel.k, tolerance)
    return channel.mask * channel.response(image.chi, image.density, tolerance)[0]


def white_noise(channel: Channel, residual: Array) -> float:
    """The relative noise: the data's own, or else the part of the residual that is rough and white.

    A field changes little from one transducer to the next, if they are close enough to tell.
    """
    if channel.noise is not None:
        return channel.level
    share, survey = 0.0, channel.survey
    for flip, positions in ((np.asarray, survey.detectors), (np.transpose, survey.sources)):
        smooth = likeness(flip(channel.data), flip(channel.mask), positions)
        if smooth > 0.6:
            # A fit removes the smooth part of the noise, so pure noise ends anticorrelated.
            share = max(
                share, 1 - max(0, likeness(flip(residual), flip(channel.mask), positions)) / smooth
            )
    share = min(np.sqrt(share), white_share(residual, residual.shape))
    return float(min(channel.ceiling, share * np.linalg.norm(residual) / np.sqrt(channel.energy)))


def noise_level(channel: Channel, image: Image) -> float:
    if channel.noise is not None:
        return channel.level
    try:
        return white_noise(channel, channel.data - _model(channel, image))
    except ForwardSolveError:
        return 0.0


def at_noise(channels: list[Channel], image: Image, misfits: tuple[float, ...]) -> bool:
    """Whether each frequency's relative misfit is down to its noise, within sampling error."""
    return all(
        misfit <= EXACT_MISFIT
        or (
            (channel.noise is not None or misfit < min(channel.ceiling, LARGEST_NOISE))
            and misfit**2 <= noise_level(channel, image) ** 2 * (1.02 + 4 / np.sqrt(channel.count))
        )
        for channel, misfit in zip(channels, misfits, strict=True)
    )


def thinned(survey: Survey, count: int) -> tuple[Array, Survey]:
    """At most `count` evenly spaced sources: their numbers, and the survey that is left."""
    chosen = np.unique(np.linspace(0, len(survey.sources) - 1, count).astype(int))
    return chosen, Survey(survey.sources[chosen], survey.detectors, survey.plane_waves)


def discretisation_error(channel: Channel, image: Image, tolerance: float) -> float:
    """How much Φ changes, relatively, when each voxel of the image is cut into 2ᵐ.

    The image is blurred first: a spiky one has a large error, and would excuse its own misfit.
    """
    grid, medium = channel.grid, channel.problem.medium
    backend, (chosen, survey) = channel.problem.backend_for(tolerance), thinned(channel.survey, 5)
    chi = ndimage.gaussian_filter(image.chi.reshape(grid.shape), 0.6)
    chi[np.abs(chi) < 1e-3 * np.abs(chi).max()] = 0
    rho = image.density
    rho = None if rho is None else ndimage.gaussian_filter(rho.reshape(grid.shape), 0.6)

    def field(cuts: int) -> Array:
        voxel = np.ones((cuts,) * grid.ndim)
        matter = np.kron(chi, voxel), None if rho is None else np.kron(rho, voxel)
        return field_in(medium, grid.refined(cuts), *matter, survey, channel.k, backend, tolerance)

    try:
        with np.errstate(all="ignore"):
            fields = [channel.mask[:, chosen] * field(cuts) for cuts in (1, 2)]
            error = np.linalg.norm(fields[1] - fields[0]) / np.linalg.norm(fields[0])
    except ForwardSolveError:
        return 0.0
    return float(error) if np.isfinite(error) else 0.0


def _stencil_error(channel: Channel, image: Image) -> float:
    """What the sparse path may add to the misfit, where it can have had a part in the image."""
    grid, backend = channel.grid, channel.problem.backend
    used = backend.has_stencil(channel.kh, grid.shape) and (
        image.first_order or backend.forced == "sparse"
    )
    return min(stencil_difference(channel.kh, image.chi), LARGEST_STENCIL_ERROR) if used else 0.0


def unresolved(channels: list[Channel], chi: Array, voxels: float = 2) -> bool:
    """Whether the image holds waves of under so many `voxels`: its fit is then an accident."""
    index = np.sqrt(np.abs(1 + 4 * np.pi * chi).max())
    return bool(voxels * abs(channels[-1].kh) * index > 2 * np.pi)


def _evanescent(chi: Array) -> bool:
    """Whether ε is negative by more than ringing explains: such voxels can mimic any field."""
    return bool(chi.real.min() < min(NO_WAVE, -0.3 * chi.real.max()))


def judge(
    channels: list[Channel],
    image: Image,
    misfits: tuple[float, ...],
    allowance: float | None = None,
) -> Verdict:
    """For an image whose relative misfit at each frequency is `misfits`.

    A method that leaves some of the physics out has an `allowance` for that, and no other excuse.
    The reasons quote no misfit, so that a summary has just one.
    """
    problem, misfit = channels[0].problem, rms(misfits)
    noise = rms([channel.level for channel in channels])
    if misfit <= EXACT_MISFIT:
        return Verdict(True, "the model fits the data to round-off")
    if unresolved(channels, image.chi):
        return Verdict(False, "the image has a contrast too high for its voxels")
    if skips_cycles(channels[0], image.chi):
        return Verdict(
            False,
            "the image has skipped a cycle: its travel times are not those of the data's unwrapped "
            "phase. Add a lower frequency, or give a rough image with --start",
        )
    if noise > LARGEST_NOISE and problem.noise_level is None:
        return Verdict(
            False,
            f"the data look like noise ({noise:.0%} of them); if they are that noisy, state "
            "solver.noise_level",
        )
    if at_noise(channels, image, misfits):
        return Verdict(True, "the misfit is down to the noise")
    if allowance is not None:
        within = misfit <= np.hypot(noise, allowance)
        return Verdict(
            bool(within), f"the misfit is {'within' if within else 'beyond'} the allowance"
        )
    try:
        if cause := _floor(channels, image, misfit):
            return Verdict(True, f"the misfit has a floor, within {cause}")
    except ForwardSolveError:
        pass
    if noise:
        return Verdict(False, f"the misfit stays above the noise, which is {noise:.2g}")
    return Verdict(False, "the misfit stalls, and the data show no noise to account for it")


def _floor(channels: list[Channel], image: Image, misfit: float) -> str | None:
    """The source of error that is large enough to account for the misfit, if there is one."""
    problem, chi = channels[0].problem, image.chi
    unseen = [min(c.ceiling, UNSEEN_NOISE) if c.noise is None else 0.0 for c in channels]
    noise = rms(
        [max(least, noise_level(c, image)) for least, c in zip(unseen, channels, strict=True)]
    )

    def beyond_noise(total: float) -> float:
        return float(np.sqrt(max(0, total**2 - noise**2)))

    excess = beyond_noise(misfit)
    if excess <= 0.5 * noise <= 0.5 * LARGEST_NOISE:
        return "reach of the noise"
    if problem.model_error == 0 and excess <= _stencil_error(channels[-1], image):
        return "the sparse path's difference from the model that made the data"
    if problem.model_error is not None:
        return "solver.model_error" if excess <= problem.model_error else None
    # What a starting model or a free surface explains by itself earns the image no allowance.
    largest = LARGEST_FLOOR * np.sqrt(np.mean([channel.signal for channel in channels]))
    if excess > largest or _evanescent(chi) or unresolved(channels, chi, SPIKE_VOXELS):
        return None
    tolerance = float(np.clip(0.03 * excess, 1e-5, 3e-3))
    voxels = rms([discretisation_error(channel, image, tolerance) for channel in channels])
    if voxels > largest:
        return None
    if excess <= voxels:
        return f"the voxel model's own error ({voxels:.2g})"
    instrument = rms([channel.instrument_error for channel in channels])
    if misfit <= INSTRUMENT_FACTOR * instrument:
        return f"the instrument's error (at least {instrument:.2g})"
    if problem.gains_fitted:
        return None
    fits = [(*without_gains(c.data, _model(c, image)), c.energy) for c in channels]
    left = beyond_noise(rms([np.linalg.norm(rest) / np.sqrt(energy) for rest, _, energy in fits]))
    gains = rms([deviation for _, deviation, _ in fits])
    several = all(min(channel.data.shape) >= 4 for channel in channels)
    if several and gains <= LARGEST_GAIN_ERROR and left <= max(voxels, 0.5 * noise, 0.2 * excess):
        return f"the transducers' unequal gains ({gains:.2g})"
    return None
