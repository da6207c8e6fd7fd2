"""Whether an image explains the data. The rule is set out in docs/method.md."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Literal

import numpy as np

from dctmc_cli.appraisal.cycles import skips_cycles
from dctmc_cli.appraisal.model_errors import (
    SLIGHT,
    accounting_for,
    approximation_errors,
    known_errors,
    unresolved,
)
from dctmc_cli.appraisal.residual_noise import LARGEST_NOISE, at_noise, noise_level, rms
from dctmc_cli.appraisal.validation import fails_to_predict, optimism
from dctmc_cli.data.frequency import EXACT_MISFIT
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.problem.problem import Image, Problem

Status = Literal["converged", "iteration_limit", "stagnated", "diverged", "interrupted"]

#: No misfit beyond the noise of more than this is put down to the model's error.
LARGEST_EXCESS = 0.45
#: The noise granted to data that are too few to show theirs.
UNSEEN_NOISE = 0.01
#: An estimate σ of the relative noise may lack max(NOISE_DOUBT·σ, min(σ, LARGEST_DOUBT)).
NOISE_DOUBT, LARGEST_DOUBT = 0.5, 0.03


@dataclass(frozen=True)
class Verdict:
    explained: bool
    reason: str
    #: Whether the run stopped at a limit that the user can raise.
    limited: bool = False

    @property
    def status(self) -> Status:
        return "converged" if self.explained else "stagnated"


def percent(fraction: float) -> str:
    """To two or three digits; a misfit near round-off as a power of ten."""
    if 0 < fraction < 1e-5 or not np.isfinite(fraction):
        return f"{fraction:.1e}"
    return f"{100 * fraction:.{max(0, 1 - int(np.floor(np.log10(100 * fraction or 1))))}f}%"


def figures(
    misfit: float, validation: float | None, held_out: str | None, noise: float | None
) -> str:
    """The sentence that follows a verdict's reason, with the result's own numbers."""
    sentence = f"The misfit is {percent(misfit)}"
    if validation is not None:
        sentence += f", and {percent(validation)} on {held_out} that were held out"
    return sentence + (f"; the noise is {percent(noise)}" if noise else "")


def judge(
    problem: Problem, image: Image, misfits: tuple[float, ...], allowance: float | None = None
) -> Verdict:
    """For an image whose relative misfit at each frequency is `misfits`.

    A method that leaves some of the physics out has an `allowance` for that, beside the errors of
    the propagator that checks it, and no other excuse.
    """
    frequencies, misfit = problem.frequencies, rms(misfits)
    noise = rms([frequency.level for frequency in frequencies])
    if fails_to_predict(problem, image):
        return Verdict(
            False,
            "the image fits the data that it has seen, but does not predict others; measure with "
            "more sources, detectors or frequencies",
        )
    if misfit <= EXACT_MISFIT:
        return Verdict(True, "the model fits the data to round-off")
    if unresolved(frequencies, image.chi):
        return Verdict(False, "the image has a contrast too high for its voxels")
    if image.model.conductor is None and skips_cycles(frequencies[0], image.chi):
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
        return Verdict(True, "the image explains the data, down to their noise")
    if allowance is not None:
        if problem.by_shots and problem.loss.model_error is None:
            allowance += float(np.linalg.norm([s for _, s in approximation_errors(problem, image)]))
        within = bool(misfit <= np.hypot(noise, allowance))
        where = "within" if within else "beyond"
        return Verdict(within, f"the misfit is {where} the allowance of {percent(allowance)}")
    with suppress(ForwardSolveError):
        if found := _largest_error(problem, image, misfit):
            name, size = found
            return Verdict(
                True, f"the image explains the data, but for {name} (up to {percent(size)})"
            )
    if noise:
        return Verdict(False, "the misfit stays above what the noise and the model's error allow")
    return Verdict(False, "the misfit stalls, and the data show no noise to account for it")


def _largest_error(problem: Problem, image: Image, misfit: float) -> tuple[str, float] | None:
    """Its name and size, if all the errors together account for the misfit beyond the noise."""
    frequencies, stated = problem.frequencies, problem.loss.model_error
    unseen = [min(f.ceiling, UNSEEN_NOISE) if f.noise is None else 0.0 for f in frequencies]
    noise = rms(list(map(max, unseen, (noise_level(problem, f, image) for f in frequencies))))
    # The errors must account for what the image would leave of data that it had not seen.
    excess = float(np.sqrt(max(0, misfit**2 - noise**2))) * optimism(problem, image)
    # What a starting model or a free surface explains by itself earns the image no allowance.
    largest = max(LARGEST_EXCESS * np.sqrt(np.mean(problem.signal)), NOISE_DOUBT * noise)
    # In a bath, though, a start that is right already still has the voxels' error.
    largest = max(largest, SLIGHT * problem.medium.immersed)
    if excess > max(largest, stated or 0) or (noise > LARGEST_NOISE and not stated):
        return None
    doubt = "the uncertainty of the noise", max(NOISE_DOUBT * noise, min(noise, LARGEST_DOUBT))
    return accounting_for(excess, chain([doubt], known_errors(problem, image, excess)))
