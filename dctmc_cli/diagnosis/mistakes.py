"""The usual mistakes. Each is undone on a copy of the data, and named if a quick fit then works."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.appraisal.caveats import edge
from dctmc_cli.appraisal.verdict import percent
from dctmc_cli.data.consistency import focus
from dctmc_cli.diagnosis.quick_fit import Fitted, Parameter, Scan
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem

#: A fitted scale within a factor of NEAR of a well-known one is taken for that.
NEAR = 1.35
#: The coarse voxels of a quick fit can themselves pass for a scale of up to LEAST_SCALE.
LEAST_SCALE = 1.15
#: The factors between units of length, between those of frequency, and from cycles to radians.
UNITS = (1e3, 1e6, 1e9, 1e2, 10, 2 * np.pi)
#: The range of kh, and that of the transducers' distance over the grid's radius, in real set-ups.
USUAL_KH, USUAL_DISTANCE = (0.02, 2.0), (0.2, 40.0)
#: The background's speed is searched over |Δc/c| ≤ SPEED_RANGE, in at most SPEED_STEPS steps each
#: way.
SPEED_RANGE, SPEED_STEPS = 0.12, 5
#: A complex image also slips out of false minima, so it must end with |ΣIm χ| > ABSORBING·Σ|χ|.
ABSORBING = 0.05


@dataclass(frozen=True, eq=False)
class Suspect:
    """The `scans` with a mistake undone, in each of the ways it could be, and what else is `free`.

    `name` says the mistake and its cure, from the scan that fitted best and its fit. It gives None
    if the fitted values turn out to be no mistake. The rest is as in `contest.Explanation`.
    """

    kind: str
    scans: list[Scan]
    name: Callable[[Scan, Fitted], str | None]
    free: frozenset[Parameter] = frozenset()
    flexible: bool = False


def _plain(scan: Scan, sentence: str) -> Suspect:
    return Suspect(sentence, [scan], lambda *_: sentence)


def absorption_sentence(problem: Problem) -> str:
    """Where the data decide on absorption, it is no mistake."""
    return (
        "" if problem.may_absorb else "The target seems to absorb: set solver.constraint: passive"
    )


def _direct_wave(scan: Scan) -> Iterator[Suspect]:
    direct = scan.survey.direct(scan.k)
    sentences = {
        -1: "The data look like the total field, not the scattered one: import them with --total",
        1: "The direct wave seems to have been subtracted twice: import the data with --scattered",
    }
    for sign, sentence in sentences.items():
        field = scan.field + sign * direct
        if np.nansum(np.abs(field) ** 2) < np.nansum(np.abs(scan.field + 0 * direct) ** 2):
            yield _plain(replace(scan, field=field), sentence)


def _scale(scan: Scan, fit: Fitted, turned: bool) -> str | None:
    """`fit.strength` is the factor that the data lack, beside i if they were `turned` by that."""
    factor, k2 = abs(fit.strength), scan.k.real**2
    unit = ("iπk²", np.pi * k2) if scan.grid.ndim == 2 else ("k²", k2)
    known = [("4πk²", 4 * np.pi * k2, "import them with --green standard")] * (not turned)
    known += [(*unit, "import them with --green unit")] * (turned == (scan.grid.ndim == 2))
    if not turned:
        ten, check = 10.0 ** round(np.log10(factor)), "check their unit, and --length-unit"
        known += [("4π", 4 * np.pi, "check --green")]
        known += [(f"{max(ten, 1 / ten):g}", ten, check)] * (ten != 1)
        known += [("4π", 1 / (4 * np.pi), "check --green")]
        known += [("4πk²", 1 / (4 * np.pi * k2), "import them without --green")]
    cure, size = "calibrate them with --reference or --calibrate", max(factor, 1 / factor)
    amount = f"about {size:.2g}"
    misses = [abs(np.log(factor / value)) for _, value, _ in known]
    if size < LEAST_SCALE and fit.strength > 0 and not turned:
        return None
    if fit.strength < 0 and size < NEAR:
        return "The data's sign looks reversed: they must be the total field minus the incident one"
    if min(misses) < np.log(NEAR) and fit.strength > 0:
        # A convention is likelier than a slip of the unit, where the two are as near.
        amount, _, cure = known[0 if misses[0] < np.log(NEAR) / 2 else int(np.argmin(misses))]
    way = "weak" if factor > 1 else "strong"
    return f"The data's scale is off: they are {amount} times too {way}; {cure}"


def _distance(scan: Scan) -> float:
    grid = scan.grid
    apart = np.median(np.linalg.norm(scan.survey.detectors - grid.center, axis=1))
    return float(apart / (grid.spacing * np.linalg.norm(grid.shape) / 2))


def _usual(scan: Scan) -> bool:
    kh = abs(scan.k) * scan.grid.spacing
    return (
        USUAL_KH[0] < kh < USUAL_KH[1] and USUAL_DISTANCE[0] < _distance(scan) < USUAL_DISTANCE[1]
    )


def _units(scan: Scan) -> Iterator[Suspect]:
    """The scale is free too, since the strength of a source carries the units."""
    found: dict[Scan, str] = {}
    frequency = "frequency looks wrong: the wavenumbers should be {}; check --frequency-unit"
    length = "length looks wrong: the positions should be {}; check --length-unit and grid.spacing"
    for factor in [f for unit in UNITS for f in (unit, 1 / unit)]:
        change = f"{round(max(factor, 1 / factor), 2):,.10g} times "
        change += "larger" if factor > 1 else "smaller"
        moved = scan.survey.scaled(factor)
        found[replace(scan, k=scan.k * factor)] = frequency.format(change) + " and --length-unit"
        if not USUAL_DISTANCE[0] < _distance(scan) < USUAL_DISTANCE[1] / 5:
            found[replace(scan, survey=moved)] = length.format(change)
            found[replace(scan, survey=moved, k=scan.k / factor)] = length.format(change)
    if scans := list(filter(_usual, found)):
        yield Suspect(
            "unit", scans, lambda best, _: f"The unit of {found[best]}", frozenset({"scale"})
        )


def _speed(scan: Scan) -> Suspect:
    """Each start is within about a radian, over the usual path, of the next."""
    grid, survey = scan.grid, scan.survey
    path = np.median(np.linalg.norm(survey.positions - grid.center, axis=1))
    step = min(0.6 / (scan.k.real * path), SPEED_RANGE / 2)
    counts = [n for n in range(-SPEED_STEPS, SPEED_STEPS + 1) if abs(n * step) <= SPEED_RANGE]

    def name(_: Scan, fit: Fitted) -> str | None:
        change = scan.k.real / fit.k.real - 1
        sentence = (
            f"The background's wave speed looks wrong: it is about {percent(abs(change))} "
            f"{'higher' if change > 0 else 'lower'} than stated; check --wave-speed"
        )
        return sentence if abs(change) > 1e-4 and fit.strength > 0 else None

    scans = [replace(scan, k=scan.k * (1 + n * step)) for n in counts]
    return Suspect("speed", scans, name, frozenset({"wavenumber", "scale"}))


def _echo_centre(scan: Scan) -> Array:
    """Where the data, sent back into the background, come to a focus."""
    grid, survey, random = scan.grid, scan.survey, np.random.default_rng(0)
    half = grid.spacing * np.array(grid.shape) / 2
    low, high = survey.positions.min(axis=0), survey.positions.max(axis=0)
    around = np.minimum(low, grid.center - 2 * half), np.maximum(high, grid.center + 2 * half)
    wide = np.where(high - low > half, [low, high], around)
    points = random.uniform(wide[0], wide[1], (6000, grid.ndim))
    points = points[cdist(points, survey.positions).min(axis=1) > grid.spacing]
    return np.average(points, axis=0, weights=focus(scan.field, survey, scan.k, points) ** 6)


def _if_contained(sentence: str, scan: Scan, fit: Fitted) -> str | None:
    """An image that fills the wider grid too has only used its room to mimic something else."""
    grid = scan.coarse_grid() or scan.grid
    inside = fit.image.any() and not any(edge(np.abs(fit.image).reshape(grid.shape)))
    return sentence if inside else None


def _placement(scan: Scan) -> Iterator[Suspect]:
    grid, centre = scan.grid, tuple(_echo_centre(scan).tolist())
    for factor in (1.25, 2):
        wider = Grid(tuple(round(factor * n) for n in grid.shape), grid.spacing, centre)
        sentence = (
            f"The grid misses some of the target: try grid.center: "
            f"[{', '.join(f'{round(x / grid.spacing) * grid.spacing:.9g}' for x in centre)}] and "
            f"grid.shape: {list(wider.shape)}"
        )
        name = partial(_if_contained, sentence)
        yield Suspect("grid", [replace(scan, grid=wider)], name, flexible=True)


def _gains(scan: Scan, fit: Fitted) -> str | None:
    deviation = float(np.sqrt(2) * np.std(fit.gains))
    sentence = (
        f"The transducers' gains or delays look unequal, by about {deviation:.1%} a pair, as they "
        "also would if their positions were off: import the total field with --reference, or with "
        "--calibrate fit"
    )
    return sentence if deviation > 0.005 else None


def _loss(scan: Scan, fit: Fitted) -> str | None:
    sentence = (
        f"The background seems to absorb, with Im k about {fit.k.imag:.2g}: give complex "
        "wavenumbers, or calibrate with --reference"
    )
    return sentence if fit.k.imag > 1.2 * scan.k.imag else None


def readings(scan: Scan) -> Iterator[Suspect]:
    """The other ways to read the same numbers, which leave nothing to adjust."""
    yield from _direct_wave(scan)
    sentence = (
        "The time convention looks wrong: dctmc uses exp(-iwt); import the data with the other "
        "--time-convention"
    )
    # In a lossy background the import may have multiplied the data by a complex k², after reading
    # them in that convention.
    for turn in dict.fromkeys([1, (scan.k / scan.k.conjugate()) ** 2]):
        yield _plain(replace(scan, field=turn * scan.field.conj()), sentence)
    if len(scan.field) == len(scan.field.T) and not scan.survey.monostatic:
        yield _plain(
            replace(scan, field=scan.field.T),
            "The sources and the detectors look exchanged: give the field's order with --axes",
        )


def _absorption(sentence: str, scan: Scan, fit: Fitted) -> str | None:
    """Only in a lossy background can a passive body have Im χ < 0."""
    amount = abs(fit.image.imag.sum()) if scan.k.imag else fit.image.imag.sum()
    return sentence if amount > ABSORBING * abs(fit.image).sum() else None


def suspects(
    scan: Scan, absorption: str | None, thorough: bool, trusted: bool
) -> Iterator[Suspect]:
    """From the mistakes that leave nothing to adjust to those that could excuse almost anything.

    `absorption` is the sentence for that, and None if the image may absorb already. What a direct
    wave can rule out is left out if the data are `trusted`.
    """
    yield from () if trusted else readings(scan)
    if absorption is not None:
        name = partial(_absorption, absorption)
        yield Suspect("absorption", [scan], name, frozenset({"absorption"}))
    if not trusted:
        scale = frozenset[Parameter]({"scale"})
        yield Suspect("scale", [scan], lambda at, fit: _scale(at, fit, False), scale)
        if thorough or not _usual(scan):
            yield from _units(scan)
    if not thorough:
        return
    if not trusted:
        if scan.grid.ndim == 2:
            turned = replace(scan, field=1j * scan.field)
            yield Suspect("scale", [turned], lambda at, fit: _scale(at, fit, True), scale)
        yield _speed(scan)
        yield Suspect("background", [scan], _loss, frozenset({"attenuation"}))
    yield from _placement(scan)
    yield Suspect("gains", [scan], _gains, frozenset({"gains"}), flexible=True)
