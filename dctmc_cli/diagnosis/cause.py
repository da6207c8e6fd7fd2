"""Which of the usual mistakes, if any, keeps the data from being explained."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dctmc_cli.appraisal.verdict import percent
from dctmc_cli.data.frequency import overall_noise
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.diagnosis.contest import BETTER, Explanation, winner
from dctmc_cli.diagnosis.mistakes import Suspect, absorption_sentence, readings, suspects
from dctmc_cli.diagnosis.physics import missing_physics, with_chi
from dctmc_cli.diagnosis.quick_fit import LOST, Fitted, Parameter, QuickFit, Scan
from dctmc_cli.inverse.rough import CERTAIN, STEPS, rough_image, unseen_misfit
from dctmc_cli.numerics import BREAKDOWNS
from dctmc_cli.problem.problem import Problem

log = logging.getLogger(__name__)

#: A mistake is named only if undoing it leaves under LIKELY·misfit.
LIKELY = 0.5
#: A misfit under GROSS may yet pass as a floor, so it never cuts a run short.
GROSS = 0.12
#: What the coarse voxels of a quick fit may leave unexplained, beside the noise.
ROUGHNESS = 0.012
#: Short of certainty, a named mistake must leave at most NEARLY·hypot(noise, ROUGHNESS).
NEARLY = 2.0
#: Each of a suspect's scans gets two steps, and the best FINALISTS are fitted to the end.
FINALISTS = 2
#: In mid-run, a quick fit of over QUICK_VOXELS tests only the mistakes of convention and unit.
QUICK_VOXELS = 800
#: On a grid too wide for a quick fit, a descent gets WIDE_STEPS steps, and fits only the image.
WIDE_STEPS = 5
#: A run has stalled if PATIENCE steps leave over STALLED times its misfit, and over LARGE.
PATIENCE, STALLED, LARGE = 3, 0.75, 0.03


def no_cause(problem: Problem) -> str:
    if problem.plan.advice:
        return (
            f"{problem.plan.advice}. If the model really is this far off, state solver.model_error"
        )
    start = "a better initial" if problem.unknowns.has_reference else "a rough image with --start"
    tested = "Check that the grid holds the whole target. Otherwise the"
    if problem.medium.plain:
        tested = "None of the usual mistakes accounts for that, so the"
    return (
        f"{tested} run may be in a false minimum: add a lower frequency, or {start}. If the model "
        "really is this far off, state solver.model_error"
    )


def first_stall(misfits: tuple[float, ...], noise: float | None) -> bool:
    """Whether the last of a run's misfits is the first at which it has stalled above the noise."""
    best = np.minimum.accumulate(misfits)[1:]
    floor = max(LARGE, min(3 * (noise or 0), 0.2))
    stalls = (best[PATIENCE:] > STALLED * best[:-PATIENCE]) & (best[PATIENCE:] > floor)
    return bool(stalls.any() and not stalls[:-1].any())


@dataclass(frozen=True)
class Cause:
    """`certain` says that there is no point in going on with the data as they are."""

    sentence: str
    certain: bool


def _unfitted(scan: Scan) -> Fitted:
    return Fitted(np.zeros(1, complex), 1.0, scan.k, np.zeros(1))


def _wide_fit(problem: Problem, scan: Scan, free: set[Parameter], steps: int) -> Fitted:
    """First-order steps on the user's grid. Of all scales, only the commonest is tried."""
    fit = _unfitted(scan)
    same = scan.grid == problem.grid and scan.k == problem.loss.measurements.wavenumbers[0]
    affordable = problem.limits.descent or scan.coarse_grid() is not None
    if not (same and affordable and free <= {"scale", "absorption"}):
        return fit
    if "scale" in free:
        fit = replace(fit, strength=4 * np.pi * scan.k.real**2)
    problem = (
        problem.absorbing()
        if "absorption" in free and problem.unknowns.constraint.real
        else problem
    )
    data = Measurements(scan.survey, np.array([scan.k]), fit.strength * scan.field[None])
    image = rough_image(problem.with_data(data), steps)
    return replace(fit, image=image.chi + 0j, misfit=image.misfit)


def _fit(problem: Problem, scan: Scan, free: set[Parameter], goal: float, **limit: Any) -> Fitted:
    grid, real = scan.coarse_grid(), problem.unknowns.constraint.real
    try:
        # At one frequency a free complex χ explains almost any data, and a passive one does not.
        if grid is None or (real and "absorption" in free):
            return _wide_fit(problem, scan, free, WIDE_STEPS if grid is None else STEPS)
        return QuickFit(scan, grid, free if real else free | {"absorption"}).fit(goal, **limit)
    except BREAKDOWNS:
        return _unfitted(scan)


def _test(problem: Problem, suspect: Suspect, goal: float) -> tuple[Explanation, Fitted]:
    scans, free = suspect.scans, set(suspect.free)
    if len(scans) > FINALISTS:
        first = {scan: _fit(problem, scan, free, goal, steps=2).misfit for scan in scans}
        scans = sorted(scans, key=first.__getitem__)[:FINALISTS]
    fits = {scan: _fit(problem, scan, free, goal) for scan in scans}
    best = min(fits, key=lambda scan: fits[scan].misfit)
    sentence = suspect.name(best, fits[best])
    return Explanation(suspect.kind, fits[best].misfit, sentence, suspect.flexible), fits[best]


