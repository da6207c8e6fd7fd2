"""Which of the usual mistakes, if any, keeps the data from being explained."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.appraisal.verdict import percent
from dctmc_cli.data.frequency import overall_noise
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.diagnosis.mistakes import Suspect, readings, suspects
from dctmc_cli.diagnosis.quick_fit import Fitted, Parameter, QuickFit, Scan
from dctmc_cli.inverse.rough import rough_image
from dctmc_cli.model.background import ascending, highest
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.parametrisation import CHI, Polynomial
from dctmc_cli.numerics import BREAKDOWNS
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Problem

log = logging.getLogger(__name__)

#: A mistake is named if undoing it leaves under LIKELY·misfit, and is certain under CERTAIN·misfit.
LIKELY, CERTAIN = 0.5, 0.3
#: A misfit under GROSS may yet pass as a floor, so it never cuts a run short.
GROSS = 0.12
#: What the coarse voxels of a quick fit may leave unexplained, beside the noise.
ROUGHNESS = 0.012
#: A later suspect, which has more to adjust, must leave under BETTER times the least misfit so far.
BETTER = 0.8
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

#: Physics that the model lacks is tested by PHYSICS_STEPS steps, on grids of up to PHYSICS_VOXELS.
PHYSICS_STEPS, PHYSICS_VOXELS = 12, 30_000
#: Those steps use PHYSICS_FREQUENCIES frequencies, spread evenly over the band.
PHYSICS_FREQUENCIES = 3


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


def _with_chi(problem: Problem) -> Problem:
    """With χ's parts as the unknowns, in place of any other fields, and first-order steps."""
    if "chi" in problem.unknowns.names:
        return problem
    operator = replace(problem.operator, medium=replace(problem.medium, parametrisation=CHI))
    plan = replace(problem.plan, curvature="gradient")
    return replace(problem.in_chi(), operator=operator, plan=plan)


def _unfitted(scan: Scan) -> Fitted:
    return Fitted(np.zeros(1, complex), 1.0, scan.k, np.zeros(1))


def _wide_fit(problem: Problem, scan: Scan, free: set[Parameter]) -> Fitted:
    """First-order steps on the user's grid. Of all scales, only the commonest is tried."""
    fit = _unfitted(scan)
    same = scan.grid == problem.grid and scan.k == problem.loss.measurements.wavenumbers[0]
    if not (same and problem.limits.descent and free <= {"scale", "absorption"}):
        return fit
    if "scale" in free:
        fit = replace(fit, strength=4 * np.pi * scan.k.real**2)
    if "absorption" in free:
        constraint = replace(problem.unknowns.constraint, kind="none")
        problem = replace(problem, unknowns=replace(problem.unknowns, constraint=constraint))
    data = Measurements(scan.survey, np.array([scan.k]), fit.strength * scan.field[None])
    image = rough_image(problem.with_data(data), WIDE_STEPS)
    return replace(fit, image=image.chi + 0j, misfit=image.misfit)


def _fit(problem: Problem, scan: Scan, free: set[Parameter], goal: float, **limit: int) -> Fitted:
    if not problem.unknowns.constraint.real:
        free = free | {"absorption"}
    try:
        if (grid := scan.coarse_grid()) is None:
            return _wide_fit(problem, scan, free)
        return QuickFit(scan, grid, free).fit(goal, **limit)
    except BREAKDOWNS:
        return _unfitted(scan)


def _test(problem: Problem, suspect: Suspect, goal: float) -> tuple[float, str | None]:
    scans, free = suspect.scans, set(suspect.free)
    if len(scans) > FINALISTS:
        first = {scan: _fit(problem, scan, free, goal, steps=2).misfit for scan in scans}
        scans = sorted(scans, key=first.__getitem__)[:FINALISTS]
    fits = {scan: _fit(problem, scan, free, goal) for scan in scans}
    best = min(fits, key=lambda scan: fits[scan].misfit)
    return fits[best].misfit, suspect.name(best, fits[best])


def missing_physics(problem: Problem, reached: float) -> Cause | None:
    """Whether density, or TE, fits the whole band far better than the misfit `reached`."""
    # Neither goes with dispersive materials, so both are tried with one χ for the whole band.
    problem = _with_chi(problem)
    medium = problem.medium
    if (
        problem.grid.ndim != 2
        or problem.grid.size > PHYSICS_VOXELS
        or medium.te
        or problem.unknowns.free_density
        or not problem.loss.linear
    ):
        return None
    noise = overall_noise(problem.frequencies) or 0.0

    data = problem.loss.measurements
    if len(data.wavenumbers) > PHYSICS_FREQUENCIES:
        chosen = ascending(data.wavenumbers)[evenly(len(data.wavenumbers), PHYSICS_FREQUENCIES)]
        problem = problem.with_data(data.at(chosen))

    def within(medium: Medium, free_density: bool) -> Problem:
        unknowns = replace(problem.unknowns, free_density=free_density, logarithmic=True)
        operator = replace(problem.operator, medium=medium)
        return replace(problem, operator=operator, unknowns=unknowns, start=None)

    dense = within(replace(medium, dense=True), True)
    others = {"The target's density seems to vary: set solver.unknowns: [chi, density]": dense}
    if medium.scalar:
        others["The wave looks like TE: import the data with --polarization te"] = within(
            replace(medium, te=True), False
        )
    if reached < noise / LIKELY / BETTER:
        return None
    try:
        fits = {name: rough_image(other, PHYSICS_STEPS).misfit for name, other in others.items()}
    except BREAKDOWNS:
        return None
    # TE is one kind of density, with fewer unknowns, so it wins a tie.
    named = min(fits, key=lambda name: fits[name] / (BETTER if others[name] is dense else 1))
    if fits[named] ** 2 - noise**2 > CERTAIN**2 * (reached**2 - noise**2):
        return None
    return Cause(f"{named}. A quick fit then misses the data by {fits[named]:.1%}", False)


