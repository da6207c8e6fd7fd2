"""From a file's own conventions to ours: exp(−iωt), the scattered field, and the strength of G₀."""

import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset, checked_measurements, without_static
from dctmc_cli.files.importing.raw import FREQUENCY_UNITS, LENGTH_UNITS, ImportOptions, RawData
from dctmc_cli.physics import Array
from dctmc_cli.physics.survey import Measurements, Survey
from dctmc_cli.solvers.data.screening import screened

log = logging.getLogger(__name__)


def _agreed(path: Path, flag: str, given: Any, stated: Any) -> Any:
    if given is not None and stated is not None and given != stated:
        raise InputError(f"{path}: the file says {stated}, but {flag} says {given}; drop the flag")
    return stated if given is None else given


def _source_strength(green: str, k: Array, ndim: int, metres: float) -> Array:
    """Our G₀ in metres over the file's source field in its own unit, for each k in 1/m."""
    if green == "dctmc":
        return np.full(len(k), metres**-ndim)
    # A 3D field falls as 1/r, and so carries the unit of length.
    standard = 4 * np.pi * k**2 * metres ** (2 - ndim)
    return standard if green == "standard" else standard * (0.25j if ndim == 2 else 1 / (4 * np.pi))


def _calibration(path: Path, survey: Survey, measured: Array, model: Array, mode: str) -> Array:
    """The measured over the modelled incident field (frequencies, 1, sources).

    It is taken at the detector opposite each source. A real antenna is not isotropic, and only
    that direction passes through the target.
    """
    centre = np.zeros(survey.ndim) if survey.plane_waves else _array_centre(survey)
    ahead = survey.sources if survey.plane_waves else centre - survey.sources
    rays = survey.detectors[:, None] - (
        survey.detectors.mean(axis=0) if survey.plane_waves else survey.sources
    )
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
    points = np.concatenate([survey.sources, survey.detectors])
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _check_incident(path: Path, measured: Array, model: Array, calibrated: bool) -> None:
    """Warn if the measured incident field disagrees with the conventions that were chosen."""
    both = np.isfinite(measured) & np.isfinite(model)
    measured, model = np.where(both, measured, 0), np.where(both, model, 0)
    phases = np.sign(measured), np.sign(model)
    straight, flipped = (
        np.abs(np.sum(phases[0] * m, axis=1)).sum() for m in (phases[1].conj(), phases[1])
    )
    if flipped > 1.5 * straight:
        log.warning(
            "%s: the time convention looks wrong, as the incident field fits far better "
            "conjugated; "
            "try the other --time-convention",
            path,
        )
    elif not calibrated and np.linalg.norm(measured - model) > 0.3 * np.linalg.norm(model):
        log.warning(
            "%s: the incident field is not that of our sources; give --green, or --calibrate", path
        )


def normalise(path: Path, raw: RawData, options: ImportOptions) -> Dataset:
    unit = _agreed(path, "--length-unit", options.length_unit, raw.length_unit)
    metres = LENGTH_UNITS[unit] if unit else 1.0
    speed = options.wave_speed or raw.wave_speed
    convention = options.time_convention or raw.time_convention
    mode = options.calibrate or raw.calibrate
    spectrum, fields, notes = without_static(raw.spectrum, *raw.fields.values())
    raw = replace(raw, spectrum=spectrum, fields=dict(zip(raw.fields, fields, strict=True)))
    ours = np.conj if convention == "plus" else np.asarray
    if not raw.in_hertz:
        k = ours(raw.spectrum) / metres
    elif speed is None:
        raise InputError(f"{path}: gives frequencies, not wavenumbers; add --wave-speed")
    else:
        hertz = FREQUENCY_UNITS[
            _agreed(path, "--frequency-unit", options.frequency_unit, raw.frequency_unit) or "hz"
        ]
        k = 2 * np.pi * hertz * raw.spectrum / speed
    role = next((role for role in ("scattered", "total") if role in raw.fields), None)
    if role is None:
        raise InputError(f"{path}: has only an incident field; add the scattered or the total one")
    sources = raw.sources if options.plane_waves else metres * raw.sources
    data = checked_measurements(
        f"{path}: ", ours(raw.fields[role]), k, sources, metres * raw.detectors, options.plane_waves
    )
    if options.screening:
        data, found = screened(data)
        notes += found
    for note in notes:
        log.warning("%s: left out %s", path, note)
    survey, k = data.survey, data.wavenumbers
    strength = (
        np.ones(len(k))
        if survey.plane_waves
        else _source_strength(options.green, k, survey.ndim, metres)
    )
    field = strength[:, None, None] * data.scattered
    if "incident" in raw.fields:
        incident = strength[:, None, None] * ours(raw.fields["incident"])
        model = np.array([survey.direct(complex(wavenumber)) for wavenumber in k])
        _check_incident(path, incident, model, mode != "none")
        if role == "total":
            field = field - incident
        if mode != "none":
            with np.errstate(invalid="ignore"):
                field = field / _calibration(path, survey, incident, model, mode)
    elif mode != "none":
        raise InputError(
            f"{path}: has no incident field to calibrate with; name it with --incident, or "
            "drop --calibrate"
        )
    elif role == "total":
        log.warning(
            "%s: has no incident field, so the modelled one is subtracted from the total", path
        )
        field = field - np.array([survey.direct(complex(wavenumber)) for wavenumber in k])
    live = ~np.isnan(data.scattered).all(axis=(1, 2)) | np.isnan(raw.fields[role]).all(axis=(1, 2))
    record = {key: value for key, value in asdict(options).items() if value}
    record |= {
        "file": path.name,
        "format": raw.format,
        "time_convention": convention,
        "calibrate": mode,
    }
    data = Measurements(survey, k[live], field[live])
    return Dataset(
        data, None, unit and "m", speed, {"import": record}, str(path), notes=tuple(notes)
    )
