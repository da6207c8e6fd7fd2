"""Scans whose scale nothing fixes: echoes, and the difference of two scans of one sample."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.acquisition.outlook import ARCHED, Outlook
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.direct_wave import clear_pairs, direct_fields, direct_likeness
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.importing.raw import ImportOptions, RawData, Timing
from dctmc_cli.importing.signals.differencing import instrument_gains
from dctmc_cli.importing.signals.recording import Recording, imported, recorded, total_field
from dctmc_cli.importing.signals.reference import UNLIKE, matched
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

log = logging.getLogger(__name__)

#: A scan is searched for a direct wave like the model's at TESTED frequencies.
TESTED = 3
#: With fewer transducers than this on either side, any field is like it, given a gain for each.
FEWEST = 8
#: Faces that look at a point FAR·the array's width away are parallel.
FAR = 1e6


def check_flags(path: Path, options: ImportOptions) -> None:
    flag = "--baseline" if options.baseline else "--echoes"
    refused = {
        "--calibrate": options.calibrate not in (None, "none"),
        "--picks": options.picks not in (None, "none"),
        "--orientations": options.source_orientations,
        "--magnitude-only": options.magnitude_only,
        "--spreading": options.spreading == "3d",
        "--polarization te": options.polarization == "te",
        "--gate BEFORE:AFTER": options.echoes and isinstance(options.gate, tuple),
    }
    for other in (name for name, given in refused.items() if given):
        raise InputError(f"{path}: {other} does not work with {flag}; drop it")


def _gains(total: Measurements) -> Array | None:
    """The pulse, delays and gains that the direct wave shows; None if it is unlike the model's."""
    survey, direct = total.survey, direct_fields(total.survey, total.wavenumbers)
    clear = clear_pairs(np.isfinite(total.scattered + direct).any(axis=0), survey)
    field = np.where(clear, total.scattered, np.nan)
    if min(survey.shape) < FEWEST or clear.sum() < 2 * sum(survey.shape):
        return None
    likeness = [
        direct_likeness(field[n], survey, complex(total.wavenumbers[n])).stated
        for n in evenly(len(field), TESTED + 2)[1:-1]
        if len(field) > TESTED
    ] or [direct_likeness(field[0], survey, complex(total.wavenumbers[0])).stated]
    if np.median(likeness) < (1 + UNLIKE) / 2:
        return None
    gains = instrument_gains(field, direct)
    # The pulse's own spectrum stays in, so that a weak frequency's noise is not raised.
    return gains / np.median(np.abs(gains), axis=(1, 2), keepdims=True)


def _facing(survey: Survey) -> Survey:
    """The faces of a flat array look straight ahead, and those of a curved one along its radii."""
    if not survey.face:
        return survey
    if (arched := Outlook.of(survey, ARCHED)) and arched.centre is not None:
        facing = arched.centre
    elif flat := Outlook.of(survey):
        facing = survey.middle + FAR * flat.width * flat.ahead
    else:
        return survey
    return replace(survey, face=replace(survey.face, facing=tuple(facing.tolist())))


def relative_scan(
    path: Path, raw: RawData, options: ImportOptions, others: dict[str, RawData]
) -> Dataset:
    """`others` holds what the files of `--baseline` and `--reference` do, under those words."""
    if raw.polarization == "te":
        raise InputError(
            f"{path}: is a TE wave, and echoes and differences from a --baseline are imaged only "
            "for TM; use a TM scan, or invert the whole field with --no-echoes and no --baseline"
        )
    scan, timing = recorded(path, raw, options), raw.timing or Timing()
    data, notes, done = total_field(scan), scan.notes, [*timing.notes]
    beside: dict[str, Array] = {}
    for role, own in others.items():
        other = Path(getattr(options, role))
        found: Recording = recorded(other, own, options)
        beside[role] = total_field(found).scattered[matched(other, data, total_field(found), role)]
        notes = notes + [f"{note}, in the {role}" for note in found.notes if note not in notes]
    # An empty scan holds only the instrument's own ringing, which a baseline holds as well.
    subtracted = beside.get("baseline", beside.get("reference", np.zeros(())))
    field = data.scattered - subtracted
    if not np.nan_to_num(field).any():
        raise InputError(f"{path}: is the same as the scan to be subtracted; give another")
    if not (options.echoes or options.calibrate == "none") and scan.role == "total":
        gains = _gains(replace(data, scattered=beside.get("reference", subtracted)))
        if gains is not None:
            field = field / gains
            done.append("the transducers' gains and delays were taken from the direct wave")
    for sentence in done:
        log.warning("%s: %s", path, sentence)
    record = options.record()
    record |= {"format": raw.format, "corrections": done, "calibrate": "none"}
    record |= {"time_convention": options.time_convention or raw.time_convention}
    record |= {"record": list(timing.record)} if timing.record else {}
    record |= {} if timing.mute is None else {"mute": timing.mute}
    return replace(
        imported(
            path, scan, replace(data, survey=_facing(data.survey), scattered=field), notes, record
        ),
        permittivity=options.permittivity,
        gather=timing.gather,
        relative="difference" if options.baseline else "echoes",
    )
