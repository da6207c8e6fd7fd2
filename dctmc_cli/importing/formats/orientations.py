"""The vectors of `--orientations`: a variable of the scan's file, or a file of their own."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile, array_format, read_alone
from dctmc_cli.importing.formats.channels import read_positions
from dctmc_cli.importing.formats.lists import PORT, STATION, VECTOR, Layout, Table, read_rows
from dctmc_cli.importing.raw import ImportOptions, RawData
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct

ORIENTATIONS = Layout("port", VECTOR, (3,), STATION, ids=PORT, labels=STATION)


def _of_antennas(scan: Path, table: Table, points: Array, options: ImportOptions) -> Array:
    """The vectors of the antennas at those `points`, whose ports `--positions` tells.

    A scan may use only some of the ports, and one of several files has them in no fixed order.
    """
    keys, vectors = table.keys, table.values
    if not options.positions or len(vectors) == 1:
        return vectors
    placed = read_positions(scan, options, whole=False)
    if keys is not None and placed.numbers is not None:
        ports = placed.numbers
    elif len(vectors) == len(placed.points):
        ports = keys = np.arange(len(vectors))
    else:
        return vectors
    if points.ndim == 3:
        # Receivers that are listed for each source become one list, in order of appearance.
        points = distinct(np.concatenate(points))[0]
    if not np.array_equal(points, placed.points):
        rows = {tuple(point): row for row, point in enumerate(placed.points.tolist())}
        found = [rows.get(tuple(point)) for point in points.tolist()]
        # Crossed dipoles share a position, so only their order tells them apart.
        if None in found or len(rows) < len(placed.points):
            return vectors
        ports = ports[np.array(found)]
    for port in np.setdiff1d(ports, keys)[:1]:
        raise InputError(f"{table.path}: lacks port {port:g}, which {placed.path} has; add it")
    return vectors[np.searchsorted(keys, ports)]


def _vectors(scan: Path, given: Any, points: Array, options: ImportOptions) -> list[Any]:
    if not isinstance(given, str):
        values = np.asarray(given)
    elif scan.is_file() and array_format(scan) and not Path(given).is_file():
        values = ArrayFile(scan).read(given, "give --orientations a variable, or a file")
    elif array_format(Path(given)):
        values = read_alone(Path(given), "orientations")
    else:
        values = _of_antennas(scan, read_rows(Path(given), ORIENTATIONS, options), points, options)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{scan}: --orientations: must be real numbers")
    return [*values.tolist()] if values.ndim else [values.item()]


def for_each_side(scan: Path, options: ImportOptions) -> ImportOptions:
    """With `--orientations` given to the side that has none of its own."""
    sent, read = (
        options.orientations if own is None else own
        for own in (options.source_orientations, options.detector_orientations)
    )
    if (sent is None) != (read is None):
        raise InputError(
            f"{scan}: give both --source-orientations and --detector-orientations, or else "
            "--orientations"
        )
    return replace(options, orientations=None, source_orientations=sent, detector_orientations=read)


def read_orientations(path: Path, scan: RawData, options: ImportOptions) -> ImportOptions:
    """With lists of each side's vectors, in place of any names."""
    if options.source_orientations is None:
        return options
    sent = _vectors(path, options.source_orientations, scan.sources, options)
    read = _vectors(path, options.detector_orientations, scan.detectors, options)
    return replace(options, source_orientations=sent, detector_orientations=read)
