"""Calibration at import: by a scan without the target, or by a measured incident field."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.acquisition.transducers import Face
from dctmc_cli.data.consistency import without_gains
from dctmc_cli.data.direct_wave import TRANSDUCERS, clear_pairs, direct_fields, direct_likeness
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.gather import Fault
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

log = logging.getLogger(__name__)

#: The direct wave contradicts a setting if another leaves under CONTRADICTS·its phases' scatter.
CONTRADICTS = 0.4
#: A target, or a few degrees, can change the apparent wave speed by this much.
APPARENT_SPEED = 0.01
#: Phases that match the direct wave's less than this are not those of a total field.
UNLIKE = 0.8
#: Faces of these widths, in wavelengths, are tried. The right model leaves under that misfit.
WIDTHS, AMPLITUDES = np.arange(0.2, 2, 0.05), 0.04
#: Each of DECIBELS is tried as a gain, and as a loss, over the longest path.
DECIBELS = np.arange(1, 30, 0.5)
GROWING = "grow with distance, as under a gain that rises with time: undo that with --time-gain"
FADING = "fade with distance, as in a background that absorbs: state that, for example with --q"


class DirectWave(NamedTuple):
    """How like the direct wave a total field is at best, up to 1, and what contradicts it."""

    likeness: float
    faults: list[Fault]
    #: Whether it bears out the positions, the wavenumbers and the time convention.
    confirms: bool = False


def _amplitude_models(few: Survey, k: complex) -> Iterator[tuple[str, int, Array]]:
    """Each account of the direct wave, the stated one first: in words, its count of changes, and
    its field."""
    plain, distances = few.direct(k), np.linalg.norm(few.ray_ends - few.sources, axis=2)
    ways = [([], 1.0), (["--spreading 3d"], spreading(few, k))][: 4 - few.ndim]
    for waves in (0.0, *WIDTHS):
        face = Face.for_wavenumber(waves * 2 * np.pi / k.real, few.middle, k.real)
        model = replace(few, face=face).direct(k) if waves else plain
        for way, factor in ways:
            flags = way + [f"--element-width {face.width:.2g}"] * bool(waves)
            words = f"are those of other transducers: try {' '.join(flags)}"
            yield words + ", in metres" * bool(waves), len(flags), model * factor
    # In a ring a pair's distance fixes its angles, so these are easily taken for the above.
    for words, sign in (GROWING, 1), (FADING, -1):
        for decibels in DECIBELS:
            yield words, 1, plain * 10 ** (sign * decibels / 20 * distances / distances.max())


def _other_amplitudes(field: Array, survey: Survey, k: complex) -> tuple[str | None, float]:
    """The account that fits the amplitudes far better, gains aside; and the stated one's misfit."""
    d, s = (evenly(n, TRANSDUCERS) for n in field.shape)
    sizes, fits = np.abs(field[np.ix_(d, s)]), []
    for words, changes, model in _amplitude_models(survey.subset(s, d), k):
        model = np.nan_to_num(np.abs(model) + 0 * sizes)
        known = np.nan_to_num(sizes) * (model > 0)
        known, model = (side / (np.linalg.norm(side) or 1) for side in (known, model))
        fits.append((float(np.linalg.norm(without_gains(known, model))), changes, words))
        if (stated := fits[0][0]) <= AMPLITUDES:
            return None, stated
    least, _, words = min(fits, key=lambda fit: fit[0] * (1 + fit[1]))
    return words if least < min(CONTRADICTS * stated, AMPLITUDES) else None, stated


