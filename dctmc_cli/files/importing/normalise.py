"""From a file's own conventions to ours: exp(−iωt), the scattered field, and the strength of G₀."""

import logging
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from dctmc_cli.data.calibration import direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.screening import screened
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset, checked_measurements, without_static
from dctmc_cli.files.importing.raw import ImportOptions, RawData, agreed
from dctmc_cli.files.importing.reference import (
    UNLIKE,
    awaiting_fit,
    check_direct_wave,
    incident_factors,
    referenced,
)
from dctmc_cli.model.attenuation import LAWS, Attenuation
from dctmc_cli.numerics import Array
from dctmc_cli.units import FREQUENCY_UNITS, LENGTH_UNITS, metres_in

log = logging.getLogger(__name__)

#: `--at` takes a frequency of the file that is within this share of the one named.
NEAR = 0.02
MANY_FREQUENCIES = 20


def _source_strength(green: str, k: Array, ndim: int, metres: float) -> Array:
    """Our G₀ in metres over the file's source field in its own unit, for each k in 1/m."""
    if green == "dctmc":
        return np.full(len(k), metres**-ndim)
    # A 3D field falls as 1/r, and so carries the unit of length.
    standard = 4 * np.pi * k**2 * metres ** (2 - ndim)
    return standard if green == "standard" else standard * (0.25j if ndim == 2 else 1 / (4 * np.pi))


def _picked(path: Path, raw: RawData, options: ImportOptions) -> RawData:
    """With only the frequencies of `--at` and `--band`."""
    values = raw.spectrum.real
    if raw.in_hertz and raw.frequency_unit:
        values = values * FREQUENCY_UNITS[raw.frequency_unit] / options.hertz
    low, high = options.band or (-np.inf, np.inf)
    kept = (values >= low * (1 - 1e-9)) & (values <= high * (1 + 1e-9))
    held = f"the file has {len(values)}, from {values.min():.6g} to {values.max():.6g}"
    if options.at:
        nearest = np.abs(np.subtract.outer(options.at, values)).argmin(axis=1)
        for wanted, found in zip(options.at, values[nearest], strict=True):
            if abs(found - wanted) > NEAR * wanted:
                raise InputError(f"{path}: --at: no frequency is near {wanted:g}; {held}")
            if abs(found - wanted) > 1e-6 * wanted:
                log.info("%s: took %.6g for --at %g", path, found, wanted)
        kept &= np.isin(np.arange(len(values)), nearest)
    if not kept.any():
        raise InputError(f"{path}: --band: holds none of the frequencies; {held}")
    if kept.sum() > MANY_FREQUENCIES:
        log.warning(
            "%s: has %d frequencies; a few, kept with --at, invert far sooner", path, kept.sum()
        )
    if kept.all():
        return raw
    return replace(
        raw, spectrum=raw.spectrum[kept], fields={r: f[kept] for r, f in raw.fields.items()}
    )


@dataclass(frozen=True, eq=False)
class Recording:
    """A file's numbers for exp(−iωt), in metres if its unit is known, but at their own strength.

    `data` holds the field that has that `role`. `metres` is the file's unit of length.
    """

    data: Measurements
    role: str
    incident: Array | None
    unit: str | None
    metres: float
    speed: float | None
    notes: list[str]


def _absorbing(
    path: Path, k: Array, speed: float | None, unit: str | None, options: ImportOptions
) -> Array:
    """The wavenumbers with the background's loss, if a flag states it."""
    stated = [(law, getattr(options, law.replace("-", "_"))) for law in LAWS]
    if not (stated := [(law, amount) for law, amount in stated if amount is not None]):
        return k
    (law, amount), *others = stated
    if others or np.any(k.imag):
        raise InputError(f"{path}: the background's absorption is given twice; drop --{law}")
    if speed is None and law != "q":
        raise InputError(f"{path}: --{law} needs frequencies; add --wave-speed")
    try:
        loss = Attenuation(
            law, 1.0 if law == "q" else metres_in(unit), options.absorption_exponent or 1.0
        )
    except ValueError as error:
        raise InputError(f"{path}: {error}; give --length-unit") from None
    return loss.applied(amount, k.real + 0j, k.real * (speed or 1) / (2 * np.pi))


