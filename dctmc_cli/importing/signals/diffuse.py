"""From a recording of diffuse light to Φ = G₀·(scan/reference − 1), in which the couplings cancel.

With no reference, a uniform bulk and the couplings are fitted, and stand in for one until the
inversion fits them again beside the image.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.acquisition.fibres import FibreSurvey
from dctmc_cli.config.tissue import Boundaries, Bulk, checked_section, tissue
from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.screening import screened, without_zeros
from dctmc_cli.errors import InputError, blaming
from dctmc_cli.files.dataset import Dataset, checked_measurements
from dctmc_cli.files.gather import Fault
from dctmc_cli.importing.raw import ImportOptions, RawData, agreed
from dctmc_cli.importing.signals.bulk import BulkFit, fitted_bulk, shows_bulk
from dctmc_cli.importing.signals.histograms import Histograms
from dctmc_cli.importing.signals.recording import Recording, imported, picked
from dctmc_cli.importing.signals.reference import CONTRADICTS, errors_beside, matched
from dctmc_cli.importing.traces import Read
from dctmc_cli.model.tissue import Tissue
from dctmc_cli.units import FREQUENCY_UNITS, LENGTH_UNITS

log = logging.getLogger(__name__)

#: The options that mean something for diffuse light.
_OPTIONS = {"names", "axes", "time_convention", "length_unit", "frequency_unit", "encoding"}
_OPTIONS |= {"decimal", "screening", "positions", "reference", "sample_rate", "start_time", "at"}
_OPTIONS |= {"band", "times", "time_step", "pairs", "angle_unit", "dimensions", "calibrate"}
_OPTIONS |= {"diffuse", "boundaries", "attenuators", "span", "reference_span", "wavelength"}
_OF_IMAGES = {"images", "intensity", "holograms", "dark", "illumination", "angles"}
#: A ratio whose divisor errs by over DARK of itself has no useful mean.
DARK = 0.3
#: Counts show attenuators if no bulk within a factor of 2 of the stated one leaves under UNEVEN in
#: the usual pair's logarithm. A bulk is borne out if it leaves under FITS.
UNEVEN, FITS = 0.2, 0.05
#: A bulk whose |k| is off by over the factor OFF changes the image by about as much.
OFF = 1.2


def _check_flags(path: Path, options: ImportOptions, raw: Read) -> None:
    usual = vars(ImportOptions())
    stated = [
        key
        for key, value in vars(options).items()
        if key not in _OPTIONS and value is not usual[key] and np.any(value != usual[key])
    ]
    stated += [*options.names.keys() & _OF_IMAGES]
    stated += ["calibrate"] * (options.calibrate not in (None, "fit"))
    stated += ["wavelength"] * bool(
        options.wavelength and (raw if isinstance(raw, RawData) else raw[0]).format != "snirf"
    )
    for key in stated[:1]:
        raise InputError(f"{path}: --{key.replace('_', '-')} does not work with --diffuse; drop it")
    if options.attenuators is not None and isinstance(raw, RawData):
        raise InputError(f"{path}: only histograms have attenuators; drop that flag")
    if not isinstance(raw, RawData) and options.time_convention == "plus":
        raise InputError(f"{path}: histograms have no --time-convention; drop it")


def _tissue(path: Path, options: ImportOptions, metres: float) -> Tissue:
    """In metres."""
    bulk = checked_section(Bulk, options.diffuse, "--diffuse")
    faces = options.boundaries and checked_section(Boundaries, options.boundaries, "--boundaries")
    with blaming(f"{path}: --diffuse, --boundaries and --length-unit"):
        return tissue(bulk, faces, metres).scaled(metres)


def _recorded(path: Path, raw: RawData, options: ImportOptions) -> Recording:
    """The total field, and any incident one."""
    unit = agreed(path, "--length-unit", options.length_unit, raw.length_unit)
    bulk = _tissue(path, options, metres := LENGTH_UNITS[unit or "m"])
    if not raw.in_hertz or np.iscomplexobj(raw.spectrum) or not np.all(raw.spectrum >= 0):
        raise InputError(f"{path}: diffuse light needs the modulation's --frequencies, from 0 up")
    raw = picked(path, raw, options)
    hertz = raw.spectrum * FREQUENCY_UNITS[raw.frequency_unit or options.frequency_unit or "hz"]
    ours = np.conj if (options.time_convention or raw.time_convention) == "plus" else np.asarray
    fields = {role: ours(field) for role, field in raw.fields.items()}
    if "total" not in fields and "scattered" not in fields:
        raise InputError(f"{path}: has only an incident field; add the total one")
    total = (
        fields["total"] if "total" in fields else fields["scattered"] + fields.get("incident", 0)
    )
    ends = bulk.wavenumbers(hertz), metres * raw.sources, metres * raw.detectors
    errors = fields.get("errors")
    data = checked_measurements(f"{path}: ", total, *ends, False, errors=errors, diffuse=True)
    with blaming(f"{path}"):
        data = replace(data, survey=FibreSurvey.of(data.survey, bulk))
    for own, field in zip(hertz, np.nan_to_num(data.scattered), strict=True):
        if own and field.any() and not field.imag.any():
            raise InputError(
                f"{path}: the field at {own:.4g} Hz is real; give its phase too, or for steady "
                "light the frequency 0"
            )
        if not own and np.abs(field.imag).max() > 1e-6 * np.abs(field).max():
            raise InputError(f"{path}: the field has a phase; give the modulation's --frequencies")
    field, notes = without_zeros(
        np.where(hertz[:, None, None], data.scattered, data.scattered.real)
    )
    return Recording(
        replace(data, scattered=field),
        "total",
        fields.get("incident"),
        unit and "m",
        metres,
        None,
        notes,
        field,
    )


def _from_histograms(
    paths: list[Path], scans: list[Histograms], options: ImportOptions
) -> tuple[list[Recording], bool]:
    """The scan and any reference, and whether only the histograms' shapes are kept."""
    hertz, windows = scans[-1].frequencies(paths[0], options), scans[-1].windows()
    if scans[0].counts.shape[2] != scans[-1].counts.shape[2] or not np.allclose(
        scans[0].times, scans[-1].times, 1e-6, 0
    ):
        raise InputError(
            f"{paths[-1]}: its bins are not those of the scan, so it cannot be its reference"
        )
    options, shapes = replace(options, at=(), frequency_unit=None), options.attenuators
    if shapes is None:
        counts = _recorded(paths[-1], scans[-1].raw(hertz[:1], windows), options).data
        shapes = shows_bulk(counts) and fitted_bulk(counts, 2).misfit > UNEVEN
        if shapes:
            log.warning(
                "%s: the counts do not fade with distance as the light does, so each pair is taken "
                "to have its own attenuator, and only the histograms' shapes are used; if the "
                "reference had the same attenuation, add --no-attenuators",
                paths[0],
            )
    raws = (own.raw(hertz[int(shapes) :], windows, shapes) for own in scans)
    return [_recorded(*own, options) for own in zip(paths, raws, strict=True)], shapes


