"""From a file's own conventions to ours: exp(−iωt), the scattered field, and the strength of G₀."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.data.direct_wave import clear_pairs, direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.gather import Fault
from dctmc_cli.importing.raw import ImportOptions, RawData, Timing, agreed
from dctmc_cli.importing.signals.differencing import (
    as_in_2d,
    drift,
    expected_direct,
    instrument_gains,
    scattered_part,
)
from dctmc_cli.importing.signals.recording import Recording, imported, recorded, total_field
from dctmc_cli.importing.signals.reference import (
    UNLIKE,
    DirectWave,
    awaiting_fit,
    check_direct_wave,
    errors_beside,
    incident_factors,
    matched,
)
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)


def _source_strength(green: str, k: Array, ndim: int, metres: float) -> Array:
    """Our G₀ in metres over the file's source field in its own unit, for each k in 1/m."""
    if green == "dctmc":
        return np.full(len(k), metres**-ndim)
    # A 3D field falls as 1/r, and so carries the unit of length.
    standard = 4 * np.pi * k**2 * metres ** (2 - ndim)
    return standard if green == "standard" else standard * (0.25j if ndim == 2 else 1 / (4 * np.pi))


def _by_model(
    path: Path, scan: Recording, options: ImportOptions, mode: str
) -> tuple[Array, Array]:
    """Φ and its slope by the field, whose strength is that of `--green` or its incident field's."""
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
        return field, strength
    incident, model = strength * scan.incident, direct_fields(survey, k)
    field -= incident if scan.role == "total" else 0
    if mode != "none":
        with np.errstate(invalid="ignore"):
            factors = incident_factors(path, survey, incident, model, mode)
            return field / factors, strength / factors
    if np.nansum(np.abs(incident - model) ** 2) > 0.3**2 * np.nansum(
        np.abs(model + 0 * incident) ** 2
    ):
        log.warning(
            "%s: the incident field is not that of our sources; give --green, or --calibrate", path
        )
    return field, strength


def _magnitudes(path: Path, scan: Recording, empty: Array | None) -> tuple[Array, Array]:
    """Φ with the direct wave's phase, which the loss then ignores; and its slope by the field."""
    empty = scan.incident if empty is None else empty
    if empty is None or scan.role != "total":
        raise InputError(
            f"{path}: --magnitude-only needs the total field, and --reference or --incident "
            "beside it"
        )
    direct = direct_fields(scan.data.survey, scan.data.wavenumbers)
    with np.errstate(all="ignore"):
        ratio, slope = np.abs(scan.data.scattered / empty), direct / empty
    return direct * (np.where(np.isinf(ratio), np.nan, ratio) - 1), slope


def _without_reference(
    path: Path, scan: Recording, in_3d: bool
) -> tuple[Array, Array, list[float]]:
    """A total field whose gains the inversion is to fit, less G₀; its slope by the recorded field;
    and each frequency's scale."""
    data = total_field(scan)
    if in_3d:
        clear = clear_pairs(np.asarray(np.isfinite(data.scattered).any(axis=0)), data.survey)
        expected = expected_direct(data, True)
        empty = expected * instrument_gains(np.where(clear, scan.arrival, np.nan), expected)
        return *scattered_part(path, data, empty, empty, True)[:2], [1.0] * len(empty)
    field, scales = awaiting_fit(data)
    return field, 1 / np.array(scales)[:, None, None], scales


def _evidence(
    scan: Recording, reference: Recording | None, options: ImportOptions, fitted: bool
) -> DirectWave:
    """From the purest direct wave that there is."""
    if reference:
        data = total_field(reference)
        return check_direct_wave(
            data if reference.role != "total" else replace(data, scattered=reference.arrival),
            options,
            True,
        )
    if scan.incident is not None and not fitted:
        return check_direct_wave(replace(scan.data, scattered=scan.incident), options, True)
    if scan.role == "total":
        return check_direct_wave(replace(scan.data, scattered=scan.arrival), options, False)
    return check_direct_wave(total_field(scan), options, False) if fitted else DirectWave(1.0, [])


def normalise(path: Path, raw: RawData, options: ImportOptions, empty: RawData | None) -> Dataset:
    """`empty` is what the file of `--reference` holds."""
    scan, mode = recorded(path, raw, options), options.calibrate or raw.calibrate
    record = options.record()
    notes, timing, other = scan.notes, raw.timing or Timing(), Path(options.reference or "")
    done = [*timing.notes, *(empty.timing.notes if empty and empty.timing else ())]
    polarization = agreed(path, "--polarization", options.polarization, raw.polarization)
    if polarization == "te" and scan.data.survey.ndim != 2:
        raise InputError(f"{path}: is 3D, and TE is a wave in 2D; drop --polarization")
    in_3d = options.spreading == "3d" and scan.data.survey.ndim == 2
    fitted = mode == "fit" and not empty
    reference = recorded(other, empty, options) if empty else None
    direct = _evidence(scan, reference, options, fitted)
    faults = [*timing.faults] or direct.faults
    if not (options.magnitude_only or np.nan_to_num(scan.data.scattered.imag).any()):
        sentence = (
            "The field is real, as if it held only magnitudes: give its phase too, or "
            "--magnitude-only"
        )
        faults = [Fault(sentence, True)]
    errors = scan.data.errors
    if reference:
        order, mode = matched(other, total_field(scan), total_field(reference)), "reference"
        notes = notes + [f"{n}, in the reference" for n in reference.notes if n not in notes]
        errors = errors_beside(total_field(scan), total_field(reference), order)
    if options.magnitude_only:
        field, slope = _magnitudes(
            path, scan, total_field(reference).scattered[order] if reference else None
        )
        fitted = False
    elif reference:
        data, whole = total_field(scan), total_field(reference).scattered[order]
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
            errors = None if errors is None else errors / np.abs(moved.factor)
            record["drift"] = list(moved.blocks)
        field, slope, weak = scattered_part(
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
        field, slope, record["scales"] = _without_reference(path, scan, in_3d)
    elif in_3d:
        raise InputError(f"{path}: --spreading 3d needs --reference, or --calibrate fit; add one")
    else:
        field, slope = _by_model(path, scan, options, mode)
    if in_3d and not options.magnitude_only:
        field = as_in_2d(replace(scan.data, scattered=field), timing.twinned)
        slope = as_in_2d(replace(scan.data, scattered=slope), False)
    if errors is not None:
        errors = np.where(np.isnan(field), np.nan, np.abs(slope) * errors)
    for sentence in [*done, *(f"{f.sentence[0].lower()}{f.sentence[1:]}" for f in faults)]:
        log.warning("%s: %s", path, sentence)
    found = {
        "faults": [list(fault) for fault in faults],
        "corrections": done,
        "direct_wave_fits": direct.confirms,
    }
    record |= {key: value for key, value in found.items() if value}
    # A bin that screening has emptied goes; one that the file has empty stays as it is.
    live = np.array([not (notes and np.isnan(own).all()) for own in scan.data.scattered])
    live[len(live) // 2 :] &= not timing.twinned
    convention = options.time_convention or raw.time_convention
    record |= {"format": raw.format, "time_convention": convention, "calibrate": mode}
    data = Measurements(scan.data.survey, scan.data.wavenumbers, field, errors).at(live)
    return replace(
        imported(path, scan, data, notes, record),
        uncalibrated=fitted,
        gather=timing.gather,
        polarization=polarization,
        permittivity=options.permittivity,
    )