def _recording(path: Path, raw: RawData, options: ImportOptions) -> Recording:
    unit = agreed(path, "--length-unit", options.length_unit, raw.length_unit)
    metres, speed = LENGTH_UNITS[unit] if unit else 1.0, options.wave_speed or raw.wave_speed
    raw = _picked(path, raw, options)
    spectrum, values, notes = without_static(raw.spectrum, *raw.fields.values())
    plus = (options.time_convention or raw.time_convention) == "plus"
    ours = np.conj if plus else np.asarray
    fields = {role: ours(field) for role, field in zip(raw.fields, values, strict=True)}
    if not raw.in_hertz:
        k = ours(spectrum) / metres
    elif speed is None:
        raise InputError(f"{path}: gives frequencies, not wavenumbers; add --wave-speed")
    else:
        # With --at or --band, the flag is their unit, and need not be the file's.
        given = (
            None if raw.frequency_unit and (options.at or options.band) else options.frequency_unit
        )
        hertz = FREQUENCY_UNITS[agreed(path, "--frequency-unit", given, raw.frequency_unit) or "hz"]
        k = 2 * np.pi * hertz * spectrum / speed
    k = _absorbing(path, k, speed, None if unit else raw.kept_unit, options)
    role = next((role for role in ("scattered", "total") if role in fields), None)
    if role is None:
        raise InputError(f"{path}: has only an incident field; add the scattered or the total one")
    waves = options.plane_waves or raw.plane_waves
    sources = raw.sources if waves else metres * raw.sources
    data = checked_measurements(
        f"{path}: ", fields[role], k, sources, metres * raw.detectors, waves
    )
    if not np.nan_to_num(data.scattered.imag).any():
        log.warning(
            "%s: the field is real, as if it held only magnitudes; its phase is needed too", path
        )
    if options.screening:
        data, found = screened(data)
        notes += found
    unit = "m" if unit else raw.kept_unit
    return Recording(data, role, fields.get("incident"), unit, metres, speed, notes)


def _by_model(path: Path, scan: Recording, options: ImportOptions, mode: str) -> Array:
    """Φ from a field whose strength is that of `--green`, or is set by its incident field."""
    survey, k = scan.data.survey, scan.data.wavenumbers
    strength = _source_strength(options.green, k, survey.ndim, scan.metres)[:, None, None]
    strength = np.ones_like(strength) if survey.plane_waves else strength
    field = strength * scan.data.scattered
    if scan.incident is None and mode != "none":
        raise InputError(
            f"{path}: has no incident field to calibrate with; name it with --incident, or use "
            "--reference or --calibrate fit"
        )
    if scan.incident is None:
        if scan.role == "total":
            check_direct_wave(path, scan.data, options.wave_speed, False)
            log.warning(
                "%s: has no incident field, so the modelled one is subtracted from the total", path
            )
            field -= direct_fields(survey, k)
        return field
    incident, model = strength * scan.incident, direct_fields(survey, k)
    check_direct_wave(path, replace(scan.data, scattered=incident), options.wave_speed, True)
    field -= incident if scan.role == "total" else 0
    if mode != "none":
        with np.errstate(invalid="ignore"):
            return field / incident_factors(path, survey, incident, model, mode)
    if np.nansum(np.abs(incident - model) ** 2) > 0.3**2 * np.nansum(
        np.abs(model + 0 * incident) ** 2
    ):
        log.warning(
            "%s: the incident field is not that of our sources; give --green, or --calibrate", path
        )
    return field


def _total(scan: Recording) -> Measurements:
    """A field that is to be calibrated holds the direct wave, whatever the file calls it."""
    if scan.role == "scattered" and scan.incident is not None:
        return replace(scan.data, scattered=scan.data.scattered + scan.incident)
    return scan.data


def normalise(path: Path, raw: RawData, options: ImportOptions, empty: RawData | None) -> Dataset:
    """`empty` is what the file of `--reference` holds."""
    scan, mode = _recording(path, raw, options), options.calibrate or raw.calibrate
    record = {key: value for key, value in asdict(options).items() if value}
    notes = scan.notes
    polarization = agreed(path, "--polarization", options.polarization, raw.polarization)
    if polarization == "te" and scan.data.survey.ndim != 2:
        raise InputError(f"{path}: is 3D, and TE is a wave in 2D; drop --polarization")
    if empty is not None:
        other, mode = Path(options.reference or ""), "reference"
        reference = _recording(other, empty, options)
        check_direct_wave(other, _total(reference), options.wave_speed, True)
        field, weak = referenced(other, _total(scan), _total(reference))
        notes = notes + [f"{n}, in the reference" for n in reference.notes if n not in notes] + weak
    elif mode == "fit":
        like = check_direct_wave(path, _total(scan), options.wave_speed, False)
        if like < UNLIKE:
            fault = f"{path}: the field is not like the direct wave, as --calibrate fit needs"
            if scan.role == "scattered":
                raise InputError(f"{fault}; give the total field")
            log.warning("%s; check the positions, their unit and --wave-speed", fault)
        field, record["scales"] = awaiting_fit(_total(scan))
    else:
        field = _by_model(path, scan, options, mode)
    for note in notes:
        log.warning("%s: left out %s", path, note)
    # A bin that screening has emptied goes; one that the file has empty stays as it is.
    live = ~np.isnan(scan.data.scattered).all(axis=(1, 2)) | (not notes)
    convention = options.time_convention or raw.time_convention
    record |= {
        "file": path.name,
        "format": raw.format,
        "time_convention": convention,
        "calibrate": mode,
    }
    return Dataset(
        Measurements(scan.data.survey, scan.data.wavenumbers[live], field[live]),
        None,
        scan.unit,
        scan.speed,
        {"import": record},
        str(path),
        notes=tuple(notes),
        uncalibrated=mode == "fit",
        polarization=polarization,
    )
