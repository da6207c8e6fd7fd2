"""A survey in the ground, whose first arrivals give its background and its starting model."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.picks import path_lengths, robust_line
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.importing.raw import ImportOptions, RawData, agreed
from dctmc_cli.importing.signals.recording import imported, recorded
from dctmc_cli.importing.signals.reference import awaiting_fit
from dctmc_cli.model.attenuation import LAWS

log = logging.getLogger(__name__)

#: A fading of under SLIGHT nepers over the range of the distances is left to the image.
SLIGHT = 0.3


def _with_absorption(data: Measurements) -> Measurements:
    """Each frequency's Im k, from how its total field fades with distance beyond the spreading.

    Between two wells a pair's distance fixes its angle, so that includes the antennas' patterns.
    """
    distances, losses = path_lengths(data.survey), []
    with np.errstate(all="ignore"):
        levels = np.log(np.abs(data.scattered / direct_fields(data.survey, data.wavenumbers)))
    for level, field in zip(levels, data.scattered, strict=True):
        known = np.isfinite(level)
        errors = np.abs(field[known]) ** -0.5
        slope = robust_line(distances[known], level[known], errors)[0] if known.sum() > 2 else 0
        losses.append(-slope if known.any() and -slope * np.ptp(distances[known]) > SLIGHT else 0)
    return (
        replace(data, wavenumbers=data.wavenumbers + 1j * np.array(losses)) if any(losses) else data
    )


def ground_survey(path: Path, raw: RawData, options: ImportOptions) -> Dataset:
    """For traces with their picks. The pulse is left for the inversion to fit."""
    assert raw.timing and raw.timing.picks
    picks, done = raw.timing.picks, [*raw.timing.notes]
    # Far pairs are faint by nature, and the picks tell better which of them hold a signal.
    scan = recorded(path, raw, replace(options, screening=False))
    data, notes = scan.data, scan.notes
    silent = np.isnan(picks.times) & ~np.isnan(data.scattered).all(axis=0)
    if silent.any() and options.screening:
        notes = [*notes, f"{silent.sum():,} pairs with no first arrival above the noise"]
        data = replace(data, scattered=np.where(silent, np.nan, data.scattered))
    if (options.spreading or ("3d" if raw.format == "mala" else "2d")) == "3d":
        # A point's wave falls off faster than a line's, by the root of the distance.
        data = replace(data, scattered=data.scattered * np.sqrt(path_lengths(data.survey)))
    if all(getattr(options, law.replace("-", "_")) is None for law in LAWS):
        data = _with_absorption(data)
        if (top := data.wavenumbers[np.argmax(data.wavenumbers.real)]).imag:
            log.info("%s: the waves fade as for a Q of %.2g", path, top.real / (2 * top.imag))
    for sentence in done:
        log.warning("%s: %s", path, sentence)
    record = options.record()
    field, record["scales"] = awaiting_fit(data)
    record |= {"format": raw.format, "corrections": done, "calibrate": "fit"}
    return replace(
        imported(path, scan, replace(data, scattered=field), notes, record),
        uncalibrated=True,
        polarization=agreed(path, "--polarization", options.polarization, raw.polarization),
        gather=raw.timing.gather,
        picks=picks,
    )