def unstated_dispersion(problem: Problem, reached: float) -> Cause | None:
    """Whether a χ that is linear in ln k fits a lossy scan far better than any constant one."""
    medium, wavenumbers = problem.medium, problem.operator.wavenumbers
    noise = overall_noise(problem.frequencies) or 0.0
    if (
        "chi" not in problem.unknowns.names
        or not (medium.scalar or medium.vector)
        or problem.by_shots
        or problem.grid.size > PHYSICS_VOXELS
        or not (problem.loss.linear and wavenumbers.imag.any())
        or len(problem.frequencies) < PHYSICS_FREQUENCIES
        or reached < noise / LIKELY / BETTER
    ):
        return None

    def excess(degree: int) -> float:
        unknowns = problem.unknowns.expressed_in(Polynomial(degree, highest(wavenumbers).real))
        plan = replace(problem.plan, starts=("empty",), curvature="rows")
        misfit = rough_image(
            replace(problem, unknowns=unknowns, plan=plan, start=None), None
        ).misfit
        return float(np.sqrt(max(misfit**2 - noise**2, 0)))

    try:
        changing, left = excess(1), CERTAIN * np.sqrt(reached**2 - noise**2)
        # These steps may do better than the run's did for another reason than their dispersion.
        if changing > left or excess(0) < max(left, changing / LIKELY):
            return None
    except BREAKDOWNS:
        return None
    return Cause(
        "The target's contrast seems to change with frequency, as tissue's does for microwaves: "
        "import those with the background's --permittivity, and otherwise invert a narrower band. "
        f"A quick fit with dispersion misses the data by {np.hypot(changing, noise):.1%}",
        False,
    )


def find_cause(
    problem: Problem, reached: float, worth: float = 0.0, trusted: bool = False
) -> Cause | None:
    """For data that a solver has fitted to a misfit of `reached`.

    In mid-run, nothing is tested if the data as they are can be fitted to within `worth`. Where the
    direct wave has borne the data out, their conventions and units are `trusted`.
    """
    cause = None
    if not problem.plan.uses("diagnosis"):
        return None
    survey = problem.operator.survey
    misread = problem.plan.curvature == "rows" and not trusted
    if misread and (cause := _misreading(problem, reached)):
        return cause
    if (
        problem.medium.scalar
        and problem.loss.linear
        and not survey.moving
        and not problem.unknowns.has_reference
    ):
        cause = _mistake(_with_chi(problem), reached, worth, trusted)
    if worth or (cause and cause.certain):
        return cause
    return missing_physics(problem, reached) or unstated_dispersion(problem, reached) or cause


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
            return rough_image(_posed(problem, scan), None).misfit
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
    return f"A quick fit then misses the data by {undone:.1%}, and otherwise by {percent(plain)}"


def _mistake(problem: Problem, reached: float, worth: float, trusted: bool) -> Cause | None:
    """Only the lowest frequency is used."""
    frequency, alone = problem.frequencies[0], len(problem.frequencies) == 1
    problem = _posed(problem, scan := _lowest(problem))
    # A mistake can make the noise look larger than it is, so its estimate is trusted only so far.
    goal = float(np.hypot(min(frequency.level, 0.02), ROUGHNESS / 3))
    plain = _fit(problem, scan, set(), goal).misfit
    if alone:
        plain = min(plain, max(reached, plain / 2))
    if plain < max(worth, goal / LIKELY):
        return None
    log.info("testing the usual mistakes")
    least, named = plain * LIKELY / BETTER, None
    # On a wide grid the full list takes long, and a run that skipped a cycle may yet mend that.
    coarse = scan.coarse_grid()
    thorough = not worth or (coarse is not None and coarse.size <= QUICK_VOXELS)
    for suspect in suspects(scan, problem.unknowns.constraint.real, thorough, trusted):
        misfit, sentence = _test(problem, suspect, goal)
        if misfit < BETTER * least:
            least, named = misfit, sentence
        if least < max(goal, frequency.level * (frequency.level < plain * CERTAIN)) / BETTER:
            break
    # A suspect that only lessens the misfit has stood in for some other cause.
    floor = np.hypot(frequency.level, ROUGHNESS)
    if named is None or least > max(CERTAIN * plain, NEARLY * floor):
        return None
    certain = plain > GROSS and least < min(CERTAIN * plain, 1.4 * floor)
    return Cause(f"{named}. {_evidence(least, plain)}", bool(certain))