def check_direct_wave(data: Measurements, options: ImportOptions, empty: bool) -> DirectWave:
    """`data` holds a total field, which has no target in it if `empty`."""
    live = np.isfinite(data.scattered).any(axis=(1, 2))
    index = np.argsort(np.where(live, data.wavenumbers.real, np.inf))[(live.sum() - 1) // 2]
    field, survey, k = data.scattered[index], data.survey, complex(data.wavenumbers[index])
    if min(field.shape) < 4 or survey.phaseless:
        return DirectWave(1.0, [])
    if not empty:
        field = np.where(clear_pairs(np.isfinite(field), survey), field, np.nan)
    like, speed, faults = direct_likeness(field, survey, k), options.wave_speed, []
    stated = survey.plane_waves or survey.face or options.spreading or like.best < UNLIKE
    other, misfit = (None, 0.0) if stated else _other_amplitudes(field, survey, k)
    if 1 - like.conjugated < min(CONTRADICTS * (1 - like.best) - 1e-6, 1 - UNLIKE):
        faults.append(
            "The time convention looks wrong, as the direct wave fits far better conjugated; "
            "try the other --time-convention"
        )
    elif other:
        faults.append(f"The direct wave's amplitudes {other}")
    elif (
        speed
        and like.best > UNLIKE
        and 1 - like.best < CONTRADICTS * (1 - like.stated)
        # Transducers that are not as modelled bend the phase a little, too.
        and abs(like.speed - 1) > APPARENT_SPEED * (1 if misfit < 2 * AMPLITUDES else 3)
    ):
        size = f"{abs(1 / like.speed - 1):.1%} {'larger' if like.speed < 1 else 'smaller'}"
        faults.append(
            f"The direct wave travels at about {speed * like.speed:.4g}, not at the --wave-speed "
            f"of {speed:.4g}. Either that is wrong, or the ring or array is {size} than its "
            "positions say, as when the transducers' centres lie behind their faces"
        )
    confirms = like.stated > (1 + UNLIKE) / 2 and not faults
    return DirectWave(like.best, [Fault(sentence, False) for sentence in faults], confirms)


def spreading(survey: Survey, k: complex) -> Array:
    """A point's direct wave in 3D over a line's in 2D (detectors, sources), up to a constant."""
    distances = np.linalg.norm(survey.ray_ends - survey.sources, axis=2)
    distances[distances == 0] = np.nan
    with np.errstate(invalid="ignore"):
        return np.exp(1j * k * distances) / distances / special.hankel1(0, k * distances)


def _matching(path: Path, role: str, what: str, theirs: Array, ours: Array) -> Array:
    """The index in `theirs` (n, ndim) of each of `ours`."""
    if theirs.shape == ours.shape and np.allclose(
        theirs, ours, 0, 1e-9 * np.ptp(ours, axis=0).max()
    ):
        return np.arange(len(ours))
    if theirs.shape[1] == ours.shape[1]:
        distance, index = KDTree(theirs).query(ours)
        if distance.max() <= 1e-6 * (np.ptp(ours, axis=0).max() or np.abs(ours).max()):
            return index
    raise InputError(f"{path}: its {what} are not those of the scan, so it cannot be its {role}")


def matched(
    path: Path, scan: Measurements, empty: Measurements, role: str = "reference"
) -> tuple[Array, ...]:
    """The index that puts the field of the reference, or of the baseline, in the scan's order."""
    if scan.survey.moving:
        _matching(path, role, "detectors", empty.survey.positions, scan.survey.positions)
    ks = empty.wavenumbers.real[:, None], scan.wavenumbers.real[:, None]
    return np.ix_(
        _matching(path, role, "frequencies", *ks),
        _matching(path, role, "detectors", empty.survey.detectors, scan.survey.detectors),
        _matching(path, role, "sources", empty.survey.sources, scan.survey.sources),
    )


def errors_beside(
    scan: Measurements, empty: Measurements, order: tuple[Array, ...]
) -> Array | None:
    """The errors of the scan that would leave as much in scan/reference as those of both do."""
    if scan.errors is None or empty.errors is None:
        return scan.errors
    with np.errstate(all="ignore"):
        relative = (empty.errors / np.abs(empty.scattered))[order]
    return np.hypot(scan.errors, relative * np.abs(scan.scattered))


def awaiting_fit(data: Measurements) -> tuple[Array, list[float]]:
    """total/scale − G₀ for a total field in any unit, and each frequency's real scale."""
    direct = direct_fields(data.survey, data.wavenumbers)
    with np.errstate(invalid="ignore"):
        ratios = np.abs(data.scattered / direct)
    scales = [float(np.median(r[r > 0])) if np.any(r > 0) else 1.0 for r in ratios]
    return data.scattered / np.array(scales)[:, None, None] - direct, scales


def incident_factors(path: Path, survey: Survey, measured: Array, model: Array, mode: str) -> Array:
    """The measured over the modelled incident field (frequencies, 1, sources).

    It is taken at the detector opposite each source. A real antenna is not isotropic, and only
    that direction passes through the target.
    """
    centre = np.zeros(survey.ndim) if survey.plane_waves else survey.middle
    ahead = survey.sources if survey.plane_waves else centre - survey.sources
    ends = survey.ray_ends
    rays = ends - (ends.mean(axis=0) if survey.plane_waves else survey.sources)
    alignment = np.sum(rays * ahead, axis=2) / np.maximum(np.linalg.norm(rays, axis=2), 1e-300)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = measured / model
    usable = np.isfinite(ratios) & (ratios != 0)
    opposite = np.argmax(np.where(usable, alignment, -np.inf), axis=1, keepdims=True)
    found = usable.any(axis=1, keepdims=True)
    if not found.any(axis=2).all():
        raise InputError(
            f"{path}: a frequency has no incident field to calibrate with; add --calibrate none"
        )
    factors = np.where(found, np.take_along_axis(ratios, opposite, axis=1), np.nan)
    if mode == "source":
        return factors
    mean = np.nanmean(factors, axis=2, keepdims=True)
    if np.any(np.abs(mean) < 0.7 * np.nanmean(np.abs(factors), axis=2, keepdims=True)):
        raise InputError(
            f"{path}: the sources differ too much in phase to share one factor; use "
            "--calibrate source"
        )
    return mean
