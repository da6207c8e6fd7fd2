"""The antennas' orientations, from files of traces that state them."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Traces
from dctmc_cli.numerics.linalg import distinct

log = logging.getLogger(__name__)


def check_same_wave(scan: list[Traces], others: list[list[Traces]]) -> None:
    """A scan has one polarization, and its reference and its baseline have the scan's antennas."""
    like, axes = scan[0], {own.dipole_axes for own in scan}
    for own in (own for files in (scan, *others) for own in files):
        if len({own.polarization, like.polarization} - {None}) > 1 or (
            own.dipole_axes and like.dipole_axes and own.dipole_axes not in axes
        ):
            raise InputError(
                f"{own.path}: its polarization is not that of {like.path}; simulate them alike"
            )


def with_stated_dipoles(path: Path, files: list[Traces], options: ImportOptions) -> ImportOptions:
    """For a scan in 3D, in which each file is one shot."""
    stated = [own.dipole_axes for own in files if own.dipole_axes]
    if len(stated) < len(files):
        return options
    sent, read = np.transpose(stated)
    if np.ptp(read):
        raise InputError(
            f"{path}: its sources lie along different axes, but a receiver has only one; name "
            "the component to read, as in --traces Ez"
        )
    numbers = distinct(np.vstack([own.sources for own in files]))[1]
    vectors = np.eye(3)[sent[np.unique(numbers, return_index=True)[1]]], np.eye(3)[read[:1]]
    log.info("%s: its antennas are dipoles, and the receivers read E%s", path, "xyz"[read[0]])
    sources, detectors = (own.tolist() for own in vectors)
    return replace(options, source_orientations=sources, detector_orientations=detectors)


def check_same_dipoles(path: Path, flagged: ImportOptions, used: ImportOptions) -> None:
    """The orientations that were `flagged`, if any, must be those that are `used`."""
    if flagged.source_orientations is None:
        return
    for side in ("source_orientations", "detector_orientations"):
        given, own = (np.atleast_2d(getattr(options, side)) for options in (flagged, used))
        alike = given.shape[1:] == (3,) and (1 in (len(given), len(own)) or len(given) == len(own))
        if not alike or np.cross(given, own).any():
            raise InputError(f"{path}: the files state other orientations; drop --orientations")