def find_cause(
    problem: Problem, reached: float, worth: float = 0.0, trusted: bool = False
) -> Cause | None:
    """For data that a solver has fitted to a misfit of `reached`.

    In mid-run, nothing is tested if the data as they are can be fitted to within `worth`. Where the
    direct wave has borne the data out, their conventions and units are `trusted`.
    """
    cause, survey = None, problem.operator.survey
    if not problem.plan.uses("diagnosis"):
        return None
    misread = problem.plan.curvature == "rows" and not trusted
    if misread and (cause := _misreading(problem, reached)):
        return cause
    simple = problem.medium.scalar and not (survey.moving or problem.unknowns.has_reference)
    if simple and problem.loss.linear:
        cause = _mistake(with_chi(problem), reached, worth, trusted)
    noise = min(overall_noise(problem.frequencies) or 0.0, reached)
    if worth or (cause and cause.certain) or noise > LIKELY * BETTER * reached:
        return cause
    if physics := missing_physics(problem, reached, noise):
        # It has explained the whole band, and a quick fit only the lowest frequency.
        return Cause(f"{physics.sentence}. {_evidence(physics.misfit, reached)}", False)
    return cause


def _lowest(problem: Problem) -> Scan:
    """In the file's own order, in which its axes may have been exchanged."""
    data = problem.frequencies[0]
    rows, columns = np.argsort(data.detectors), np.argsort(data.sources)
    field = np.where(data.mask, data.field, np.nan)[np.ix_(rows, columns)]
    return Scan(field, data.survey.subset(columns, rows), data.k, problem.grid)


def _posed(problem: Problem, scan: Scan) -> Problem:
    data = Measurements(scan.survey, np.array([scan.k]), scan.field[None])
    return replace(problem.with_data(data), start=None)


def _misreading(problem: Problem, reached: float) -> Cause | None:
    """Another reading of the lowest frequency that the problem's own unknowns explain.

    A quick fit's free χ has no such power: in a lossy bath it explains even reversed time.
    """

    def misfit(scan: Scan) -> float:
        try:
            return unseen_misfit(rough_image(_posed(problem, scan), None, training=True))
        except BREAKDOWNS:
            return 1.0

    scan = _lowest(problem)
    floor = np.hypot(problem.frequencies[0].level, ROUGHNESS)
    plain = reached if len(problem.frequencies) == 1 else misfit(scan)
    if plain < floor / LIKELY:
        return None
    least, suspect = min(((misfit(s.scans[0]), s) for s in readings(scan)), key=lambda p: p[0])
    if least > CERTAIN * min(plain, reached):
        return None
    named = suspect.name(scan, _unfitted(scan))
    return Cause(f"{named}. {_evidence(least, plain)}", True)


def _evidence(undone: float, plain: float) -> str:
    return (
        f"A quick fit then misses the data by {percent(undone)}, and otherwise by {percent(plain)}"
    )


def _mistake(problem: Problem, reached: float, worth: float, trusted: bool) -> Cause | None:
    """Only the lowest frequency is used."""
    frequency, alone = problem.frequencies[0], len(problem.frequencies) == 1
    problem = _posed(problem, scan := _lowest(problem))
    # A mistake can make the noise look larger than it is, so its estimate is trusted only so far.
    goal = float(np.hypot(min(frequency.level, 0.02), ROUGHNESS / 3))
    plain = _fit(problem, scan, set(), goal).misfit
    if alone:
        plain = min(plain, max(reached, plain / 2))
    # If a quick fit explains the data as they are, it is the run that has failed.
    if plain < max(worth, goal / LIKELY, alone * CERTAIN * reached):
        return None
    log.info("testing the usual mistakes")
    # On a wide grid the full list takes long, and a run that skipped a cycle may yet mend that.
    coarse, found = scan.coarse_grid(), dict[Explanation, Fitted]()
    thorough = not worth or (coarse is not None and coarse.size <= QUICK_VOXELS)
    absorption = absorption_sentence(problem) if problem.unknowns.constraint.real else None
    # No later suspect could do better than one that has reached the noise.
    enough = max(goal, frequency.level * (frequency.level < plain * CERTAIN)) / BETTER
    for suspect in suspects(scan, absorption, thorough, trusted):
        explanation, fit = _test(problem, suspect, goal)
        found[explanation] = fit
        if explanation.misfit < enough and explanation.sentence is not None:
            break
    if (best := winner([*found])) is None:
        return None
    if coarse and best.kind in ("scale", "speed", "gains"):
        # A free scale also slips out of the false minimum in which the plain fit may have stuck.
        start = found[best].strength * found[best].image
        plain = min(plain, _fit(problem, scan, set(), goal, start=start).misfit)
    # A suspect that only lessens the misfit has stood in for some other cause.
    floor = np.hypot(frequency.level, ROUGHNESS)
    if best.misfit > min(LIKELY * plain, max(CERTAIN * min(plain, LOST), NEARLY * floor)):
        return None
    certain = plain > GROSS and best.misfit < min(CERTAIN * plain, 1.4 * floor)
    return Cause(f"{best.sentence}. {_evidence(best.misfit, plain)}", bool(certain))
