"""Calibration at import: by a scan without the target, or by a measured incident field."""

import logging
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.calibration import direct_fields
from dctmc_cli.data.direct_wave import clear_pairs, direct_likeness
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)

#: Where the reference has less than this share of its usual strength, a pair is left out.
WEAK = 0.1
#: The direct wave contradicts a setting if another leaves this share of its phases' scatter.
CONTRADICTS = 0.4
#: A target can change the apparent wave speed by this much; an empty scan, by a fifth of it.
APPARENT_SPEED = 0.01
#: Phases that match the direct wave's less than this are not those of a total field.
UNLIKE = 0.8


def check_direct_wave(path: Path, data: Measurements, speed: float | None, empty: bool) -> float:
    """Warn if the field in `data`, a total one, contradicts the time convention or the wave speed.

    Returns how like the direct wave it is at best, up to 1.
    """
    live = np.isfinite(data.scattered).any(axis=(1, 2))
    index = np.argsort(np.where(live, data.wavenumbers.real, np.inf))[(live.sum() - 1) // 2]
    field = data.scattered[index]
    if min(field.shape) < 4:
        return 1.0
    if not empty:
        field = np.where(clear_pairs(np.isfinite(field), data.survey), field, np.nan)
    like = direct_likeness(field, data.survey, complex(data.wavenumbers[index]))
    if 1 - like.conjugated < CONTRADICTS * (1 - like.best) - 1e-6:
        log.warning(
            "%s: the time convention looks wrong, as the direct wave fits far better conjugated; "
            "try the other --time-convention",
            path,
        )
    elif (
        speed
        and like.best > UNLIKE
        and 1 - like.best < CONTRADICTS * (1 - like.stated)
        and abs(like.speed - 1) > APPARENT_SPEED / (5 if empty else 1)
    ):
        log.warning(
            "%s: the direct wave travels at about %.4g, not at the --wave-speed of %.4g; check "
            "that, and the unit of length",
            *(path, speed * like.speed, speed),
        )
    return like.best


def _matching(path: Path, what: str, theirs: Array, ours: Array) -> Array:
    """The index in `theirs` (n, ndim) of each of `ours`."""
    if theirs.shape == ours.shape and np.allclose(theirs, ours, 0, 1e-9 * np.ptp(ours)):
        return np.arange(len(ours))
    if theirs.shape[1] == ours.shape[1]:
        distance, index = KDTree(theirs).query(ours)
        if distance.max() <= 1e-6 * (np.ptp(ours, axis=0).max() or np.abs(ours).max()):
            return index
    raise InputError(f"{path}: its {what} are not those of the scan, so it cannot be its reference")


def referenced(path: Path, scan: Measurements, empty: Measurements) -> tuple[Array, list[str]]:
    """Φ = G₀·(scan/reference − 1) from two total fields, and a note on what that left out."""
    order = np.ix_(
        _matching(
            path, "frequencies", empty.wavenumbers.real[:, None], scan.wavenumbers.real[:, None]
        ),
        _matching(path, "detectors", empty.survey.detectors, scan.survey.detectors),
        _matching(path, "sources", empty.survey.sources, scan.survey.sources),
    )
    if scan.survey.moving:
        _matching(path, "detectors", empty.survey.positions, scan.survey.positions)
    direct, reference = direct_fields(scan.survey, scan.wavenumbers), empty.scattered[order]
    with np.errstate(invalid="ignore", divide="ignore"):
        field, strength = direct * (scan.scattered / reference - 1), np.abs(reference / direct)
    if not np.any(np.abs(field) > 1e-12 * np.abs(direct)):
        raise InputError(f"{path}: is the same as the scan; give the one without the target")
    usual = [np.median(s[np.isfinite(s)]) if np.isfinite(s).any() else 0 for s in strength]
    weak = (strength < WEAK * np.array(usual)[:, None, None]) | np.isinf(field)
    notes = [f"{weak.sum():,} pairs: the reference is weak there"] * bool(weak.any())
    return np.where(weak, np.nan, field), notes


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
    centre = np.zeros(survey.ndim) if survey.plane_waves else _array_centre(survey)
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


def _array_centre(survey: Survey) -> Array:
    """The middle of the box around all transducers, which is where the target usually is."""
    points = survey.positions
    return (points.min(axis=0) + points.max(axis=0)) / 2
