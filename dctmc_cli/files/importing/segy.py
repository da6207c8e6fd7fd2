"""SEG-Y shot records, through segyio. Positions come from the trace headers, and z points up."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import BLOCK_ENTRIES
from dctmc_cli.files.importing.positions import flattened
from dctmc_cli.files.importing.raw import ImportOptions, RawData, library
from dctmc_cli.files.importing.traces import Block, Traces, transformed
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct
from dctmc_cli.text import read_bytes

log = logging.getLogger(__name__)

SUFFIXES = (".segy", ".sgy")
FOOT = 0.3048
#: The standard's codes for dead and dummy traces, and for the auxiliary ones.
NOT_DATA = range(2, 11)


def open_segy(path: Path) -> Any:
    segyio = library(path, "segyio")
    # The sample format's code is under 256, so its zero byte shows the byte order.
    code = read_bytes(path, 3226)[3224:]
    try:
        return segyio.open(
            path, ignore_geometry=True, endian="little" if code[:1] > b"\0" else "big"
        )
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"{path}: is not SEG-Y, or is truncated ({error}); copy it again"
        ) from None


def _positions(path: Path, file: Any, live: Array) -> tuple[Array, Array]:
    """Each live trace's source and receiver (n, 3), in metres."""
    segyio = library(path, "segyio")

    def word(name: str, scalar: str | None = None) -> Array:
        values = file.attributes(getattr(segyio.TraceField, name))[:][live].astype(float)
        if scalar is None:
            return values
        scale = word(scalar)
        return np.where(scale < 0, values / np.maximum(-scale, 1), values * np.maximum(scale, 1))

    if np.any(word("CoordinateUnits") > 1):
        log.warning("%s: its headers call the coordinates angles; they are read as lengths", path)
    across, up = "SourceGroupScalar", "ElevationScalar"
    height = word("SourceSurfaceElevation", up) - word("SourceDepth", up)
    sources = [word("SourceX", across), word("SourceY", across), height]
    receivers = [word("GroupX", across), word("GroupY", across), word("ReceiverGroupElevation", up)]
    unit = FOOT if file.bin[segyio.BinField.MeasurementSystem] == 2 else 1.0
    return unit * np.transpose(sources), unit * np.transpose(receivers)


def _section(path: Path, sources: Array, receivers: Array, ndim: int | None) -> list[Array]:
    """A survey along one line on the map is a vertical section, with x along the line."""
    both = np.vstack([sources, receivers])
    offsets = both[:, :2] - both[0, :2]
    spread, axes = np.linalg.eigh(offsets.T @ offsets)
    if ndim == 3 or spread[0] > 1e-4 * spread[1]:
        return list(flattened(path, sources, receivers, ndim))
    along = axes[:, 1] * np.sign(axes[np.argmax(np.abs(axes[:, 1])), 1])
    log.info("%s: the survey lies along one line, so it is 2D: x runs along it, and y is up", path)
    return [np.column_stack([side[:, :2] @ along, side[:, 2]]) for side in (sources, receivers)]


def read_segy(path: Path, options: ImportOptions) -> RawData:
    fields = library(path, "segyio").TraceField
    with open_segy(path) as file:
        live = ~np.isin(file.attributes(fields.TraceIdentificationCode)[:], NOT_DATA)
        ends = _positions(path, file, live)
        if not live.any() or not np.ptp(np.vstack(ends), axis=0).any():
            raise InputError(f"{path}: its trace headers hold no positions; fill them in first")
        (sources, source), (detectors, detector) = map(distinct, ends)
        shape = len(detectors), len(sources)
        check_declared_size(
            f"{path}: Φ of {shape[0]} receivers by {shape[1]} shots", shape[0] * shape[1]
        )
        if len(np.unique(detector * shape[1] + source)) < len(source):
            raise InputError(
                f"{path}: several traces have the same source and receiver; stack them, or keep "
                "one component"
            )
        interval = file.bin[3217] or file.header[0][fields.TRACE_SAMPLE_INTERVAL]
        if not (options.sample_rate or interval):
            raise InputError(f"{path}: its headers hold no sample interval; give --sample-rate")
        start, numbers = np.full(shape, options.start_time or 0.0), np.flatnonzero(live)
        if options.start_time is None:
            start[detector, source] = file.attributes(fields.DelayRecordingTime)[:][live] / 1e3

        def blocks() -> Iterator[Block]:
            size = max(1, BLOCK_ENTRIES // len(file.samples))
            for first in range(0, len(live), size):
                own = slice(*np.searchsorted(numbers, (first, first + size)))
                values = file.trace.raw[first : first + size][numbers[own] - first]
                yield values, detector[own], source[own], 0

        rate = options.rate(path) if options.sample_rate else 1e6 / (interval % 2**16)
        hertz, field = transformed(
            path, Traces(shape, len(file.samples), rate, start, blocks), options
        )
    sources, detectors = _section(path, sources, detectors, options.dimensions)
    return RawData.of_traces("segy", field, sources, detectors, hertz, "m")