def _in_words(fit: BulkFit, metres: float) -> str:
    own = fit.survey.tissue
    return (
        f"{{absorption: {own.absorption * metres:.3g}, scattering: {own.scattering * metres:.3g}}}"
    )


def _faults(empty: Measurements, fit: BulkFit, metres: float, fitted: bool) -> list[Fault]:
    """What a nearly uniform medium's total field says against the flags."""
    if not shows_bulk(empty):
        return []
    if empty.wavenumbers.real.any():
        other = fitted_bulk(replace(empty, scattered=empty.scattered.conj()))
        if other.misfit < min(CONTRADICTS * fit.misfit, FITS):
            sentence = (
                "The phase leads with distance, where light lags; try the other --time-convention"
            )
            return [Fault(sentence, True)]
    off = np.abs(np.log(np.abs(fit.wavenumbers / empty.wavenumbers))).max()
    if fitted or fit.misfit > FITS or off < np.log(OFF):
        return []
    sentence = (
        f"The reference's light fades as in a bulk of {_in_words(fit, metres)}, and not as "
        "stated; check --diffuse, its unit and --boundaries"
    )
    return [Fault(sentence, False)]


def diffuse_scan(path: Path, scan: Read, empty: Read | None, options: ImportOptions) -> Dataset:
    """`empty` is what was read of the reference."""
    _check_flags(path, options, scan)
    reads = [scan] if empty is None else [scan, empty]
    paths, shapes = [path, Path(options.reference or path)][: len(reads)], False
    if isinstance(scan, RawData):
        found = [
            _recorded(own, raw, options)
            for own, raw in zip(paths, reads, strict=True)
            if isinstance(raw, RawData)
        ]
    else:
        found, shapes = _from_histograms(
            paths, [Histograms.of(own) for own in reads if isinstance(own, list)], options
        )
    own, notes = found[0], [*dict.fromkeys(note for part in found for note in part.notes)]
    survey = replace(own.data.survey, attenuators=shapes)  # type: ignore[call-arg]
    data = blank = replace(own.data, survey=survey)
    if empty is not None:
        order = matched(paths[1], data, found[1].data)
        errors = found[1].data.errors
        blank = replace(
            data,
            scattered=found[1].data.scattered[order],
            errors=None if errors is None else errors[order],
        )
        data = replace(data, errors=errors_beside(data, found[1].data, order))
    elif own.incident is not None:
        blank = replace(data, scattered=without_zeros(own.incident)[0], errors=None)
    fitted, fit = blank is data, fitted_bulk(blank)
    if fitted and not shows_bulk(data):
        raise InputError(f"{path}: has too few pairs to fit the fibres' couplings; add a reference")
    if options.calibrate == "fit" and not fitted:
        raise InputError(f"{path}: its reference calibrates by itself; drop --calibrate")
    faults, divisor = _faults(blank, fit, own.metres, fitted), blank.scattered
    if fitted:
        log.info("%s: the light fades as in a bulk of %s", path, _in_words(fit, own.metres))
        data, divisor = replace(data, survey=fit.survey, wavenumbers=fit.wavenumbers), fit.uniform
    with np.errstate(all="ignore"):
        ratio = data.scattered / divisor
        dark = (0 if blank.errors is None else blank.errors) > DARK * np.abs(divisor)
    dark = (dark | np.isinf(ratio)) & ~np.isnan(ratio)
    notes += [f"{dark.sum():,} values: too little light"] * bool(dark.any())
    ratio[dark] = np.nan
    if options.screening:
        kept, more = screened(replace(data, scattered=ratio), pooled=True)
        ratio, notes = kept.scattered, notes + more
    if not np.any(np.abs(ratio - 1) > 1e-12):
        raise InputError(
            f"{paths[-1]}: no pair has light, and differs from its reference; check both"
        )
    direct = direct_fields(data.survey, data.wavenumbers)
    with np.errstate(all="ignore"):
        field = direct * (ratio - 1)
        errors = (
            None if data.errors is None else data.errors * np.abs(direct / divisor) + 0 * field.real
        )
    for fault in faults:
        log.warning("%s: %s%s", path, fault.sentence[0].lower(), fault.sentence[1:])
    raw = scan if isinstance(scan, RawData) else scan[0]
    record = options.record() | {
        "format": raw.format,
        "calibrate": "fit" if fitted else "reference",
    }
    record |= {"faults": [list(fault) for fault in faults]} if faults else {}
    data = replace(data, scattered=field, errors=errors).at(
        np.flatnonzero(~np.isnan(field).all(axis=(1, 2)))
    )
    return replace(imported(path, own, data, notes, record), uncalibrated=fitted)
