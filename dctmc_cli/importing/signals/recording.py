"""A file's numbers in our units and time convention, checked and screened."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.acquisition.transducers import Face
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.screening import screened
from dctmc_cli.errors import InputError, blaming
from dctmc_cli.files.dataset import Dataset, checked_measurements, without_static
from dctmc_cli.importing.raw import ImportOptions, RawData, agreed
from dctmc_cli.model.attenuation import LAWS, Attenuation
from dctmc_cli.numerics import Array
from dctmc_cli.units import FREQUENCY_UNITS, LENGTH_UNITS, metres_in

log = logging.getLogger(__name__)

#: `--at` takes a frequency of the file if |found − wanted| ≤ NEAR·wanted.
NEAR = 0.02
MANY_FREQUENCIES = 20
#: Two transducers at the distance r are at one place if k·r < TOUCHING.
TOUCHING = 1e-3


def picked(path: Path, raw: RawData, options: ImportOptions) -> RawData:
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
    if kept.sum() > MANY_FREQUENCIES and not options.relative:
        log.warning(
            "%s: has %d frequencies; a few, kept with --at, invert far sooner", path, kept.sum()
        )
    if kept.all():
        return raw
    fields = {role: field[kept] for role, field in raw.fields.items()}
    return replace(raw, spectrum=raw.spectrum[kept], fields=fields)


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
    #: The direct wave alone, where traces show it; otherwise the total field.
    arrival: Array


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


def _oriented(path: Path, raw: RawData, survey: Survey, options: ImportOptions) -> Survey:
    """With the antennas' orientations, which `read_orientations` has put in the options."""
    if options.source_orientations is None:
        if (
            (options.permittivity or raw.format == "touchstone")
            and survey.ndim == 3
            and path.name != Path(options.reference or "").name
        ):
            log.warning(
                "%s: the antennas have no --orientations, so the model is a scalar wave, which in "
                "3D is only a rough likeness of a microwave",
                path,
            )
        return survey
    if survey.face or survey.moving or options.polarization:
        raise InputError(
            f"{path}: --orientations is for dipoles that stay in place; drop --element-width and "
            "--polarization"
        )
    with blaming(f"{path}: --orientations"):
        return survey.oriented(options.source_orientations, options.detector_orientations)


def recorded(path: Path, raw: RawData, options: ImportOptions) -> Recording:
    unit = agreed(path, "--length-unit", options.length_unit, raw.length_unit)
    metres, speed = LENGTH_UNITS[unit] if unit else 1.0, options.wave_speed or raw.wave_speed
    if raw.timing is None:
        raw = picked(path, raw, options)
    elif raw.timing.arrival is not None:
        raw = replace(raw, fields=raw.fields | {"arrival": raw.timing.arrival})
    spectrum, values, notes = without_static(raw.spectrum, *raw.fields.values())
    plus = (options.time_convention or raw.time_convention) == "plus"
    ours = np.conj if plus else np.asarray
    fields = {role: ours(field) for role, field in zip(raw.fields, values, strict=True)}
    material = options.permittivity
    if material and (options.wave_speed or not raw.in_hertz):
        cure = "drop --wave-speed" if raw.in_hertz else "give --frequencies, and not wavenumbers"
        raise InputError(f"{path}: --permittivity gives the wavenumbers itself; {cure}")
    if not raw.in_hertz:
        k = ours(spectrum) / metres
    elif speed is None and not material:
        raise InputError(f"{path}: gives frequencies, not wavenumbers; add --wave-speed")
    else:
        # With --at or --band, the flag is their unit, and need not be the file's.
        given = (
            None if raw.frequency_unit and (options.at or options.band) else options.frequency_unit
        )
        hertz = FREQUENCY_UNITS[agreed(path, "--frequency-unit", given, raw.frequency_unit) or "hz"]
        if material:
            k, unit = material.wavenumbers(hertz * spectrum.real), unit or "m"
            # The phase speed at the highest frequency, for which an image holds χ.
            speed = float(2 * np.pi * hertz * spectrum.real.max() / k.real.max())
        else:
            k = 2 * np.pi * hertz * spectrum / np.asarray(speed)
    k = _absorbing(path, k, speed, None if unit else raw.kept_unit, options)
    role = next((role for role in ("scattered", "total") if role in fields), None)
    if role is None:
        raise InputError(f"{path}: has only an incident field; add the scattered or the total one")
    waves = options.plane_waves or raw.plane_waves
    sources = raw.sources if waves else metres * raw.sources
    geometry = k, sources, metres * raw.detectors, waves, options.relative
    errors = fields.pop("errors", None)
    checked = {
        name: checked_measurements(f"{path}: ", field, *geometry, errors if name == role else None)
        for name, field in fields.items()
    }
    data, survey = checked[role], checked[role].survey
    if options.spreading == "3d" and waves:
        raise InputError(f"{path}: --spreading is for point sources; drop it")
    if options.element_width:
        face = Face.for_wavenumber(metres * options.element_width, survey.middle, k.real.max())
        if face.width > np.ptp(survey.positions, axis=0).max() / 4:
            raise InputError(
                f"{path}: --element-width is over a quarter of the array's; give it in the "
                "positions' unit"
            )
        survey = replace(survey, face=face)
    survey = _oriented(path, raw, survey, options)
    data = replace(data, survey=replace(survey, phaseless=options.magnitude_only))
    if role == "total" and not (waves or options.echoes):
        # Rounding may leave a transducer a hair from itself, where the direct wave means nothing.
        apart = np.linalg.norm(survey.ray_ends - survey.sources, axis=2) * k.real.max()
        data = replace(
            data, scattered=np.where((apart > 0) & (apart < TOUCHING), np.nan, data.scattered)
        )
    if options.screening and not options.magnitude_only:
        data, found = screened(data, pooled=options.relative)
        notes += found
    unit = "m" if unit else raw.kept_unit
    incident = checked["incident"].scattered if "incident" in checked else None
    arrival = checked.get("arrival", data).scattered + 0 * data.scattered
    return Recording(data, role, incident, unit, metres, speed, notes, arrival)


def total_field(scan: Recording) -> Measurements:
    """A field that is to be calibrated holds the direct wave, whatever the file calls it."""
    if scan.role == "scattered" and scan.incident is not None:
        return replace(scan.data, scattered=scan.data.scattered + scan.incident)
    return scan.data


def imported(
    path: Path, scan: Recording, data: Measurements, notes: list[str], record: dict[str, Any]
) -> Dataset:
    """The `data` that were made from the `scan`, less what the `notes` say was left out."""
    for note in notes:
        log.warning("%s: left out %s", path, note)
    config = {"import": record | {"file": path.name}}
    return Dataset(data, None, scan.unit, scan.speed, config, str(path), notes=tuple(notes))
