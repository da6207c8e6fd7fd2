"""Whether an image is to be believed, whatever method made it. docs/trust.md has the rule."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dctmc_cli.appraisal.cycles import follows_phase, is_narrow_band, is_weak, skips_cycles
from dctmc_cli.appraisal.residual_noise import LARGEST_NOISE, Residual, rms
from dctmc_cli.appraisal.validation import optimism, prediction_error
from dctmc_cli.appraisal.voxels import unresolved
from dctmc_cli.data.frequency import EXACT_MISFIT
from dctmc_cli.problem.problem import Image, Problem

Status = Literal["converged", "iteration_limit", "stagnated", "diverged", "interrupted"]

#: An image is wrong if its error is over WRONG times its contrast.
WRONG = 0.5
#: A fit cannot show what the image has absorbed of an error in the data or the model. That is taken
#: to be as large as the excess e which it does show, so the whole error is HIDDEN·e.
HIDDEN = 2**0.5
#: The propagators are held to ACCURACY against exact series, so no smaller excess fails a run.
ACCURACY = 0.02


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


def _excess(problem: Problem, image: Image, residual: Residual, shown_only: bool) -> float:
    """What the image would leave of data that it had not seen, beyond their noise."""
    return residual.overall(residual.excesses(shown_only)) * optimism(problem, image)


def model_error(problem: Problem, image: Image, residual: Residual) -> float:
    """How far the image is taken to be off, relative to what the data have added to its start.

    A start that is right already leaves little but the propagator's error, which is no fault.
    """
    left = max(residual.overall(np.sqrt(problem.signal).tolist()), HIDDEN * ACCURACY / WRONG)
    return HIDDEN * _excess(problem, image, residual, False) / left


def judge(
    problem: Problem, image: Image, misfits: tuple[float, ...], unique: bool = False
) -> Verdict:
    """For an image whose relative misfit at each frequency is `misfits`. It is `unique` if a search
    has found no other minimum nearly as good."""
    unseen = prediction_error(problem, image)
    # A weak image cannot be a false minimum, so what it fails to predict is what its bars are for.
    if unseen >= 1 or (HIDDEN * unseen > WRONG and not is_weak(problem, image.chi)):
        return Verdict(
            False,
            "the image fits the data that it has seen, but does not predict others; measure with "
            "more sources, detectors or frequencies",
        )
    if rms(misfits) <= EXACT_MISFIT:
        return Verdict(True, "the model fits the data to round-off")
    if unresolved(problem.frequencies, image.chi):
        return Verdict(False, "the image has a contrast too high for its voxels")
    if image.model.conductor is None and skips_cycles(problem.frequencies[0], image.chi):
        return Verdict(
            False,
            "the image has skipped a cycle: its travel times are not those of the data's unwrapped "
            "phase. Add a lower frequency, or give a rough image with --start",
        )
    residual, stated = Residual.of(problem, image, misfits), problem.loss.model_error
    if residual.noise > LARGEST_NOISE and not (problem.frequencies[0].states_noise or stated):
        return Verdict(
            False,
            f"{residual.noise:.0%} of the data look like noise, as the misfit of a wrong image may "
            "too; if they are that noisy, state solver.noise_level",
        )
    if residual.at_noise:
        return Verdict(True, "the image explains the data, down to their noise")
    excess, doubtful = (_excess(problem, image, residual, shown) for shown in (False, True))
    unexplained = f"the image leaves {percent(excess)} of the data unexplained, beyond their noise"
    # An estimate of the noise is not exact, so even solver.model_error: 0 leaves some room.
    if stated is not None and excess > np.hypot(stated, residual.noise):
        return Verdict(False, f"{unexplained}, which is more than solver.model_error")
    if stated is None and model_error(problem, image, residual) > WRONG:
        left = residual.overall(np.sqrt(problem.signal).tolist())
        start = f", where its start left {percent(left)}" * (problem.signal != [1] * len(misfits))
        return Verdict(False, f"{unexplained}{start}, so it is probably wrong")
    expected = np.hypot(ACCURACY, problem.loss.known_error)
    if (
        stated is None
        and not unique
        and doubtful > expected
        and _may_be_a_false_minimum(problem, image)
    ):
        noise = "" if all(residual.shown) else ". If that is noise, state solver.noise_level"
        return Verdict(
            False,
            f"the image leaves {percent(doubtful)} of the data unexplained, and of a body this "
            f"strong an image that is a cycle off can fit as well{noise}",
        )
    if not excess:
        return Verdict(True, "the image explains the data, down to their noise")
    return Verdict(
        True, f"the image explains the data but for {percent(excess)}, which counts as model error"
    )


def shows_instrument_error(problem: Problem) -> bool:
    """Whether part of the data is neither white noise nor what any image could cause."""
    return any(frequency.instrument_error for frequency in problem.frequencies)


def _may_be_a_false_minimum(problem: Problem, image: Image) -> bool:
    """Whether a small excess may belong to a very different image, and has no other cause."""
    if problem.by_shots or image.model.conductor is not None or not is_narrow_band(problem):
        return False
    witnessed = is_weak(problem, image.chi) or follows_phase(problem.frequencies[0], image.chi)
    return not (witnessed or shows_instrument_error(problem))
