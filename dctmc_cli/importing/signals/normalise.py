"""From a file's own conventions to ours: exp(−iωt), the scattered field, and the strength of G₀."""

import logging
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from dctmc_cli.acquisition.transducers import Face
from dctmc_cli.data.direct_wave import clear_pairs, direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.screening import screened
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset, checked_measurements, without_static
from dctmc_cli.files.gather import Fault
from dctmc_cli.importing.raw import ImportOptions, RawData, Timing, agreed
from dctmc_cli.importing.signals.differencing import (
    as_in_2d,
    drift,
    expected_direct,
    instrument_gains,
    scattered_part,
)
from dctmc_cli.importing.signals.reference import (
    UNLIKE,
    DirectWave,
    awaiting_fit,
    check_direct_wave,
    incident_factors,
    matched,
)
from dctmc_cli.model.attenuation import LAWS, Attenuation
from dctmc_cli.numerics import Array
from dctmc_cli.units import FREQUENCY_UNITS, LENGTH_UNITS, metres_in

log = logging.getLogger(__name__)

#: `--at` takes a frequency of the file that is within this share of the one named.
NEAR = 0.02
MANY_FREQUENCIES = 20
#: Transducers that are under this many radians apart are at one place.
TOUCHING = 1e-3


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


def _recording(path: Path, raw: RawData, options: ImportOptions) -> Recording:
    unit = agreed(path, "--length-unit", options.length_unit, raw.length_unit)
    metres, speed = LENGTH_UNITS[unit] if unit else 1.0, options.wave_speed or raw.wave_speed
    if raw.timing is None:
        raw = _picked(path, raw, options)
    elif raw.timing.arrival is not None:
        raw = replace(raw, fields=raw.fields | {"arrival": raw.timing.arrival})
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
    checked = {
        name: checked_measurements(f"{path}: ", field, k, sources, metres * raw.detectors, waves)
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
    data = replace(data, survey=replace(survey, phaseless=options.magnitude_only))
    if role == "total" and not waves:
        # Rounding may leave a transducer a hair from itself, where the direct wave means nothing.
        apart = np.linalg.norm(survey.ray_ends - survey.sources, axis=2) * k.real.max()
        data = replace(
            data, scattered=np.where((apart > 0) & (apart < TOUCHING), np.nan, data.scattered)
        )
    if options.screening and not options.magnitude_only:
        data, found = screened(data)
        notes += found
    unit = "m" if unit else raw.kept_unit
    incident = checked["incident"].scattered if "incident" in checked else None
    arrival = checked.get("arrival", data).scattered + 0 * data.scattered
    return Recording(data, role, incident, unit, metres, speed, notes, arrival)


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
            log.warning(
                "%s: has no incident field, so the modelled one is subtracted from the total", path
            )
            field -= direct_fields(survey, k)
        return field
    incident, model = strength * scan.incident, direct_fields(survey, k)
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


def _magnitudes(path: Path, scan: Recording, empty: Array | None) -> Array:
    """Φ with the direct wave's phase, which the loss then ignores."""
    empty = scan.incident if empty is None else empty
    if empty is None or scan.role != "total":
        raise InputError(
            f"{path}: --magnitude-only needs the total field, and --reference or --incident "
            "beside it"
        )
    with np.errstate(all="ignore"):
        ratio = np.abs(scan.data.scattered / empty)
    direct = direct_fields(scan.data.survey, scan.data.wavenumbers)
    return direct * (np.where(np.isinf(ratio), np.nan, ratio) - 1)


def _without_reference(path: Path, scan: Recording, in_3d: bool) -> tuple[Array, list[float]]:
    """A total field whose gains the inversion is to fit, less G₀, and each frequency's scale."""
    data = _total(scan)
    if in_3d:
        clear = clear_pairs(np.asarray(np.isfinite(data.scattered).any(axis=0)), data.survey)
        expected = expected_direct(data, True)
        empty = expected * instrument_gains(np.where(clear, scan.arrival, np.nan), expected)
        return scattered_part(path, data, empty, empty, True)[0], [1.0] * len(empty)
    return awaiting_fit(data)


def _evidence(
    scan: Recording, reference: Recording | None, options: ImportOptions, fitted: bool
) -> DirectWave:
    """From the purest direct wave that there is."""
    if reference:
        data = _total(reference)
        return check_direct_wave(
            data if reference.role != "total" else replace(data, scattered=reference.arrival),
            options,
            True,
        )
    if scan.incident is not None and not fitted:
        return check_direct_wave(replace(scan.data, scattered=scan.incident), options, True)
    if scan.role == "total":
        return check_direct_wave(replace(scan.data, scattered=scan.arrival), options, False)
    return check_direct_wave(_total(scan), options, False) if fitted else DirectWave(1.0, [])


def normalise(path: Path, raw: RawData, options: ImportOptions, empty: RawData | None) -> Dataset:
    """`empty` is what the file of `--reference` holds."""
    scan, mode = _recording(path, raw, options), options.calibrate or raw.calibrate
    record = {key: value for key, value in asdict(options).items() if value}
    notes, timing, other = scan.notes, raw.timing or Timing(), Path(options.reference or "")
    done = [*timing.notes, *(empty.timing.notes if empty and empty.timing else ())]
    polarization = agreed(path, "--polarization", options.polarization, raw.polarization)
    if polarization == "te" and scan.data.survey.ndim != 2:
        raise InputError(f"{path}: is 3D, and TE is a wave in 2D; drop --polarization")
    in_3d, fitted = (
        options.spreading == "3d" and scan.data.survey.ndim == 2,
        mode == "fit" and not empty,
    )
    reference = _recording(other, empty, options) if empty else None
    direct = _evidence(scan, reference, options, fitted)
    faults = [*timing.faults] or direct.faults
    if not (options.magnitude_only or np.nan_to_num(scan.data.scattered.imag).any()):
        sentence = (
            "The field is real, as if it held only magnitudes: give its phase too, or "
            "--magnitude-only"
        )
        faults = [Fault(sentence, True)]
    if reference:
        order, mode = matched(other, _total(scan), _total(reference)), "reference"
        notes = notes + [f"{n}, in the reference" for n in reference.notes if n not in notes]
    if options.magnitude_only:
        field, fitted = (
            _magnitudes(path, scan, _total(reference).scattered[order] if reference else None),
            False,
        )
    elif reference:
        data, whole = _total(scan), _total(reference).scattered[order]
        gated = timing.arrival is not None
        arrivals = (
            (replace(data, scattered=scan.arrival), reference.arrival[order])
            if gated
            else (data, whole)
        )
        looks = options.calibrate != "none" and not any(fault.fatal for fault in faults)
        if looks and (moved := drift(*arrivals, scan.speed)):
            done.append(
                f"the scan has drifted from its reference, and that is fitted: {moved.words}"
            )
            fitted, data = True, replace(data, scattered=data.scattered / moved.factor)
            record["drift"] = list(moved.blocks)
        field, weak = scattered_part(
            other, data, whole, arrivals[1] if timing.cluttered else whole, in_3d
        )
        notes += weak
    elif fitted:
        if direct.likeness < UNLIKE:
            fault = f"{path}: the field is not like the direct wave, as --calibrate fit needs"
            if scan.role == "scattered":
                cure = ", or check --time-convention" * bool(direct.faults)
                raise InputError(f"{fault}; give the total field{cure}")
            if not faults:
                log.warning("%s; check the positions, their unit and --wave-speed", fault)
        field, record["scales"] = _without_reference(path, scan, in_3d)
    elif in_3d:
        raise InputError(f"{path}: --spreading 3d needs --reference, or --calibrate fit; add one")
    else:
        field = _by_model(path, scan, options, mode)
    if in_3d and not options.magnitude_only:
        field = as_in_2d(replace(scan.data, scattered=field), timing.twinned)
    for sentence in [*done, *(f"{f.sentence[0].lower()}{f.sentence[1:]}" for f in faults)]:
        log.warning("%s: %s", path, sentence)
    found = {
        "faults": [list(fault) for fault in faults],
        "corrections": done,
        "direct_wave_fits": direct.confirms,
    }
    record |= {key: value for key, value in found.items() if value}
    for note in notes:
        log.warning("%s: left out %s", path, note)
    # A bin that screening has emptied goes; one that the file has empty stays as it is.
    live = np.array([not (notes and np.isnan(own).all()) for own in scan.data.scattered])
    live[len(live) // 2 :] &= not timing.twinned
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
        uncalibrated=fitted,
        gather=timing.gather,
        polarization=polarization,
    )
