"""Whether an image explains the data. The rule is set out in docs/method.md."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.caveats import VOXELS_PER_WAVELENGTH
from dctmc_cli.appraisal.cycles import may_skip_cycles, skips_cycles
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
from dctmc_cli.problem.problem import Image, Problem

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
#: An estimate of the noise may be short by an error of this share of it, or of all of it up to
#: that.
NOISE_DOUBT = 0.5, 0.03
#: The image absorbs most of the voxels' error, and leaves this share as misfit, up to that.
UNABSORBED, LARGEST_VOXEL_ERROR = 0.35, 0.15
#: Up to this, all of it is allowed; and no more where an image a cycle off fits to a few per cent.
SLIGHT = 0.015
#: Their error can be measured while they have this many to the shortest wavelength in the image.
FEWEST_VOXELS = 3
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
    return frequency.mask * frequency.select(problem.predict(image))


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


def unresolved(frequencies: list[FrequencyData], chi: Array, least: float = 2) -> bool:
    """Whether the image holds waves of under `least` voxels: its fit is then an accident."""
    index = np.sqrt(np.abs(1 + 4 * np.pi * chi).max())
    voxels = least * frequencies[-1].operator.voxels_per_wavelength / VOXELS_PER_WAVELENGTH
    return bool(voxels * abs(frequencies[-1].kh) * index > 2 * np.pi)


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
    if image.conductor is None and skips_cycles(frequencies[0], image.chi):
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
        return Verdict(
            False, "the misfit stays above what the noise and the model's own error allow"
        )
    return Verdict(False, "the misfit stalls, and the data show no noise to account for it")


def _staircase(problem: Problem, image: Image) -> float:
    """Half of the relative change in Φ when the metal grows by a voxel."""
    grown = ndimage.binary_dilation(np.reshape(image.conductor, problem.grid.shape)).ravel()  # type: ignore[arg-type]
    change = problem.predict(replace(image, conductor=grown)) - problem.predict(image)
    sizes = [
        np.linalg.norm(f.mask * f.select(change)) / np.sqrt(f.energy) for f in problem.frequencies
    ]
    return min(rms(sizes) / 2, LARGEST_OWN_ERROR)


def _known_errors(
    problem: Problem, image: Image, noise: float, excess: float
) -> Iterator[tuple[str, float]]:
    """Each source of error with its relative size, from the cheapest to measure to the dearest."""
    frequencies = problem.frequencies
    yield "reach of the noise", max(NOISE_DOUBT[0] * noise, min(noise, NOISE_DOUBT[1]))
    if problem.loss.model_error is not None:
        yield "solver.model_error", problem.loss.model_error
        return
    yield "the error of the import's corrections", problem.loss.known_error
    own = min(problem.operator.error(image.chi), LARGEST_OWN_ERROR)
    yield f"the propagator's own error ({own:.2g})", own
    if problem.by_shots:
        model = (
            "a scalar wave and a perfect lens" if problem.operator.batches_shots else "these voxels"
        )
        yield f"what {model} leave out", frequencies[0].unmodelled
        return
    if image.conductor is not None:
        yield "what the metal's steps of a voxel leave", _staircase(problem, image)
        return
    tolerance = float(np.clip(0.03 * excess, 1e-5, 3e-3))
    # Voxels that resonate, or in which no wave travels, can mimic any field, and excuse nothing.
    if unresolved(frequencies, image.chi, FEWEST_VOXELS) or image.chi.real.min() < 2 * NO_WAVE:
        return
    voxels = rms([discretisation_error(frequency, image, tolerance) for frequency in frequencies])
    most = 0 if may_skip_cycles(problem, image.chi) else LARGEST_VOXEL_ERROR
    left = max(min(voxels, SLIGHT), min(UNABSORBED * voxels, most))
    yield f"the voxel model's own error ({voxels:.2g})", left
    instrument = rms([frequency.instrument_error for frequency in frequencies])
    yield f"the instrument's error (at least {instrument:.2g})", INSTRUMENT_FACTOR * instrument
    if problem.loss.gains_fitted or any(min(f.field.shape) < 4 for f in frequencies):
        return
    models = [_model(problem, f, image) for f in frequencies]
    fits = [without_gains(f.field, model) for f, model in zip(frequencies, models, strict=True)]
    if (gains := rms([deviation for _, deviation in fits])) <= LARGEST_GAIN_ERROR:
        yield f"the transducers' unequal gains ({gains:.2g})", gains


def _floor(problem: Problem, image: Image, misfit: float) -> str | None:
    """The largest source of error, if all of them together account for the misfit."""
    frequencies, sizes = problem.frequencies, {}
    unseen = [min(f.ceiling, UNSEEN_NOISE) if f.noise is None else 0.0 for f in frequencies]
    noise = rms(list(map(max, unseen, (noise_level(problem, f, image) for f in frequencies))))
    excess = float(np.sqrt(max(0, misfit**2 - noise**2)))
    # What a starting model or a free surface explains by itself earns the image no allowance.
    largest = max(LARGEST_FLOOR * np.sqrt(np.mean(problem.signal)), NOISE_DOUBT[0] * noise)
    if excess > max(largest, problem.loss.model_error or 0) or (
        noise > LARGEST_NOISE and not problem.loss.model_error
    ):
        return None
    for name, size in _known_errors(problem, image, noise, excess):
        sizes[name] = size
        if excess <= np.linalg.norm([*sizes.values()]):
            return max(sizes, key=sizes.__getitem__)
    return None
